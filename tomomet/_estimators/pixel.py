"""One pixel in the form that every estimator takes, and the form of its answer.

Powers are in units of the pixel's mean diagonal, and kz in units of its largest kz difference. Heights are then in
radians, and float32 serves any input scale.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._estimators.arithmetic import Complex, phasor
from tomomet._estimators.geometry import FRACTION_BELOW_ZERO, count_distinct_steps
from tomomet._maps import Flag


class Pixel(NamedTuple):
    """A pixel's covariance R and geometry, normalised. The pairs of tracks are those of ``np.triu_indices``."""

    lag: Array
    """(pair): kz[m] - kz[n] for m < n, from -1 to 1."""
    pairs: Complex
    """(pair): R[m, n] for m < n."""
    diagonal: Array
    """(track): R[m, m]."""
    system_coherence: Array | None
    """(pair): the coherence that a thin layer would keep, or None if it keeps all."""
    kz_steps: Array
    """The number of mean kz steps in the largest kz difference. The height of ambiguity is 2 pi times this."""
    low: Array
    """The lowest height of the search."""
    high: Array
    """The highest height of the search."""
    looks: Array | None
    """The number of independent looks, or None if it is not known."""
    power_unit: Array
    """The input's power for a power of 1 here."""
    height_unit: Array
    """The metres for a height of 1 here."""
    valid: Array
    """Whether the input is finite and has power. Other pixels hold harmless values."""

    @property
    def response(self) -> Array:
        """Return the covariance (pair) of a thin layer of unit power at height zero."""
        return jnp.ones_like(self.lag) if self.system_coherence is None else self.system_coherence


class Fit(NamedTuple):
    """An estimator's answer in the pixel's units. What it does not estimate is None."""

    height: Array
    variance: Array
    power: Array
    flags: Array
    noise_power: Array | None = None
    third_moment: Array | None = None
    fourth_moment: Array | None = None
    errors: Array | None = None
    """(3): the standard errors of height, variance and power."""
    misfit: Array | None = None
    order: Array | None = None
    relative_residual: Array | None = None
    """The squared residual of the pairs over their own squared size, if the fit is unweighted."""


def flag_if(condition: Array, flag: Flag) -> Array:
    """Return the flag's bit where the condition holds, and else 0."""
    return jnp.where(condition, jnp.int32(flag), jnp.int32(0))


def make_pixel(
    covariance: Array | Complex,
    kz: Array,
    looks: Array | None = None,
    system_coherence: Array | None = None,
    height_range: Array | None = None,
) -> Pixel:
    """Return the normalised pixel for a covariance (track, track) and its kz (track) in rad/m.

    The system coherence is (track, track). The height range (2) is in metres, or NaN for the default.
    """
    tracks = len(kz)
    first, second = np.triu_indices(tracks, 1)
    upper = _entries(covariance, first, second)
    lower = _entries(covariance, second, first)
    real = (upper.real + lower.real) / 2
    imag = (upper.imag - lower.imag) / 2
    diagonal = _entries(covariance, np.arange(tracks), np.arange(tracks)).real
    power = diagonal.sum() / tracks

    # Zero times anything that is not finite is NaN.
    is_finite = (0 * real + 0 * imag).sum() + (0 * kz).sum() + 0 * power == 0
    valid = is_finite & (diagonal.min() > 0)
    if system_coherence is not None:
        system_coherence = _entries(system_coherence, first, second)
        valid &= (0 * system_coherence).sum() == 0

    span = kz.max() - kz.min()
    has_span = span > 0
    span = jnp.where(has_span, span, 1)
    kz = jnp.where(has_span & jnp.isfinite(kz), (kz - kz[0]) / span, 0)
    kz_steps = jnp.maximum(count_distinct_steps(_kz_gaps(kz), jnp), 1)

    low = -FRACTION_BELOW_ZERO * 2 * np.pi * kz_steps
    high = (1 - FRACTION_BELOW_ZERO) * 2 * np.pi * kz_steps
    if height_range is not None:
        ends = zip(height_range, (low, high), strict=True)
        low, high = (jnp.where(jnp.isnan(metres), default, metres * span) for metres, default in ends)

    scale = 1 / power
    return Pixel(
        lag=_take(kz, first) - _take(kz, second),
        pairs=Complex(jnp.where(valid, real * scale, 0), jnp.where(valid, imag * scale, 0)),
        diagonal=jnp.where(valid, diagonal * scale, 1),
        system_coherence=system_coherence,
        kz_steps=kz_steps,
        low=low,
        high=high,
        looks=looks,
        power_unit=power,
        height_unit=1 / span,
        valid=valid,
    )


def _kz_gaps(kz: Array) -> Array:
    """Return each track's distance to the next higher kz, or 0 for the highest and for repeats.

    A sort would be slower. The kz span 1, so a gap of 2 stands for none.
    """
    above = kz[:, None] - kz
    gaps = jnp.where(above > 0, above, 2).min(0)
    is_repeat = ((above == 0) & np.tri(len(kz), k=-1, dtype=bool)).any(0)
    return jnp.where(is_repeat | (gaps > 1.5), 0, gaps)


def demodulate(pixel: Pixel, height: Array) -> Complex:
    """Return the pairs with the phase of a scatterer at this height taken out."""
    return pixel.pairs * phasor(-pixel.lag * height)


def hermitian(pairs: Complex, diagonal: Array) -> Complex:
    """Return Hermitian matrices (..., track, track) from their pairs (..., pair) and their diagonal (..., track)."""
    tracks = diagonal.shape[-1]
    first, second = np.triu_indices(tracks, 1)
    index = np.diag(len(first) + np.arange(tracks))
    index[first, second] = index[second, first] = np.arange(len(first))
    sign = np.sign(np.arange(tracks) - np.arange(tracks)[:, None]).astype("f4")
    real = _take(jnp.concatenate([pairs.real, diagonal], axis=-1), index)
    return Complex(real, _take(pairs.imag, np.minimum(index, len(first) - 1)) * sign)


def lag_matrix(pixel: Pixel) -> Array:
    """Return kz[m] - kz[n] as a matrix (track, track)."""
    return hermitian(Complex(pixel.lag, pixel.lag), jnp.zeros(len(pixel.diagonal), "f4")).imag


def response_matrix(pixel: Pixel) -> Array:
    """Return the covariance (track, track) of a thin layer of unit power at height zero."""
    return hermitian(Complex(pixel.response, pixel.response), jnp.ones(len(pixel.diagonal), "f4")).real


def with_covariance(pixel: Pixel, matrix: Complex) -> Pixel:
    """Return the pixel with another Hermitian matrix (track, track) in place of its covariance."""
    tracks = np.arange(len(matrix.real))
    pairs = _entries(matrix, *np.triu_indices(len(tracks), 1))
    return pixel._replace(pairs=pairs, diagonal=_entries(matrix.real, tracks, tracks))


def _entries(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
    """Return ``matrix[rows, columns]``, for an array or a `Complex`."""
    return jax.tree.map(lambda part: _take(part.reshape(-1), rows * len(part) + columns), matrix)


def _take(values: Array, index: np.ndarray) -> Array:
    return jnp.take(values, index.astype("i4"), axis=-1, mode="clip")
