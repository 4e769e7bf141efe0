"""A folder of GeoTIFFs, one for each map and polarisation."""

import os
import re
import warnings
from pathlib import Path

import xarray as xr

from tomomet._errors import TomometWarning
from tomomet._exports.catalogue import map_names
from tomomet._exports.map_grid import check_grid, choose_grid
from tomomet._exports.projection import parse_crs
from tomomet._stack.positions import is_on_map_grid
from tomomet._version import __version__

__all__ = ["check_grid", "geotiff_layers", "geotiff_paths", "write_geotiffs"]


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
    folder = Path(folder)
    layers = {
        path: layer for path, layer in geotiff_layers(maps, folder).items() if not (only_missing and path.exists())
    }
    if not layers:
        return []

    keeps_grid = is_on_map_grid(maps) and spacing is None and (crs is None or parse_crs(crs) == maps.attrs["crs"])
    grid = None if keeps_grid else choose_grid(maps, crs, spacing)
    tags = {key: str(maps.attrs[key]) for key in ("height_reference", "radiometry", "sign") if key in maps.attrs}
    made = [name for name, entry in maps.attrs.get("corrections", {}).items() if entry["applied"]]
    tags["corrections"] = " ".join(made) or "none"
    tags["TIFFTAG_SOFTWARE"] = f"tomomet {__version__}"
    if grid is None and not is_on_map_grid(maps):
        tags["geometry"] = "radar: rows are azimuth, columns are range"
        warnings.warn(
            f"The GeoTIFFs in {folder} are in radar geometry, with azimuth down and range across, and no CRS. "
            "To place them on a map, give the stack a latitude and a longitude for each pixel.",
            TomometWarning,
            stacklevel=2,
        )
    # A run asks this module for file names before its first tile, and must not wait for GDAL and SciPy to load.
    from tomomet._exports.geotiff_set import write_layers

    write_layers(maps, layers, folder, grid, tags)
    return list(layers)


def geotiff_layers(maps: xr.Dataset, folder: str | os.PathLike[str]) -> dict[Path, xr.DataArray]:
    """What goes into each file: a map (azimuth, range), or a cube (height, azimuth, range)."""
    layers: dict[Path, xr.DataArray] = {}
    for name in map_names(maps):
        parts = {name: maps[name]}
        if "polarization" in maps[name].dims:
            words = (re.sub(r"[^\w+-]", "_", str(word)) for word in maps["polarization"].to_numpy())
            parts = {f"{name}_{word}": maps[name].isel(polarization=index) for index, word in enumerate(words)}
        layers |= {Path(folder, f"{stem}.tif"): part for stem, part in parts.items()}
    return layers
