"""Where the samples of a stack, or the pixels of its maps, lie on Earth."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._lazy import Index, load
from tomomet._maps import PIXELS

Coordinates = NDArray[np.float64]
"""(2, ...): x then y, or longitude then latitude. NaN where there is no position."""

WGS84 = "EPSG:4326"
BOUNDS_NODES = 17
"""Along each axis, for the bounds of a scene."""


def on_pixel_axes(maps: xr.Dataset) -> xr.Dataset:
    """A mosaic with its y and x named as the rows and columns of a stack's maps are. Other maps stay as they are."""
    names = {own: axis for own, axis in zip("yx", PIXELS, strict=True) if own in maps.dims}
    if not names:
        return maps
    maps = maps.rename(names).copy()
    for variable in maps.variables.values():
        if chunks := variable.encoding.get("preferred_chunks"):
            variable.encoding["preferred_chunks"] = {names.get(dim, dim): size for dim, size in chunks.items()}
    return maps


def is_on_map_grid(scene: xr.Dataset) -> bool:
    return "crs" in scene.attrs and "transform" in scene.attrs


def is_located(scene: xr.Dataset) -> bool:
    return is_on_map_grid(scene) or ("latitude" in scene and "longitude" in scene)


def only_positions(scene: xr.Dataset) -> xr.Dataset:
    """The scene without its images or maps."""
    kept = [] if is_on_map_grid(scene) else [name for name in ("latitude", "longitude") if name in scene]
    coords = {axis: range(scene.sizes[axis]) for axis in PIXELS}
    return xr.Dataset({name: scene.variables[name] for name in kept}, coords, scene.attrs)


def longitude_latitude(scene: xr.Dataset, rows: Index, columns: Index) -> Coordinates:
    """Return the positions (2, row, column) of a window of the scene, in degrees. Only these are read."""
    window = dict(zip(PIXELS, (rows, columns), strict=True))
    if is_on_map_grid(scene):
        row, column = np.ix_(*(np.arange(scene.sizes[axis])[index] for axis, index in window.items()))
        return map_grid_positions(scene, row, column)
    parts = [scene.variables[name].isel(window) for name in ("longitude", "latitude")]
    longitude, latitude = (load(part).transpose(part.get_axis_num(PIXELS)) for part in parts)
    return valid_positions(longitude, latitude)


def map_grid_positions(scene: xr.Dataset, row: NDArray[np.intp], column: NDArray[np.intp]) -> Coordinates:
    """Return the longitude and latitude (2, ...) of pixel centres on a map grid. The two indices broadcast."""
    from pyproj import Transformer

    x, y = apply_affine(scene.attrs["transform"], column + 0.5, row + 0.5)
    return valid_positions(*Transformer.from_crs(scene.attrs["crs"], WGS84, always_xy=True).transform(x, y))


def valid_positions(longitude: NDArray[Any], latitude: NDArray[Any]) -> Coordinates:
    """Return the positions (2, ...) with NaN for the unknown ones.

    Products mark an unknown position with NaN, with a number such as -9999, or with two zeros.
    """
    known = (np.abs(latitude) <= 90) & (np.abs(longitude) <= 540) & ((latitude != 0) | (longitude != 0))
    return np.where(known, np.array([longitude, latitude], float), np.nan)


def apply_affine(transform: Sequence[float], x: NDArray[Any], y: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the x and y to which an affine transform takes these.

    The affine package is changing its operator for this, and no spelling suits both its versions.
    """
    a, b, c, d, e, f = tuple(transform)[:6]
    return a * x + b * y + c, d * x + e * y + f


def nodes(start: int, stop: int, count: int) -> NDArray[np.intp]:
    """At most `count` evenly spread indices, from `start` to the one before `stop`."""
    return np.unique(np.linspace(start, stop - 1, count).round().astype(np.intp))


def unwrap(angles: NDArray[np.float64], centre: float | NDArray[np.float64], turn: float = 360) -> NDArray[np.float64]:
    """The same angles, within half a turn of `centre`."""
    return angles - turn * np.rint((angles - centre) / turn)


def directions(position: Coordinates) -> NDArray[np.float64]:
    """Unit vectors (3, ...) from the Earth's centre. Unlike angles, they know no date line and no pole."""
    longitude, latitude = np.radians(position)
    ring = np.cos(latitude)
    return np.array([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


def position_of(direction: NDArray[np.float64]) -> Coordinates:
    x, y, z = direction
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def some_positions(scene: xr.Dataset) -> Coordinates:
    """(2, point): those that are known on a lattice over the scene, edges included."""
    position = longitude_latitude(scene, *(nodes(0, scene.sizes[axis], BOUNDS_NODES) for axis in PIXELS))
    return position[:, np.isfinite(position[0])]


def scene_bounds(scene: xr.Dataset, margin: float = 0) -> tuple[float, float, float, float] | None:
    """West, south, east and north of a lattice of positions, if it has any. Across the date line, west is larger.

    A `margin`, as a share of the scene's size, takes in what lies between the nodes and at the rim of the pixels.
    """
    if not is_located(scene):
        return None
    position = some_positions(scene)
    if not position.size:
        return None
    longitude = unwrap(position[0], position_of(directions(position).sum(axis=1))[0])
    (west, south), (east, north) = np.min([longitude, position[1]], axis=1), np.max([longitude, position[1]], axis=1)
    if margin:
        more = margin * max(east - west, north - south) + 0.02
        west, south, east, north = west - more, max(south - more, -90), east + more, min(north + more, 90)
        if east - west > 180:  # It lies about a pole.
            return -180.0, -90.0 if south < 0 else float(south), 180.0, 90.0 if north > 0 else float(north)
    west, east = unwrap(np.array([west, east]), 0).tolist()
    return west, float(south), east, float(north)


def describe_bounds(scene: xr.Dataset) -> str:
    """A sentence for the message about something that misses the scene."""
    if (bounds := scene_bounds(scene)) is None:
        return "No latitude and longitude were found in the scene."
    return "The scene spans longitudes {0:.4f} to {2:.4f} and latitudes {1:.4f} to {3:.4f}.".format(*bounds)
