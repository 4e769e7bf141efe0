"""A raster of heights, such as a terrain model, resampled to the samples of a stack."""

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
    lattice_positions,
    read_positions,
    select_positions,
    unwrap,
)
from tomomet._lazy import Index, index_array, lazy_variable, with_block_sizes
from tomomet._maps import PIXELS, Pair
from tomomet._readers.files.folders import check_unchanged
from tomomet._readers.files.heights import Heights, open_heights

READ_SIDE = 1024
"""The raster is read in squares of this many pixels a side."""
MIN_POINTS_WITH_DATA = 5
"""A window has a mean only if this many of its 9 points have data."""


def raster_on_samples(stack: xr.Dataset, path: str, window: Pair, role: str) -> xr.Variable:
    """Return the raster's heights (azimuth, range) under a stack, in metres, as a lazy variable.

    Each sample gets the mean at 3 x 3 points of the `window` centred on it, or NaN if under half of them have data.
    A raster without a CRS must have the size of the stack. `role` names the raster in messages.
    """
    scene = select_positions(stack)
    shape = tuple(stack.sizes[axis] for axis in PIXELS)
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
        read = partial(_read_means, scene, path, window, role, raster.shape, located)
    variable = lazy_variable(PIXELS, shape, np.float64, read)
    return with_block_sizes(variable, {})


def locate_in_raster(raster: Heights, crs: str, x: NDArray, y: NDArray, role: str) -> NDArray[np.float64]:
    """Return the column and row (..., 2) in the raster of points in `crs`. Its first pixel spans 0 to 1."""
    try:
        transformer = pyproj.Transformer.from_crs(crs, raster.crs.to_wkt(), always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise TomometError(f"{role} {raster.name} has a CRS that is not tied to Earth. Assign a real one.") from error
    x, y = (np.where(np.isfinite(values), values, np.nan) for values in transformer.transform(x, y))
    if raster.crs.is_geographic:  # Its longitudes may run from 0 to 360, or over the date line.
        middle_longitude, _ = apply_affine(raster.transform, *np.divide(raster.shape[::-1], 2))
        x = unwrap(x, middle_longitude)
    return np.stack(apply_affine(~raster.transform, x, y), axis=-1)


def _check_overlap(scene: xr.Dataset, raster: Heights, role: str) -> None:
    """Refuse a raster that lies wholly to one side of the scene."""
    longitude, latitude = lattice_positions(scene)
    points = locate_in_raster(raster, WGS84, longitude, latitude, role)
    points = points[np.isfinite(points).all(axis=1)]
    if not points.size or (points.max(axis=0) < 0).any() or (points.min(axis=0) > raster.shape[::-1]).any():
        raise TomometError(f"{role} {raster.name} misses the scene. {describe_bounds(scene)} Check its CRS.")


def _read_means(
    scene: xr.Dataset,
    path: str,
    window: Pair,
    role: str,
    shape: Pair,
    located: bool,
    wanted_rows: Index,
    wanted_columns: Index,
) -> NDArray[np.float64]:
    """Return the mean heights (row, column) over the windows about these samples.

    `shape` is the raster's, and `located` says whether it is placed by its CRS. Both are as they were at opening.
    """
    window_rows = _window_points(wanted_rows, window[0], scene.sizes["azimuth"])
    window_columns = _window_points(wanted_columns, window[1], scene.sizes["range"])
    rows, columns = np.unique(window_rows), np.unique(window_columns)
    with open_heights(path, role) as raster:
        check_unchanged(path, (raster.shape, bool(raster.crs) and is_located(scene)), (shape, located))
        if located:
            longitude, latitude = read_positions(scene, rows, columns)
            points = locate_in_raster(raster, WGS84, longitude, latitude, role)
        else:
            points = np.stack(np.meshgrid(columns + 0.5, rows + 0.5), axis=-1)
        heights = _interpolate(raster, points.reshape(-1, 2)).reshape(points.shape[:2])
    in_windows = heights[np.searchsorted(rows, window_rows)][:, :, np.searchsorted(columns, window_columns)]
    count = np.isfinite(in_windows).sum(axis=(1, 3))
    return np.where(count >= MIN_POINTS_WITH_DATA, np.nansum(in_windows, axis=(1, 3)) / np.maximum(count, 1), np.nan)


def _window_points(centres: Index, window: int, size: int) -> NDArray[np.intp]:
    """Return three samples (centre, 3) across the window about each centre, on an axis of this size."""
    return np.clip(index_array(centres)[:, None] + window // 3 * np.arange(-1, 2), 0, size - 1)


def _interpolate(raster: Heights, points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the heights at columns and rows (point, 2), or NaN off the raster. It is read one square at a time."""
    size = np.array(raster.shape[::-1])
    heights = np.full(len(points), np.nan)
    inside = np.flatnonzero(((points >= 0) & (points < size)).all(axis=1))
    if not inside.size:
        return heights
    square = (points[inside] // READ_SIDE).astype(np.int64) @ [1, math.ceil(size[0] / READ_SIDE)]
    order = np.argsort(square, kind="stable")
    for in_square in np.split(inside[order], np.flatnonzero(np.diff(square[order])) + 1):
        heights[in_square] = _interpolate_nearby(raster, points[in_square])
    return heights


def _interpolate_nearby(raster: Heights, points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the heights at nearby points on the raster, bilinear between the pixel centres that have data.

    A point whose own pixel has no data gets NaN.
    """
    size = np.array(raster.shape[::-1])
    among_centres = np.clip(points - 0.5, 0, size - 1)
    start = among_centres.min(axis=0).astype(int)
    stop = np.minimum(among_centres.max(axis=0).astype(int) + 2, size)
    values = raster.read(Window(*start, *(stop - start))).T  # (column, row), as the points are.
    total = np.zeros(len(points))
    total_weight = np.zeros(len(points))
    for corner, weight in bilinear_weights(among_centres - start, values.shape):
        height = values[*corner.T]
        weight = weight * np.isfinite(height)
        total += weight * np.nan_to_num(height)
        total_weight += weight
    has_data = np.isfinite(values[*(points.astype(int) - start).T])
    return np.where(has_data, total / np.maximum(total_weight, 1e-9), np.nan)
