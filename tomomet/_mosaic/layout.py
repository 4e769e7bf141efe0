"""The mosaic as a dataset without values: the maps that all its stacks have, on its own grid."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from tomomet._exports.catalogue import label_of, map_names
from tomomet._findings import Code, Finding
from tomomet._mosaic.channels import ELEVATIONS, TABULATED
from tomomet._mosaic.grid import SiteGrid, name_of
from tomomet._store.adjusted import ADJUSTED
from tomomet._version import __version__

CELLS = ("y", "x")
COMMON = ("format", "polarization", "forest_polarizations", "radiometry", "height_reference", "vertical_datum", "sign")
"""Attributes that the mosaic has if all its stacks agree in them."""


def describe_mosaic(stacks: Iterable[tuple[str, xr.Dataset]], grid: SiteGrid) -> tuple[xr.Dataset, list[Finding]]:
    """From each stack's name and maps. Also gives warnings of the maps that it must do without."""
    first = None
    names, attrs, corrections = {}, [], []
    for name, maps in stacks:
        first = maps if first is None else first
        names[name] = [found for found in map_names(maps) if not found.endswith(ADJUSTED)]
        attrs.append({key: maps.attrs.get(key) for key in COMMON})
        corrections.append(maps.attrs.get("corrections", {}))
    assert first is not None
    common = [name for name in next(iter(names.values())) if all(name in others for others in names.values())]
    warnings = []
    if "surface" not in common and any("surface" in some for some in names.values()):
        lacking = ", ".join([name for name, some in names.items() if "surface" not in some][:8])
        text = f"The mosaic has no elevations, since z = 0 is not known for {lacking}. Give input.surface."
        warnings.append(Finding(Code.UNKNOWN_SURFACE, text))
    elif "surface" in common and len(datums := {str(some["vertical_datum"]) for some in attrs}) > 1:
        common = [name for name in common if name not in ELEVATIONS]
        text = (
            f"The mosaic has no elevations, since its stacks count them from different datums: "
            f"{'; '.join(sorted(datums))}. Give them one input.surface."
        )
        warnings.append(Finding(Code.MIXED_DATUMS, text))

    def blank(like: xr.DataArray, dtype: Any, described: dict[str, Any]) -> xr.Variable:
        values = np.broadcast_to(np.zeros((), dtype), (*like.shape[:-2], *grid.shape))
        return xr.Variable((*like.dims[:-2], *CELLS), values, described)

    variables = {name: blank(first[name], first[name].dtype, first[name].attrs) for name in common}
    for name in common:
        if name.endswith("flags"):
            which = "forest maps" if name.startswith("forest") else "maps"
            described = {"long_name": f"stacks with a usable pixel of the {which} in the cell", "units": "1"}
            variables[name.replace("flags", "stack_count")] = blank(first[name], np.uint16, described)
        elif name in TABULATED:
            described = {"long_name": f"standard deviation between the stacks' {label_of(name)}s", "units": "m"}
            variables[f"{name}_disagreement"] = blank(first[name], np.float32, described)
    described = {"long_name": "1 in the study area, or without one, under any stack", "units": "1"}
    variables["mask"] = xr.Variable(CELLS, np.broadcast_to(np.uint8(0), grid.shape), described)

    axes = {axis["axis"].lower(): axis for axis in grid.crs.cs_to_cf() if "axis" in axis}
    coords = {axis: xr.Variable(axis, getattr(grid, axis), axes.get(axis, {})) for axis in CELLS}
    coords |= {name: first.variables[name] for name in ("polarization", "height") if name in first.dims}
    shared = {key: value for key, value in attrs[0].items() if value and all(some[key] == value for some in attrs)}
    across = np.cos(np.radians(grid.centre[1])) if grid.crs.is_geographic else 1
    shared |= {"crs": name_of(grid.crs), "transform": grid.transform}
    shared |= {"azimuth_spacing": grid.metres, "range_spacing": grid.metres * across}
    shared |= {"corrections": _merge_corrections(corrections), "tomomet_version": __version__}
    return xr.Dataset(variables, coords, shared), warnings


def _merge_corrections(stacks: list[dict[str, Any]]) -> dict[str, Any]:
    """One counts as applied if it is in every stack."""
    merged = {}
    for name in dict.fromkeys(name for stack in stacks for name in stack):
        count = sum(bool(stack.get(name, {}).get("applied")) for stack in stacks)
        text = f"The {name.replace('_', ' ')} correction was made in {count} of the {len(stacks)} stacks."
        merged[name] = {"applied": count == len(stacks), "text": text, "warning": False}
    return merged
