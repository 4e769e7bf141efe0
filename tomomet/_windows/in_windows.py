"""A variable that is wanted only at a few samples of each window, such as kz, the position or the slope."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._maps import PIXELS, Pair
from tomomet._windows.decoded_chunks import BlockReader, Indices, as_indexer
from tomomet._windows.tiling import Axis, Grid

Values = NDArray[np.float64]


class Sampled(NamedTuple):
    """Some samples of a rectangle of pixels. An axis along which the variable does not vary has a length of 1."""

    values: Values
    """(..., azimuth, range)"""
    samples: list[Indices]
    """Which samples those are."""
    grid: Grid
    pixels: Sequence[slice]
    points: int

    def at_centres(self, *, is_longitude: bool = False) -> Values:
        """(..., azimuth, range), of the pixels. The centre of an even window lies between two samples."""
        values = self.values
        for dim, axis, part, read in zip((-2, -1), self.grid, self.pixels, self.samples, strict=True):
            if values.shape[dim] > 1:
                before, after = (values.take(np.searchsorted(read, side), dim) for side in axis.centres(part))
                step = after - before
                if is_longitude:
                    step = (step + 180) % 360 - 180  # The short way, also across the date line.
                values = before + step / 2 if axis.window % 2 == 0 else before
        return values

    def across_windows(self) -> Values:
        """(point, azimuth, range), at points that are spread evenly over each window."""
        rows, columns = (
            np.searchsorted(read, _spread_points(axis, part, self.points)) if size > 1 else np.zeros((1, 1), int)
            for size, axis, part, read in zip(self.values.shape, self.grid, self.pixels, self.samples, strict=True)
        )
        values = self.values[rows][:, :, columns].swapaxes(1, 2)
        return values.reshape(-1, *values.shape[2:])


class WindowReader:
    """Reads the centres of windows and, with `points`, up to that even number of samples along each side."""

    def __init__(self, variable: xr.Variable, grid: Grid, tiles: Sequence[Pair], limit: int, points: int = 0) -> None:
        self._variable, self._grid, self._points = variable, grid, points
        self._wanted = [self._needed(axis, slice(0, axis.pixels)) for axis in grid]
        self._blocks = None
        if set(PIXELS) <= set(variable.dims):
            windows = [
                [self._window(number, axis.read_for(tile)) for tile in range(axis.tiles)]
                for number, axis in enumerate(grid)
            ]
            self._blocks = BlockReader(variable, self._wanted, windows, tiles, limit)

    def read(self, pixels: Sequence[slice]) -> Sampled:
        window = [self._window(number, part) for number, part in enumerate(pixels)]
        samples = [wanted[part] for wanted, part in zip(self._wanted, window, strict=True)]
        if self._blocks:
            values = np.empty((*self._variable.shape[:-2], *map(len, samples)))
            self._blocks.read(window, values)
        else:
            values = load_samples(self._variable, samples)
        return Sampled(values, samples, self._grid, pixels, self._points)

    def release(self, tile: Pair) -> None:
        if self._blocks:
            self._blocks.release(tile)

    def _needed(self, axis: Axis, pixels: slice) -> Indices:
        return np.unique(np.vstack([*axis.centres(pixels), _spread_points(axis, pixels, self._points)]))

    def _window(self, number: int, pixels: slice) -> slice:
        """Where these pixels' samples lie among the wanted ones."""
        first, last = np.searchsorted(self._wanted[number], self._needed(self._grid[number], pixels)[[0, -1]])
        return slice(int(first), int(last) + 1)


def load_samples(variable: xr.Variable, samples: Sequence[Indices]) -> NDArray[Any]:
    """(..., azimuth, range), with a length of 1 for an axis that the variable lacks."""
    variable = variable.isel(dict(zip(PIXELS, map(as_indexer, samples), strict=True)), missing_dims="ignore")
    absent = tuple(axis for axis, dim in zip((-2, -1), PIXELS, strict=True) if dim not in variable.dims)
    return np.expand_dims(np.array(variable.values, np.float64), absent)


def _spread_points(axis: Axis, pixels: slice, points: int) -> Indices:
    """(point, pixel): samples that lie symmetrically about each window's centre."""
    half = (np.arange(points // 2) * 2 + 1) * axis.window // max(2 * points, 1)
    offsets = np.arange(axis.window) if axis.window <= points else np.union1d(half, axis.window - 1 - half)
    return offsets[:, None] + np.arange(*pixels.indices(axis.pixels)) * axis.stride
