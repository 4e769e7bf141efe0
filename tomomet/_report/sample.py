"""Reading a bounded part of the maps, so that a report costs the same for a scene of any size."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._maps import PIXELS

CHUNK_COST = 256 * 256
"""Reading a smaller chunk takes about as long as reading one of this many pixels."""
DECODED = 64 * CHUNK_COST
KEPT = 300_000
"""The pixels of one map that a sample decodes, and keeps."""


class Sample(NamedTuple):
    """Some maps of one polarisation, in memory, on a lattice that spans the scene."""

    maps: xr.Dataset
    scene_pixels: int

    @property
    def pixels(self) -> int:
        return self.maps.sizes["azimuth"] * self.maps.sizes["range"]


def split_polarizations(maps: xr.Dataset) -> dict[str, xr.Dataset]:
    """The maps of each polarisation. Where there is only one, its name may be empty."""
    if "polarization" not in maps.dims:
        return {str(maps.attrs.get("polarization", "")): maps}
    return {str(name): maps.isel(polarization=index) for index, name in enumerate(maps["polarization"].values)}


def choose_polarization(maps: xr.Dataset, polarization: str | None) -> xr.Dataset:
    layers = split_polarizations(maps)
    for name, layer in layers.items():
        if polarization is None or name.upper() == str(polarization).upper():
            return layer
    held = ", ".join(layers) or "one without a name"
    raise TomometError(f"The maps have no polarisation {polarization!r}. They have {held}.")


def chunk_shape(array: xr.DataArray) -> tuple[int, int]:
    """The storage blocks of an array, azimuth by range."""
    chunks = array.encoding.get("preferred_chunks", {})
    rows, columns = (max(1, min(chunks.get(axis, 256), array.sizes[axis])) for axis in PIXELS)
    return rows, columns


def read_sample(maps: xr.Dataset, names: list[str], effort: float = 1) -> Sample:
    """Those of `names` that the maps have: whole if they are small, else pixels of chunks spread over the scene."""
    maps = maps[[name for name in names if name in maps.variables]]
    shape = [maps.sizes[axis] for axis in PIXELS]
    chunk = chunk_shape(maps[next(iter(maps.data_vars))])
    blocks = [math.ceil(size / step) for size, step in zip(shape, chunk, strict=True)]
    affordable = max(1, int(effort * DECODED / max(math.prod(chunk), CHUNK_COST)))
    indices = []
    for size, step, count, taken in zip(shape, chunk, blocks, _shrink(blocks, affordable), strict=True):
        index = (spread_out(count, taken)[:, None] * step + np.arange(step)).ravel()
        indices.append(index[index < size])
    kept = _shrink([index.size for index in indices], KEPT)
    lattice = {axis: index[spread_out(index.size, n)] for axis, index, n in zip(PIXELS, indices, kept, strict=True)}
    return Sample(maps.isel(lattice).load().assign_coords(lattice), math.prod(shape))


def spread_out(size: int, count: int) -> NDArray[np.intp]:
    """At most `count` indices below `size`: the middles of equal parts."""
    count = min(count, size)
    return ((np.arange(count) + 0.5) * size / count).astype(np.intp)


def _shrink(shape: list[int], limit: int) -> list[int]:
    """A shape of at most `limit` elements, as near to square as `shape` allows."""
    short = min(*shape, math.isqrt(limit))
    long = min(max(shape), limit // short)
    return [short, long] if shape[0] < shape[1] else [long, short]
