"""What a file's small arrays say about the axes of its data: names, dates, positions and the map grid."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from tomomet._errors import InputError
from tomomet._files.coarse import Nodes
from tomomet._formats.containers.guess import Arrays
from tomomet._maps import PIXELS
from tomomet._settings.input import InputSettings
from tomomet._stack.times import as_times


def coordinates(arrays: Arrays, known: dict[Hashable, str], sizes: dict[str, int]) -> dict[str, xr.Variable]:
    coords = {}
    for dim, axis in [*known.items(), *([("track", "track")] if "track_i" in sizes else [])]:
        array = arrays.get(str(dim))
        if array is not None and array.dtype == "S1" and array.ndim == 2:  # Classic netCDF spells text out.
            array = xr.Variable(axis, [b"".join(letters).strip() for letters in array.values])
        if array is not None and array.shape == (sizes.get(axis, sizes.get("track_i")),):
            units = {key: value for key, value in array.attrs.items() if key in ("units", "long_name")}
            coords[axis] = xr.Variable(axis, array.values, units)
            if axis == "track" and " since " in str(units.get("units")):
                with suppress(ValueError, OverflowError, ImportError):
                    coords[axis] = xr.coders.CFDatetimeCoder().decode(coords[axis]).compute()
    if "polarization" not in sizes and "polarization" in arrays and arrays["polarization"].ndim == 0:
        coords["polarization"] = xr.Variable((), arrays["polarization"].values)
    return coords


def times(arrays: Arrays, settings: InputSettings, tracks: int | None) -> dict[str, xr.Variable]:
    stated = isinstance(settings.time, str)
    named = (name for name in arrays if name.rpartition(".")[2].lower() in ("time", "times", "date", "dates"))
    choices = [arrays[name] for name in ([str(settings.time)] if stated else named) if name in arrays]
    dates = next((as_times(array) for array in choices if array.size == tracks), None)
    if dates is None and stated:
        raise InputError(
            f"{settings.path}: has no variable {settings.time} with one date a track. List the dates in input.time."
        )
    return {} if dates is None else {"time": xr.Variable("track", dates)}


def map_grid(
    arrays: Arrays, data: xr.Variable, coords: dict[str, xr.Variable], known: dict[Hashable, str]
) -> dict[str, Any]:
    """The CRS and transform of data with a CF grid mapping and evenly spaced y and x."""
    mapping = arrays.get(str(data.attrs.get("grid_mapping")))
    crs = None if mapping is None else mapping.attrs.get("crs_wkt", mapping.attrs.get("spatial_ref"))
    if not crs or not all(axis in coords and coords[axis].size > 1 for axis in PIXELS):
        return {}
    rows, columns = (coords[axis].values.astype(float) for axis in PIXELS)
    down, across = np.diff(rows).mean(), np.diff(columns).mean()
    matrix = [[across, 0.0, columns[0] - across / 2], [0.0, down, rows[0] - down / 2]]
    return {"crs": crs, "transform": np.ravel(matrix[::-1] if known.get("x") == "azimuth" else matrix).tolist()}


def coarse_nodes(
    arrays: Arrays, dims: dict[Hashable, str], coords: dict[str, xr.Variable], sizes: dict[str, int]
) -> dict[str, Nodes]:
    """Where a table's entries lie among the data's samples, if its own coordinates say so on every pixel axis."""
    nodes = {}
    for dim, axis in dims.items():
        if axis in PIXELS:
            own = arrays.get(str(dim))
            if own is None or own.ndim != 1 or own.size < 2 or own.dtype.kind not in "iuf" or sizes.get(axis, 1) < 2:
                return {}
            full = coords[axis].values.astype(float) if axis in coords else np.arange(sizes[axis])
            places = (own.values - full[0]) / (full[-1] - full[0]) * (len(full) - 1)
            steps = np.diff(places)
            # A coordinate that merely counts the entries does not reach across the scene.
            reach = 2 * np.abs(steps).max()
            if not (places.min() < reach and places.max() > len(full) - 1 - reach):
                return {}
            uneven = (steps > 0).all() and np.ptp(steps) > 1e-3 * steps.mean()
            nodes[axis] = Nodes(places[0], steps.mean(), len(places), tuple(places) if uneven else None)
    return nodes
