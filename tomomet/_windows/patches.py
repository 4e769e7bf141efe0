"""Reading what one tile needs from a stack: its samples with their halo, and its geometry at the window centres."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
import xxhash
from numpy.typing import DTypeLike, NDArray

from tomomet._maps import PIXELS, Pair
from tomomet._numerics.arithmetic.arrays import aligned_zeros
from tomomet._numerics.multilook import Samples
from tomomet._numerics.polar import Polar
from tomomet._stack.layout import ANGLES, data_name
from tomomet._windows.decoded_chunks import BlockReader, Indices, as_indexer
from tomomet._windows.stored import stored_images
from tomomet._windows.tiling import Grid, padded_tile

POSITIONS = ("latitude", "longitude")
TERRAIN = (*ANGLES, "ground")
KEPT_BYTES = 512 * 2**20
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
    """Like kz, without the tracks."""
    inside: NDArray[np.bool_] | None
    """Which pixels lie in the study area, if there is one."""
    shape: Pair

    def checksum(self) -> str:
        digest = xxhash.xxh3_64()
        for array in (*jax.tree.leaves(self.data), self.kz, *self.carried.values(), *self.terrain.values()):
            digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        return digest.hexdigest()


class Source:
    """A stack in the canonical layout, about to be read for the given tiles. Threads can share one.

    Decoded storage blocks are kept for the tiles that need them, unless `keep_blocks` is off. Images that are stored as
    amplitude and phase stay so, unless `as_stored` is off.
    """

    def __init__(
        self, stack: xr.Dataset, grid: Grid, tiles: Sequence[Pair], *, keep_blocks: bool = True, as_stored: bool = True
    ) -> None:
        if stack.variables["kz"].ndim < 3:  # Small, and the same for a whole row or column of tiles.
            with suppress(Exception):  # Then each tile tries its own part.
                stack = stack.assign(kz=stack.variables["kz"].compute())
        self.stack, self.grid = stack, grid
        self._data, self._variables = data_name(stack), dict(stack.variables)
        self._stored = stored_images(stack.variables[self._data]) if as_stored else None
        if self._stored:
            self._variables[self._data] = self._stored.variable(stack.variables[self._data])
        self._centres = [np.union1d(*axis.centres()) for axis in grid]
        every = [np.arange(axis.span(axis.pixels)) for axis in grid]
        pixels = [[axis.pixels_of(tile) for tile in range(axis.tiles)] for axis in grid]
        samples = [[axis.samples_of(part) for part in parts] for axis, parts in zip(grid, pixels, strict=True)]
        centres = [[self._centre_window(axis, part) for part in parts] for axis, parts in enumerate(pixels)]
        self._readers, self._thread = {}, threading.local()
        for name in (self._data, "kz", "mask", *POSITIONS, *TERRAIN):
            if name in stack and set(PIXELS) <= set(stack[name].dims):
                wanted, windows = (every, samples) if name in (self._data, "mask") else (self._centres, centres)
                variable = self._variables[name].copy(deep=False)
                variable.encoding = stack[self._data].encoding | variable.encoding  # Stored like the images, if unsaid.
                self._readers[name] = BlockReader(variable, wanted, windows, tiles, KEPT_BYTES * keep_blocks)

    def read_tile(self, tile: Pair) -> Patch:
        """The patch is valid until this thread reads its next tile, into the same memory: fresh pages are slow.

        All tiles are padded to one size, so that the tile function is compiled once.
        """
        size = padded_tile(self.stack, self.grid)
        if not hasattr(self._thread, "memory"):
            self._thread.memory = self._allocate(size)
        try:
            return self.read(self.grid.pixels_of(tile), size, self._thread.memory)
        finally:
            for reader in self._readers.values():
                reader.release(tile)

    def read(self, pixels: Sequence[slice], padded_to: Pair, memory: NDArray[Any] | None = None) -> Patch:
        rows, columns = (axis.samples_of(part) for axis, part in zip(self.grid, pixels, strict=True))
        height, width = rows.stop - rows.start, columns.stop - columns.start
        shape = pixels[0].stop - pixels[0].start, pixels[1].stop - pixels[1].start
        data = self._allocate(padded_to) if memory is None else memory
        image = np.moveaxis(data, self._variables[self._data].get_axis_num(PIXELS), (0, 1))
        inside = self._inside(pixels)
        if inside is None or inside.any():
            self._readers[self._data].read((rows, columns), data)
            image[height:], image[:, width:] = 0, 0
        else:
            data[...] = 0

        carried: dict[str, NDArray[Any]] = {n: self._at_centres(n, pixels) for n in POSITIONS if n in self.stack}
        if "mask" in self.stack:
            mask = np.abs(self._read("mask", (rows, columns), np.float32, (height, width))) > 0
            image[:height, :width][~mask] = 0
            centres = (axis.centres(slice(size))[0] for axis, size in zip(self.grid, shape, strict=True))
            carried["mask"] = mask[np.ix_(*centres)].astype(np.uint8)
        if inside is not None:
            carried["mask"] = (carried.get("mask", 1) * inside).astype(np.uint8)
        kz = self._at_centres("kz", pixels)
        if not np.isfinite(kz).all():
            self._mend_kz(kz, image[:, :, 0] if self._stored else image, (rows, columns))
        terrain = {name: self._at_centres(name, pixels) for name in TERRAIN if name in self.stack}
        samples = self._samples(data, rows.start, columns.start)
        return Patch(samples, np.moveaxis(kz, 0, -1), carried, terrain, inside, shape)

    def blank_tile(self) -> Patch:
        """A patch with the shapes of a tile's, to compile for. None of its samples is read."""
        terrain = {name: np.zeros((1, 1)) for name in TERRAIN if name in self.stack}
        samples = self._samples(self._allocate(padded_tile(self.stack, self.grid)), 0, 0)
        return Patch(samples, np.zeros((1, 1, self.stack.sizes["track"])), {}, terrain, None, self.grid.tile)

    def _samples(self, data: NDArray[Any], row: int, column: int) -> Samples:
        if self._stored:
            height, width = data.shape[-2:]
            return Polar(data, self._stored.tables(slice(row, row + height), slice(column, column + width)))
        return data if "polarization" in self.stack.dims else data[None]

    def _inside(self, pixels: Sequence[slice]) -> NDArray[np.bool_] | None:
        if "inside" not in self.stack:
            return None
        return self._load("inside", [axis.centres(part)[0] for axis, part in zip(self.grid, pixels, strict=True)]) > 0

    def _shape(self, name: str, plane: Sequence[int]) -> tuple[int, ...]:
        return tuple((dict(self._variables[name].sizes) | dict(zip(PIXELS, plane, strict=True))).values())

    def _allocate(self, pixels: Pair) -> NDArray[Any]:
        plane = [axis.span(size) for axis, size in zip(self.grid, pixels, strict=True)]
        return aligned_zeros(self._shape(self._data, plane), self._variables[self._data].dtype)

    def _read(self, name: str, window: Sequence[slice], dtype: DTypeLike, shape: Sequence[int]) -> NDArray[Any]:
        out = np.empty(self._shape(name, shape), dtype)
        self._readers[name].read(window, out)
        return out

    def _centre_window(self, axis: int, pixels: slice) -> slice:
        before, after = self.grid[axis].centres(pixels)
        start, last = np.searchsorted(self._centres[axis], (before[0], after[-1]))
        return slice(int(start), int(last) + 1)

    def _at_centres(self, name: str, pixels: Sequence[slice]) -> NDArray[np.float64]:
        """A variable at the window centres, with azimuth and range as its last axes."""
        window = [self._centre_window(axis, part) for axis, part in enumerate(pixels)]
        samples = [centres[part] for centres, part in zip(self._centres, window, strict=True)]
        if name in self._readers:
            values = self._read(name, window, np.float64, [len(part) for part in samples])
        else:
            values = self._load(name, samples)
        for axis, part, read, dim in zip(self.grid, pixels, samples, (-2, -1), strict=True):
            if axis.window % 2 == 0 and values.shape[dim] > 1:
                before, after = (values.take(np.searchsorted(read, side), dim) for side in axis.centres(part))
                step = after - before
                if name == "longitude":
                    step = (step + 180) % 360 - 180  # The short way, also across the date line.
                values = before + step / 2
        return values

    def _load(self, name: str, samples: Sequence[Indices]) -> NDArray[np.float64]:
        variable = self.stack.variables[name]
        variable = variable.isel(dict(zip(PIXELS, map(as_indexer, samples), strict=True)), missing_dims="ignore")
        absent = tuple(axis for axis, dim in zip((-2, -1), PIXELS, strict=True) if dim not in variable.dims)
        return np.expand_dims(np.array(variable.values, np.float64), absent)

    def _mend_kz(self, kz: NDArray[np.float64], image: NDArray[Any], samples: Sequence[slice]) -> None:
        """Where kz is missing at the centre of a window that has data, take its mean over the window."""
        if self.grid.window == (1, 1):
            return
        full = None
        for row, column in np.argwhere(~np.isfinite(kz).all(axis=0)):
            window = tuple(
                axis.samples_of(slice(index, index + 1)) if dim in self.stack.variables["kz"].dims else slice(None)
                for axis, dim, index in zip(self.grid, PIXELS, (row, column), strict=True)
            )
            if not ((image[window] if self._stored else np.abs(image[window])) > 0).any():
                continue
            if full is None:
                full = self._load("kz", [np.arange(part.start, part.stop) for part in samples])
            values = full[:, *window].reshape(len(full), -1)
            known = np.isfinite(values).all(axis=0)
            if known.any():
                kz[:, row, column] = values[:, known].mean(axis=1)
