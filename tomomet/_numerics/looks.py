"""How many independent looks a window of oversampled SLC samples holds."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

LONGEST_LAG = 16
"""Beyond this, samples count as independent. The tail of a sinc oversampled twofold adds only 1 % there."""
FEWEST_PAIRS = 100


def measure_oversampling(patches: Sequence[NDArray[np.complex64]], window: tuple[int, int]) -> float:
    """Samples per independent look in a window, from patches (track, azimuth, range) of SLCs.

    On each axis this is the mean, over the window's samples, of their summed squared correlations with the others.
    Correlations come from the phases alone, so bright targets and texture weigh no more than the rest, and the
    median over the patches ignores one that is not speckle.
    """
    phasors = [_phasors(patch) for patch in patches]
    oversampling = 1.0
    for axis, size in zip((1, 2), window, strict=True):
        total = 1.0
        for lag in range(1, min(size, LONGEST_LAG + 1)):
            squares = [square for patch in phasors if (square := _squared_coherence(patch, axis, lag)) is not None]
            if squares:
                total += 2 * (1 - lag / size) * _squared_correlation(float(np.median(squares)))
        oversampling *= max(total, 1.0)
    return round(oversampling, 2)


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
