"""A folder of GeoTIFFs, one for each map and polarisation, each with a style for QGIS."""

import os
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._exports.catalogue import flags_of, is_usable, load_if_small, map_names
from tomomet._exports.map_grid import check_grid, choose_grid
from tomomet._exports.projection import parse_crs
from tomomet._files.lazy import combined
from tomomet._findings import Code, Finding, warn
from tomomet._stack.positions import is_on_map_grid, on_pixel_axes
from tomomet._store.adjusted import ADJUSTED
from tomomet._version import __version__

__all__ = ["check_grid", "geotiff_layers", "geotiff_paths", "remove_geotiff", "write_geotiffs"]

TAGGED = ("height_reference", "vertical_datum", "radiometry", "sign")
MASKED = "masked"
"""The folder, and the end of the name, of the maps without their flagged pixels."""
STYLE_MARK = "<!-- written by tomomet -->"
"""The first line of our styles. QGIS drops it when it saves the user's own."""


def geotiff_paths(maps: xr.Dataset, folder: str | os.PathLike[str]) -> list[Path]:
    """``mean_height.tif`` and so on; with several polarisations, ``mean_height_HV.tif``."""
    return list(geotiff_layers(maps, folder))


def write_geotiffs(
    maps: xr.Dataset,
    folder: str | os.PathLike[str],
    *,
    crs: str | None = None,
    spacing: float | None = None,
    only_missing: bool = False,
) -> list[Path]:
    """Write the maps as Cloud-Optimised GeoTIFFs, and return the files written. Each appears only when whole.

    `spacing` is in the units of `crs`. Files of the same names are replaced, or kept with `only_missing`.
    """
    check_grid(crs, spacing)
    maps, folder = on_pixel_axes(maps), Path(folder)
    due = [path for path in geotiff_paths(maps, folder) if not (only_missing and path.exists())]
    if not due:
        return []
    maps = load_if_small(maps)
    layers = geotiff_layers(maps, folder)

    keeps_grid = is_on_map_grid(maps) and spacing is None and (crs is None or parse_crs(crs) == maps.attrs["crs"])
    grid = None if keeps_grid else choose_grid(maps, crs, spacing)
    tags = {key: str(maps.attrs[key]) for key in TAGGED if key in maps.attrs}
    tags |= {"dates": "/".join(maps.attrs["dates"])} if "dates" in maps.attrs else {}
    made = [name for name, entry in maps.attrs.get("corrections", {}).items() if entry["applied"]]
    tags["corrections"] = " ".join(made) or "none"
    tags["TIFFTAG_SOFTWARE"] = f"tomomet {__version__}"
    if grid is None and not is_on_map_grid(maps):
        tags["geometry"] = "radar: rows are azimuth, columns are range"
        text = (
            f"The GeoTIFFs in {folder} are in radar geometry, with azimuth down and range across, and no CRS. "
            "To place them on a map, give the stack a latitude and a longitude for each pixel."
        )
        warn(Finding(Code.RADAR_GEOMETRY, text))
    # A run asks this module for file names before its first tile, and must not wait for GDAL and SciPy to load.
    from tomomet._exports.geotiff_set import write_layers

    write_layers(maps, {path: layers[path] for path in due}, folder, grid, tags)
    return due


def geotiff_layers(maps: xr.Dataset, folder: str | os.PathLike[str]) -> dict[Path, xr.DataArray]:
    """What goes into each file: a map (azimuth, range), or a cube (height, azimuth, range)."""
    maps = on_pixel_axes(maps)
    layers: dict[Path, xr.DataArray] = {}
    for name in map_names(maps):
        parts = {name: maps}
        if "polarization" in maps[name].dims:
            words = (re.sub(r"[^\w+-]", "_", str(word)) for word in maps["polarization"].to_numpy())
            parts = {f"{name}_{word}": maps.isel(polarization=index) for index, word in enumerate(words)}
        for stem, part in parts.items():
            layers[Path(folder, f"{stem}.tif")] = part[name]
            if _is_main(maps, name) and flags_of(name) in maps:
                layers[Path(folder, MASKED, f"{stem}_{MASKED}.tif")] = _masked(part, name)
    return layers


def remove_geotiff(path: Path) -> None:
    """With its style, unless that is the user's own."""
    if is_own_style(style := path.with_suffix(".qml")):
        style.unlink()
    path.unlink(missing_ok=True)


def is_own_style(path: Path) -> bool:
    return path.is_file() and path.read_bytes().startswith(STYLE_MARK.encode())


def _is_main(maps: xr.Dataset, name: str) -> bool:
    """Whether this is one of the few maps that most people want."""
    ground = "ground_elevation" if "ground_elevation" in maps else "ground_height"
    return name in ("canopy_height", ground, "mean_height", "spread") or name.endswith(ADJUSTED)


def _masked(maps: xr.Dataset, name: str) -> xr.DataArray:
    layer, flags = maps[name], flags_of(name)
    if "polarization" in maps[flags].dims:
        maps = maps.isel(polarization=0)
    values = combined(partial(_mask, flags), layer.dims, np.float32, layer.variable, maps.variables[flags])
    return xr.DataArray(values, layer.coords, name=name, attrs=layer.attrs | {"masked_by": flags})


def _mask(name: str, values: NDArray[Any], flags: NDArray[Any]) -> NDArray[Any]:
    return np.where(is_usable(flags, name), values, np.nan)
