"""What a set of vertical wavenumbers can resolve. Arrays have the tracks on their last axis."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

REPEAT = 0.2
"""Neighbouring tracks closer than this share of the mean kz step count as less than two tracks."""


def vertical_resolution(kz: ArrayLike) -> NDArray[np.float64]:
    """The Fourier resolution in metres, from the largest kz difference."""
    with np.errstate(divide="ignore"):
        return 2 * np.pi / np.ptp(np.asarray(kz, float), axis=-1)


def height_of_ambiguity(kz: ArrayLike) -> NDArray[np.float64]:
    """The height of ambiguity in metres, from the mean kz step between distinct tracks."""
    steps = np.diff(np.sort(np.asarray(kz, float), axis=-1), axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        distinct = np.minimum(steps / (REPEAT * steps.mean(axis=-1, keepdims=True)), 1).sum(axis=-1)
    return distinct * vertical_resolution(kz)
