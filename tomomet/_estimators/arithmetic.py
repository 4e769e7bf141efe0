"""Arithmetic on one pixel's small arrays, in the forms that XLA compiles well.

It has complex numbers as pairs of real arrays, small-matrix algebra, a bounded loop, and orthonormal polynomials.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Least-squares polynomials in the square of the angle in turns, over half a turn either side of zero.
_COSINE = (1.0, -19.739206, 64.939157, -85.450676, 60.171209, -25.979042, 6.5427335)
_SINE = (6.2831828, -41.341419, 81.596137, -76.579674, 41.203682, -12.268761)
ROUNDING_TOLERANCE = 4e-6
"""This relative difference is more than float32 loses in a short sum."""


class Complex(NamedTuple):
    """A complex array as two real ones. In arithmetic with a real array, the complex one must come first."""

    real: Array
    imag: Array

    def __add__(self, other: "Complex") -> "Complex":  # type: ignore[override]
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Any) -> "Complex":  # type: ignore[override]
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        return Complex(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    def __matmul__(self, other: Any) -> "Complex":
        if not isinstance(other, Complex):
            return Complex(self.real @ other, self.imag @ other)
        return Complex(self.real @ other.real - self.imag @ other.imag, self.real @ other.imag + self.imag @ other.real)

    def conj(self) -> "Complex":
        """Return the complex conjugate."""
        return Complex(self.real, -self.imag)

    def at(self, index: Any) -> "Complex":
        """Return the entries at this NumPy index. Square brackets would index the tuple of the two parts."""
        return Complex(self.real[index], self.imag[index])

    def squared_magnitude(self) -> Array:
        """Return ``abs(self) ** 2``."""
        return self.real**2 + self.imag**2


@jax.custom_jvp
def phasor(angle: Array) -> Complex:
    """Return ``exp(j angle)`` to 1e-6, by polynomials: XLA's own sine is ten times slower on a CPU."""
    turns = angle * (0.5 / np.pi)
    turns = turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN)
    square = turns * turns
    return Complex(_horner(_COSINE, square), turns * _horner(_SINE, square))


@phasor.defjvp
def _phasor_derivative(angles: tuple[Array], tangents: tuple[Array]) -> tuple[Complex, Complex]:
    cos, sin = phasor(*angles)
    return Complex(cos, sin), Complex(-sin * tangents[0], cos * tangents[0])


def is_near(values: Array, chosen: Array, scale: Array | float) -> Array:
    """Return which values equal the `chosen` one, such as their maximum, up to rounding.

    `scale` is the size of what they were computed from. ``==`` will not do: a compiler may work a value out twice,
    rounded differently, and then none equals the maximum.
    """
    return abs(values - chosen) <= ROUNDING_TOLERANCE * scale


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    """Return the polynomial with these coefficients, lowest power first, at x."""
    value = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        value = (value + coefficient) * x
    return value + coefficients[0]


def identity(size: int) -> Array:
    """Return the identity matrix in float32."""
    return jnp.eye(size, dtype="f4")


def diagonal(matrices: Array) -> Array:
    """Return the diagonals (..., n) of matrices (..., n, n)."""
    return jnp.stack([matrices[..., i, i] for i in range(matrices.shape[-1])], axis=-1)


def trace(matrices: Array) -> Array:
    """Return the traces (...) of matrices (..., n, n)."""
    return sum((matrices[..., i, i] for i in range(1, matrices.shape[-1])), matrices[..., 0, 0])


def trace_of_product(a: Complex, b: Complex) -> Array:
    """Return the real part of ``tr(a @ b)``."""
    return (a.real * b.real.mT - a.imag * b.imag.mT).sum((-2, -1))


def whiten(matrix: Array, right: Array) -> Array:
    """Return ``inv(L) @ right``, where L is the Cholesky factor of the real matrix.

    The result is not finite unless the matrix is positive definite.
    """
    augmented = jnp.concatenate([matrix, right], axis=1)
    rows = []
    for remaining in reversed(range(len(matrix))):
        pivot = augmented[0, 0]
        row = augmented[0, 1:]
        rows.append(row[remaining:] * jnp.sqrt(1 / pivot))
        augmented = augmented[1:, 1:] - (row[:remaining] / pivot)[:, None] * row
    return jnp.stack(rows)


def solve(matrix: Array, right: Array) -> Array:
    """Return ``inv(matrix) @ right`` for a real positive definite matrix."""
    inverse_factor = whiten(matrix, identity(len(matrix)))
    return inverse_factor.T @ (inverse_factor @ right)


def invert(matrix: Complex) -> tuple[Complex, Array]:
    """Return the inverse of a positive definite matrix with a diagonal of about 1, and its pivots.

    It sweeps out one row after another. The product of the pivots is the determinant.
    """
    size = len(matrix.real)

    def sweep(table: Complex, index: Array) -> tuple[Complex, Array]:
        row = Complex(*(lax.dynamic_index_in_dim(part, index, keepdims=False) for part in table))
        pivot = lax.dynamic_index_in_dim(row.real, index, keepdims=False)
        unit = (np.arange(size, dtype="i4") == index).astype("f4")
        row = Complex(row.real - unit, row.imag * (1 - unit))
        table -= (row.conj() * (1 / pivot)).at(np.s_[:, None]) * row
        return Complex(table.real - 2 * unit[:, None] * unit, table.imag), pivot

    swept, pivots = lax.scan(sweep, matrix, jnp.arange(size, dtype="u4"))
    return swept * -1, pivots


def is_invertible(pivots: Array) -> Array:
    """Return whether float32 can tell a matrix with these pivots and a mean diagonal of 1 from a singular one."""
    return (pivots > 1e-5).all()


State = TypeVar("State")


def repeat(step: Callable[[State], State], state: State, max_steps: int, until: Callable[[State], Array]) -> State:
    """Return the state after taking steps until it is done, or after `max_steps` of them.

    A GPU goes through all the rounds. A CPU skips those that no pixel of a block needs.
    """

    def one_round(state: State, _: None) -> tuple[State, None]:
        return lax.cond(~until(state), step, lambda state: state, state), None

    return lax.scan(one_round, state, length=max_steps)[0]


MAX_RECURRENCE_TERMS = 6
"""Up to this many polynomials, the three-term recurrence alone keeps them orthogonal in float32."""

MIN_RESIDUAL_NORM = 5e-5
"""A new function is rounding noise if its part that the earlier ones lack has a smaller norm than this."""


class PolynomialBasis(NamedTuple):
    """The functions ``start * p(lag ** 2)`` on the pairs of tracks, with ``p`` of degree 0, 1, 2 and so on."""

    values: Array
    """(degree, pair)"""
    taylor: Array
    """(degree, 3): the first three coefficients of ``p``."""
    residual_norm: Array
    """(degree): the norm of each function's part that the earlier ones lack. It vanishes when the lags run out."""


_ScanState = tuple[PolynomialBasis, PolynomialBasis, PolynomialBasis]
"""This holds the new function, the last one, and all so far."""


def orthonormal_basis(start: Array, lag: Array, count: int) -> PolynomialBasis:
    """Return `count` orthonormal functions of the lag (pair), of which the first is proportional to `start`.

    They span the same space as the paper's powers of the lag, which are too ill-conditioned for float32. Each is the
    last one times the squared lag, less what the earlier ones hold. Once the distinct lags have run out, the
    remaining functions are zero.
    """
    square = lag * lag

    def step(new: PolynomialBasis, last: PolynomialBasis) -> tuple[PolynomialBasis, PolynomialBasis]:
        """Return the next function by the three-term recurrence, and the new one normalised."""
        norm = jnp.sqrt(new.values @ new.values)
        scale = jnp.where(norm > MIN_RESIDUAL_NORM, 1 / norm, 0)
        normalised = PolynomialBasis(new.values * scale, new.taylor * scale, norm)
        overlap = (square * normalised.values) @ normalised.values
        values = (square - overlap) * normalised.values - norm * last.values
        times_square = jnp.pad(normalised.taylor[:2], (1, 0))
        taylor = times_square - overlap * normalised.taylor - norm * last.taylor
        return PolynomialBasis(values, taylor, norm), normalised

    def reorthogonalised_step(state: _ScanState, degree: Array) -> tuple[_ScanState, None]:
        new, last, basis = state
        overlaps = basis.values @ new.values
        new = new._replace(values=new.values - overlaps @ basis.values, taylor=new.taylor - overlaps @ basis.taylor)
        new, last = step(new, last)
        basis = jax.tree.map(lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, degree, 0), basis, last)
        return (new, last, basis), None

    new = PolynomialBasis(start, jnp.array([1, 0, 0], "f4"), jnp.float32(0))
    last = jax.tree.map(jnp.zeros_like, new)
    if count > MAX_RECURRENCE_TERMS:
        empty = jax.tree.map(lambda row: jnp.zeros((count, *row.shape), "f4"), new)
        (_, _, basis), _ = lax.scan(reorthogonalised_step, (new, last, empty), jnp.arange(count, dtype="u4"))
        return basis
    functions = []
    for _ in range(count):
        new, last = step(new, last)
        functions.append(last)
    return jax.tree.map(lambda *rows: jnp.stack(rows), *functions)


def is_identifiable(*bases: PolynomialBasis) -> Array:
    """Return whether the lags are distinct enough to tell all these functions apart."""
    return jnp.concatenate([basis.residual_norm for basis in bases]).min() > MIN_RESIDUAL_NORM
