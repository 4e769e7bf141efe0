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
from tomomet._estimators.geometry import BELOW_ZERO, distinct_steps
from tomomet._maps import Flag


class Pixel(NamedTuple):
    lag: Array
    """(pair): kz[m] - kz[n] for m < n, from -1 to 1."""
    pairs: Complex
    """(pair): R[m, n] for m < n."""
    diagonal: Array
    """(track)"""
    system: Array | None
    """(pair): the coherence that a thin layer would keep, or None for all of it."""
    steps: Array
    """How many mean kz steps make up the largest difference. The ambiguity is 2 pi times this."""
    low: Array
    high: Array
    """The height range."""
    looks: Array | None
    power_unit: Array
    height_unit: Array
    valid: Array
    """The input is finite and has power. Other pixels hold harmless values."""

    @property
    def response(self) -> Array:
        """(pair): what a thin layer of unit power at height zero gives."""
        return jnp.ones_like(self.lag) if self.system is None else self.system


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
    unexplained: Array | None = None
    """The squared residual of the pairs over their own squared size, if the fit is unweighted."""


def flag(condition: Array, bit: Flag) -> Array:
    return jnp.where(condition, jnp.int32(bit), jnp.int32(0))


def make_pixel(
    covariance: Array | Complex,
    kz: Array,
    looks: Array | None = None,
    system_coherence: Array | None = None,
    height_range: Array | None = None,
) -> Pixel:
    """Normalise a covariance (track, track) and its kz. The height range is in metres, or NaN for the default."""
    tracks = len(kz)
    first, second = np.triu_indices(tracks, 1)
    upper, lower = _entries(covariance, first, second), _entries(covariance, second, first)
    real, imag = (upper.real + lower.real) / 2, (upper.imag - lower.imag) / 2
    diagonal = _entries(covariance, np.arange(tracks), np.arange(tracks)).real
    power = diagonal.sum() / tracks
    # Zero times anything that is not finite is NaN.
    valid = ((0 * real + 0 * imag).sum() + (0 * kz).sum() + 0 * power == 0) & (diagonal.min() > 0)
    system = None
    if system_coherence is not None:
        system = _entries(system_coherence, first, second)
        valid &= (0 * system).sum() == 0

    span = kz.max() - kz.min()
    spanned = span > 0
    span = jnp.where(spanned, span, 1)
    kz = jnp.where(spanned & jnp.isfinite(kz), (kz - kz[0]) / span, 0)
    steps = jnp.maximum(distinct_steps(_gaps(kz), jnp), 1)
    low, high = -BELOW_ZERO * 2 * np.pi * steps, (1 - BELOW_ZERO) * 2 * np.pi * steps
    if height_range is not None:
        low, high = (
            jnp.where(jnp.isnan(end), own, end * span) for end, own in zip(height_range, (low, high), strict=True)
        )
    scale = 1 / power
    return Pixel(
        lag=_take(kz, first) - _take(kz, second),
        pairs=Complex(jnp.where(valid, real * scale, 0), jnp.where(valid, imag * scale, 0)),
        diagonal=jnp.where(valid, diagonal * scale, 1),
        system=system,
        steps=steps,
        low=low,
        high=high,
        looks=looks,
        power_unit=power,
        height_unit=1 / span,
        valid=valid,
    )


def _gaps(kz: Array) -> Array:
    """Each track's distance to the next higher kz, 0 for the highest and for repeats. A sort would be slower."""
    above = kz[:, None] - kz
    gaps = jnp.where(above > 0, above, 2).min(0)
    repeat = ((above == 0) & np.tri(len(kz), k=-1, dtype=bool)).any(0)
    return jnp.where(repeat | (gaps > 1.5), 0, gaps)


def demodulate(pixel: Pixel, height: Array) -> Complex:
    """The pairs with the phase of a scatterer at this height taken out."""
    return pixel.pairs * phasor(-pixel.lag * height)


def hermitian(pairs: Complex, diagonal: Array) -> Complex:
    """Matrices (..., track, track) from their pairs (..., pair) and their diagonal (..., track)."""
    tracks = diagonal.shape[-1]
    first, second = np.triu_indices(tracks, 1)
    index = np.diag(len(first) + np.arange(tracks))
    index[first, second] = index[second, first] = np.arange(len(first))
    sign = np.sign(np.arange(tracks) - np.arange(tracks)[:, None]).astype("f4")
    real = _take(jnp.concatenate([pairs.real, diagonal], axis=-1), index)
    return Complex(real, _take(pairs.imag, np.minimum(index, len(first) - 1)) * sign)


def lag_matrix(pixel: Pixel) -> Array:
    """kz[m] - kz[n] as (track, track)."""
    return hermitian(Complex(pixel.lag, pixel.lag), jnp.zeros(len(pixel.diagonal), "f4")).imag


def response_matrix(pixel: Pixel) -> Array:
    """The covariance (track, track) of a thin layer of unit power at height zero."""
    return hermitian(Complex(pixel.response, pixel.response), jnp.ones(len(pixel.diagonal), "f4")).real


def with_matrix(pixel: Pixel, matrix: Complex) -> Pixel:
    """The pixel with another Hermitian matrix in place of its covariance."""
    each = np.arange(len(matrix.real))
    pairs = _entries(matrix, *np.triu_indices(len(each), 1))
    return pixel._replace(pairs=pairs, diagonal=_entries(matrix.real, each, each))


def _entries(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
    return jax.tree.map(lambda part: _take(part.reshape(-1), rows * len(part) + columns), matrix)


def _take(values: Array, index: np.ndarray) -> Array:
    return jnp.take(values, index.astype("i4"), axis=-1, mode="clip")
