"""Where the pixels of the maps lie in a raster."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import InputError
from tomomet._files.heights import Heights
from tomomet._maps import PIXELS
from tomomet._report.sample import read_sample
from tomomet._stack.height_raster import apply_affine, raster_cells
from tomomet._stack.positions import WGS84, is_located, is_on_map_grid

ROLE = "The reference"
TILE = 128
"""The side of the squares in which the maps are searched for the raster."""
BY_GEOLOCATION = "by latitude and longitude"

Locate = Callable[[xr.Dataset], NDArray[np.float64]]
"""From loaded maps, with pixel indices as coordinates, to (azimuth, range, 2) columns and rows of the raster."""


def choose_placement(maps: xr.Dataset, raster: Heights, path: str) -> tuple[Locate, str]:
    def indices(part: xr.Dataset, transform: Sequence[float]) -> tuple[NDArray, NDArray]:
        return apply_affine(transform, part["range"].values + 0.5, part["azimuth"].values[:, None] + 0.5)

    if raster.crs and is_on_map_grid(maps):
        crs, transform = maps.attrs["crs"], maps.attrs["transform"]
        return lambda part: raster_cells(raster, crs, *indices(part, transform), ROLE), "by the grid of the maps"
    if raster.crs and is_located(maps):
        return lambda part: raster_cells(
            raster, WGS84, part["longitude"].values, part["latitude"].values, ROLE
        ), BY_GEOLOCATION

    shape = tuple(maps.sizes[axis] for axis in PIXELS)
    if raster.shape == shape:
        return lambda part: np.stack(indices(part, (1, 0, 0, 0, 1, 0)), axis=-1), "pixel for pixel"
    multilook = {} if "stacks" in maps.attrs else maps.attrs["settings"].get("multilook", {})
    window, stride = (np.array(multilook.get(key, (1, 1))) for key in ("window", "stride"))
    if tuple((raster.shape - window) // stride + 1) == shape:
        row, column = (window - stride) / 2
        to_input = (stride[1], 0, column, 0, stride[0], row)
        return lambda part: np.stack(indices(part, to_input), axis=-1), "on the samples of the input"
    cause = "the maps have no latitude and longitude" if raster.crs else "it has no CRS"
    raise InputError(
        f"{ROLE} {path} cannot be placed: {cause}, and its size, {raster.shape[0]} x {raster.shape[1]}, is not "
        f"that of the maps ({shape[0]} x {shape[1]}) or of the input. "
        "Georeference both, set output.reference_crs, or resample it to either size."
    )


def find_tiles(maps: xr.Dataset, locate: Locate, raster: Heights) -> NDArray[np.intp]:
    """The corners (tile, 2) of the tiles that may touch the raster, the likeliest first and otherwise shuffled.

    A lidar survey may cover a thousandth of a scene, which no sample would find. So a smooth surface is fitted through
    a sample of the geolocation, and tells where each tile lies.
    """
    shape = np.array([maps.sizes[axis] for axis in PIXELS])
    corners = all_pairs(*(np.arange(0, size, TILE) for size in shape))
    corners = corners[np.random.default_rng(0).permutation(len(corners))]
    if len(corners) <= 16:
        return corners
    lattice = read_sample(maps, [str(name) for name in maps.variables], effort=0.5).maps.thin(3)
    pixels, places = all_pairs(*(lattice[axis].values for axis in PIXELS)), locate(lattice).reshape(-1, 2)
    known = np.isfinite(places).all(axis=-1)
    if not known.any():
        return corners

    def terms(points: NDArray) -> NDArray:
        row, column = (2 * points / shape - 1).T
        return np.polynomial.legendre.legvander2d(row, column, [3, 2] if shape[0] > shape[1] else [2, 3])

    surface = np.linalg.lstsq(terms(pixels[known]), places[known])[0]
    error = np.abs(terms(pixels[known]) @ surface - places[known]).max(axis=0)
    outline = np.array(
        [terms(np.minimum(corners + step, shape - 1)) @ surface for step in all_pairs([0, TILE], [0, TILE])]
    )
    gap = np.maximum(outline.min(axis=0) - raster.shape[::-1], -outline.max(axis=0))
    near = (gap <= 2 * error + 0.05 * np.ptp(outline, axis=0)).all(axis=-1)
    return corners[near][np.argsort(np.maximum(gap[near], 0).sum(axis=-1), kind="stable")]


def all_pairs(first: NDArray | list[int], second: NDArray | list[int]) -> NDArray:
    """All pairs (pair, 2) of a value from each."""
    return np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)
