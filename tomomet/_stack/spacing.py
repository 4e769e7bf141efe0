"""The distance on the ground between samples, measured from a stack's geolocation."""

from contextlib import suppress

import numpy as np
import xarray as xr

EARTH_RADIUS = 6_371_000.0
REACH = 2048
"""Samples measured along an axis: enough to average out the relief, few enough to read at once."""


def measure_spacing(stack: xr.Dataset, axis: str) -> float | None:
    """Metres per sample along a pixel axis, near the middle of the scene, or None if the stack does not tell."""
    if "transform" in stack.attrs:
        return _from_transform(stack, axis)
    if "latitude" not in stack:
        return None
    other, size = "range" if axis == "azimuth" else "azimuth", stack.sizes[axis]
    start = max(0, (size - REACH) // 2)
    samples = np.unique(np.linspace(start, min(size, start + REACH) - 1, 9).astype(int))
    line = stack[["latitude", "longitude"]].isel({axis: samples, other: stack.sizes[other] // 2})
    # A damaged block spoils only its own tiles, and the run names them.
    with suppress(Exception):
        latitude, longitude = np.radians(line["latitude"].values), np.radians(line["longitude"].values)
        north, east = np.diff(latitude), np.angle(np.exp(1j * np.diff(longitude))) * np.cos(latitude[1:])
        metres = EARTH_RADIUS * np.hypot(north, east)
        if (valid := metres > 0).any():
            return float(metres[valid].sum() / np.diff(samples)[valid].sum())
    return None


def _from_transform(stack: xr.Dataset, axis: str) -> float | None:
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    matrix = np.reshape(stack.attrs["transform"], (2, 3))
    east, north = matrix[:, 1 if axis == "azimuth" else 0]
    try:
        crs = CRS(stack.attrs["crs"])
    except CRSError:
        return None
    unit = crs.axis_info[0].unit_conversion_factor
    if not crs.is_geographic:
        return float(unit * np.hypot(east, north))
    latitude = unit * matrix[1] @ (stack.sizes["range"] / 2, stack.sizes["azimuth"] / 2, 1)
    return float(EARTH_RADIUS * unit * np.hypot(east * np.cos(latitude), north))
