"""Whether a stack was flattened. If not, the ground seems to rise steadily from one side of the scene to the other."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomomet._findings import Code, Finding
from tomomet._numerics.geometry import height_of_ambiguity

MOST_PAIRS = 21
LINES = 4
"""Neighbouring lines that are added before their spectrum is taken."""
FREQUENCIES = 256
TALLEST = 70.0
"""Metres. No forest explains a rise of more than this."""
LEAST_RISE = {3: 0.2, 4: 1.0}
"""Metres a sample, for images and for matrices. The flat-earth phase gives the range spacing times cos(incidence)."""

Sample = tuple[NDArray[np.complex64], NDArray[Any]]
"""A patch of images (track, azimuth, range) or of matrices (azimuth, range, track, track), and its kz."""


def flattening_note(samples: Iterable[Sample], shape: tuple[int, int]) -> Finding | None:
    """Samples are drawn only until one shows level ground, so a flattened stack usually costs one."""
    rises: dict[int, list[float]] = {1: [], 0: []}
    ambiguity = 0.0
    for patch, kz in samples:
        if not (np.isfinite(kz).all() and np.ptp(kz) > 0):
            continue
        ambiguity = float(height_of_ambiguity(kz))
        phasors, lags = _interferograms(patch, kz)
        for axis in list(rises):
            local = _rise(phasors if axis else phasors.swapaxes(1, 2), lags, ambiguity)
            if local is not None:
                rises[axis].append(local)
                if abs(local) < LEAST_RISE[patch.ndim] or not 1 / 6 < local / rises[axis][0] < 6:
                    del rises[axis]
        if not rises:
            return None
    for axis, found in rises.items():
        if len(found) >= 3 and abs(rise := float(np.median(found))) * shape[axis] > max(TALLEST, ambiguity / 2):
            return Finding(
                Code.NOT_FLATTENED,
                f"The stack is not flattened, it seems: the ground {'rises' if rise > 0 else 'falls'} by "
                f"{abs(rise):.3g} m a sample along {('azimuth', 'range')[axis]}, {abs(rise) * shape[axis]:,.0f} m in "
                "all, so heights will wrap around. Remove the flat-earth and terrain phase, or name it in "
                "input.flattening; if you have, check input.flattening_sign.",
            )
    return None


def unit_phasors(values: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """0 where there is no value."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(values / np.abs(values), posinf=0, neginf=0)


def _interferograms(patch: NDArray[np.complex64], kz: NDArray[Any]) -> tuple[NDArray[np.complex64], NDArray[Any]]:
    """The phases (pair, azimuth, range) of the pairs that are nearest in kz, and their lags."""
    first, second = np.triu_indices(len(kz), 1)
    lags = kz[first] - kz[second]
    order = np.argsort(np.abs(lags))
    # With many tracks, the very shortest lags would hardly see a rise.
    order = order[: max(MOST_PAIRS, len(order) // 3)]
    chosen = order[np.unique(np.linspace(0, len(order) - 1, MOST_PAIRS).astype(int))]
    first, second = first[chosen], second[chosen]
    if patch.ndim == 4:
        return unit_phasors(np.moveaxis(patch[:, :, first, second], 2, 0)), lags[chosen]
    phasors = unit_phasors(patch)
    return phasors[first] * phasors[second].conj(), lags[chosen]


def _rise(phasors: NDArray[np.complex64], lags: NDArray[Any], ambiguity: float) -> float | None:
    """The metres a sample by which the ground rises along the last axis, or None if the phases are only noise."""
    pairs, lines, length = phasors.shape
    if length < 8:
        return 0.0
    strips = np.add.reduceat(phasors, np.arange(0, lines, LINES), axis=1)
    spectra = (np.abs(np.fft.fft(strips, FREQUENCIES)) ** 2).sum(axis=1)
    if not spectra.any():
        return None
    spectra /= np.maximum(spectra.mean(axis=1, keepdims=True), 1e-9)
    step = 2 * np.pi / (FREQUENCIES * np.abs(lags).max())
    trials = step * np.arange(-(reach := min(int(ambiguity / 2 / step), 4096)), reach + 1)
    bins = np.rint(np.outer(lags, trials) * FREQUENCIES / (2 * np.pi)).astype(int) % FREQUENCIES
    score = np.take_along_axis(spectra, bins, axis=1).mean(axis=0)
    # Noise scores 1, and up to 2 if the images are oversampled.
    if score.max() < 2.5 + 6 / np.sqrt(pairs * strips.shape[1]):
        return None
    return float(trials[score.argmax()]) if score.max() > 1.2 * score[reach] else 0.0
