"""A folder of GeoTIFFs, one for each map and polarisation, each with a style for QGIS."""

import math
import os
import re
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from tomomet._errors import TomometError
from tomomet._findings import Code, Finding, warn
from tomomet._geo.positions import is_on_map_grid, on_pixel_axes
from tomomet._geo.projection import Grid, blocks, check_grid, choose_grid, parse_crs
from tomomet._geo.resampling import Geocoding, Placement
from tomomet._lazy import combined
from tomomet._maps import ADJUSTED, PIXELS
from tomomet._output.cog import write_cog
from tomomet._output.colours import flag_colour, hex_ramp, main_flag, needed_for, show
from tomomet._readers.files.rasters import small_cache
from tomomet._store.contents import FLAG_TABLES, describe_flags, flags_of, is_usable, load_if_small, map_names
from tomomet._version import __version__
from tomomet._writing import write_whole

STOPS = 11
SAMPLE = 300
"""The pixels along each axis that the colours are scaled by."""


def write_style(maps: xr.Dataset, name: str, geotiff: Path) -> None:
    """`maps` are those of one polarisation. A style that the user has saved from QGIS is left alone."""
    path = geotiff.with_suffix(".qml")
    if path.exists() and not is_own_style(path):
        return
    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    SubElement(root, "pipe").append(_named_flags(maps, name) if name in FLAG_TABLES else _ramp(maps, name))
    indent(root)
    write_whole(path, f"{STYLE_MARK}\n{tostring(root, 'unicode')}\n")


def _named_flags(maps: xr.Dataset, name: str) -> Element:
    """A class for each sum of flags that occurs."""
    found = [np.unique(maps.variables[name].transpose(*PIXELS)[block].values) for block in blocks(maps, 2048)]
    sums = np.unique(np.concatenate(found)).astype(int)
    renderer = Element("rasterrenderer", type="paletted", band="1", opacity="1")
    palette = SubElement(renderer, "colorPalette")
    for value, bit in zip(sums, main_flag(sums, name), strict=True):
        label = describe_flags(value, name)
        SubElement(palette, "paletteEntry", value=str(value), color=flag_colour(bit), alpha="255", label=label)
    return renderer


def _ramp(maps: xr.Dataset, name: str) -> Element:
    band = 1
    if "height" in maps[name].dims:  # QGIS would mix the three lowest heights as red, green and blue.
        band = maps.sizes["height"] // 2 + 1
        maps, name = maps[[name]].isel(height=band - 1).rename({name: "power"}), "power"
    # The file holds the power's error as it is, not as a share of the power.
    sample = maps[[key for key in needed_for(maps, name) if (name, key) != ("power_std", "power")]]
    shown = show(sample.isel({axis: slice(None, None, math.ceil(maps.sizes[axis] / SAMPLE)) for axis in PIXELS}), name)
    stops = np.linspace(*shown.limits, STOPS)
    values = 10 ** (stops / 10) if shown.units == "dB" else stops
    digits = max(0, 1 - math.floor(math.log10(stops[1] - stops[0])))
    low, high = str(values[0]), str(values[-1])
    limits = {"classificationMin": low, "classificationMax": high}
    renderer = Element("rasterrenderer", limits, type="singlebandpseudocolor", band=str(band), opacity="1")
    kind = {"colorRampType": "INTERPOLATED", "classificationMode": "1", "clip": "0"}
    shader = SubElement(
        SubElement(renderer, "rastershader"), "colorrampshader", kind, minimumValue=low, maximumValue=high
    )
    for value, stop, colour in zip(values, stops, hex_ramp(name, STOPS), strict=True):
        label = f"{stop:.{digits}f} {shown.units}".strip()
        SubElement(shader, "item", value=str(value), color=colour, alpha="255", label=label)
    suffix = f" {shown.units}" if shown.units not in ("", "dB") else ""
    SubElement(shader, "rampLegendSettings", suffix=suffix, useContinuousLegend=str(int(shown.units != "dB")))
    return renderer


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
