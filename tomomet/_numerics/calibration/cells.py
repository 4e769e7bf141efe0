"""From the pixels of a cell to one coherence with little speckle.

A cell is small enough for its pixels to share their phase errors. Each pixel is moved in height until it matches the
others, which needs no knowledge of the errors. Their mean is still the coherence of some profile, with those errors.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomomet._numerics.calibration.layers import turn
from tomomet._numerics.calibration.phases import fit_phases
from tomomet._numerics.geometry import height_of_ambiguity

FEWEST_PIXELS = 4
SIGNIFICANT = 3.0
"""A pixel counts if its mean squared coherence is this many standard deviations above that of noise."""
SHIFTS_PER_RESOLUTION = 3
VALUES_AT_ONCE = 200_000
"""Cells are measured a few at a time, to work in the processor's cache."""


class Cells(NamedTuple):
    """What is measured in each cell. All is NaN in a cell with too few coherent pixels."""

    phase: NDArray[np.float32]
    """(..., track): the error plus kz times the cell's height, wrapped, and less a phase common to the tracks."""
    variance: NDArray[np.float32]
    """(...): that of one track's phase, in rad²."""
    kz: NDArray[np.float32]
    """(..., track)"""
    log_gain: NDArray[np.float32]
    """(..., track): the logarithm of each track's amplitude, less the mean over the tracks."""
    centre: NDArray[np.float32]
    """(..., 2): where its coherent pixels lie, on average."""


def blank_cells(shape: tuple[int, ...], tracks: int) -> Cells:
    return Cells(*(np.full((*shape, *own), np.nan, np.float32) for own in ([tracks], [], [tracks], [tracks], [2])))


def typical_gain(log_gain: NDArray[np.float32]) -> NDArray[np.float64]:
    """Each track's amplitude over that of the median track, from cells (cell, track)."""
    typical = np.median(log_gain, axis=0).astype(float)
    return np.exp(typical - np.median(typical))


def measure_cells(
    covariance: NDArray[np.complex64], kz: NDArray[Any], looks: NDArray[Any], places: NDArray[Any]
) -> Cells:
    """From covariances (cell, pixel, track, track), kz (cell, pixel, track), looks (cell, pixel) and places (pixel, 2).

    A pixel that is missing has NaN in any of these. Give infinite looks if they are not known.
    """
    count, pixels, tracks = kz.shape
    cells, step = blank_cells((count,), tracks), max(1, VALUES_AT_ONCE // (pixels * tracks**2 // 2))
    for start in range(0, count, step):
        some = slice(start, start + step)
        with np.errstate(all="ignore"):
            filled, measured = _measure(
                covariance[some].astype(np.complex64, copy=False), kz[some], looks[some], places
            )
        for whole, part in zip(cells, measured, strict=False):
            whole[start + filled] = part
    return cells


def _measure(
    covariance: NDArray[np.complex64], kz: NDArray[Any], looks: NDArray[Any], places: NDArray[Any]
) -> tuple[NDArray[np.intp], tuple[NDArray[Any], ...]]:
    tracks = kz.shape[-1]
    first, second = np.triu_indices(tracks, 1)
    scale = 1 / np.sqrt(np.einsum("...ii->...i", covariance).real)
    coherence = covariance.reshape(*kz.shape[:2], -1).take(first * tracks + second, axis=-1)
    coherence *= scale.take(first, axis=-1) * scale.take(second, axis=-1)
    strength = _mean_square(coherence)
    noise = np.minimum((1 + SIGNIFICANT / np.sqrt(len(first))) / looks, 0.5)
    log_amplitude = -np.log(scale)
    valid = (strength < 1.01) & np.isfinite(log_amplitude.sum(-1) + kz.sum(-1) + noise) & (kz != kz[..., :1]).any(-1)
    coherent = valid & (strength > noise)
    filled = np.flatnonzero(coherent.sum(1) >= FEWEST_PIXELS)
    if not filled.size:
        return filled, ()

    def kept(values: NDArray[Any]) -> NDArray[Any]:
        values = values[filled]
        values[~coherent[filled]] = 0
        return values

    weight = kept(strength)
    weight /= weight.sum(1, keepdims=True)
    kz = _mean(kept(kz), weight)
    # Of all valid pixels: choosing the coherent ones would favour the tracks with the most close neighbours.
    log_gain = np.mean(log_amplitude[filled], axis=1, where=valid[filled, :, None])
    mean, error = _aligned_mean(kept(coherence), weight, kz)
    phase, variance = fit_phases(mean, error, kz)
    return filled, (phase, variance, kz, log_gain - log_gain.mean(1, keepdims=True), weight @ places)


def _aligned_mean(
    coherence: NDArray[np.complex64], weight: NDArray[np.float32], kz: NDArray[Any]
) -> tuple[NDArray[np.complex64], NDArray[np.float32]]:
    """The mean (cell, pair) of pixels moved to one height, and the variance of its real or its imaginary parts."""
    first, second = np.triu_indices(kz.shape[-1], 1)
    steps = SHIFTS_PER_RESOLUTION * (kz.shape[-1] - 1)
    shifts = height_of_ambiguity(kz)[:, None] * (np.arange(steps) - steps // 2) / steps
    steering = turn(-shifts[:, :, None] * (kz.take(first, axis=1) - kz.take(second, axis=1))[:, None])
    cell = np.arange(len(kz))
    mean = coherence[cell, weight.argmax(1)]
    for _ in range(2):
        templates = mean[:, None] * steering.conj()
        match = _as_real(coherence) @ _as_real(templates).mT
        moved = coherence * steering[cell[:, None], match.argmax(-1)]
        mean = _mean(_as_real(moved), weight).view(np.complex64)
    scatter = (weight**2 * _mean_square(moved - mean[:, None])).sum(1)
    return mean, scatter / (2 * (1 - (weight**2).sum(1)))


def _mean(values: NDArray[Any], weight: NDArray[np.float32]) -> NDArray[Any]:
    return (weight[:, None] @ values)[:, 0]


def _mean_square(values: NDArray[np.complex64]) -> NDArray[np.float32]:
    return np.vecdot(_as_real(values), _as_real(values)) / values.shape[-1]


def _as_real(values: NDArray[np.complex64]) -> NDArray[np.float32]:
    return np.ascontiguousarray(values, np.complex64).view(np.float32)
