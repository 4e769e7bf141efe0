"""How a scene is cut into windows, and the windows into tiles."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._config.campaign import LARGEST_WINDOW, MultilookSettings
from tomomet._errors import TomometError
from tomomet._maps import PIXELS, Pair
from tomomet._readers.source import name_of_stack
from tomomet._readers.stack.layout import data_name

SMALL_TILE, FEW_VALUES = 32, 2**21
"""Tiles within this many pixels a side are all padded to that, if it makes no more than this many complex values."""


class Axis(NamedTuple):
    """One axis of the maps. Pixel i covers samples [i * stride, i * stride + window)."""

    pixels: int
    window: int
    stride: int
    tile: int
    halo: int = 0
    """The pixels on either side that are read and computed with a tile, as its neighbours."""

    @property
    def independent_step(self) -> int:
        """Return the pixels from one window to the next that does not overlap it."""
        return math.ceil(self.window / self.stride)

    @property
    def tiles(self) -> int:
        return math.ceil(self.pixels / self.tile)

    def pixels_of(self, tile: int) -> slice:
        return slice(tile * self.tile, min((tile + 1) * self.tile, self.pixels))

    def read_for(self, tile: int) -> slice:
        """A tile's pixels with its halo."""
        own = self.pixels_of(tile)
        return slice(max(own.start - self.halo, 0), min(own.stop + self.halo, self.pixels))

    def own_of(self, tile: int) -> slice:
        """Where a tile's own pixels lie among those that are read for it."""
        own, first = self.pixels_of(tile), self.read_for(tile).start
        return slice(own.start - first, own.stop - first)

    def samples_of(self, pixels: slice) -> slice:
        return slice(pixels.start * self.stride, (pixels.stop - 1) * self.stride + self.window)

    def span(self, pixels: int) -> int:
        """The number of samples under a run of pixels."""
        return (pixels - 1) * self.stride + self.window

    def pixels_in(self, samples: int) -> int:
        """Return the number of whole windows in a run of samples."""
        return (samples - self.window) // self.stride + 1

    def centres(self, pixels: slice = slice(None)) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The samples on either side of each window's centre: the same one twice if the window is odd."""
        starts = np.arange(*pixels.indices(self.pixels)) * self.stride
        return starts + (self.window - 1) // 2, starts + self.window // 2


class Grid(NamedTuple):
    azimuth: Axis
    range: Axis

    @property
    def shape(self) -> Pair:
        return self.azimuth.pixels, self.range.pixels

    @property
    def window(self) -> Pair:
        return self.azimuth.window, self.range.window

    @property
    def window_samples(self) -> int:
        return self.azimuth.window * self.range.window

    @property
    def stride(self) -> Pair:
        return self.azimuth.stride, self.range.stride

    @property
    def tile(self) -> Pair:
        return self.azimuth.tile, self.range.tile

    @property
    def multilook(self) -> MultilookSettings:
        """Return the settings that give these windows, in samples."""
        return MultilookSettings(window=self.window, window_metres=None, stride=self.stride)

    def tiles(self) -> list[Pair]:
        return [(row, column) for row in range(self.azimuth.tiles) for column in range(self.range.tiles)]

    def pixels_of(self, tile: Pair) -> tuple[slice, slice]:
        return self.azimuth.pixels_of(tile[0]), self.range.pixels_of(tile[1])

    def read_for(self, tile: Pair) -> tuple[slice, slice]:
        return self.azimuth.read_for(tile[0]), self.range.read_for(tile[1])

    def shape_of(self, tile: Pair) -> Pair:
        rows, columns = self.pixels_of(tile)
        return rows.stop - rows.start, columns.stop - columns.start

    def samples_of(self, pixels: Sequence[slice]) -> dict[str, slice]:
        """Return the samples under a rectangle of pixels, by axis."""
        return {dim: axis.samples_of(part) for dim, axis, part in zip(PIXELS, self, pixels, strict=True)}

    def part(self, pixels: Sequence[slice]) -> tuple[dict[str, slice], "Grid"]:
        """Return the samples under some pixels, whose slices may have steps, and the grid of those alone."""
        chosen = [range(axis.pixels)[part] for axis, part in zip(self, pixels, strict=True)]
        axes = (
            Axis(len(numbers), axis.window, axis.stride * numbers.step, len(numbers))
            for axis, numbers in zip(self, chosen, strict=True)
        )
        return self.samples_of([slice(numbers[0], numbers[-1] + 1) for numbers in chosen]), Grid(*axes)

    def with_tile(self, tile: Pair) -> "Grid":
        return Grid(*(axis._replace(tile=min(size, axis.pixels)) for axis, size in zip(self, tile, strict=True)))


def make_grid(stack: xr.Dataset, settings: MultilookSettings) -> Grid:
    """The grid of a stack's maps, as one tile."""
    source = name_of_stack(stack)
    scene = stack.sizes["azimuth"], stack.sizes["range"]
    window = settings.window or _window_from_metres(stack, settings.window_metres)
    if window is None:
        window = (7, 7) if "slc" in stack else (1, 1)
    if window[0] > scene[0] or window[1] > scene[1]:
        raise TomometError(
            f"{source} has {scene[0]} x {scene[1]} samples (azimuth by range), fewer than the window of "
            f"{window[0]} x {window[1]}. Set a smaller multilook.window."
        )
    axes = []
    for samples, size, stride in zip(scene, window, settings.stride or window, strict=True):
        pixels = (samples - size) // stride + 1
        axes.append(Axis(pixels, size, stride, pixels))
    return Grid(*axes)


def padded_tile(stack: xr.Dataset, grid: Grid) -> Pair:
    """The size in which tiles go to the device. There are few such sizes, so similar scenes share a compilation."""
    values = stack.variables[data_name(stack)].size // (stack.sizes["azimuth"] * stack.sizes["range"])
    largest = max(values * math.prod(axis.span(SMALL_TILE) for axis in grid), (SMALL_TILE * stack.sizes["track"]) ** 2)
    halo = 2 * grid.range.halo if grid.range.tiles > 1 else 0
    if max(grid.tile[0], grid.tile[1] + halo) <= SMALL_TILE and largest <= FEW_VALUES:
        return SMALL_TILE, SMALL_TILE
    return round_size(grid.tile[0]), round_size(grid.tile[1]) + halo


def round_size(pixels: int) -> int:
    """The next number with at most four significant bits, which is less than an eighth more."""
    unit = 2 ** max(pixels.bit_length() - 4, 0)
    return math.ceil(pixels / unit) * unit


def _window_from_metres(stack: xr.Dataset, metres: tuple[float, float] | None) -> Pair | None:
    if metres is None:
        return None
    source = name_of_stack(stack)
    spacings = [stack.attrs.get(f"{dim}_spacing", 0) for dim in PIXELS]
    if not all(spacings):
        raise TomometError(
            f"{source} does not say how far apart its samples are, so multilook.window_metres cannot be used. "
            "Give multilook.window, in samples."
        )
    rows, columns = (max(1, round(size / spacing)) for size, spacing in zip(metres, spacings, strict=True))
    if max(rows, columns) > LARGEST_WINDOW:
        raise TomometError(
            f"multilook.window_metres is {rows} x {columns} samples of {source}, and the limit is {LARGEST_WINDOW} "
            "a side. Make it smaller."
        )
    return rows, columns
