"""Bilinear interpolation of a table that holds a value only every few lines and samples."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._lazy import Index, lazy, load, positions


class Nodes(NamedTuple):
    """Where a table's entries lie along one axis, in image samples."""

    first: float
    step: float
    size: int
    places: tuple[float, ...] | None = None
    """Where each lies, in rising order, if they are not evenly spaced."""

    @property
    def last(self) -> float:
        return self.first + self.step * (self.size - 1)


class _Cells(NamedTuple):
    """For each wanted sample, the node before it among those `needed`, and how far it lies towards the next."""

    needed: Index
    before: NDArray[np.intp]
    fraction: NDArray[np.float64]


def _locate(nodes: Nodes, index: Index) -> _Cells:
    place = (positions(index) - nodes.first) / nodes.step
    if nodes.places:
        cell = np.clip(np.searchsorted(nodes.places, positions(index)) - 1, 0, nodes.size - 2)
        place = cell + (positions(index) - np.take(nodes.places, cell)) / np.diff(nodes.places)[cell]
    # Samples beyond the end nodes continue the end cells' slopes.
    before = np.clip(np.floor(place), 0, max(nodes.size - 2, 0)).astype(np.intp)
    if nodes.step > 0 and before[-1] - before[0] < len(before) and nodes.size > 1:
        return _Cells(slice(int(before[0]), int(before[-1]) + 2), before - before[0], place - before)
    needed = np.union1d(before, before + 1)
    return _Cells(np.minimum(needed, nodes.size - 1), np.searchsorted(needed, before), place - before)


class Surface(NamedTuple):
    """A table already interpolated along range. The rest costs one multiply and one add for each sample."""

    start: NDArray[Any]
    slope: NDArray[Any]
    cell: NDArray[np.intp]
    fraction: NDArray[Any]

    def at(self, rows: slice = slice(None)) -> NDArray[Any]:
        values = self.slope.take(self.cell[rows], axis=0)
        values *= self.fraction[rows, None]
        values += self.start.take(self.cell[rows], axis=0)
        return values


class Window:
    """Some lines and samples of an image, placed among a table's nodes."""

    def __init__(self, grid: tuple[Nodes, Nodes], rows: Index, columns: Index) -> None:
        self.rows, self.columns = _locate(grid[0], rows), _locate(grid[1], columns)

    def cells(self, table: xr.Variable, *, period: float = 0) -> NDArray[Any]:
        """For each cell between four nodes: the first node's value, its steps across and down, and the twist.

        Values that wrap around with a `period` take the shorter way from node to node.
        """
        nodes = load(table[self.rows.needed, self.columns.needed])
        across, down = nodes[:, 1:] - nodes[:, :-1], nodes[1:, :-1] - nodes[:-1, :-1]
        if period:
            across -= period * np.rint(across / period)
            down -= period * np.rint(down / period)
        return np.stack([nodes[:-1, :-1], across[:-1], down, across[1:] - across[:-1]])

    def surface(self, cells: NDArray[Any]) -> Surface:
        start, across, slope, twist = cells.take(self.columns.before, axis=2)
        fraction = self.columns.fraction.astype(cells.dtype)
        start += across * fraction
        slope += twist * fraction
        return Surface(start, slope, self.rows.before, self.rows.fraction.astype(cells.dtype))


def interpolated(
    table: xr.Variable, grid: tuple[Nodes, Nodes], shape: tuple[int, int], *, longitude: bool = False
) -> xr.Variable:
    """The table on the image's (azimuth, range) grid. A `longitude` may cross the date line."""
    return lazy(("azimuth", "range"), shape, table.dtype, partial(_read, table, grid, 360 if longitude else 0))


def _read(table: xr.Variable, grid: tuple[Nodes, Nodes], period: float, rows: Index, columns: Index) -> NDArray[Any]:
    window = Window(grid, rows, columns)
    values = window.surface(window.cells(table, period=period)).at()
    return values - period * np.rint(values / period) if period else values
