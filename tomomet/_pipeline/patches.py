"""Reading what one tile needs from a stack: the samples under its windows, and their geometry."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
import xxhash
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._estimators.instrument import window_slopes
from tomomet._estimators.multilook import Samples
from tomomet._estimators.polar import Polar
from tomomet._jit.batches import aligned_zeros
from tomomet._lazy import load, storage_of, update_storage
from tomomet._maps import PIXELS, Pair
from tomomet._pipeline.blocks import BlockReader, Indices, as_indexer, stored_images
from tomomet._pipeline.grid import Axis, Grid, padded_tile
from tomomet._readers.stack.layout import ANGLES, data_name

Values = NDArray[np.float64]


class WindowSamples(NamedTuple):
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

    def read(self, pixels: Sequence[slice]) -> WindowSamples:
        window = [self._window(number, part) for number, part in enumerate(pixels)]
        samples = [wanted[part] for wanted, part in zip(self._wanted, window, strict=True)]
        if self._blocks:
            values = np.empty((*self._variable.shape[:-2], *map(len, samples)))
            self._blocks.read(window, values)
        else:
            values = load_samples(self._variable, samples)
        return WindowSamples(values, samples, self._grid, pixels, self._points)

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
    return np.expand_dims(np.array(load(variable), np.float64), absent)


def _spread_points(axis: Axis, pixels: slice, points: int) -> Indices:
    """(point, pixel): samples that lie symmetrically about each window's centre."""
    half = (np.arange(points // 2) * 2 + 1) * axis.window // max(2 * points, 1)
    offsets = np.arange(axis.window) if axis.window <= points else np.union1d(half, axis.window - 1 - half)
    return offsets[:, None] + np.arange(*pixels.indices(axis.pixels)) * axis.stride


POSITIONS = ("latitude", "longitude", "surface")
TERRAIN = (*ANGLES, "ground")
POINTS_PER_SIDE = {"slope": 6, "surface": 4}
"""What is averaged over each window, and from how many samples a side. The rest counts at the window's centre."""
MAX_KEPT_BYTES = 512 * 2**20
"""The most that is kept of a variable's decoded blocks: a row of them across 18,000 samples of 7 tracks."""


class Patch(NamedTuple):
    """The input under a rectangle of pixels."""

    data: Samples
    """Padded with zeros."""
    kz: NDArray[np.float64]
    """(azimuth, range, track), with a length of 1 along an axis where it does not vary."""
    carried: dict[str, NDArray[Any]]
    """What goes to the maps as it is."""
    terrain: dict[str, NDArray[np.float64]]
    """Those of `TERRAIN` that the stack has, and with both angles the `window_slopes`. Like kz, without tracks."""
    inside: NDArray[np.bool_] | None
    """Which pixels lie in the study area, if there is one."""
    pixels: tuple[slice, slice]
    """Where in the maps it lies."""
    own: slice = slice(None)
    """The columns that are the tile's own. The others are its halo."""

    @property
    def shape(self) -> Pair:
        """Return its size in pixels."""
        rows, columns = self.pixels
        return rows.stop - rows.start, columns.stop - columns.start

    def checksum(self) -> str:
        digest, given = xxhash.xxh3_64(), [self.terrain[name] for name in TERRAIN if name in self.terrain]
        for array in (*jax.tree.leaves(self.data), self.kz, *self.carried.values(), *given):
            digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        return digest.hexdigest()


class PatchReader:
    """A stack in the canonical layout, about to be read for the given tiles. Threads can share one.

    Decoded storage blocks are kept for the tiles that need them, unless `keep_blocks` is off. Images that are stored as
    amplitude and phase stay so, unless `as_stored` is off.
    """

    def __init__(
        self,
        stack: xr.Dataset,
        grid: Grid,
        tiles: Sequence[Pair] = (),
        *,
        keep_blocks: bool = True,
        as_stored: bool = True,
    ) -> None:
        if stack.variables["kz"].ndim < 3:  # Small, and the same for a whole row or column of tiles.
            with suppress(TomometError):  # Then each tile tries its own part.
                kz = stack.variables["kz"]
                stack = stack.assign(kz=kz.copy(data=load(kz)))
        self.stack, self.grid, self._thread = stack, grid, threading.local()
        images, limit = stack.variables[data_name(stack)], MAX_KEPT_BYTES * keep_blocks
        self._stored = stored_images(images) if as_stored else None
        self._images = self._stored.variable(images) if self._stored else images

        def like_images(variable: xr.Variable) -> xr.Variable:
            """A variable that does not say how it is stored is taken to be stored as the images are."""
            variable = variable.copy(deep=False)
            variable.encoding = images.encoding | variable.encoding
            update_storage(variable, origin=storage_of(images).origin)
            return variable

        every = [np.arange(axis.span(axis.pixels)) for axis in grid]
        windows = [[axis.samples_of(axis.read_for(tile)) for tile in range(axis.tiles)] for axis in grid]
        whole = {"images": self._images} | ({"mask": stack.variables["mask"]} if "mask" in stack else {})
        self._whole = {name: BlockReader(like_images(whole[name]), every, windows, tiles, limit) for name in whole}
        self._sampled = {
            name: WindowReader(like_images(stack.variables[name]), grid, tiles, limit, POINTS_PER_SIDE.get(name, 0))
            for name in ("kz", *POSITIONS, *TERRAIN)
            if name in stack
        }

    def read_tile(self, tile: Pair) -> Patch:
        """The patch is valid until this thread reads its next tile, into the same memory: fresh pages are slow.

        All tiles are padded to one size, so that multilooking is compiled once.
        """
        size, pixels = padded_tile(self.stack, self.grid), self.grid.read_for(tile)
        if not hasattr(self._thread, "memory"):
            self._thread.memory = self._allocate(size)
        try:
            return self.read(pixels, size, self._thread.memory)._replace(own=self.grid.range.own_of(tile[1]))
        finally:
            for reader in (*self._whole.values(), *self._sampled.values()):
                reader.release(tile)  # type: ignore[attr-defined]

    def read(self, pixels: Sequence[slice], padded_to: Pair, memory: NDArray[Any] | None = None) -> Patch:
        window = list(self.grid.samples_of(pixels).values())
        height, width = (part.stop - part.start for part in window)
        shape = pixels[0].stop - pixels[0].start, pixels[1].stop - pixels[1].start
        data = self._allocate(padded_to) if memory is None else memory
        image = np.moveaxis(data, self._images.get_axis_num(PIXELS), (0, 1))
        inside = self._inside(pixels)
        if inside is None or inside.any():
            self._whole["images"].read(window, data)
            image[height:], image[:, width:] = 0, 0
        else:
            data[...] = 0

        carried = self._positions(pixels)
        if "mask" in self.stack:
            mask = np.empty((height, width), np.float32)
            self._whole["mask"].read(window, mask)
            image[:height, :width][~(abs(mask) > 0)] = 0
            centres = (axis.centres(slice(size))[0] for axis, size in zip(self.grid, shape, strict=True))
            carried["mask"] = (abs(mask[np.ix_(*centres)]) > 0).astype(np.uint8)
        if inside is not None:
            carried["mask"] = (carried.get("mask", 1) * inside).astype(np.uint8)

        kz = self._sampled["kz"].read(pixels).at_centres()
        if not np.isfinite(kz).all():
            self._mend_kz(kz, image[:, :, 0] if self._stored else image, window)
        samples = self._samples(data, window[0].start, window[1].start)
        return Patch(samples, np.moveaxis(kz, 0, -1), carried, self._terrain(pixels), inside, (pixels[0], pixels[1]))

    def blank_tile(self) -> Patch:
        """A patch with the shapes of a tile's, to compile for. None of its samples is read."""
        terrain = {name: np.zeros((1, 1)) for name in TERRAIN if name in self.stack}
        if set(ANGLES) <= set(terrain):
            terrain |= window_slopes(np.full((1, 1), 45.0), np.zeros((1, 1, 1)))
        samples = self._samples(self._allocate(padded_tile(self.stack, self.grid)), 0, 0)
        return Patch(
            samples, np.zeros((1, 1, self.stack.sizes["track"])), {}, terrain, None, self.grid.pixels_of((0, 0))
        )

    def _positions(self, pixels: Sequence[slice]) -> dict[str, NDArray[Any]]:
        read = {name: self._sampled[name].read(pixels) for name in POSITIONS if name in self.stack}
        return {
            name: each.across_windows().mean(0).astype("f4")
            if name in POINTS_PER_SIDE
            else each.at_centres(is_longitude=name == "longitude")
            for name, each in read.items()
        }

    def _terrain(self, pixels: Sequence[slice]) -> dict[str, NDArray[np.float64]]:
        read = {name: self._sampled[name].read(pixels) for name in TERRAIN if name in self.stack}
        terrain = {name: each.at_centres() for name, each in read.items()}
        if set(ANGLES) <= set(terrain):
            terrain |= window_slopes(terrain["incidence"], read["slope"].across_windows())
        return terrain

    def _inside(self, pixels: Sequence[slice]) -> NDArray[np.bool_] | None:
        if "inside" not in self.stack:
            return None
        centres = [axis.centres(part)[0] for axis, part in zip(self.grid, pixels, strict=True)]
        return load_samples(self.stack.variables["inside"], centres) > 0

    def _allocate(self, pixels: Pair) -> NDArray[Any]:
        plane = {dim: axis.span(size) for dim, axis, size in zip(PIXELS, self.grid, pixels, strict=True)}
        return aligned_zeros(tuple((dict(self._images.sizes) | plane).values()), self._images.dtype)  # type: ignore[operator]

    def _samples(self, data: NDArray[Any], row: int, column: int) -> Samples:
        if self._stored:
            height, width = data.shape[-2:]
            return Polar(data, self._stored.tables(slice(row, row + height), slice(column, column + width)))
        return data if "polarization" in self.stack.dims else data[None]

    def _mend_kz(self, kz: NDArray[np.float64], image: NDArray[Any], samples: Sequence[slice]) -> None:
        """Where kz is missing at the centre of a window that has data, take its mean over the window."""
        if self.grid.window == (1, 1):
            return
        variable, full = self.stack.variables["kz"], None
        for row, column in np.argwhere(~np.isfinite(kz).all(axis=0)):
            window = tuple(
                axis.samples_of(slice(index, index + 1)) if dim in variable.dims else slice(None)
                for axis, dim, index in zip(self.grid, PIXELS, (row, column), strict=True)
            )
            if not ((image[window] if self._stored else np.abs(image[window])) > 0).any():
                continue
            if full is None:
                full = load_samples(variable, [np.arange(part.start, part.stop) for part in samples])
            values = full[:, *window].reshape(len(full), -1)
            known = np.isfinite(values).all(axis=0)
            if known.any():
                kz[:, row, column] = values[:, known].mean(axis=1)
