"""Reading a bounded part of the maps, so that a report costs the same for a scene of any size."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._geo.positions import Coordinates, is_on_map_grid, map_grid_positions, valid_positions
from tomomet._lazy import is_in_memory, spread_out
from tomomet._maps import PIXELS
from tomomet._store.contents import flags_of, is_mosaic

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
        name = maps["polarization"].item() if "polarization" in maps.coords else maps.attrs.get("polarization", "")
        return {str(name): maps}
    return {str(name): maps.isel(polarization=index) for index, name in enumerate(maps["polarization"].values)}


def layers_of(maps: xr.Dataset, name: str) -> dict[str, xr.Dataset]:
    """The maps of each polarisation that the map `name` has. A forest map has one, without a name."""
    layers = split_polarizations(maps)
    is_shared = flags_of(name) == "forest_flags" or (len(layers) > 1 and "polarization" not in maps[name].dims)
    return {"": next(iter(layers.values()))} if is_shared else layers


def has_area(maps: xr.Dataset) -> bool:
    """Whether the map ``mask`` tells what belongs to the site: a study area, or the ground under a mosaic's stacks."""
    return "mask" in maps and bool(is_mosaic(maps) or maps.attrs["settings"]["input"].get("area"))


def counted_flags(sample: xr.Dataset, name: str) -> NDArray[np.uint16]:
    """A sample's flags, without the pixels outside a study area."""
    flags = sample[name].values
    return flags[sample["mask"].values > 0] if has_area(sample) else flags.ravel()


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


def read_pixels(array: xr.DataArray, pixels: NDArray[np.intp]) -> NDArray:
    """A map's values at the rows and columns (pixel, 2). Only the chunks that hold them are read, each once."""
    if is_in_memory(array.variable):
        return array.variable.transpose(*PIXELS).values[*pixels.T]
    side = [size * max(1, 512 // size) for size in chunk_shape(array)]
    block = (pixels // side) @ [2**32, 1]
    order = np.argsort(block, kind="stable")
    values = np.empty(len(pixels), array.dtype)
    for chosen in np.split(order, np.flatnonzero(np.diff(block[order])) + 1):
        low, high = pixels[chosen].min(axis=0), pixels[chosen].max(axis=0) + 1
        part = array.variable.isel(dict(zip(PIXELS, map(slice, low, high), strict=True))).compute()
        values[chosen] = part.transpose(*PIXELS).values[*(pixels[chosen] - low).T]
    return values


def positions_at(maps: xr.Dataset, pixels: NDArray[np.intp]) -> Coordinates:
    """The longitude and latitude (2, pixel) of the rows and columns (pixel, 2)."""
    if is_on_map_grid(maps):
        return map_grid_positions(maps, pixels[:, 0], pixels[:, 1])
    return valid_positions(read_pixels(maps["longitude"], pixels), read_pixels(maps["latitude"], pixels))


def _shrink(shape: list[int], limit: int) -> list[int]:
    """A shape of at most `limit` elements, as near to square as `shape` allows."""
    short = min(*shape, math.isqrt(limit))
    long = min(max(shape), limit // short)
    return [short, long] if shape[0] < shape[1] else [long, short]
