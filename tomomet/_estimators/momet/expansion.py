"""A pixel's coherences as a damped series in the lag, about a guess at the profile's centre and width.

The series is in Chebyshev polynomials, because the size of each term is then known beforehand. With x the lag over
the longest one in use, L, a scatterer at a distance d from the centre gives

    exp(j x L d) = J_0(L d) + 2 sum_n j^n J_n(L d) T_n(x),    where |J_n(L d)| <= (L d / 2)^n / n!

The even degrees fit the real parts and the odd degrees the imaginary parts. Arrays keep them apart on a first axis.
"""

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
"""The series has this many terms of each parity, so up to degree 11: the highest order of 7 evenly spaced tracks."""
IS_ODD = np.array([[False], [True]])
MIN_DAMPING = 1e-4
"""This keeps float32's rounding to millimetres where there are more terms than distinct lags."""


class ProfileGuess(NamedTuple):
    """What is known of the profile before a fit."""

    centre: Array
    width: Array
    noise: Array
    """The variance of one coherence about a smooth curve."""


class ChebyshevSeries(NamedTuple):
    """The functions ``T_n(lag / unit) * exp(-envelope_variance * lag**2 / 2)``, times the system coherence."""

    unit: Array
    envelope_variance: Array
    terms: int
    """The number of terms of each parity."""

    @property
    def degrees(self) -> np.ndarray:
        """Return the degree n of each function, as (parity, term)."""
        return np.arange(2 * self.terms, dtype="f4").reshape(-1, 2).T

    def values(self, pixel: Pixel, taper: Array | float = 1.0) -> Array:
        """Return the functions at the pixel's lags, times the taper, as (parity, term, pair).

        Each T_n is evaluated as a polynomial in T_2, times x if n is odd, which float32 carries well.
        """
        x = jnp.clip(pixel.lag * (1 / self.unit), -1, 1)
        t2 = 2 * x**2 - 1
        polynomials, *lower_powers = _coefficients_in_t2(self.terms)[::-1, ..., None]
        for coefficient in lower_powers:
            polynomials = polynomials * t2 + coefficient
        factor = taper * pixel.response * jnp.exp(-self.envelope_variance / 2 * pixel.lag**2)
        return polynomials * (factor * jnp.where(IS_ODD, x, 1))[:, None]

    def moment(self, order: int) -> Array:
        """Return what each polynomial (term) of this order's parity adds to the power times this moment.

        The moment is about the guess's centre.
        """
        derivatives = chebyshev.chebder(np.eye(2 * self.terms), order)
        at_zero = np.asarray(chebyshev.chebval(0, derivatives))[order % 2 :: 2]
        return ((-1) ** (order // 2) * at_zero).astype("f4") * (1 / self.unit) ** order

    def damping(self, distance: Array) -> Array:
        """Return one over the squared size that scatterers within this distance give each coefficient.

        The result is (parity, term). Power, mean and variance are not damped.
        """
        log_factorial = np.vectorize(lgamma)(self.degrees + 1).astype("f4")
        log_size = self.degrees * jnp.log(self.unit * distance / 2) - log_factorial
        return jnp.where(self.degrees < 3, 0, jnp.exp(jnp.minimum(-2 * log_size, 30)))


class Moments(NamedTuple):
    """A profile's moments. The mean is relative to the guess's centre, and the higher ones are about that mean."""

    power: Array
    mean: Array
    variance: Array
    third: Array
    fourth: Array
    derivatives: Array
    """(3, parity, term): the derivatives of the mean, the variance and the power by the coefficients."""


def series_moments(series: ChebyshevSeries, coefficients: Array) -> Moments:
    """Return the moments of the profile whose transform is the series with these coefficients (parity, term)."""
    per_term = [series.moment(order) for order in range(5)]
    power = per_term[0] @ coefficients[0]
    mean, second, third, fourth = (per_term[order] @ coefficients[order % 2] / power for order in range(1, 5))
    variance = second - mean**2
    central_third = third - 3 * mean * variance - mean**3
    central_fourth = fourth - 4 * mean * third + 3 * mean**2 * (second + variance)
    mean_derivative = jnp.stack([-mean * per_term[0], per_term[1]]) / power
    variance_derivative = jnp.stack([per_term[2] + (mean**2 - variance) * per_term[0], -2 * mean * per_term[1]]) / power
    power_derivative = jnp.stack([per_term[0], 0 * per_term[1]])
    derivatives = jnp.stack([mean_derivative, variance_derivative, power_derivative])

    # The Gaussian factor convolves the polynomial's profile with a Gaussian.
    central_fourth += 6 * variance * series.envelope_variance + 3 * series.envelope_variance**2
    return Moments(power, mean, variance + series.envelope_variance, central_third, central_fourth, derivatives)


class SeriesFit(NamedTuple):
    """The result of fitting the damped series to a pixel's coherences."""

    moments: Moments
    pairs: Complex
    """The coherences, with the phase of the guess's centre taken out."""
    influence: Complex
    """(3, pair): the derivatives of mean, variance and power by the real and imaginary parts of those."""
    parameters: Array
    """The effective number of parameters: the sum of the fractions of each coefficient that the damping leaves."""
    residual: Array
    """The tapered sum of the squared residuals."""
    degrees_of_freedom: Array
    """The tapered number of pairs that the fit leaves over."""
    singular: Array
    """Whether the lags cannot tell the power from the variance."""


def fit_series(pixel: Pixel, guess: ProfileGuess, constants: Constants, terms: int = TERMS) -> SeriesFit:
    """Return the damped least-squares fit to the tapered pairs of a pixel that holds coherences.

    Each coefficient is damped by the noise over its expected squared size.
    """
    # A shorter series follows fewer lags.
    min_taper_lag = constants.min_taper_lag * terms / TERMS / pixel.kz_steps
    taper_end = jnp.sqrt(min_taper_lag**2 + (constants.taper_scale / guess.width) ** 2)
    taper = jnp.maximum(1 - pixel.lag**2 * (1 / taper_end**2), 0) ** 2
    series = ChebyshevSeries(jnp.minimum(taper_end, 1), constants.envelope * guess.width**2, terms)
    basis = series.values(pixel, taper)
    pairs = demodulate(pixel, guess.centre)
    data = taper * jnp.where(IS_ODD, pairs.imag, pairs.real)

    gram = _chebyshev_gram(basis)
    right = jnp.einsum("ptn,pn->pt", basis, data)
    damping = guess.noise * series.damping(constants.extent * guess.width)
    damping += MIN_DAMPING * gram[0, 0, 0] * (series.degrees > 2)
    inverse_factor = jax.vmap(whiten, (0, None))(gram + identity(terms) * damping[:, None], identity(terms))

    def solve(vectors: Array) -> Array:
        whitened = jnp.einsum("pst,...pt->...ps", inverse_factor, vectors)
        return jnp.einsum("pst,...ps->...pt", inverse_factor, whitened)

    coefficients = solve(right)
    moments = series_moments(series, coefficients)

    influence = taper * jnp.einsum("ept,ptn->epn", solve(moments.derivatives), basis)
    parameters = 2 * terms - (damping * (inverse_factor**2).sum(1)).sum()
    weight = taper**2
    return SeriesFit(
        moments,
        pairs,
        Complex(influence[:, 0], influence[:, 1]),
        parameters,
        residual=jnp.maximum((data**2).sum() - (coefficients * (right + damping * coefficients)).sum(), 0),
        degrees_of_freedom=jnp.maximum(weight.sum() - parameters / 2 * (weight @ weight) / weight.sum(), 0),
        singular=~(gram[0, 0, 1] ** 2 < (1 - 1e-5) * gram[0, 0, 0] * gram[0, 1, 1]),
    )


def _chebyshev_gram(basis: Array) -> Array:
    """Return ``basis @ basis.mT`` from a sixth of its sums, since 2 T_m T_n = T_(m+n) + T_(m-n)."""
    low = basis[0] @ basis[0, 0]
    sums = jnp.concatenate([low, 2 * (basis[1] @ basis[1, -1]) - low[::-1]])  # with T_0, T_2, T_4 and so on
    parity, m, n = np.indices((2, len(low), len(low)))
    return (sums[m + n + parity] + sums[abs(m - n)]) / 2


def _coefficients_in_t2(terms: int) -> np.ndarray:
    """Return each T_n, over x if n is odd, as the coefficients (power, parity, term) of a polynomial in T_2.

    They follow from the recurrence T_(n+2) = 2 T_2 T_n - T_(n-2), which starts from T_-2 = T_2 and T_-1 = T_1.
    """
    rows = [np.eye(terms)[:, [1, 0]], np.eye(terms)[:, [0, 0]]]
    for _ in range(terms - 1):
        rows.append(2 * np.roll(rows[-1], 1, axis=0) - rows[-2])
    return np.stack(rows[1:], axis=-1).astype("f4")
