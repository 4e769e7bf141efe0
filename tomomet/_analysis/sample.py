"""Reading a bounded part of the maps, so that a report costs the same for a scene of any size."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._geo.positions import Coordinates, is_on_map_grid, map_grid_positions, valid_positions
from tomomet._lazy import is_in_memory, midpoint_indices
from tomomet._maps import PIXELS
from tomomet._store.contents import flag_map_name, is_mosaic

CHUNK_COST = 256 * 256
"""Reading a smaller chunk takes about as long as reading one of this many pixels."""
MAX_DECODED_PIXELS = 64 * CHUNK_COST
"""A sample decodes at most this many pixels of each map, at an effort of 1."""
MAX_SAMPLE_PIXELS = 300_000
"""A sample keeps at most this many pixels of each map."""
READ_SIDE = 512
"""Scattered pixels are read in squares of whole chunks, of up to about this side."""


class MapSample(NamedTuple):
    """Some maps of one polarisation, in memory, on a lattice that spans the scene."""

    maps: xr.Dataset
    scene_pixels: int
    """The number of pixels in the whole scene."""

    @property
    def pixels(self) -> int:
        """Return the number of pixels in the sample."""
        return self.maps.sizes["azimuth"] * self.maps.sizes["range"]


def read_sample(maps: xr.Dataset, names: list[str], effort: float = 1) -> MapSample:
    """Return those of `names` that the maps have: whole if they are small, else pixels of chunks spread over the scene.

    `effort` scales the number of chunks that are read. The sample's coordinates are its rows and columns in the scene.
    """
    maps = maps[[name for name in names if name in maps.variables]]
    shape = [maps.sizes[axis] for axis in PIXELS]
    chunk = chunk_shape(maps[next(iter(maps.data_vars))])
    chunk_counts = [math.ceil(size / side) for size, side in zip(shape, chunk, strict=True)]
    max_chunks = max(1, int(effort * MAX_DECODED_PIXELS / max(math.prod(chunk), CHUNK_COST)))
    chunks_to_read = _shrink(chunk_counts, max_chunks)
    decoded = []
    for size, side, count, to_read in zip(shape, chunk, chunk_counts, chunks_to_read, strict=True):
        index = (midpoint_indices(count, to_read)[:, None] * side + np.arange(side)).ravel()
        decoded.append(index[index < size])
    sample_shape = _shrink([index.size for index in decoded], MAX_SAMPLE_PIXELS)
    lattice = {
        axis: index[midpoint_indices(index.size, count)]
        for axis, index, count in zip(PIXELS, decoded, sample_shape, strict=True)
    }
    return MapSample(maps.isel(lattice).load().assign_coords(lattice), math.prod(shape))


def read_pixels(array: xr.DataArray, pixels: NDArray[np.intp]) -> NDArray:
    """Return a map's values at the rows and columns (pixel, 2). Only the chunks that hold them are read, each once."""
    if is_in_memory(array.variable):
        return array.variable.transpose(*PIXELS).values[*pixels.T]
    sides = [size * max(1, READ_SIDE // size) for size in chunk_shape(array)]
    square = (pixels // sides) @ [2**32, 1]
    order = np.argsort(square, kind="stable")
    values = np.empty(len(pixels), array.dtype)
    for in_square in np.split(order, np.flatnonzero(np.diff(square[order])) + 1):
        start = pixels[in_square].min(axis=0)
        stop = pixels[in_square].max(axis=0) + 1
        part = array.variable.isel(dict(zip(PIXELS, map(slice, start, stop), strict=True))).compute()
        values[in_square] = part.transpose(*PIXELS).values[*(pixels[in_square] - start).T]
    return values


def positions_at(maps: xr.Dataset, pixels: NDArray[np.intp]) -> Coordinates:
    """Return the longitude and latitude (2, pixel) of the rows and columns (pixel, 2), or NaN where it is unknown."""
    if is_on_map_grid(maps):
        return map_grid_positions(maps, pixels[:, 0], pixels[:, 1])
    return valid_positions(read_pixels(maps["longitude"], pixels), read_pixels(maps["latitude"], pixels))


def chunk_shape(array: xr.DataArray) -> tuple[int, int]:
    """Return the size of an array's storage chunks, azimuth by range."""
    chunks = array.encoding.get("preferred_chunks", {})
    rows, columns = (max(1, min(chunks.get(axis, 256), array.sizes[axis])) for axis in PIXELS)
    return rows, columns


def split_polarizations(maps: xr.Dataset) -> dict[str, xr.Dataset]:
    """Return the maps of each polarisation, by its name. Where there is only one, its name may be empty."""
    if "polarization" not in maps.dims:
        name = maps["polarization"].item() if "polarization" in maps.coords else maps.attrs.get("polarization", "")
        return {str(name): maps}
    return {str(name): maps.isel(polarization=index) for index, name in enumerate(maps["polarization"].values)}


def polarizations_of_map(maps: xr.Dataset, name: str) -> dict[str, xr.Dataset]:
    """Return the maps of each polarisation that the map `name` has. A forest map has one, without a name."""
    by_polarization = split_polarizations(maps)
    is_forest_map = flag_map_name(name) == "forest_flags"
    if is_forest_map or (len(by_polarization) > 1 and "polarization" not in maps[name].dims):
        return {"": next(iter(by_polarization.values()))}
    return by_polarization


def choose_polarization(maps: xr.Dataset, polarization: str | None) -> xr.Dataset:
    """Return the maps of this polarisation, or by default of the first."""
    by_polarization = split_polarizations(maps)
    for name, its_maps in by_polarization.items():
        if polarization is None or name.upper() == str(polarization).upper():
            return its_maps
    available = ", ".join(by_polarization) or "one without a name"
    raise TomometError(f"The maps have no polarisation {polarization!r}. They have {available}.")


def has_site_mask(maps: xr.Dataset) -> bool:
    """Return whether the map ``mask`` marks the site: a study area, or the ground under a mosaic's stacks."""
    return "mask" in maps and bool(is_mosaic(maps) or maps.attrs["settings"]["input"].get("area"))


def flags_in_site(sample: xr.Dataset, name: str) -> NDArray[np.uint16]:
    """Return a sample's flags (pixel), without the pixels outside the site."""
    flags = sample[name].values
    return flags[sample["mask"].values > 0] if has_site_mask(sample) else flags.ravel()


def _shrink(shape: list[int], limit: int) -> list[int]:
    """Return a shape of at most `limit` elements, as near to square as `shape` allows."""
    short = min(*shape, math.isqrt(limit))
    long = min(max(shape), limit // short)
    return [short, long] if shape[0] < shape[1] else [long, short]
