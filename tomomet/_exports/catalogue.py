"""The maps that a dataset holds, of whichever product, and how files and pictures name them."""

import xarray as xr

from tomomet._forest_maps import FOREST_FLAGS, FOREST_MAPS
from tomomet._maps import FLAGS, MAPS, PIXELS, Flag, MapInfo
from tomomet._store.adjusted import ADJUSTED

KNOWN = MAPS | FOREST_MAPS
FLAG_TABLES: dict[str, dict] = {"flags": FLAGS, "forest_flags": FOREST_FLAGS}
"""For each map of flags, the cause and remedy of each flag."""
HARMLESS = {"flags": int(Flag.NEGATIVE_VARIANCE), "forest_flags": 0}
"""The flags that a usable pixel may have."""
CARRIED = ("latitude", "longitude", "mask", "slope")
"""These describe the input."""


def map_names(maps: xr.Dataset) -> list[str]:
    """The cube among them."""
    described = (str(name) for name, array in maps.data_vars.items() if {"long_name", "units"} <= array.attrs.keys())
    names = dict.fromkeys([*(name for name in KNOWN if name in maps), *described])
    return [name for name in names if name not in CARRIED and set(PIXELS) <= set(maps[name].dims)]


def flat_map_names(maps: xr.Dataset) -> list[str]:
    return [name for name in map_names(maps) if "height" not in maps[name].dims]


def info_of(layer: xr.DataArray) -> MapInfo:
    return KNOWN.get(str(layer.name)) or MapInfo(layer.attrs["long_name"], layer.attrs["units"])


def flags_of(name: str) -> str:
    """The map of flags that goes with a map."""
    return "forest_flags" if name.removesuffix(ADJUSTED) in FOREST_MAPS else "flags"


def label_of(name: str) -> str:
    return name.replace(ADJUSTED, ", adjusted").replace("_std", ", standard error").replace("_", " ")
