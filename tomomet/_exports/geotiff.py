"""A folder of GeoTIFFs, one for each map and polarisation."""

import os
import re
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import rasterio
import xarray as xr
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from tomomet._errors import TomometError, TomometWarning
from tomomet._exports.cog import write_cog
from tomomet._exports.grid import Grid, check_grid, choose_grid
from tomomet._exports.placement import Geocoding, Placement
from tomomet._exports.projection import is_on_map_grid, parse_crs
from tomomet._maps import MAPS
from tomomet._version import __version__

__all__ = ["check_grid", "geotiff_paths", "write_geotiffs"]

SCRATCH = ".tomomet-partial-"
CACHE_BYTES = 16 * 2**20
"""GDAL would otherwise fill 5 % of the machine's memory with tiles."""


def geotiff_paths(maps: xr.Dataset, folder: str | os.PathLike[str]) -> list[Path]:
    """``mean_height.tif`` and so on; with several polarisations, ``mean_height_HV.tif``."""
    return list(_layers(maps, Path(folder)))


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
    layers = {path: layer for path, layer in _layers(maps, folder).items() if not (only_missing and path.exists())}
    if not layers:
        return []

    keeps_grid = is_on_map_grid(maps) and spacing is None and (crs is None or parse_crs(crs) == maps.attrs["crs"])
    grid = None if keeps_grid else choose_grid(maps, crs, spacing)
    tags = {key: str(maps.attrs[key]) for key in ("height_reference", "radiometry") if key in maps.attrs}
    tags["TIFFTAG_SOFTWARE"] = f"tomomet {__version__}"
    if grid is None and not is_on_map_grid(maps):
        tags["geometry"] = "radar: rows are azimuth, columns are range"
        warnings.warn(
            f"The GeoTIFFs in {folder} are in radar geometry, with azimuth down and range across, and no CRS. "
            "To place them on a map, give the stack a latitude and a longitude for each pixel.",
            TomometWarning,
            stacklevel=2,
        )
    try:
        _write_all(maps, layers, folder, grid, tags)
    except (OSError, RasterioError, CPLE_BaseError) as error:
        raise TomometError(
            f"Could not write the GeoTIFFs in {folder}: {error}. "
            "Check that it is a folder you may write to and that the disk has room, then run again."
        ) from error
    return list(layers)


def _write_all(
    maps: xr.Dataset, layers: dict[Path, xr.DataArray], folder: Path, grid: Grid | None, tags: dict[str, str]
) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for left_by_a_killed_run in folder.glob(f"{SCRATCH}*"):
        shutil.rmtree(left_by_a_killed_run)

    with (
        TemporaryDirectory(prefix=SCRATCH, dir=folder) as scratch,
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES),
        ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool,
    ):
        placement = Placement(maps) if grid is None else Geocoding(grid, Path(scratch), pool)

        def write(path: Path) -> None:
            layer = layers[path]
            polarization = layer.coords.get("polarization", maps.attrs.get("polarization"))
            label = {} if polarization is None else {"polarization": str(xr.DataArray(polarization).item())}
            write_cog(layer, placement, Path(scratch, path.name), tags | label)
            Path(f"{path}.aux.xml").unlink(missing_ok=True)  # where a GIS keeps the statistics of the earlier file
            Path(scratch, path.name).replace(path)

        list(pool.map(write, layers))


def _layers(maps: xr.Dataset, folder: Path) -> dict[Path, xr.DataArray]:
    parts = {"": maps}
    if "polarization" in maps.dims:
        names = (re.sub(r"[^\w+-]", "_", str(name)) for name in maps["polarization"].to_numpy())
        parts = {f"_{name}": maps.isel(polarization=i) for i, name in enumerate(names)}
    return {
        folder / f"{name}{suffix}.tif": part[name].transpose("azimuth", "range")
        for suffix, part in parts.items()
        for name in MAPS
        if name in part
    }
