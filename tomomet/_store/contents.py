"""The maps that a dataset holds, of whichever product, and how files and pictures name them."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._maps import ADJUSTED, FLAGS, FOREST_FLAGS, FOREST_MAPS, MAPS, PIXELS, Flag, MapInfo

KNOWN = MAPS | FOREST_MAPS
FLAG_TABLES: dict[str, dict] = {"flags": FLAGS, "forest_flags": FOREST_FLAGS}
"""For each map of flags, the cause and remedy of each flag."""
HARMLESS = {"flags": int(Flag.NEGATIVE_VARIANCE), "forest_flags": 0}
"""The flags that a usable pixel may have."""
SMALL_BYTES = 80 * 2**20
CARRIED = ("latitude", "longitude", "mask", "slope")
"""These describe the input."""
DIAGNOSTIC = ("misfit", "coherence", "local_incidence", "looks", "surface", "stack_count", "forest_stack_count")
"""These are right wherever they have a value, flagged or not."""


def map_names(maps: xr.Dataset) -> list[str]:
    """The cube among them."""
    described = (str(name) for name, array in maps.data_vars.items() if {"long_name", "units"} <= array.attrs.keys())
    names = dict.fromkeys([*(name for name in KNOWN if name in maps), *described])
    return [name for name in names if name not in CARRIED and set(PIXELS) <= set(maps[name].dims)]


def flat_map_names(maps: xr.Dataset) -> list[str]:
    return [name for name in map_names(maps) if "height" not in maps[name].dims]


def load_if_small(maps: xr.Dataset) -> xr.Dataset:
    """The maps, in memory if they are small, so that each is decoded only once. A cube stays where it is."""
    flat = maps.drop_vars([name for name, array in maps.data_vars.items() if "height" in array.dims])
    return maps.assign(flat.compute().data_vars) if flat.nbytes <= SMALL_BYTES else maps


def info_of(layer: xr.DataArray) -> MapInfo:
    return KNOWN.get(str(layer.name)) or MapInfo(layer.attrs["long_name"], layer.attrs["units"])


def flags_of(name: str) -> str:
    """The map of flags that goes with a map."""
    name = name.removesuffix(ADJUSTED).removesuffix("_disagreement")
    return "forest_flags" if name in FOREST_MAPS or name.startswith(("forest_", "ground_elevation")) else "flags"


def error_of(name: str) -> str:
    """The map of standard errors that goes with a map, if it was made."""
    return "ground_height_std" if name == "ground_elevation" else f"{name}_std"


def is_usable(flags: NDArray[Any], name: str) -> NDArray[np.bool_]:
    """Where the map of flags `name` casts no doubt. A user's masking may have turned flags into NaN."""
    return np.nan_to_num(flags, nan=Flag.NO_DATA).astype(np.uint16) & ~np.uint16(HARMLESS[name]) == 0


def describe_flags(value: int, name: str) -> str:
    return " + ".join(flag.word.replace("_", " ") for flag in FLAG_TABLES[name] if flag.value & value) or "good"


def label_of(name: str) -> str:
    name = name.replace("_disagreement", ", disagreement of the stacks")
    return name.replace(ADJUSTED, ", adjusted").replace("_std", ", standard error").replace("_", " ")


def is_mosaic(maps: xr.Dataset) -> bool:
    """Return whether the maps are a site's mosaic, and not those of one stack."""
    return "stacks" in maps.attrs
