"""How many independent looks a window of oversampled SLC samples holds."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

MAX_LAG = 16
"""Beyond this, samples count as independent. The tail of a sinc oversampled twofold adds only 1 % there."""
MIN_PAIRS = 100
"""A patch with fewer pairs of valid samples at a lag gives no measure there."""
FAR_LAG = 9
MAX_FAR_COHERENCE = 0.02
"""Phases with a larger squared coherence at `FAR_LAG`, on both axes, are not speckle. Its sidelobes stay under 0.01."""
MIN_SQUARED_CORRELATION = 0.02
"""The amplitudes of a few patches cannot tell a smaller squared correlation from none."""

Patches = Sequence[NDArray[np.complex64]]


def measure_oversampling(patches: Patches, window: tuple[int, int]) -> float:
    """Return the samples per independent look in a window, from patches (track, azimuth, range) of SLCs.

    On each axis this is the mean, over the window's samples, of their summed squared correlations with the others.
    Correlations come from the phases alone, so bright targets and texture weigh no more than the rest, and the
    median over the patches ignores one that is not speckle. In a stack that is referenced to its primary's phase, the
    phases are those of interferograms, so the amplitudes have to serve.
    """
    phasors = [_unit_phasors(patch) for patch in patches]
    is_referenced = _is_referenced(phasors)
    oversampling = 1.0
    for axis, size in zip((1, 2), window, strict=True):
        lags = np.arange(1, min(size, MAX_LAG + 1))
        if is_referenced:
            squares = _correlations_from_amplitudes(patches, axis, lags)
        else:
            squares = _correlations_from_phases(phasors, axis, lags)
        oversampling *= max(1 + sum(2 * (1 - lag / size) * square for lag, square in squares), 1.0)
    return round(float(oversampling), 2)


def _is_referenced(phasors: Patches) -> bool:
    """Return whether the phases stay coherent over a distance at which those of speckle do not."""
    by_axis = [_median_over_patches(_squared_coherence, phasors, axis, FAR_LAG) for axis in (1, 2)]
    measured = [square for square in by_axis if square is not None]
    return bool(measured) and min(measured) > MAX_FAR_COHERENCE


def _correlations_from_phases(phasors: Patches, axis: int, lags: Iterable[int]) -> Iterator[tuple[int, float]]:
    """Yield each lag that can be measured, with the samples' squared correlation there."""
    for lag in lags:
        square = _median_over_patches(_squared_coherence, phasors, axis, lag)
        if square is not None:
            yield lag, _squared_correlation(square)


def _correlations_from_amplitudes(patches: Patches, axis: int, lags: Iterable[int]) -> Iterator[tuple[int, float]]:
    """Yield each lag with the samples' squared correlation there, until that is too small to measure.

    For speckle of correlation r, the contrast of two samples averages q / (1 + q), where q² = 1 - r².
    """

    def square(lag: int) -> float:
        contrast = _median_over_patches(_contrast, patches, axis, lag)
        return 0.0 if contrast is None else 1 - (contrast / max(1 - contrast, 1e-6)) ** 2

    # Amplitudes that happen to be more alike than speckle's are so at every lag.
    chance = float(np.clip(np.mean([square(FAR_LAG + step) for step in range(4)]), 0, 2 * MIN_SQUARED_CORRELATION))
    for lag in lags:
        excess = square(lag) - chance
        if excess < MIN_SQUARED_CORRELATION:
            return
        yield lag, excess


def _median_over_patches(measure: Callable[..., float | None], patches: Patches, axis: int, lag: int) -> float | None:
    """Return the median of a measure over the patches that give one, or None if none does."""
    by_patch = (measure(patch, axis, lag) for patch in patches)
    values = [value for value in by_patch if value is not None]
    return float(np.median(values)) if values else None


def _contrast(patch: NDArray[np.complex64], axis: int, lag: int) -> float | None:
    """Return the mean of |I(x + lag) - I(x)| / (I(x + lag) + I(x)), in which a texture that both share cancels."""
    power = np.abs(np.moveaxis(patch, axis, 1)).astype(float) ** 2
    valid = (np.isfinite(power) & (power > 0)).all(axis=0)
    both = valid[lag:] & valid[:-lag]
    if both.sum() < MIN_PAIRS:
        return None
    first = power[:, lag:][:, both]
    second = power[:, :-lag][:, both]
    return float(np.mean(abs(first - second) / (first + second)))


def _unit_phasors(patch: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """Return the samples over their amplitudes, and 0 where any track has no valid sample."""
    amplitude = np.abs(patch)
    valid = (np.isfinite(amplitude) & (amplitude > 0)).all(axis=0)
    return np.divide(patch, amplitude, out=np.zeros_like(patch), where=valid)


def _squared_coherence(phasors: NDArray[np.complex64], axis: int, lag: int) -> float | None:
    """Return |E[u(x + lag) conj(u(x))]|², as the product of the estimates from two halves, so noise adds no bias."""
    lines = np.moveaxis(phasors, axis, 1)
    products = lines[:, lag:] * lines[:, :-lag].conj()
    pairs = products[:, products[0] != 0]
    if pairs.shape[1] < MIN_PAIRS:
        return None
    first, second = (half.mean(axis=1) for half in np.array_split(pairs, 2, axis=1))
    return float(np.mean((first * second.conj()).real))


def _squared_correlation(squared_coherence: float) -> float:
    """Return the squared correlation r² of speckle whose phases have this squared coherence.

    That coherence is (pi r / 4) 2F1(1/2, 1/2; 2; r²), which is inverted here from a table.
    """
    squares = np.linspace(0, 1, 101)
    angles = (np.arange(64) + 0.5) * np.pi / 128
    integrals = np.pi / 2 * np.mean(np.cos(angles) ** 2 / np.sqrt(1 - np.outer(squares, np.sin(angles) ** 2)), axis=1)
    return float(np.sign(squared_coherence) * np.interp(abs(squared_coherence), squares * integrals**2, squares))
