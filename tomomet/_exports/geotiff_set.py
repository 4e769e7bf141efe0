"""Writes a set of GeoTIFFs in parallel, so that each appears only when whole."""

import os
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from tomomet._errors import TomometError
from tomomet._exports.catalogue import flags_of
from tomomet._exports.cog import write_cog
from tomomet._exports.map_grid import Grid
from tomomet._exports.qgis_style import write_style
from tomomet._exports.resampling import Geocoding, Placement
from tomomet._files.gdal import small_cache

SCRATCH = ".tomomet-partial-"
MOST_THREADS, MOST_ON_CUBES = 12, 4
"""Each takes up to 40 MB for a map, and 100 MB for a cube."""


def write_layers(
    maps: xr.Dataset, layers: dict[Path, xr.DataArray], folder: Path, grid: Grid | None, tags: dict[str, str]
) -> None:
    """Write `layers` of `maps` to their paths in `folder`: geocoded to `grid`, or without one, as they are."""
    try:
        _write_all(maps, layers, folder, grid, tags)
    except (OSError, RasterioError, CPLE_BaseError) as error:
        raise TomometError(
            f"Could not write the GeoTIFFs in {folder}: {error}. "
            "Check that it is a folder you may write to and that the disk has room, then run again."
        ) from error


def _write_all(
    maps: xr.Dataset, layers: dict[Path, xr.DataArray], folder: Path, grid: Grid | None, tags: dict[str, str]
) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for left_by_a_killed_run in folder.glob(f"{SCRATCH}*"):
        shutil.rmtree(left_by_a_killed_run)

    # Unlike catch_warnings, a lasting filter is safe among threads.
    warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)
    threads = min(os.cpu_count() or 1, MOST_ON_CUBES if "height" in maps.dims else MOST_THREADS)
    with TemporaryDirectory(prefix=SCRATCH, dir=folder) as scratch, small_cache, ThreadPoolExecutor(threads) as pool:
        placement = Placement(maps) if grid is None else Geocoding(grid, Path(scratch), pool)

        def write(path: Path) -> None:
            layer = layers[path]
            polarization = layer.coords.get("polarization", maps.attrs.get("polarization"))
            # The forest maps are made from all polarisations together.
            single = np.ndim(polarization) == 0 and flags_of(str(layer.name)) == "flags"
            label = {"polarization": str(np.asarray(polarization))} if single and polarization is not None else {}
            write_cog(layer, placement, Path(scratch, path.name), tags | label)
            is_chosen = "polarization" in maps.dims and "polarization" in layer.coords
            own = maps.sel(polarization=layer["polarization"]) if is_chosen else maps
            write_style(own.isel(polarization=0, missing_dims="ignore"), str(layer.name), path)
            Path(f"{path}.aux.xml").unlink(missing_ok=True)  # where a GIS keeps the statistics of the earlier file
            path.parent.mkdir(exist_ok=True)
            Path(scratch, path.name).replace(path)

        list(pool.map(write, layers))
