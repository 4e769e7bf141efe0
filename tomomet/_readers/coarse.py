"""Bilinear interpolation of a table that holds a value only every few lines and samples."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._readers.lazy import Index, lazy, positions


class Nodes(NamedTuple):
    """Where a table's entries lie along one axis, in image samples."""

    first: float
    step: float
    size: int

    @property
    def last(self) -> float:
        return self.first + self.step * (self.size - 1)


class _Cells(NamedTuple):
    """For each wanted sample, the node before it among those `needed`, and how far it lies towards the next."""

    needed: NDArray[np.intp]
    before: NDArray[np.intp]
    fraction: NDArray[np.float64]


def _locate(nodes: Nodes, index: Index) -> _Cells:
    place = (positions(index) - nodes.first) / nodes.step
    # Samples beyond the end nodes continue the end cells' slopes.
    before = np.clip(np.floor(place), 0, max(nodes.size - 2, 0)).astype(np.intp)
    needed = np.union1d(before, before + 1)
    return _Cells(np.minimum(needed, nodes.size - 1), np.searchsorted(needed, before), place - before)


class Lines(NamedTuple):
    """A table interpolated along range only. Interpolating the rest costs a multiply and an add for each sample."""

    start: NDArray[Any]
    slope: NDArray[Any]
    cell: NDArray[np.intp]
    fraction: NDArray[Any]

    def at(self, rows: slice = slice(None)) -> NDArray[Any]:
        values = self.slope[self.cell[rows]]
        values *= self.fraction[rows, None]
        values += self.start[self.cell[rows]]
        return values


class Window:
    """Some lines and samples of an image, placed among a table's nodes."""

    def __init__(self, grid: tuple[Nodes, Nodes], rows: Index, columns: Index) -> None:
        self.rows, self.columns = _locate(grid[0], rows), _locate(grid[1], columns)

    def nodes(self, table: xr.Variable) -> NDArray[Any]:
        return table[self.rows.needed, self.columns.needed].values

    def lines(self, nodes: NDArray[Any]) -> Lines:
        """`nodes` interpolated along range, in their own precision."""
        values = np.diff(nodes, axis=1).take(self.columns.before, axis=1)
        values *= self.columns.fraction.astype(nodes.dtype)
        values += nodes.take(self.columns.before, axis=1)
        return Lines(values[:-1], np.diff(values, axis=0), self.rows.before, self.rows.fraction.astype(nodes.dtype))


def interpolated(
    table: xr.Variable, grid: tuple[Nodes, Nodes], shape: tuple[int, int], *, longitude: bool = False
) -> xr.Variable:
    """The table on the image's (azimuth, range) grid. A `longitude` may cross the date line."""
    dtype = table.dtype if table.dtype == np.float32 and not longitude else np.float64
    read: Callable[..., NDArray[Any]] = partial(_read_longitude if longitude else _read, table, grid)
    return lazy(("azimuth", "range"), shape, dtype, read)


def _read(table: xr.Variable, grid: tuple[Nodes, Nodes], rows: Index, columns: Index) -> NDArray[Any]:
    window = Window(grid, rows, columns)
    return window.lines(window.nodes(table)).at()


def _read_longitude(table: xr.Variable, grid: tuple[Nodes, Nodes], rows: Index, columns: Index) -> NDArray[Any]:
    window = Window(grid, rows, columns)
    nodes = window.nodes(table).astype(np.float64)
    centre = np.fmax.reduce(nodes, axis=None)
    values = window.lines(nodes - 360 * np.rint((nodes - centre) / 360)).at()
    return values - 360 * np.rint(values / 360)
