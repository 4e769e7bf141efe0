"""A pixel's tapered pairs in orthonormal polynomials, and how much of each coefficient is worth keeping.

Lags here are in mean kz steps, and heights in their inverse, so that the ambiguity is 2 pi. The constants were fitted
as docs/method.md describes; `scripts/accuracy.py` checks them.
"""

from functools import partial
from math import lgamma
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._numerics.arithmetic.arrays import Complex, dot, keep, project, total
from tomomet._numerics.arithmetic.polynomials import Family, orthonormal_family
from tomomet._numerics.momet.uncertainty import scatter
from tomomet._numerics.pixel import Block, demodulate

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
        """(degree, 5, pixel): what each polynomial adds to the power, and to the power times moments 1 to 4."""
        even, odd, unit = self.even.taylor, self.odd.taylor, self.unit
        zero = jnp.zeros_like(even[:, 0])
        from_even = [even[:, 0], zero, -2 * even[:, 1] / unit**2, zero, 24 * even[:, 2] / unit**4]
        from_odd = [zero, odd[:, 0] / unit, zero, -6 * odd[:, 1] / unit**3, zero]
        return _interleave(*(jnp.stack(rows, axis=1) for rows in (from_even, from_odd)))

    def log_sizes(self, guess: Guess) -> Array:
        """(degree, pixel): the logarithm of the size that a profile like the guess gives each coefficient.

        A power of the lag has a factor of about ``width ** degree / degree!``. The product of the novelties is the
        norm of what lower degrees leave of that power. The fitted exponents make the guess count for less.
        """
        novelty = keep(jnp.log(jnp.stack([self.even.novelty, self.odd.novelty], axis=1) + 1e-12))
        half = len(novelty)
        norms = project(jnp.tri(half, dtype="f4")[..., None], novelty.reshape(half, -1)).reshape(2 * half, -1)
        degree = np.arange(2 * half, dtype="f4")[:, None]
        shape = np.array([[0.38 * n + 0.75 * (n % 2) - 0.84 * lgamma(n + 1)] for n in range(2 * half)], "f4")
        growth = keep(0.73 * jnp.log(guess.width * self.reach) + jnp.log(self.unit / self.reach))
        return keep(norms + shape + degree * growth + keep(jnp.log(guess.power)))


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


def expand(block: Block, guess: Guess) -> Expansion:
    lag = block.lag * block.steps
    reach = keep(jnp.hypot(1.82 / guess.width, 3.75))
    unit = keep(jnp.minimum(reach, block.steps))
    taper = keep(jnp.exp(-jnp.minimum((lag / reach) ** 6, 60) / 2))
    scaled = keep(lag / unit)
    both = jax.vmap(partial(orthonormal_family, lag=scaled, count=(TOP_ORDER + 1) // 2))(
        keep(jnp.stack([taper, taper * scaled]))
    )
    even, odd = keep([Family(*(part[parity] for part in both)) for parity in (0, 1)])
    basis = Basis(even, odd, unit, reach)

    pairs = demodulate(block, guess.centre * block.steps)
    real, imag, weight = keep((pairs.real * taper, pairs.imag * taper, taper**2))
    coefficients = _interleave(project(even.values, real), project(odd.values, imag))
    leverage = _interleave(project(even.values**2, weight), project(odd.values**2, weight))
    energy = keep(dot(real, real) + dot(imag, imag))
    freedom = keep(jnp.maximum(total(weight) - total(leverage) / 2, 0))

    # The residual shows phase errors and decorrelation too, and only in part, so it weighs more than speckle.
    speckle = scatter(block) / (ASSUMED_LOOKS if block.looks is None else block.looks)
    residual = jnp.maximum(energy - dot(coefficients, coefficients), 0)
    noise = keep(speckle + 3.35 * (residual + 0.03 * speckle) / (freedom + 0.03))
    gains = jax.nn.sigmoid(2 * basis.log_sizes(guess) - keep(jnp.log(noise)))
    gains = keep(jnp.where(np.arange(len(gains))[:, None] < 3, 1, gains))
    return Expansion(pairs, taper, basis, coefficients, gains, noise, energy, leverage, freedom)


def _interleave(even: Array, odd: Array) -> Array:
    """One row a degree, from the rows of the even and of the odd degrees."""
    return keep(jnp.stack([even, odd], axis=1).reshape(-1, *even.shape[1:]))
