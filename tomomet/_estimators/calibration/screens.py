"""Self-calibration across the cells: separating their phases into heights and errors, and smoothing the errors.

A cell's phases are known only up to a turn for each track. Neighbours settle their turns relative to each other,
since errors are smooth. The turns of the whole scene are then those that make its errors smallest.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from tomomet._estimators.calibration.cells import (
    TRIALS_PER_RESOLUTION,
    height_in,
    nearest_layer,
    unwrap_about,
    without_height,
)
from tomomet._estimators.geometry import height_of_ambiguity, vertical_resolution

VARIANCE_WEIGHT = 10.0
"""A link between cells costs the mean square of their difference, plus this many times their variances."""
MAX_CHANCE = 0.05
"""Turns are sure if wholly random phases would leave errors this small with less than this probability."""
SMALL_ERROR_RMS = 0.15
"""They are also sure if the errors are below this many radians. Three tracks could otherwise hardly ever be sure."""
SMALL_STEP_RMS = 0.35
"""A link is likewise sure if the errors of its two cells differ by less than this many radians."""
LARGE_SCENE_FRACTION = 0.05
"""A link is checked if this fraction of the scene hangs on it."""
MAX_SEARCH_AMBIGUITIES = 1.0
"""A cell on its own is sought within this many ambiguities of the range's middle, or chance would find a match."""


SMOOTHING_SCALES = (12, 8, 6, 4, 3, 2, 2, 1.4, 1.4, 1, 1, 0.7, 0.7, 0.5, 0.5, 0.3, 0.3, 0.3)
"""The screen is corrected at each of these widths in turn, in cells."""


class UnwrappedPhases(NamedTuple):
    """The cells' phases in radians, with their whole turns settled."""

    phase: NDArray[np.float64]
    """(row, column, track)"""
    datum_is_sure: bool
    """This is False if other turns of the whole scene may fit as well."""
    links_are_sure: bool
    """This is False if a large part of the scene hangs on a link that may have slipped."""


class Datum(NamedTuple):
    """The whole turns of a scene's phases."""

    turns: NDArray[np.float64]
    """(track,): multiples of 2 pi to add to the phases."""
    sure: bool
    """Whether the errors that they leave are too small for chance."""


def fill_gaps(values: NDArray[Any], known: NDArray[np.bool_]) -> NDArray[Any]:
    """Return values (row, column, ...) in which each cell that is not known has those of the nearest one that is."""
    return values[*ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)]


def unwrap_cells(
    phase: NDArray[Any], kz: NDArray[Any], variance: NDArray[Any], height_range: tuple[float, float]
) -> UnwrappedPhases:
    """Return the unwrapped phases of a scene that lies within a range of heights in metres.

    The phases and kz are (row, column, track). Empty cells have a NaN variance (row, column).
    """
    known = np.isfinite(variance)
    typical_kz = kz[known].mean(0, dtype=float)
    (low, high) = height_range
    linked, links_are_sure = _follow_links(phase, kz, variance)
    datum = find_datum(linked[known].mean(0), typical_kz, height_range)
    linked += datum.turns

    # Links slip at a cliff of half an ambiguity. Small errors need none: each cell can be unwrapped on its own.
    middle = (low + high) / 2 * kz[known]
    reach = (high - low) / 2 / float(height_of_ambiguity(typical_kz))
    alone = nearest_layer(phase[known] - middle, kz[known], min(reach, MAX_SEARCH_AMBIGUITIES)) + middle
    rms_alone, rms_linked = (np.std(without_height(unwrapped, kz[known])) for unwrapped in (alone, linked[known]))
    if rms_alone < min(SMALL_ERROR_RMS, rms_linked / 2):
        linked[known] = alone
        return UnwrappedPhases(fill_gaps(linked, known), datum_is_sure=True, links_are_sure=True)
    return UnwrappedPhases(linked, datum.sure, links_are_sure)


def _follow_links(phase: NDArray[Any], kz: NDArray[Any], variance: NDArray[Any]) -> tuple[NDArray[np.float64], bool]:
    """Return the phases unwrapped from cell to cell along the surest links, and whether those are sure enough."""
    known = np.isfinite(variance)
    distance = ndimage.distance_transform_edt(~known)
    # The cells on the two sides of a gap meet in its middle.
    phase, kz, variance = (fill_gaps(values, known).reshape(known.size, -1) for values in (phase, kz, variance))
    number = np.arange(distance.size).reshape(distance.shape)
    starts = np.concatenate([number[:-1].ravel(), number[:, :-1].ravel()])
    ends = np.concatenate([number[1:].ravel(), number[:, 1:].ravel()])

    def step(start: NDArray[np.intp], end: NDArray[np.intp]) -> NDArray[np.float64]:
        return nearest_layer(phase[end] - phase[start], kz[start])

    cost = np.mean(without_height(step(starts, ends), kz[starts]) ** 2, axis=-1)
    cost += VARIANCE_WEIGHT * (variance[starts, 0] + variance[ends, 0])
    cost *= 1 + distance.ravel()[starts] + distance.ravel()[ends]
    tree = minimum_spanning_tree(sparse.csr_matrix((cost, (starts, ends)), (distance.size, distance.size)))
    order, parents = breadth_first_order(tree, 0, directed=False)
    linked = order[1:]
    unwrapped = phase.astype(float)
    scene_fraction = known.ravel() / known.sum()
    changes = step(parents[linked], linked)
    for cell, change in zip(linked, changes, strict=True):
        unwrapped[cell] = unwrapped[parents[cell]] + change

    # Each link carries the fraction of the scene that lies beyond it in the tree.
    for cell in linked[::-1]:
        scene_fraction[parents[cell]] += scene_fraction[cell]
    is_vital = abs(scene_fraction[linked] - 0.5) < 0.5 - LARGE_SCENE_FRACTION
    mean_squares = np.mean(without_height(changes, kz[parents[linked]]) ** 2, axis=-1)
    worst = math.sqrt(mean_squares[is_vital].max(initial=0))
    sure = worst < SMALL_STEP_RMS or _is_significant(worst, kz[0], float(height_of_ambiguity(kz[0])))
    return unwrapped.reshape(*known.shape, -1), sure


def find_datum(phase: NDArray[Any], kz: NDArray[Any], height_range: tuple[float, float]) -> Datum:
    """Return the turns that leave the smallest errors in a scene's typical phases (track).

    The scene's height is taken to lie within the range, in metres.
    """
    low, high = height_range
    trials = min(int(4 * TRIALS_PER_RESOLUTION * (high - low) / vertical_resolution(kz)), 10_000) + 2
    candidates = unwrap_about(phase, np.linspace(low, high, trials)[:, None] * kz)
    errors = without_height(candidates, kz)
    heights = height_in(candidates, kz)
    squares = np.mean(errors**2, axis=1)
    inside = (heights >= low) & (heights <= high)
    best = np.argmin(np.where(inside, squares, np.inf) if inside.any() else squares)
    return Datum(candidates[best] - phase, _is_significant(math.sqrt(squares[best]), kz, high - low))


def _is_significant(rms: float, kz: NDArray[Any], height_span: float) -> bool:
    """Return whether errors of this RMS are too small for chance.

    The phases that are so near those of a span of heights fill a tube, whose volume gives that chance.
    """
    if rms < SMALL_ERROR_RMS:
        return True
    tracks = len(kz)
    dimensions = len(kz) - 2
    # In units of one turn, all phases less their mean fill a volume of 1 / sqrt(tracks).
    radius, length = (math.sqrt(tracks) * extent / (2 * np.pi) for extent in (rms, height_span * kz.std()))
    ball = math.exp(dimensions * math.log(math.sqrt(np.pi) * radius) - math.lgamma(dimensions / 2 + 1))
    return bool(ball * length * math.sqrt(tracks) < MAX_CHANCE)


def smooth_screen(errors: NDArray[Any], variance: NDArray[Any], centre: NDArray[Any]) -> NDArray[np.float64]:
    """Return the screen (row, column, track) at the middle of each cell, to be interpolated linearly.

    `variance` is NaN where a cell is empty. `centre` (row, column, 2) is where each was measured, in cells from there.
    """
    known = np.isfinite(variance)[..., None]
    weight = np.where(known, 1 / variance[..., None], 0)
    errors = np.where(known, errors, 0)
    centre = np.where(known, centre, 0)
    screen = np.zeros(errors.shape) + (weight * errors).sum((0, 1)) / weight.sum()
    for scale in SMOOTHING_SCALES:
        residual = errors - _cell_means(screen, centre)
        signal = (np.sum(weight * residual**2) / errors.shape[-1] - known.sum()) / weight.sum()
        if signal <= 0:
            break
        # A Wiener filter: where the cells around are few or weak, the coarser screen stands.
        prior = 1 / (signal * max(1, 4 * np.pi * scale**2))
        screen += _blur(weight * residual, scale) / (_blur(weight, scale) + prior)
    return screen


def _cell_means(screen: NDArray[np.float64], centre: NDArray[Any]) -> NDArray[np.float64]:
    """Return what the cells would measure of the interpolated screen."""
    padded = np.pad(screen, [(1, 1), (1, 1), (0, 0)], "reflect", reflect_type="odd")
    sides = (padded[:-2, 1:-1], padded[2:, 1:-1]), (padded[1:-1, :-2], padded[1:-1, 2:])
    means = screen.copy()
    for axis, (before, after) in enumerate(sides):
        means += centre[..., axis, None] * (after - before) / 2 + (before - 2 * screen + after) / 8
    return means


def _blur(values: NDArray[Any], scale: float) -> NDArray[np.float64]:
    return gaussian_filter(values, (scale, scale, 0), mode="constant", truncate=3)
