"""Complex numbers as two real arrays, which XLA vectorises far better than its own complex type."""

from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from numpy.typing import DTypeLike, NDArray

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


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """JAX on a CPU uses an array where it lies if it starts on a multiple of 64 bytes, and copies it otherwise."""
    size = np.dtype(dtype).itemsize * prod(shape)
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
