"""A smooth screen through the cells' errors: ever finer corrections, for as long as more than noise is left."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

SCALES = (12, 8, 6, 4, 3, 2, 2, 1.4, 1.4, 1, 1, 0.7, 0.7, 0.5, 0.5, 0.3, 0.3, 0.3)
"""The widths of the corrections, in cells."""


def smooth_screen(errors: NDArray[Any], variance: NDArray[Any], centre: NDArray[Any]) -> NDArray[np.float64]:
    """The screen (row, column, track) at the middle of each cell, to be interpolated linearly.

    `variance` is NaN where a cell is empty. `centre` (row, column, 2) is where each was measured, in cells from there.
    """
    known = np.isfinite(variance)[..., None]
    weight, errors = np.where(known, 1 / variance[..., None], 0), np.where(known, errors, 0)
    centre = np.where(known, centre, 0)
    screen = np.zeros(errors.shape) + (weight * errors).sum((0, 1)) / weight.sum()
    for scale in SCALES:
        residual = errors - _cell_means(screen, centre)
        signal = (np.sum(weight * residual**2) / errors.shape[-1] - known.sum()) / weight.sum()
        if signal <= 0:
            break
        # A Wiener filter: where the cells around are few or weak, the coarser screen stands.
        prior = 1 / (signal * max(1, 4 * np.pi * scale**2))
        screen += _blur(weight * residual, scale) / (_blur(weight, scale) + prior)
    return screen


def _cell_means(screen: NDArray[np.float64], centre: NDArray[Any]) -> NDArray[np.float64]:
    """What the cells would measure of the interpolated screen."""
    padded = np.pad(screen, [(1, 1), (1, 1), (0, 0)], "reflect", reflect_type="odd")
    sides = (padded[:-2, 1:-1], padded[2:, 1:-1]), (padded[1:-1, :-2], padded[1:-1, 2:])
    means = screen.copy()
    for axis, (before, after) in enumerate(sides):
        means += centre[..., axis, None] * (after - before) / 2 + (before - 2 * screen + after) / 8
    return means


def _blur(values: NDArray[Any], scale: float) -> NDArray[np.float64]:
    return gaussian_filter(values, (scale, scale, 0), mode="constant", truncate=3)
