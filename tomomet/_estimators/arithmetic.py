"""Arithmetic on one pixel's small arrays, in the forms that XLA compiles well.

They span the same space as the paper's powers of the lag, which are too ill-conditioned for float32.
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
ROUNDING = 4e-6
"""More than float32 loses in a short sum."""


class Complex(NamedTuple):
    """In arithmetic with a real array, the complex number comes first."""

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
        return Complex(self.real, -self.imag)

    def at(self, index: Any) -> "Complex":
        return Complex(self.real[index], self.imag[index])

    def squared_size(self) -> Array:
        return self.real**2 + self.imag**2


@jax.custom_jvp
def phasor(angle: Array) -> Complex:
    """``exp(j angle)`` to 1e-6, by polynomials: XLA's own sine is ten times slower on a CPU."""
    turns = angle * (0.5 / np.pi)
    turns = turns - lax.round(turns, lax.RoundingMethod.TO_NEAREST_EVEN)
    square = turns * turns
    return Complex(_horner(_COSINE, square), turns * _horner(_SINE, square))


@phasor.defjvp
def _(angles: tuple[Array], changes: tuple[Array]) -> tuple[Complex, Complex]:
    cos, sin = phasor(*angles)
    return Complex(cos, sin), Complex(-sin * changes[0], cos * changes[0])


def is_near(values: Array, chosen: Array, scale: Array | float) -> Array:
    """Which values are the `chosen` one, such as their maximum. `scale` is the size of what they were made from.

    ``==`` will not do. A compiler may work a value out twice, rounded differently, and then none equals the maximum.
    """
    return abs(values - chosen) <= ROUNDING * scale


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    value = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        value = (value + coefficient) * x
    return value + coefficients[0]


def identity(size: int) -> Array:
    return jnp.eye(size, dtype="f4")


def diagonal(matrices: Array) -> Array:
    return jnp.stack([matrices[..., i, i] for i in range(matrices.shape[-1])], axis=-1)


def trace(matrices: Array) -> Array:
    return sum((matrices[..., i, i] for i in range(1, matrices.shape[-1])), matrices[..., 0, 0])


def trace_of_product(a: Complex, b: Complex) -> Array:
    """The real part of ``tr(a @ b)``."""
    return (a.real * b.real.mT - a.imag * b.imag.mT).sum((-2, -1))


def whiten(matrix: Array, right: Array) -> Array:
    """``inv(L) @ right``, where ``L @ L.T`` is the real matrix. It is not finite unless that is positive definite."""
    table, rows = jnp.concatenate([matrix, right], axis=1), []
    for left in reversed(range(len(matrix))):
        pivot, row = table[0, 0], table[0, 1:]
        rows.append(row[left:] * jnp.sqrt(1 / pivot))
        table = table[1:, 1:] - (row[:left] / pivot)[:, None] * row
    return jnp.stack(rows)


def solve(matrix: Array, right: Array) -> Array:
    """``inv(matrix) @ right`` for a real positive definite matrix."""
    root = whiten(matrix, identity(len(matrix)))
    return root.T @ (root @ right)


def invert(matrix: Complex) -> tuple[Complex, Array]:
    """The inverse of a positive definite matrix with a diagonal of about 1, by sweeping out one row after another.

    Also gives the pivots, whose product is the determinant.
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


def invertible(pivots: Array) -> Array:
    """Whether float32 can tell a matrix with a mean diagonal of 1 from a singular one."""
    return (pivots > 1e-5).all()


State = TypeVar("State")


def repeat(step: Callable[[State], State], state: State, most: int, until: Callable[[State], Array]) -> State:
    """Take steps until the state is done, and at most so many. A GPU goes through all the rounds; a CPU skips them."""

    def one_round(state: State, _: None) -> tuple[State, None]:
        return lax.cond(~until(state), step, lambda state: state, state), None

    return lax.scan(one_round, state, length=most)[0]


RECURRENCE_HOLDS = 6
"""Up to this many polynomials, the three-term recurrence alone keeps them orthogonal in float32."""

DISTINCT = 5e-5
"""A new function whose novelty is below this is rounding noise."""


class Family(NamedTuple):
    """Functions ``start * p(lag ** 2)``, with ``p`` of degree 0, 1, 2 and so on."""

    values: Array
    """(degree, pair)"""
    taylor: Array
    """(degree, 3): the first three coefficients of ``p``."""
    novelty: Array
    """(degree): the norm of each step's new part. It vanishes when the lags run out."""


def orthonormal_family(start: Array, lag: Array, count: int) -> Family:
    """Multiply by the squared lag again and again, and take out what the earlier functions hold.

    Once the lags have run out, the remaining functions are zero.
    """
    square = lag * lag

    def step(new: Family, last: Family) -> tuple[Family, Family]:
        """Normalise the new function, and make the next from it and the last."""
        norm = jnp.sqrt(new.values @ new.values)
        scale = jnp.where(norm > DISTINCT, 1 / norm, 0)
        done = Family(new.values * scale, new.taylor * scale, norm)
        overlap = (square * done.values) @ done.values
        values = (square - overlap) * done.values - norm * last.values
        raised = jnp.pad(done.taylor[:2], (1, 0))
        return Family(values, raised - overlap * done.taylor - norm * last.taylor, norm), done

    def careful_step(state: tuple[Family, Family, Family], degree: Array) -> tuple[tuple[Family, Family, Family], None]:
        new, last, family = state
        overlaps = family.values @ new.values
        new = Family(new.values - overlaps @ family.values, new.taylor - overlaps @ family.taylor, new.novelty)
        new, last = step(new, last)
        family = jax.tree.map(lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, degree, 0), family, last)
        return (new, last, family), None

    new = Family(start, jnp.array([1, 0, 0], "f4"), jnp.float32(0))
    last = jax.tree.map(jnp.zeros_like, new)
    if count > RECURRENCE_HOLDS:
        empty = jax.tree.map(lambda row: jnp.zeros((count, *row.shape), "f4"), new)
        return lax.scan(careful_step, (new, last, empty), jnp.arange(count, dtype="u4"))[0][2]
    functions = []
    for _ in range(count):
        new, last = step(new, last)
        functions.append(last)
    return jax.tree.map(lambda *rows: jnp.stack(rows), *functions)


def identifies(*families: Family) -> Array:
    """Whether the lags are distinct enough to tell all these functions apart."""
    return jnp.concatenate([family.novelty for family in families]).min() > DISTINCT
