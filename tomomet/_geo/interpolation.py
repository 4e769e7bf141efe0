"""Bilinear interpolation of a table that holds a value only every few rows and columns of an image.

`interpolate_table` reads a table in memory, `interpolate_lazily` makes a lazy image of a table in a file, and
`bilinear_weights` serves scattered points.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._lazy import Index, index_array, lazy_variable, load
from tomomet._maps import PIXELS


class Nodes(NamedTuple):
    """Where a table's entries lie along one axis, in image samples."""

    first: float
    step: float
    size: int
    places: tuple[float, ...] | None = None
    """The position of each node, in rising order, if they are not evenly spaced."""

    @property
    def last(self) -> float:
        """Return the position of the last node."""
        return self.first + self.step * (self.size - 1)


def interpolate_table(
    table: NDArray[Any],
    node_rows: NDArray[Any],
    node_columns: NDArray[Any],
    rows: Index,
    columns: Index,
    *,
    beyond: Literal["constant", "linear"],
) -> NDArray[Any]:
    """Return the values (row, column) of a table of floats (node row, node column), in the table's dtype.

    The nodes lie at `node_rows` and `node_columns`, which rise evenly. `beyond` says how the values continue past the
    end nodes. No bit of a value depends on which others are asked for, so tiles of any size give the same result.
    """
    grid = _even_nodes(node_rows), _even_nodes(node_columns)
    if beyond == "constant":
        rows = np.clip(index_array(rows), node_rows[0], node_rows[-1])
        columns = np.clip(index_array(columns), node_columns[0], node_columns[-1])
    return _interpolate_window(xr.Variable(PIXELS, table), grid, 0, rows, columns)


def interpolate_lazily(
    table: xr.Variable, grid: tuple[Nodes, Nodes], shape: tuple[int, int], *, longitude: bool = False
) -> xr.Variable:
    """Return the table as a lazy (azimuth, range) image of this shape, continued linearly past the end nodes.

    A `longitude` may cross the date line.
    """
    period = 360 if longitude else 0
    return lazy_variable(PIXELS, shape, table.dtype, partial(_interpolate_window, table, grid, period))


def bilinear_weights(
    points: NDArray[np.float64], shape: Sequence[int]
) -> Iterator[tuple[NDArray[np.intp], NDArray[np.float64]]]:
    """Yield, for each of the four nodes around the points (point, 2), its indices (point, 2) and its weights (point).

    The points are in units of nodes, along the axes of `shape`. Past the end nodes, the weights extrapolate.
    """
    first_corner, fraction = _split_into_cells(points, np.array(shape))
    for side in np.ndindex(2, 2):
        corner = np.minimum(first_corner + side, np.subtract(shape, 1))
        yield corner, np.where(side, fraction, 1 - fraction).prod(axis=1)


class AxisCells(NamedTuple):
    """Where some samples lie between the nodes of one axis."""

    needed: Index
    """The nodes that must be read."""
    before: NDArray[np.intp]
    """The node before each sample, as an index into the needed nodes."""
    fraction: NDArray[np.float64]
    """How far each sample lies from that node towards the next."""


class RowInterpolator(NamedTuple):
    """A table already interpolated along range. The rest costs one multiply and one add for each sample."""

    start: NDArray[Any]
    slope: NDArray[Any]
    cell: NDArray[np.intp]
    fraction: NDArray[Any]

    def at(self) -> NDArray[Any]:
        """Return the values (row, column) of the whole window."""
        values = self.slope.take(self.cell, axis=0)
        values *= self.fraction[:, None]
        values += self.start.take(self.cell, axis=0)
        return values


class TableWindow:
    """Some rows and columns of an image, located among a table's nodes."""

    def __init__(self, grid: tuple[Nodes, Nodes], rows: Index, columns: Index) -> None:
        self.rows = _locate(grid[0], rows)
        self.columns = _locate(grid[1], columns)

    def cells(self, table: xr.Variable, *, period: float = 0) -> NDArray[Any]:
        """Return four coefficients for each cell: its first node's value, the steps across and down, and the twist.

        Values that wrap around with a `period` take the shorter way from node to node.
        """
        nodes = load(table[self.rows.needed, self.columns.needed])
        across = nodes[:, 1:] - nodes[:, :-1]
        down = nodes[1:, :-1] - nodes[:-1, :-1]
        if period:
            across -= period * np.rint(across / period)
            down -= period * np.rint(down / period)
        return np.stack([nodes[:-1, :-1], across[:-1], down, across[1:] - across[:-1]])

    def surface(self, cells: NDArray[Any]) -> RowInterpolator:
        """Return the cells' coefficients, interpolated to the window's columns."""
        start, across, slope, twist = cells.take(self.columns.before, axis=2)
        fraction = self.columns.fraction.astype(cells.dtype)
        start += across * fraction
        slope += twist * fraction
        return RowInterpolator(start, slope, self.rows.before, self.rows.fraction.astype(cells.dtype))


def _interpolate_window(
    table: xr.Variable, grid: tuple[Nodes, Nodes], period: float, rows: Index, columns: Index
) -> NDArray[Any]:
    """Return the table's values (row, column). With a `period`, they lie within half of it from zero."""
    window = TableWindow(grid, rows, columns)
    values = window.surface(window.cells(table, period=period)).at()
    return values - period * np.rint(values / period) if period else values


def _even_nodes(places: NDArray[Any]) -> Nodes:
    step = float(places[1] - places[0]) if len(places) > 1 else 1.0
    return Nodes(float(places[0]), step, len(places))


def _locate(nodes: Nodes, index: Index) -> AxisCells:
    """Return where the samples at `index` lie between the nodes."""
    samples = index_array(index)
    if nodes.places:
        cell = np.clip(np.searchsorted(nodes.places, samples) - 1, 0, nodes.size - 2)
        in_nodes = cell + (samples - np.take(nodes.places, cell)) / np.diff(nodes.places)[cell]
    else:
        in_nodes = (samples - nodes.first) / nodes.step
    before, fraction = _split_into_cells(in_nodes, nodes.size)
    first, last = int(before.min()), int(before.max())
    is_dense = last - first < len(before)
    if is_dense and nodes.step > 0 and nodes.size > 1:
        return AxisCells(slice(first, last + 2), before - first, fraction)
    needed = np.union1d(before, before + 1)
    return AxisCells(np.minimum(needed, nodes.size - 1), np.searchsorted(needed, before), fraction)


def _split_into_cells(
    in_nodes: NDArray[Any], size: int | NDArray[np.intp]
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Return the node before each position, and the fraction of the way to the next of the `size` nodes.

    Past the end nodes the fraction is below 0 or above 1, which continues the slopes of the end cells.
    """
    before = np.clip(np.floor(in_nodes), 0, np.maximum(size - 2, 0)).astype(np.intp)
    return before, in_nodes - before
