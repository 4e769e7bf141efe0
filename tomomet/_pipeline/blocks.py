"""Reading a stack as it is stored, so that each storage block is decoded once.

Tiles do not line up with storage blocks, so neighbours share blocks. A block is kept from its first use until the last
tile that needs it has been read. Nothing depends on that: a block that is not there is read again.
"""

import math
import threading
import weakref
from collections import deque
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._estimators.polar import Tables
from tomomet._lazy import Index, blocks, is_in_memory, lazy, load, positions, storage_of, view_of_reader
from tomomet._maps import PIXELS, Pair
from tomomet._readers.stack.layout import AXES

Indices = NDArray[np.intp]

MIN_READ_BYTES = 8 * 2**20
"""Smaller storage blocks are read several at a time, as each read costs about a millisecond."""


class BlockReader:
    """Windows of a variable that has both azimuth and range.

    Parameters
    ----------
    variable
        Lazily indexed. Without ``preferred_chunks`` in its encoding, windows are read directly.
    wanted
        For each axis, the samples to keep, in order. Windows are slices of these.
    windows
        For each axis, the slice that each row or column of tiles reads.
    tiles
        The tiles that will be read.
    limit
        The most bytes to keep. Beyond it, the blocks read first are dropped.
    """

    def __init__(
        self,
        variable: xr.Variable,
        wanted: Sequence[Indices],
        windows: Sequence[Sequence[slice]],
        tiles: Iterable[Pair],
        limit: int,
    ) -> None:
        self._variable, self._wanted, self._limit = variable, wanted, limit
        self._windows = [np.array([(window.start, window.stop) for window in axis]).T for axis in windows]
        self._pending = np.zeros([len(axis) for axis in windows], bool)
        for tile in tiles:
            self._pending[tile] = True
        self._edges = _block_edges(variable, wanted, limit)
        self._blocks: dict[Pair, Future[NDArray[Any]]] = {}
        self._sizes: dict[Pair, int] = {}
        self._lock = threading.Lock()

    def read(self, window: Sequence[slice], out: NDArray[Any]) -> None:
        """Copy a window to the start of ``out``, which has the variable's axes."""
        if self._edges:
            try:
                return self._read_blocks(window, out)
            except TomometError:  # The fault may lie in a part of the block that this window does not need.
                pass
        out[self._index(window, [part.start for part in window])] = self._load(window)

    def release(self, tile: Pair) -> None:
        """Note that a tile has been read, and drop the blocks that no other needs."""
        with self._lock:
            self._pending[tile] = False
            window = [slice(*axis[:, index]) for axis, index in zip(self._windows, tile, strict=True)]
            for block in self._blocks_under(window) if self._edges else ():
                users = [
                    slice(np.searchsorted(stops, part.start, "right"), np.searchsorted(starts, part.stop))
                    for (starts, stops), part in zip(self._windows, self._extent(block), strict=True)
                ]
                if not self._pending[tuple(users)].any():
                    self._drop(block)

    def _read_blocks(self, window: Sequence[slice], out: NDArray[Any]) -> None:
        def copy(block: Pair, values: NDArray[Any]) -> None:
            extent = self._extent(block)
            shared = [slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(window, extent, strict=True)]
            source = self._index(shared, [part.start for part in extent])
            out[self._index(shared, [part.start for part in window])] = values[source]

        awaited = []
        for block in self._blocks_under(window):
            future = self._fetch(block)
            if future.done():
                copy(block, future.result())
            else:
                awaited.append((block, future))  # Another thread is reading it: get on with the rest.
        for block, future in awaited:
            copy(block, future.result())

    def _fetch(self, block: Pair) -> Future[NDArray[Any]]:
        with self._lock:
            if block in self._blocks:
                return self._blocks[block]
            future = self._blocks[block] = Future()
        try:
            values = self._load(self._extent(block))
        except BaseException as error:
            future.set_exception(error)
            raise
        future.set_result(values)
        with self._lock:
            self._sizes[block] = values.nbytes
            while sum(self._sizes.values()) > self._limit:
                self._drop(next(iter(self._sizes)))
        return future

    def _drop(self, block: Pair) -> None:
        self._blocks.pop(block, None)
        self._sizes.pop(block, None)

    def _load(self, window: Sequence[slice]) -> NDArray[Any]:
        samples = (wanted[part] for wanted, part in zip(self._wanted, window, strict=True))
        return load(self._variable.isel(dict(zip(PIXELS, map(as_indexer, samples), strict=True))))

    def _blocks_under(self, window: Sequence[slice]) -> list[Pair]:
        rows, columns = (
            range(np.searchsorted(edges, part.start, "right") - 1, np.searchsorted(edges, part.stop))
            for edges, part in zip(self._edges, window, strict=True)
        )
        return [(row, column) for row in rows for column in columns]

    def _extent(self, block: Pair) -> list[slice]:
        return [slice(edges[index], edges[index + 1]) for edges, index in zip(self._edges, block, strict=True)]

    def _index(self, window: Sequence[slice], origin: Sequence[int]) -> tuple[slice, ...]:
        parts = {dim: slice(a.start - b, a.stop - b) for dim, a, b in zip(PIXELS, window, origin, strict=True)}
        return tuple(parts.get(str(dim), slice(None)) for dim in self._variable.dims)


def as_indexer(samples: Indices) -> slice | Indices:
    """A slice where the samples are evenly spaced, since every reader is faster with one."""
    step = int(samples[1] - samples[0]) if len(samples) > 1 else 1
    return slice(int(samples[0]), int(samples[-1]) + 1, step) if (np.diff(samples) == step).all() else samples


def _block_edges(variable: xr.Variable, wanted: Sequence[Indices], limit: int) -> list[Indices]:
    """Where the blocks begin and end among the wanted samples, or nothing if blocks are not worth keeping."""
    chunks, origin = blocks(variable), storage_of(variable).origin
    if not limit or is_in_memory(variable) or not all(isinstance(chunks.get(dim), int | np.integer) for dim in PIXELS):
        return []
    sizes = [variable.sizes[dim] for dim in PIXELS]
    block = [chunks[dim] for dim in PIXELS]

    def stored_bytes() -> float:
        return variable.nbytes * math.prod(min(part / size, 1) for part, size in zip(block, sizes, strict=True))

    for axis in (1, 0):
        block[axis] *= max(1, int(MIN_READ_BYTES / stored_bytes()))
    if stored_bytes() * math.prod(len(samples) / size for samples, size in zip(wanted, sizes, strict=True)) > limit / 2:
        return []
    numbers = [(samples + origin.get(dim, 0)) // part for dim, samples, part in zip(PIXELS, wanted, block, strict=True)]
    return [np.flatnonzero(np.diff(number, prepend=-1, append=-1)) for number in numbers]


Numbers = NDArray[np.intp]

SPARE_BLOCKS = 3


@runtime_checkable
class PolarReader(Protocol):
    """What the reader of a lazy (polarization, track, azimuth, range) variable may offer besides complex samples."""

    def polar(self, channels: Numbers, tracks: Numbers, rows: Index, columns: Index, out: NDArray[Any]) -> None:
        """Put amplitudes and phases in `out`, which has them along a new first axis."""

    def tables(self, tracks: Numbers, rows: slice, columns: slice) -> Tables:
        """The tables around a window, which may overhang the scene. Their shapes depend on its size alone."""


@dataclass(frozen=True)
class StoredImages:
    reader: PolarReader
    channels: Numbers
    tracks: Numbers
    origin: tuple[int, int]
    spare: deque[NDArray[np.float32]] = field(default_factory=lambda: deque(maxlen=SPARE_BLOCKS))

    def variable(self, slc: xr.Variable) -> xr.Variable:
        shape = (2, len(self.channels), *slc.shape[-3:])
        variable = lazy(("part", "polarization", *AXES["slc"]), shape, np.float32, self._read)
        variable.encoding = slc.encoding
        return variable

    def tables(self, rows: slice, columns: slice) -> Tables:
        return self.reader.tables(self.tracks, *self._in_scene(rows, columns))

    def _read(self, parts: Index, channels: Index, tracks: Index, rows: Index, columns: Index) -> NDArray[np.float32]:
        out = self._allocate((2, *(len(positions(index)) for index in (channels, tracks, rows, columns))))
        rows, columns = self._in_scene(rows, columns)
        self.reader.polar(self.channels[channels], self.tracks[tracks], rows, columns, out)
        return out[parts]

    def _allocate(self, shape: tuple[int, ...]) -> NDArray[np.float32]:
        """Memory that is used again once no array refers to it: fresh pages cost a third as much as decoding."""
        size, memory = math.prod(shape), np.empty(0, np.float32)
        with suppress(IndexError):
            memory = self.spare.pop()
        memory = memory if len(memory) >= size else np.empty(size, np.float32)
        values = np.frombuffer(memory.data, np.float32, size)  # Every view of it keeps this array alive.
        weakref.finalize(values, self.spare.append, memory)
        return values.reshape(shape)

    def _in_scene(self, *window: Index) -> list[Any]:
        return [
            slice(part.start + first, part.stop + first, part.step or 1)
            if isinstance(part, slice)
            else positions(part) + first
            for part, first in zip(window, self.origin, strict=True)
        ]


def stored_images(slc: xr.Variable) -> StoredImages | None:
    """None unless the variable is still a window of what its reader gives: any other change makes it ordinary."""
    view = view_of_reader(slc)
    if view is None or not isinstance(view.reader, PolarReader):
        return None
    reader, (channels, tracks, rows, columns) = view.reader, view.key
    if not all(isinstance(part, slice) and part.step in (None, 1) for part in (rows, columns)):
        return None
    channels, tracks = np.arange(view.shape[0])[channels], np.arange(view.shape[1])[tracks]
    return StoredImages(reader, np.atleast_1d(channels), np.atleast_1d(tracks), (rows.start or 0, columns.start or 0))
