"""A pixel's coherences as a damped series in the lag, about a guess at the profile's centre and width.

The series is in Chebyshev polynomials, because the size of each term is then known beforehand. With x the lag over
the longest one in use, L, a scatterer at a distance d from the centre gives

    exp(j x L d) = J_0(L d) + 2 sum_n j^n J_n(L d) T_n(x),    where |J_n(L d)| <= (L d / 2)^n / n!

The even degrees fit the real parts and the odd degrees the imaginary parts. Arrays keep them apart on a first axis.
"""

from functools import reduce
from math import lgamma
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from tomomet._estimators.arithmetic import Complex, identity, whiten
from tomomet._estimators.momet.constants import Constants
from tomomet._estimators.pixel import Pixel, demodulate

TERMS = 6
"""Of each parity, so up to degree 11: the highest order of 7 evenly spaced tracks."""
ODD = np.array([[False], [True]])
LEAST_DAMPING = 1e-4
"""It keeps float32's rounding to millimetres where there are more terms than distinct lags."""


class Guess(NamedTuple):
    """What is known of the profile before a fit."""

    centre: Array
    width: Array
    noise: Array
    """The variance of one coherence about a smooth curve."""


class Series(NamedTuple):
    """The functions ``T_n(lag / unit) * exp(-blur * lag**2 / 2)``, times the system's coherence."""

    unit: Array
    blur: Array
    terms: int

    @property
    def degrees(self) -> np.ndarray:
        """(parity, term)"""
        return np.arange(2 * self.terms, dtype="f4").reshape(-1, 2).T

    def values(self, pixel: Pixel, taper: Array | float = 1.0) -> Array:
        """(parity, term, pair). Each T_n is a polynomial in T_2, times x if n is odd, which float32 carries well."""
        x = jnp.clip(pixel.lag * (1 / self.unit), -1, 1)
        second, table = 2 * x**2 - 1, _in_powers_of_the_second(self.terms)[..., None]
        polynomials = reduce(lambda total, coefficient: total * second + coefficient, table[::-1])
        factor = taper * pixel.response * jnp.exp(-self.blur / 2 * pixel.lag**2)
        return polynomials * (factor * jnp.where(ODD, x, 1))[:, None]

    def moment(self, order: int) -> Array:
        """(term): what each polynomial of this order's parity adds to the power times this moment about the centre."""
        at_zero = np.asarray(chebyshev.chebval(0, chebyshev.chebder(np.eye(2 * self.terms), order)))[order % 2 :: 2]
        return ((-1) ** (order // 2) * at_zero).astype("f4") * (1 / self.unit) ** order

    def damping(self, distance: Array) -> Array:
        """(parity, term): one over the squared size that scatterers within this distance give each coefficient.

        Power, mean and variance are not damped.
        """
        log_factorial = np.vectorize(lgamma)(self.degrees + 1).astype("f4")
        log_size = self.degrees * jnp.log(self.unit * distance / 2) - log_factorial
        return jnp.where(self.degrees < 3, 0, jnp.exp(jnp.minimum(-2 * log_size, 30)))


class Moments(NamedTuple):
    """Of the profile: its mean counts from the guess's centre, and the higher ones from that mean."""

    power: Array
    mean: Array
    variance: Array
    third: Array
    fourth: Array
    derivatives: Array
    """(3, parity, term): of the mean, the variance and the power by the coefficients."""


def moments(series: Series, coefficients: Array) -> Moments:
    tables = [series.moment(order) for order in range(5)]
    power = tables[0] @ coefficients[0]
    mean, second, third, fourth = (tables[order] @ coefficients[order % 2] / power for order in range(1, 5))
    variance = second - mean**2
    third, fourth = third - 3 * mean * variance - mean**3, fourth - 4 * mean * third + 3 * mean**2 * (second + variance)
    by_mean = jnp.stack([-mean * tables[0], tables[1]]) / power
    by_variance = jnp.stack([tables[2] + (mean**2 - variance) * tables[0], -2 * mean * tables[1]]) / power
    derivatives = jnp.stack([by_mean, by_variance, jnp.stack([tables[0], 0 * tables[1]])])

    # The Gaussian factor convolves the polynomial's profile with a Gaussian.
    fourth += 6 * variance * series.blur + 3 * series.blur**2
    return Moments(power, mean, variance + series.blur, third, fourth, derivatives)


class Expansion(NamedTuple):
    moments: Moments
    pairs: Complex
    """The coherences, with the phase of the guess's centre taken out."""
    influence: Complex
    """(3, pair): the derivatives of mean, variance and power by those."""
    parameters: Array
    """The sum of the shares of each coefficient that the damping leaves."""
    residual: Array
    freedom: Array
    """The tapered sum of the squared residuals, and the tapered number of pairs that the fit leaves over."""
    singular: Array


def expand(pixel: Pixel, guess: Guess, constants: Constants, terms: int = TERMS) -> Expansion:
    """Least squares on the tapered pairs. Each coefficient is held back by the noise over its expected size."""
    least_reach = constants.least_reach * terms / TERMS / pixel.steps  # A shorter series follows fewer lags.
    reach = jnp.sqrt(least_reach**2 + (constants.reach / guess.width) ** 2)
    taper = jnp.maximum(1 - pixel.lag**2 * (1 / reach**2), 0) ** 2
    series = Series(jnp.minimum(reach, 1), constants.envelope * guess.width**2, terms)
    basis, pairs = series.values(pixel, taper), demodulate(pixel, guess.centre)
    data = taper * jnp.where(ODD, pairs.imag, pairs.real)

    gram, right = _gram(basis), jnp.einsum("ptn,pn->pt", basis, data)
    damping = guess.noise * series.damping(constants.extent * guess.width)
    damping += LEAST_DAMPING * gram[0, 0, 0] * (series.degrees > 2)
    root = jax.vmap(whiten, (0, None))(gram + identity(terms) * damping[:, None], identity(terms))

    def solve(vectors: Array) -> Array:
        return jnp.einsum("pst,...ps->...pt", root, jnp.einsum("pst,...pt->...ps", root, vectors))

    coefficients = solve(right)
    found = moments(series, coefficients)

    influence = taper * jnp.einsum("ept,ptn->epn", solve(found.derivatives), basis)
    parameters = 2 * terms - (damping * (root**2).sum(1)).sum()
    weight = taper**2
    return Expansion(
        found,
        pairs,
        Complex(influence[:, 0], influence[:, 1]),
        parameters,
        residual=jnp.maximum((data**2).sum() - (coefficients * (right + damping * coefficients)).sum(), 0),
        freedom=jnp.maximum(weight.sum() - parameters / 2 * (weight @ weight) / weight.sum(), 0),
        singular=~(gram[0, 0, 1] ** 2 < (1 - 1e-5) * gram[0, 0, 0] * gram[0, 1, 1]),
    )


def _gram(basis: Array) -> Array:
    """``basis @ basis.mT`` from a sixth of its sums, since 2 T_m T_n = T_(m+n) + T_(m-n)."""
    low = basis[0] @ basis[0, 0]
    sums = jnp.concatenate([low, 2 * (basis[1] @ basis[1, -1]) - low[::-1]])  # with T_0, T_2, T_4 and so on
    parity, m, n = np.indices((2, len(low), len(low)))
    return (sums[m + n + parity] + sums[abs(m - n)]) / 2


def _in_powers_of_the_second(terms: int) -> np.ndarray:
    """(power, parity, term), by the recurrence T_(n+2) = 2 T_2 T_n - T_(n-2). It starts from T_-2 = T_2, T_-1 = T_1."""
    rows = [np.eye(terms)[:, [1, 0]], np.eye(terms)[:, [0, 0]]]
    for _ in range(terms - 1):
        rows.append(2 * np.roll(rows[-1], 1, axis=0) - rows[-2])
    return np.stack(rows[1:], axis=-1).astype("f4")
