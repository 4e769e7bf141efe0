"""A block of pixels in the form that every estimator takes, and the form of its answer.

Inside a block, powers are in units of the pixel's mean diagonal, and kz in units of the pixel's largest kz
difference. Heights are then in radians, and float32 serves any input scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._numerics.arithmetic.arrays import Complex, keep, multiply, phasor, total
from tomomet._numerics.geometry import BELOW_ZERO, distinct_steps


class Block(NamedTuple):
    lag: Array
    """(pair, pixel or 1): kz[m] - kz[n] for m < n, from -1 to 1."""
    pairs: Complex
    """(pair, pixel): R[m, n] for m < n."""
    diagonal: Array
    """(track, pixel)"""
    steps: Array
    """(pixel or 1): how many mean kz steps make up the largest difference. The ambiguity is 2 pi times this."""
    unevenness: Array
    """(pixel or 1): the variance of the kz steps over their squared mean."""
    low: Array
    high: Array
    """(pixel or 1): the height range."""
    looks: Array | None
    """(pixel)"""
    power_unit: Array
    height_unit: Array
    valid: Array
    """(pixel): the input is finite and has power. Other pixels hold harmless values."""


class Fit(NamedTuple):
    """An estimator's answer in the block's units, one value a pixel. What it does not estimate is None."""

    height: Array
    variance: Array
    power: Array
    flags: Array
    noise_power: Array | None = None
    third_moment: Array | None = None
    fourth_moment: Array | None = None
    errors: Array | None = None
    """(3, pixel): the standard errors of height, variance and power."""
    misfit: Array | None = None
    order: Array | None = None


def make_block(covariance: Array, kz: Array, looks: Array | None, height_range: Array) -> Block:
    """Normalise covariances (pixel, track, track) and kz (pixel or 1, track), and put the pixels last.

    The height range is in metres, or NaN for the default.
    """
    tracks = kz.shape[-1]
    first, second = np.triu_indices(tracks, 1)
    each = np.arange(tracks)
    entries = keep(covariance.reshape(len(covariance), -1).T)
    upper, lower = entries[first * tracks + second], entries[second * tracks + first]
    real, imag, diagonal = keep(
        ((upper.real + lower.real) / 2, (upper.imag - lower.imag) / 2, entries[each * (tracks + 1)].real)
    )

    kz = keep(kz.T)
    span = keep(kz.max(0) - kz.min(0))
    power = keep(total(diagonal) / tracks)
    # Zero times anything that is not finite is NaN.
    finite = total(0 * real + 0 * imag) + total(0 * kz) + 0 * power == 0
    valid = keep(finite & (diagonal.min(0) > 0))
    spanned = span > 0
    span = jnp.where(spanned, span, 1)
    kz = keep(jnp.where(spanned & jnp.isfinite(kz), (kz - kz[0]) / span, 0))
    gaps = _gaps(kz)
    steps = keep(jnp.maximum(distinct_steps(gaps, jnp), 1))

    low, high = (
        jnp.where(jnp.isnan(end), share * 2 * np.pi * steps, end * span)
        for end, share in zip(height_range, (-BELOW_ZERO, 1 - BELOW_ZERO), strict=True)
    )
    return keep(
        Block(
            lag=kz[first] - kz[second],
            pairs=Complex(jnp.where(valid, real / power, 0), jnp.where(valid, imag / power, 0)),
            diagonal=jnp.where(valid, diagonal / power, 1),
            steps=steps,
            unevenness=jnp.maximum(steps * total(gaps**2) - 1, 0),
            low=low,
            high=high,
            looks=looks,
            power_unit=power,
            height_unit=1 / span,
            valid=valid,
        )
    )


def _gaps(kz: Array) -> Array:
    """Each track's distance to the next higher kz, 0 for the highest and for repeats. A sort would be slower."""
    above = kz[:, None] - kz
    gaps = jnp.where(above > 0, above, 2).min(0)
    repeat = ((above == 0) & np.tri(len(kz), k=-1, dtype=bool)[..., None]).any(0)
    return keep(jnp.where(repeat | (gaps > 1.5), 0, gaps))


def demodulate(block: Block, height: Array) -> Complex:
    """The pairs with the phase of a scatterer at this height taken out."""
    return keep(multiply(block.pairs, keep(phasor(-block.lag * height))))


def hermitian(pairs: Complex, diagonal: Array) -> Complex:
    """Matrices (track, track, ..., pixel) from their pairs (pair, ..., pixel) and diagonal (track, ..., pixel)."""
    tracks = len(diagonal)
    first, second = np.triu_indices(tracks, 1)
    index = np.diag(len(first) + np.arange(tracks))
    index[first, second] = index[second, first] = np.arange(len(first))
    sign = np.sign(np.arange(tracks) - np.arange(tracks)[:, None]).astype("f4")
    real = jnp.concatenate([pairs.real, diagonal])
    imag = jnp.concatenate([pairs.imag, diagonal])
    real, imag = keep((real, imag))
    real, imag = keep((real[index], imag[index]))
    return keep(Complex(real, imag * sign.reshape(sign.shape + (1,) * (diagonal.ndim - 1))))


def lag_matrix(block: Block) -> Array:
    """kz[m] - kz[n] as (track, track, pixel or 1)."""
    return hermitian(Complex(block.lag, block.lag), jnp.zeros((len(block.diagonal), block.lag.shape[-1]), "f4")).imag


def with_matrix(block: Block, matrix: Complex) -> Block:
    """The block with other Hermitian matrices (track, track, pixel) in place of its covariances."""
    each = np.arange(len(matrix.real))
    upper = np.triu_indices(len(each), 1)
    pairs, diagonal = keep((Complex(matrix.real[upper], matrix.imag[upper]), matrix.real[each, each]))
    return block._replace(pairs=pairs, diagonal=diagonal)
