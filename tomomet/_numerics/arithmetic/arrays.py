"""Small-array arithmetic for blocks of pixels.

Every array in the kernels has the pixels on its last axis, so that neighbouring pixels fill the lanes of a vector
register or a GPU warp. An array that all pixels share, such as one kz for the scene, has length 1 there. Complex
values are kept as real and imaginary parts, which XLA vectorises far better.
"""

from collections.abc import Callable
from functools import partial, reduce
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import DTypeLike, NDArray

UNROLL = 28
"""Sums up to this long, the pairs of 8 tracks, are written out: XLA then fuses them into one pass over the pixels."""

MOST_READS = 240
"""LLVM does not vectorise a fused pass that reads more than about 250 values a pixel."""

ON_ONE_CORE: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,  # twice as fast where the processor has AVX-512
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # Sharing out passes this short doubles their cost.
}
"""Compiler options for kernels that work in one core's cache, while the pipeline's threads fill the other cores."""

# Least-squares polynomials in the square of the angle in turns, over half a turn either side of zero.
_COSINE = (1.0, -19.739206, 64.939157, -85.450676, 60.171209, -25.979042, 6.5427335)
_SINE = (6.2831828, -41.341419, 81.596137, -76.579674, 41.203682, -12.268761)


class Complex(NamedTuple):
    real: Array
    imag: Array


def keep(values: Any) -> Any:
    """Compute these values once, rather than let XLA repeat the work inside each of their users."""
    return lax.optimization_barrier(values)


def phasor(angle: Array) -> Complex:
    """``exp(j angle)`` to 1e-6, by polynomials: XLA's own sine is ten times slower on a CPU."""
    turns = angle * (0.5 / np.pi)
    turns = turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN)
    square = turns * turns
    return Complex(_horner(_COSINE, square), turns * _horner(_SINE, square))


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    value = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        value = (value + coefficient) * x
    return value + coefficients[0]


def multiply(a: Complex, b: Complex) -> Complex:
    return Complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def sum_over(term: Callable[..., Any], *arrays: Any) -> Any:
    """The sum of ``term(a[i], b[i], ...)`` over the first axis of the arrays. ``term`` may return several arrays."""
    length = len(jax.tree.leaves(arrays)[0])
    if length > UNROLL:
        return _sum_in_layers(term, arrays, length)
    term = jax.jit(term)  # traced once, not once a term
    terms = (term(*jax.tree.map(partial(lax.index_in_dim, index=i, keepdims=False), arrays)) for i in range(length))
    return reduce(partial(jax.tree.map, lax.add), terms)


def _sum_in_layers(term: Callable[..., Any], arrays: tuple[Any, ...], length: int) -> Any:
    """A long sum as a short sum of layers, then the sum within the resulting layer, then what is left over."""
    layers = max(range(6, 16), key=lambda count: (-(length % count), count))
    even = length - length % layers
    stacked = jax.tree.map(lambda a: a[:even].reshape(layers, -1, *a.shape[1:]), arrays)
    result = jax.tree.map(total, keep(sum_over(jax.vmap(term), *stacked)))
    if even == length:
        return result
    return jax.tree.map(lax.add, result, sum_over(term, *jax.tree.map(lambda a: a[even:], arrays)))


def total(values: Array) -> Array:
    """The sum over the first axis."""
    return sum_over(jnp.positive, values)


def dot(a: Array, b: Array) -> Array:
    """The sum of ``a * b`` over the first axis."""
    return sum_over(jnp.multiply, a, b)


def matmul(a: Array, b: Array) -> Array:
    """Each pixel's matrix product: (row, inner, pixel) times (inner, column, pixel)."""
    if a.shape[-1] == 1 and (len(a) > 8 or len(b) > UNROLL):  # Smaller products are not worth a library call.
        return jnp.einsum("ri,icp->rcp", a[..., 0], b, precision="highest")
    if len(b) > UNROLL and min(len(a), b.shape[1]) > 6:
        return jnp.einsum("rip,icp->rcp", a, jnp.broadcast_to(b, (*b.shape[:2], a.shape[-1])), precision="highest")
    return keep(dot(a.swapaxes(0, 1)[:, :, None], b[:, None]))


def project(basis: Array, values: Array) -> Array:
    """Each pixel's matrix times its vector: (row, inner, pixel) times (inner, pixel)."""
    return matmul(basis, values[:, None])[:, 0]


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """JAX on a CPU uses an array where it lies if it starts on a multiple of 64 bytes, and copies it otherwise."""
    size = np.dtype(dtype).itemsize * prod(shape)
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def put(rows: Array, row: Array, index: Array) -> Array:
    """The rows with one replaced."""
    return lax.dynamic_update_index_in_dim(rows, keep(row), index, 0)
