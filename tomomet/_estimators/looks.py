"""How many independent looks a window of oversampled SLC samples holds."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

LONGEST_LAG = 16
"""Beyond this, samples count as independent. The tail of a sinc oversampled twofold adds only 1 % there."""
FEWEST_PAIRS = 100
FAR, FAR_COHERENCE = 9, 0.02
"""Phases with this squared coherence 9 samples apart, on both axes, are not speckle. Its sidelobes stay under 0.01."""
FAINTEST = 0.02
"""The amplitudes of a few patches cannot tell a smaller squared correlation from none."""

Patches = Sequence[NDArray[np.complex64]]


def measure_oversampling(patches: Patches, window: tuple[int, int]) -> float:
    """Samples per independent look in a window, from patches (track, azimuth, range) of SLCs.

    On each axis this is the mean, over the window's samples, of their summed squared correlations with the others.
    Correlations come from the phases alone, so bright targets and texture weigh no more than the rest, and the
    median over the patches ignores one that is not speckle. In a stack that is referenced to its primary's phase, the
    phases are those of interferograms, so the amplitudes have to serve.
    """
    phasors = [_phasors(patch) for patch in patches]
    far = [square for axis in (1, 2) if (square := _median(_squared_coherence, phasors, axis, FAR)) is not None]
    referenced = bool(far) and min(far) > FAR_COHERENCE
    oversampling = 1.0
    for axis, size in zip((1, 2), window, strict=True):
        lags = np.arange(1, min(size, LONGEST_LAG + 1))
        squares = _from_amplitudes(patches, axis, lags) if referenced else _from_phases(phasors, axis, lags)
        oversampling *= max(1 + sum(2 * (1 - lag / size) * square for lag, square in squares), 1.0)
    return round(float(oversampling), 2)


def _from_phases(phasors: Patches, axis: int, lags: Iterable[int]) -> Iterator[tuple[int, float]]:
    for lag in lags:
        if (square := _median(_squared_coherence, phasors, axis, lag)) is not None:
            yield lag, _squared_correlation(square)


def _from_amplitudes(patches: Patches, axis: int, lags: Iterable[int]) -> Iterator[tuple[int, float]]:
    """For speckle of correlation r, the contrast of two samples averages q / (1 + q), where q² = 1 - r²."""

    def square(lag: int) -> float:
        contrast = _median(_contrast, patches, axis, lag)
        return 0.0 if contrast is None else 1 - (contrast / max(1 - contrast, 1e-6)) ** 2

    # Amplitudes that happen to be more alike than speckle's are so at every lag.
    chance = float(np.clip(np.mean([square(FAR + step) for step in range(4)]), 0, 2 * FAINTEST))
    for lag in lags:
        if (found := square(lag) - chance) < FAINTEST:
            return
        yield lag, found


def _median(measure: Callable[..., float | None], patches: Patches, axis: int, lag: int) -> float | None:
    values = [value for patch in patches if (value := measure(patch, axis, lag)) is not None]
    return float(np.median(values)) if values else None


def _contrast(patch: NDArray[np.complex64], axis: int, lag: int) -> float | None:
    """The mean of |I(x + lag) - I(x)| / (I(x + lag) + I(x)), in which a texture that both share cancels."""
    power = np.abs(np.moveaxis(patch, axis, 1)).astype(float) ** 2
    valid = (np.isfinite(power) & (power > 0)).all(axis=0)
    both = valid[lag:] & valid[:-lag]
    if both.sum() < FEWEST_PAIRS:
        return None
    first, second = power[:, lag:][:, both], power[:, :-lag][:, both]
    return float(np.mean(abs(first - second) / (first + second)))


def _phasors(patch: NDArray[np.complex64]) -> NDArray[np.complex64]:
    amplitude = np.abs(patch)
    valid = (np.isfinite(amplitude) & (amplitude > 0)).all(axis=0)
    return np.divide(patch, amplitude, out=np.zeros_like(patch), where=valid)


def _squared_coherence(phasors: NDArray[np.complex64], axis: int, lag: int) -> float | None:
    """|E[u(x + lag) conj(u(x))]|², as the product of the estimates from two halves, so that noise adds no bias."""
    lines = np.moveaxis(phasors, axis, 1)
    products = lines[:, lag:] * lines[:, :-lag].conj()
    pairs = products[:, products[0] != 0]
    if pairs.shape[1] < FEWEST_PAIRS:
        return None
    first, second = (half.mean(axis=1) for half in np.array_split(pairs, 2, axis=1))
    return float(np.mean((first * second.conj()).real))


def _squared_correlation(squared_coherence: float) -> float:
    """For speckle of correlation r, the phases have a coherence of (pi r / 4) 2F1(1/2, 1/2; 2; r²). This inverts it."""
    squares = np.linspace(0, 1, 101)
    angles = (np.arange(64) + 0.5) * np.pi / 128
    integrals = np.pi / 2 * np.mean(np.cos(angles) ** 2 / np.sqrt(1 - np.outer(squares, np.sin(angles) ** 2)), axis=1)
    return float(np.sign(squared_coherence) * np.interp(abs(squared_coherence), squares * integrals**2, squares))
