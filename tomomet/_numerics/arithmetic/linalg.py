"""Linear algebra on one small matrix a pixel, with the pixels last. XLA's batched LAPACK calls are far slower."""

import jax.numpy as jnp
from jax import Array, lax

from tomomet._numerics.arithmetic.arrays import UNROLL, Complex, keep, matmul, sum_over, total


def whiten(matrix: Array, right: Array) -> tuple[Array, Array]:
    """``inv(L) @ right`` and the squared diagonal of L, where ``L @ L^H`` is the Hermitian matrix (n, n, pixel).

    A matrix that is not positive definite gives pivots that are not positive, or NaN.
    """
    size = len(matrix)
    row = jnp.arange(size, dtype="i4")[:, None]

    def eliminate(index: Array, table: Array) -> Array:
        pivot_row = keep(lax.dynamic_index_in_dim(table, index, keepdims=False))
        pivot = lax.dynamic_index_in_dim(pivot_row, index, keepdims=False).real
        factor = keep(jnp.where(row > index, pivot_row[:size].conj() / pivot, 0))
        return table - factor[:, None] * pivot_row

    right = jnp.broadcast_to(right, (*right.shape[:2], matrix.shape[-1])).astype(matrix.dtype)
    table = lax.fori_loop(jnp.int32(0), jnp.int32(size - 1), eliminate, jnp.concatenate([matrix, right], axis=1))
    pivots = keep(jnp.stack([table[i, i].real for i in range(size)]))
    return keep(table[:, size:] * keep(lax.rsqrt(pivots))[:, None]), pivots


def identity(size: int) -> Array:
    return jnp.eye(size, dtype="f4")[..., None]


def solve(matrix: Array, right: Array) -> Array:
    """``inv(matrix) @ right`` for real positive definite matrices."""
    root, _ = whiten(matrix, identity(len(matrix)))
    return matmul(root.swapaxes(0, 1), matmul(root, right))


def product(a: Complex, b: Complex) -> Complex:
    """Each pixel's complex matrix product."""
    if len(b.real) > UNROLL // 2:
        left = jnp.concatenate([jnp.concatenate([a.real, -a.imag], 1), jnp.concatenate([a.imag, a.real], 1)])
        return Complex(*jnp.split(matmul(left, jnp.concatenate(b)), 2))

    def term(a_real: Array, a_imag: Array, b_real: Array, b_imag: Array) -> Complex:
        a_real, a_imag = a_real[:, None], a_imag[:, None]
        return Complex(a_real * b_real - a_imag * b_imag, a_real * b_imag + a_imag * b_real)

    return keep(sum_over(term, a.real.swapaxes(0, 1), a.imag.swapaxes(0, 1), *b))


def invert(matrix: Complex) -> tuple[Complex, Array]:
    """The inverse of Hermitian positive definite matrices, and their pivots, whose product is the determinant."""
    root, pivots = whiten(lax.complex(*matrix), identity(len(matrix.real)))
    root_parts = keep(Complex(root.real, root.imag))
    return product(adjoint(root_parts), root_parts), pivots


def invertible(pivots: Array) -> Array:
    """Whether float32 can tell a matrix with a mean diagonal of 1 from a singular one."""
    return (pivots > 1e-5).all(0)


def adjoint(matrix: Complex) -> Complex:
    return keep(Complex(matrix.real.swapaxes(0, 1), -matrix.imag.swapaxes(0, 1)))


def trace_of_product(a: Complex, b: Complex) -> Array:
    """The real part of ``tr(a @ b)``."""
    rows = sum_over(
        lambda a_real, a_imag, b_real, b_imag: a_real * b_real - a_imag * b_imag,
        *a,
        b.real.swapaxes(0, 1),
        b.imag.swapaxes(0, 1),
    )
    return total(keep(rows))
