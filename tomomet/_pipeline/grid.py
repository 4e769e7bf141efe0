"""How a scene is cut into windows, and the windows into tiles."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._config.campaign import MAX_WINDOW_SIDE, MultilookSettings
from tomomet._errors import TomometError
from tomomet._maps import PIXELS, Pair
from tomomet._readers.source import name_of_stack
from tomomet._readers.stack.layout import data_name

SMALL_TILE_SIDE = 32
"""Tiles within this many pixels a side are all padded to that size."""
MAX_SMALL_TILE_VALUES = 2**21
"""They are not, if the samples or the covariances of the padded tile would be more than this many complex values."""


class Axis(NamedTuple):
    """One axis of the maps. Pixel i covers samples [i * stride, i * stride + window)."""

    pixels: int
    window: int
    stride: int
    tile: int
    """The pixels in a tile. The last tile may have fewer."""
    halo: int = 0
    """The pixels on either side that are read and computed with a tile, as its neighbours."""

    @property
    def independent_step(self) -> int:
        """Return the pixels from one window to the next that does not overlap it."""
        return math.ceil(self.window / self.stride)

    @property
    def tiles(self) -> int:
        """Return the number of tiles."""
        return math.ceil(self.pixels / self.tile)

    def pixels_of(self, tile: int) -> slice:
        """Return a tile's own pixels."""
        return slice(tile * self.tile, min((tile + 1) * self.tile, self.pixels))

    def pixels_with_halo(self, tile: int) -> slice:
        """Return the pixels that are read for a tile: its own and its halo."""
        own = self.pixels_of(tile)
        return slice(max(own.start - self.halo, 0), min(own.stop + self.halo, self.pixels))

    def without_halo(self, tile: int) -> slice:
        """Return where a tile's own pixels lie among those that are read for it."""
        own = self.pixels_of(tile)
        first = self.pixels_with_halo(tile).start
        return slice(own.start - first, own.stop - first)

    def samples_of(self, pixels: slice) -> slice:
        """Return the samples under a run of pixels."""
        return slice(pixels.start * self.stride, (pixels.stop - 1) * self.stride + self.window)

    def span(self, pixels: int) -> int:
        """Return the number of samples under a run of pixels."""
        return (pixels - 1) * self.stride + self.window

    def pixels_in(self, samples: int) -> int:
        """Return the number of whole windows in a run of samples."""
        return (samples - self.window) // self.stride + 1

    def centres(self, pixels: slice = slice(None)) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Return the samples on either side of each window's centre: the same one twice if the window is odd."""
        starts = np.arange(*pixels.indices(self.pixels)) * self.stride
        return starts + (self.window - 1) // 2, starts + self.window // 2


class Grid(NamedTuple):
    """The windows and tiles of a stack's maps. Each pair is azimuth by range, and a tile is its row and column."""

    azimuth: Axis
    range: Axis

    @property
    def shape(self) -> Pair:
        """Return the size of the maps, in pixels."""
        return self.azimuth.pixels, self.range.pixels

    @property
    def window(self) -> Pair:
        """Return the size of a window, in samples."""
        return self.azimuth.window, self.range.window

    @property
    def window_samples(self) -> int:
        """Return the number of samples in a window."""
        return self.azimuth.window * self.range.window

    @property
    def stride(self) -> Pair:
        """Return the samples from one pixel to the next."""
        return self.azimuth.stride, self.range.stride

    @property
    def tile(self) -> Pair:
        """Return the size of a whole tile, in pixels."""
        return self.azimuth.tile, self.range.tile

    @property
    def multilook(self) -> MultilookSettings:
        """Return the settings that give these windows, in samples."""
        return MultilookSettings(window=self.window, window_metres=None, stride=self.stride)

    def tiles(self) -> list[Pair]:
        """Return all tiles, row by row."""
        return [(row, column) for row in range(self.azimuth.tiles) for column in range(self.range.tiles)]

    def pixels_of(self, tile: Pair) -> tuple[slice, slice]:
        """Return a tile's own pixels."""
        return self.azimuth.pixels_of(tile[0]), self.range.pixels_of(tile[1])

    def pixels_with_halo(self, tile: Pair) -> tuple[slice, slice]:
        """Return the pixels that are read for a tile: its own and its halo."""
        return self.azimuth.pixels_with_halo(tile[0]), self.range.pixels_with_halo(tile[1])

    def shape_of(self, tile: Pair) -> Pair:
        """Return a tile's size in pixels. One at the edge of the maps may be smaller than the others."""
        rows, columns = self.pixels_of(tile)
        return rows.stop - rows.start, columns.stop - columns.start

    def samples_of(self, pixels: Sequence[slice]) -> dict[str, slice]:
        """Return the samples under a rectangle of pixels, by axis."""
        return {dim: axis.samples_of(part) for dim, axis, part in zip(PIXELS, self, pixels, strict=True)}

    def part(self, pixels: Sequence[slice]) -> tuple[dict[str, slice], "Grid"]:
        """Return the samples under some pixels, whose slices may have steps, and the grid of those alone."""
        extents = []
        axes = []
        for axis, part in zip(self, pixels, strict=True):
            chosen = range(axis.pixels)[part]
            extents.append(slice(chosen[0], chosen[-1] + 1))
            axes.append(Axis(len(chosen), axis.window, axis.stride * chosen.step, tile=len(chosen)))
        return self.samples_of(extents), Grid(*axes)

    def with_tile(self, tile: Pair) -> "Grid":
        """Return the grid with tiles of this size, or of the maps' size where that is less."""
        return Grid(*(axis._replace(tile=min(size, axis.pixels)) for axis, size in zip(self, tile, strict=True)))


def make_grid(stack: xr.Dataset, settings: MultilookSettings) -> Grid:
    """Return the grid of a stack's maps, as one tile."""
    scene = stack.sizes["azimuth"], stack.sizes["range"]
    window = settings.window or _window_from_metres(stack, settings.window_metres)
    if window is None:
        window = (7, 7) if "slc" in stack else (1, 1)
    if window[0] > scene[0] or window[1] > scene[1]:
        raise TomometError(
            f"{name_of_stack(stack)} has {scene[0]} x {scene[1]} samples (azimuth by range), fewer than the window of "
            f"{window[0]} x {window[1]}. Set a smaller multilook.window."
        )
    axes = []
    for samples, size, stride in zip(scene, window, settings.stride or window, strict=True):
        pixels = (samples - size) // stride + 1
        axes.append(Axis(pixels, size, stride, tile=pixels))
    return Grid(*axes)


def padded_tile(stack: xr.Dataset, grid: Grid) -> Pair:
    """Return the size, in pixels, in which tiles go to the device.

    There are few such sizes, so similar scenes share a compilation.
    """
    rows, columns = grid.tile
    halo = 2 * grid.range.halo if grid.range.tiles > 1 else 0
    sample_values = values_per_sample(stack) * math.prod(axis.span(SMALL_TILE_SIDE) for axis in grid)
    covariance_values = (SMALL_TILE_SIDE * stack.sizes["track"]) ** 2
    if max(rows, columns + halo) <= SMALL_TILE_SIDE and max(sample_values, covariance_values) <= MAX_SMALL_TILE_VALUES:
        return SMALL_TILE_SIDE, SMALL_TILE_SIDE
    return round_size(rows), round_size(columns) + halo


def values_per_sample(stack: xr.Dataset) -> int:
    """Return the complex values that a stack has at one azimuth and range, over all tracks and polarisations."""
    return stack.variables[data_name(stack)].size // (stack.sizes["azimuth"] * stack.sizes["range"])


def round_size(pixels: int) -> int:
    """Return the next number with at most four significant bits, which is less than an eighth more."""
    unit = 2 ** max(pixels.bit_length() - 4, 0)
    return math.ceil(pixels / unit) * unit


def _window_from_metres(stack: xr.Dataset, metres: tuple[float, float] | None) -> Pair | None:
    """Return the window, in samples, that is nearest to this extent on the ground."""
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
    if max(rows, columns) > MAX_WINDOW_SIDE:
        raise TomometError(
            f"multilook.window_metres is {rows} x {columns} samples of {source}, and the limit is {MAX_WINDOW_SIDE} "
            "a side. Make it smaller."
        )
    return rows, columns
