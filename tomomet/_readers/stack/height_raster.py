"""A raster of heights, such as a terrain model or lidar, and where a scene lies in it."""

import math
from functools import partial

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import NDArray
from rasterio.windows import Window

from tomomet._errors import TomometError
from tomomet._geo.interpolation import bilinear_weights
from tomomet._geo.positions import (
    WGS84,
    apply_affine,
    describe_bounds,
    is_located,
    longitude_latitude,
    only_positions,
    some_positions,
    unwrap,
)
from tomomet._lazy import Index, lazy, positions, with_blocks
from tomomet._maps import PIXELS, Pair
from tomomet._readers.files.heights import Heights, open_heights

CELL = 1024
"""The side of what is read from the raster at once."""


def raster_cells(raster: Heights, crs: str, x: NDArray, y: NDArray, role: str) -> NDArray[np.float64]:
    """The columns and rows (..., 2) in the raster of points in `crs`. Its first pixel spans 0 to 1."""
    try:
        transformer = pyproj.Transformer.from_crs(crs, raster.crs.to_wkt(), always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise TomometError(f"{role} {raster.name} has a CRS that is not tied to Earth. Assign a real one.") from error
    x, y = (np.where(np.isfinite(values), values, np.nan) for values in transformer.transform(x, y))
    if raster.crs.is_geographic:  # Its longitudes may run from 0 to 360, or over the date line.
        x = unwrap(x, apply_affine(raster.transform, *np.divide(raster.shape[::-1], 2))[0])
    return np.stack(apply_affine(~raster.transform, x, y), axis=-1)


def raster_on_samples(stack: xr.Dataset, path: str, window: Pair, role: str) -> xr.Variable:
    """The raster under a stack, lazily: at each sample, its mean at 3 x 3 points of the window centred there.

    It is NaN where it has under half of these. A raster without a CRS must have the size of the stack.
    """
    scene, shape = only_positions(stack), tuple(stack.sizes[axis] for axis in PIXELS)
    with open_heights(path, role) as raster:
        located = bool(raster.crs) and is_located(scene)
        if located:
            _check_overlap(scene, raster, role)
        elif raster.shape != shape:
            cause = "the stack has no latitude and longitude" if raster.crs else "it has no CRS"
            raise TomometError(
                f"{role} {path} cannot be placed: {cause}, and its size, {raster.shape[0]} x {raster.shape[1]}, is "
                f"not that of the stack ({shape[0]} x {shape[1]}). Georeference both, or resample it to that size."
            )
    variable = lazy(PIXELS, shape, np.float64, partial(_read_means, scene, path, window, role, located))
    return with_blocks(variable, {})


def _check_overlap(scene: xr.Dataset, raster: Heights, role: str) -> None:
    longitude, latitude = some_positions(scene)
    cells = raster_cells(raster, WGS84, longitude, latitude, role)
    cells = cells[np.isfinite(cells).all(axis=1)]
    if not cells.size or (cells.max(axis=0) < 0).any() or (cells.min(axis=0) > raster.shape[::-1]).any():
        raise TomometError(f"{role} {raster.name} misses the scene. {describe_bounds(scene)} Check its CRS.")


def _read_means(
    scene: xr.Dataset, path: str, window: Pair, role: str, located: bool, *wanted: Index
) -> NDArray[np.float64]:
    around = [
        np.clip(positions(index)[:, None] + size // 3 * np.arange(-1, 2), 0, scene.sizes[axis] - 1)
        for axis, index, size in zip(PIXELS, wanted, window, strict=True)
    ]
    rows, columns = (np.unique(samples) for samples in around)
    with open_heights(path, role) as raster:
        if located:
            longitude, latitude = longitude_latitude(scene, rows, columns)
            cells = raster_cells(raster, WGS84, longitude, latitude, role)
        else:
            cells = np.stack(np.meshgrid(columns + 0.5, rows + 0.5), axis=-1)
        heights = _interpolate(raster, cells.reshape(-1, 2)).reshape(cells.shape[:2])
    heights = heights[np.searchsorted(rows, around[0])][:, :, np.searchsorted(columns, around[1])]
    count = np.isfinite(heights).sum(axis=(1, 3))
    return np.where(count >= 5, np.nansum(heights, axis=(1, 3)) / np.maximum(count, 1), np.nan)


def _interpolate(raster: Heights, cells: NDArray[np.float64]) -> NDArray[np.float64]:
    """Bilinear between the centres that have data, at points (point, 2) whose own pixel has."""
    size = np.array(raster.shape[::-1])
    heights = np.full(len(cells), np.nan)
    on = np.flatnonzero(((cells >= 0) & (cells < size)).all(axis=1))
    group = (cells[on] // CELL).astype(np.int64) @ [1, math.ceil(size[0] / CELL)]
    order = np.argsort(group, kind="stable")
    for chosen in np.split(on[order], np.flatnonzero(np.diff(group[order])) + 1) if on.size else ():
        points = np.clip(cells[chosen] - 0.5, 0, size - 1)
        low = points.min(axis=0).astype(int)
        values = raster.read(Window(*low, *(np.minimum(points.max(axis=0).astype(int) + 2, size) - low)))
        total, weight = np.zeros((2, len(chosen)))
        for corner, corner_weight in bilinear_weights(points - low, values.shape[::-1]):
            column, row = corner.T
            share = corner_weight * np.isfinite(values[row, column])
            total, weight = total + share * np.nan_to_num(values[row, column]), weight + share
        column, row = (cells[chosen].astype(int) - low).T
        heights[chosen] = np.where(np.isfinite(values[row, column]), total / np.maximum(weight, 1e-9), np.nan)
    return heights
