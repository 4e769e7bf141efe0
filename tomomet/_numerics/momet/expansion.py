"""A pixel's tapered pairs in orthonormal polynomials, and how much of each coefficient is worth keeping.

Lags here are in mean kz steps, and heights in their inverse, so that the ambiguity is 2 pi. The constants were fitted
as docs/method.md describes; `scripts/accuracy.py` checks them.
"""

from math import lgamma
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._numerics.arithmetic.arrays import Complex
from tomomet._numerics.arithmetic.polynomials import Family, orthonormal_family
from tomomet._numerics.momet.uncertainty import scatter
from tomomet._numerics.pixel import Pixel, demodulate

TOP_ORDER = 11
"""The highest order of a regular stack of 7 tracks. With more tracks the taper leaves about as many lags."""

ASSUMED_LOOKS = 60.0
"""Stands in for unknown looks. The residual corrects it where the stack has lags to spare."""


class Guess(NamedTuple):
    """What is known of the profile before a pass."""

    centre: Array
    width: Array
    power: Array


class Basis(NamedTuple):
    """Orthonormal polynomials of ``lag / unit``, times a taper that falls away at the lag ``reach``."""

    even: Family
    odd: Family
    unit: Array
    reach: Array

    def moments(self) -> Array:
        """(degree, 5): what each polynomial adds to the power, and to the power times moments 1 to 4."""
        even, odd, unit = self.even.taylor, self.odd.taylor, self.unit
        zero = jnp.zeros_like(even[:, 0])
        from_even = [even[:, 0], zero, -2 * even[:, 1] / unit**2, zero, 24 * even[:, 2] / unit**4]
        from_odd = [zero, odd[:, 0] / unit, zero, -6 * odd[:, 1] / unit**3, zero]
        return _interleave(*(jnp.stack(rows, axis=1) for rows in (from_even, from_odd)))

    def log_sizes(self, guess: Guess) -> Array:
        """(degree): the logarithm of the size that a profile like the guess gives each coefficient.

        A power of the lag has a factor of about ``width ** degree / degree!``. The product of the novelties is the
        norm of what lower degrees leave of that power. The fitted exponents make the guess count for less.
        """
        novelty = jnp.log(jnp.stack([self.even.novelty, self.odd.novelty], axis=1) + 1e-12)
        half = len(novelty)
        norms = (jnp.tri(half, dtype="f4") @ novelty).reshape(-1)
        degree = np.arange(2 * half, dtype="f4")
        shape = np.array([0.38 * n + 0.75 * (n % 2) - 0.84 * lgamma(n + 1) for n in range(2 * half)], "f4")
        growth = 0.73 * jnp.log(guess.width * self.reach) + jnp.log(self.unit / self.reach)
        return norms + shape + degree * growth + jnp.log(guess.power)


class Expansion(NamedTuple):
    """The pairs about a guess's centre. Arrays with two axes have the pair or the degree first."""

    pairs: Complex
    taper: Array
    basis: Basis
    coefficients: Array
    gains: Array
    """The share of each coefficient that a Wiener filter keeps. Power, mean and variance are kept in full."""
    noise: Array
    """The variance that the gains allow for in a pair."""
    energy: Array
    """The squared norm of the tapered pairs."""
    leverage: Array
    """How much of the pairs' noise each coefficient takes up."""
    freedom: Array
    """The tapered number of pairs that all the coefficients leave over."""


def expand(pixel: Pixel, guess: Guess) -> Expansion:
    lag = pixel.lag * pixel.steps
    reach = jnp.hypot(1.82 / guess.width, 3.75)
    unit = jnp.minimum(reach, pixel.steps)
    taper = jnp.exp(-jnp.minimum((lag / reach) ** 6, 60) / 2)
    scaled = lag / unit
    seen = taper * pixel.response
    even, odd = (orthonormal_family(start, scaled, (TOP_ORDER + 1) // 2) for start in (seen, seen * scaled))
    basis = Basis(even, odd, unit, reach)

    pairs = demodulate(pixel, guess.centre * pixel.steps)
    real, imag, weight = (pairs.real * taper, pairs.imag * taper, taper**2)
    coefficients = _interleave((even.values @ real), (odd.values @ imag))
    leverage = _interleave(((even.values**2) @ weight), ((odd.values**2) @ weight))
    energy = (real @ real) + (imag @ imag)
    freedom = jnp.maximum(weight.sum(0) - leverage.sum(0) / 2, 0)

    # The residual shows phase errors and decorrelation too, and only in part, so it weighs more than speckle.
    speckle = scatter(pixel) / (ASSUMED_LOOKS if pixel.looks is None else pixel.looks)
    residual = jnp.maximum(energy - (coefficients @ coefficients), 0)
    noise = speckle + 3.35 * (residual + 0.03 * speckle) / (freedom + 0.03)
    gains = jax.nn.sigmoid(2 * basis.log_sizes(guess) - jnp.log(noise))
    gains = jnp.where(np.arange(len(gains)) < 3, 1, gains)
    return Expansion(pairs, taper, basis, coefficients, gains, noise, energy, leverage, freedom)


def _interleave(even: Array, odd: Array) -> Array:
    """One row a degree, from the rows of the even and of the odd degrees."""
    return jnp.stack([even, odd], axis=1).reshape(-1, *even.shape[1:])
