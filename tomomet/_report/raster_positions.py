"""Where the pixels of the maps lie in a raster."""

import os
from collections.abc import Callable, Sequence

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import NDArray
from rasterio.io import DatasetReader

from tomomet._errors import TomometError
from tomomet._maps import PIXELS
from tomomet._report.sample import read_sample

TILE = 128
"""The side of the squares in which the maps are searched for the raster."""
BY_GEOLOCATION = "by latitude and longitude"

Locate = Callable[[xr.Dataset], NDArray[np.float64]]
"""From loaded maps, with pixel indices as coordinates, to (azimuth, range, 2) columns and rows of the raster."""


def choose_placement(maps: xr.Dataset, raster: DatasetReader, path: str | os.PathLike[str]) -> tuple[Locate, str]:
    def indices(part: xr.Dataset, transform: Sequence[float]) -> tuple[NDArray, NDArray]:
        return _apply(transform, part["range"].values + 0.5, part["azimuth"].values[:, None] + 0.5)

    def project(source: str) -> Callable[[NDArray, NDArray], NDArray[np.float64]]:
        try:
            transformer = pyproj.Transformer.from_crs(source, raster.crs.to_wkt(), always_xy=True)
        except pyproj.exceptions.ProjError as error:
            raise TomometError(
                f"The CRS of the reference {path} is not tied to Earth. Assign it a real one."
            ) from error

        def to_pixels(x: NDArray, y: NDArray) -> NDArray[np.float64]:
            x, y = (np.where(np.isfinite(values), values, np.nan) for values in transformer.transform(x, y))
            if raster.crs.is_geographic:  # its longitudes may run from 0 to 360, or over the date line
                middle = (raster.bounds.left + raster.bounds.right) / 2
                x = (x - middle + 180) % 360 + middle - 180
            return np.stack(_apply(~raster.transform, x, y), axis=-1)

        return to_pixels

    if raster.crs and {"crs", "transform"} <= maps.attrs.keys():
        to_pixels, transform = project(maps.attrs["crs"]), maps.attrs["transform"]
        return lambda part: to_pixels(*indices(part, transform)), "by the grid of the maps"
    if raster.crs and {"latitude", "longitude"} <= maps.variables.keys():
        to_pixels = project("EPSG:4326")
        return lambda part: to_pixels(part["longitude"].values, part["latitude"].values), BY_GEOLOCATION

    shape = tuple(maps.sizes[axis] for axis in PIXELS)
    if raster.shape == shape:
        return lambda part: np.stack(indices(part, (1, 0, 0, 0, 1, 0)), axis=-1), "pixel for pixel"
    window, stride = (np.array(maps.attrs["settings"]["multilook"][key]) for key in ("window", "stride"))
    if tuple((raster.shape - window) // stride + 1) == shape:
        row, column = (window - stride) / 2
        to_input = (stride[1], 0, column, 0, stride[0], row)
        return lambda part: np.stack(indices(part, to_input), axis=-1), "on the samples of the input"
    cause = "the maps have no latitude and longitude" if raster.crs else "it has no CRS"
    raise TomometError(
        f"The reference {path} cannot be placed: {cause}, and its size, {raster.height} x {raster.width}, is not that "
        f"of the maps ({shape[0]} x {shape[1]}) or of the input. Georeference both, or resample it to either size."
    )


def find_tiles(maps: xr.Dataset, locate: Locate, raster: DatasetReader) -> NDArray[np.intp]:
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


def _apply(transform: Sequence[float], x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
    """The affine package is changing its operator for this, and no spelling suits both its versions."""
    a, b, c, d, e, f = tuple(transform)[:6]
    return a * x + b * y + c, d * x + e * y + f
