"""Images that are stored as amplitude and phase, read as they are so that the device makes them complex."""

import math
import weakref
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.core.indexing import LazilyIndexedArray

from tomomet._files.lazy import Index, lazy, positions
from tomomet._numerics.coarse_tables import Tables
from tomomet._stack.layout import AXES

Numbers = NDArray[np.intp]

SPARE_BLOCKS = 3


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
    view: Any = slc._data
    reader: Any = getattr(view.array, "read", None) if isinstance(view, LazilyIndexedArray) else None
    if not hasattr(reader, "polar"):
        return None
    channels, tracks, rows, columns = view.key.tuple
    if not all(isinstance(part, slice) and part.step in (None, 1) for part in (rows, columns)):
        return None
    channels, tracks = np.arange(view.array.shape[0])[channels], np.arange(view.array.shape[1])[tracks]
    return StoredImages(reader, np.atleast_1d(channels), np.atleast_1d(tracks), (rows.start or 0, columns.start or 0))
