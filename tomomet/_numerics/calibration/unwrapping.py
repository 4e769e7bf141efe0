"""Parting the cells' phases into heights and errors.

A cell's phases are known only up to a turn for each track. Neighbours settle their turns relative to each other,
since errors are smooth. The turns of the whole scene are then those that make its errors smallest.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from tomomet._numerics.calibration.layers import (
    TRIALS_PER_RESOLUTION,
    height_in,
    nearest_layer,
    unwrapped_about,
    without_height,
)
from tomomet._numerics.geometry import vertical_resolution

DOUBT = 10.0
"""A link between cells costs the mean square of their difference, plus this many times their variances."""
ODDS = 10.0
"""The datum is sure if the smallest errors are this much likelier than any others that explain the phases."""
NO_WRAP = 0.2
"""Or if they are below this many radians, RMS."""


class Datum(NamedTuple):
    turns: NDArray[np.float64]
    """(track,): multiples of 2 pi to add to the phases."""
    sure: bool


def fill_gaps(values: NDArray[Any], known: NDArray[np.bool_]) -> NDArray[Any]:
    """Values (row, column, ...) where each cell that is not known has those of the nearest one that is."""
    return values[*ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)]


def unwrap_cells(phase: NDArray[Any], kz: NDArray[Any], variance: NDArray[Any]) -> NDArray[np.float64]:
    """Phases (row, column, track) unwrapped along the surest links. Cells with a NaN variance are stepped over."""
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
    cost += DOUBT * (variance[starts, 0] + variance[ends, 0])
    cost *= 1 + distance.ravel()[starts] + distance.ravel()[ends]
    tree = minimum_spanning_tree(sparse.csr_matrix((cost, (starts, ends)), (distance.size, distance.size)))
    order, parents = breadth_first_order(tree, 0, directed=False)
    unwrapped = phase.astype(float)
    for cell, change in zip(order[1:], step(parents[order[1:]], order[1:]), strict=True):
        unwrapped[cell] = unwrapped[parents[cell]] + change
    return unwrapped.reshape(*distance.shape, -1)


def find_datum(phase: NDArray[Any], kz: NDArray[Any], height_range: tuple[float, float]) -> Datum:
    """The turns that leave the smallest errors in a scene's typical phases (track,), for a height within the range."""
    low, high = height_range
    trials = int(min(4 * TRIALS_PER_RESOLUTION * (high - low) / vertical_resolution(kz), 10_000)) + 2
    candidates = unwrapped_about(phase, np.linspace(low, high, trials)[:, None] * kz)
    errors, heights = without_height(candidates, kz), height_in(candidates, kz)
    squares = np.mean(errors**2, axis=1)
    inside = (heights >= low) & (heights <= high)
    best = np.argmin(np.where(inside | ~inside.any(), squares, np.inf))
    rivals = squares[inside & (abs(heights - heights[best]) > vertical_resolution(kz) / 2)]
    # Errors of an unknown size have the likelihood (mean square) ^ -(free phases / 2).
    likelier = (rivals >= squares[best] * ODDS ** (2 / (len(kz) - 2))).all()
    return Datum(candidates[best] - phase, bool(likelier or squares[best] < NO_WRAP**2))
