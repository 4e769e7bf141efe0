"""What `plot` is given, a store or an open dataset, in the one form that the figures take."""

import json
import os

import xarray as xr

from tomomet._errors import TomometError
from tomomet._exports.catalogue import flat_map_names
from tomomet._maps import PIXELS
from tomomet._stack.positions import on_pixel_axes
from tomomet._store.opening import open_maps

Plotted = str | os.PathLike[str] | xr.Dataset


def as_maps(given: Plotted) -> xr.Dataset:
    if isinstance(given, str | os.PathLike):
        return open_maps(given)
    if not isinstance(given, xr.Dataset):
        raise TomometError(
            f"plot takes a map store's path or an xarray.Dataset of maps, not a {type(given).__name__}. "
            "To draw one map of a dataset, give the dataset and name=."
        )
    given = on_pixel_axes(given)
    # A user who has picked one line has a transect.
    maps = given.expand_dims([axis for axis in PIXELS if axis in given.coords and axis not in given.dims])
    if not flat_map_names(maps):
        raise TomometError("The dataset has no maps over azimuth and range. tomomet.process makes them from a stack.")
    settings = maps.attrs.get("settings", {})
    return maps.transpose(..., *PIXELS).assign_attrs(
        settings=json.loads(settings) if isinstance(settings, str) else settings
    )


def store_of(given: Plotted, kind: str) -> str | os.PathLike[str]:
    """The store that has the sample of the input and its path."""
    if not isinstance(given, xr.Dataset):
        return given
    settings = as_maps(given).attrs["settings"]
    for path in filter(None, (given.encoding.get("source"), settings.get("output", {}).get("path"))):
        try:
            stored = open_maps(path)
        except TomometError:
            continue
        if all(stored.attrs[key] == given.attrs.get(key) for key in ("settings", "timings")):
            return path
    raise TomometError(
        f"kind={kind!r} needs what a run keeps beside its maps, and this dataset is not from a store that is still "
        "there. Give the path of a finished run's output."
    )


def check_whole(given: xr.Dataset, kind: str) -> None:
    """Refuse a part of a store's maps, whose pixels no longer count as the input's windows and the map grid do."""
    stored, given = open_maps(store_of(given, kind)), on_pixel_axes(given)
    if not all(axis in given.dims and stored.variables[axis].equals(given.variables[axis]) for axis in PIXELS):
        raise TomometError(f"kind={kind!r} needs the whole maps, not a part. To hide pixels, use Dataset.where.")
