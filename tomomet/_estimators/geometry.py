"""What a set of vertical wavenumbers can resolve. Arrays have the tracks on their last axis."""

from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

MIN_DISTINCT_STEP = 0.2
"""Neighbouring tracks closer than this fraction of the mean kz step count as less than two tracks."""

FRACTION_BELOW_ZERO = 1 / 3
"""This fraction of the default height range lies below zero."""


def count_distinct_steps(gaps: Any, xp: ModuleType = np) -> Any:
    """Return the number of kz steps of a stack, to which a repeated track adds none.

    `gaps` is (track, ...): each track's distance to the next higher one, as a fraction of the largest kz difference.
    """
    return xp.minimum(gaps * ((len(gaps) - 1) / MIN_DISTINCT_STEP), 1).sum(0)


def vertical_resolution(kz: ArrayLike) -> NDArray[np.float64]:
    """Return the Fourier resolution in metres, from the largest difference of kz (..., track) in rad/m."""
    with np.errstate(divide="ignore"):
        return 2 * np.pi / np.ptp(np.asarray(kz, float), axis=-1)


def height_of_ambiguity(kz: ArrayLike) -> NDArray[np.float64]:
    """Return the height of ambiguity in metres, from the mean kz step between distinct tracks."""
    ordered = np.moveaxis(np.sort(np.asarray(kz, float), axis=-1), -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = np.diff(ordered, axis=0, append=ordered[-1:]) / (ordered[-1] - ordered[0])
    return count_distinct_steps(gaps) * vertical_resolution(kz)


def default_height_range(kz: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the lowest and highest height in metres that are searched by default. They are one ambiguity apart."""
    ambiguity = height_of_ambiguity(kz)
    return -FRACTION_BELOW_ZERO * ambiguity, (1 - FRACTION_BELOW_ZERO) * ambiguity


def highest_order(kz: ArrayLike) -> NDArray[np.int_]:
    """Return the highest order that the stack identifies: two numbers for each distinct kz difference, less one."""
    kz = np.asarray(kz, float)
    first, second = np.triu_indices(kz.shape[-1], 1)
    lags = np.sort(abs(kz[..., first] - kz[..., second]), axis=-1)
    is_distinct = np.diff(lags, axis=-1, prepend=0) > 1e-4 * lags[..., -1:]
    return 2 * is_distinct.sum(axis=-1) - 1


def beam_peak(covariance: NDArray[Any], kz: NDArray[Any], heights: NDArray[Any]) -> NDArray[Any]:
    """Return, for each pixel, the one of the `heights` at which the beam ``a^H R a`` is strongest.

    `covariance` is (pixel, track, track), and may be tapered. `heights` is (height,) or (pixel, height).
    """
    heights = np.broadcast_to(heights, (len(kz), heights.shape[-1]))
    steering = np.exp(1j * kz[:, None] * heights[..., None])
    beam = ((steering.conj() @ covariance) * steering).real.sum(axis=-1)
    return np.take_along_axis(heights, beam.argmax(axis=1)[:, None], axis=1)[:, 0]
