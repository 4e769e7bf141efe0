"""Refusing outputs that cannot be written, or that would be written over an input."""

import math
import os
import shutil
from collections.abc import Iterable
from pathlib import Path, PurePath

import xarray as xr

from tomomet._config.campaign import Campaign, OutputSettings
from tomomet._errors import InputError, TomometError
from tomomet._paths import is_url

GEOTIFF_SIZE_FACTOR = 3
"""A tomogram's GeoTIFFs need this many times its size.

A map grid has more pixels than the maps, and a GeoTIFF is written through a scratch copy.
"""


def check_exports(output: OutputSettings) -> None:
    """Refuse places and a grid for the exports that would otherwise fail only after the last tile."""
    if output.geotiff:
        _check_local("geotiff", output.geotiff)
        _check_writable("geotiff", Path(output.geotiff))
    if output.report:
        _check_local("report", output.report)
        if Path(output.report).is_dir():
            raise TomometError(f"output.report is the folder {output.report}. Give a file name, such as report.html.")
        _check_writable("report", Path(output.report).parent)
    if output.geotiff:
        from tomomet._geo.projection import check_grid

        check_grid(output.crs, output.spacing)


def check_room(cube: xr.DataArray, output: OutputSettings, *, share_left: float = 1) -> str:
    """Refuse a tomogram that does not fit on its disks, and return a sentence on how large it is.

    `share_left` is that of the tiles which are still to be made. Profiles hardly compress, so their full size counts.
    """
    needs = _disk_needs(cube, output, share_left)
    lengths = " x ".join(f"{length:,}" for length in cube.shape)
    shape = f"{lengths} values ({', '.join(map(str, cube.dims))})"
    for folder, _ in needs:
        needed = sum(size for other, size in needs if other.stat().st_dev == folder.stat().st_dev)
        free = shutil.disk_usage(folder).free
        if needed > free:
            raise InputError(
                f"The tomogram of {shape} needs {_format_bytes(needed)} in {folder}, where {_format_bytes(free)} is "
                "free. Raise tomogram.step or multilook.stride, narrow tomogram.heights, set input.area, or write to "
                "another disk."
            )
    text = f"The tomogram has {shape}. It takes up to {_format_bytes(cube.nbytes)} in the store"
    if output.geotiff:
        text += f", and its GeoTIFFs about {GEOTIFF_SIZE_FACTOR} times that while they are written"
    return f"{text}."


def check_store_apart(campaign: Campaign, input_files: Iterable[str]) -> None:
    """Refuse a map store that lies inside an input, or has one inside it."""
    store = _resolve(campaign.output.path)
    for source in input_files:
        resolved = _resolve(source)
        if store.is_relative_to(resolved) or resolved.is_relative_to(store):
            raise TomometError(f"output.path {campaign.output.path} overlaps the input {source}. Choose another place.")


def check_exports_apart(
    paths: Iterable[Path], campaign: Campaign, campaign_file: Path, input_files: Iterable[str]
) -> None:
    """Refuse an export that would replace a folder, or lie in or over an input, the campaign file or the store."""
    sources = [*input_files, campaign_file, campaign.output.reference, campaign.output.path]
    source_at = {_resolve(source): source for source in sources if source}
    for path in paths:
        resolved = _resolve(path)
        for place in (resolved, *resolved.parents):
            if place in source_at:
                raise TomometError(f"{path} would be written in or over {source_at[place]}. Change the output section.")
        if path.is_dir():
            raise TomometError(f"{path} is a folder, so the export cannot take its name. Change the output section.")


def _check_local(key: str, path: str) -> None:
    if is_url(path):
        raise TomometError(f"output.{key} is the URL {path}. Only the map store can be one: give a local path.")


def _check_writable(key: str, folder: Path) -> None:
    """Refuse a folder that can be neither written to nor created."""
    existing = _nearest_existing(folder)
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise TomometError(f"{existing} is not a folder that you can write to. Change output.{key}.")


def _disk_needs(cube: xr.DataArray, output: OutputSettings, share_left: float) -> list[tuple[Path, float]]:
    """Return, for each local output of the tomogram, a folder on its disk and the bytes that it will add there."""
    needs: list[tuple[Path, float]] = []
    if not is_url(output.path):
        store = Path(_resolve(output.path))
        freed = 0
        if share_left == 1:  # A new store replaces any old one.
            freed = sum(file.stat().st_size for file in store.glob("tomogram/*"))
        needs.append((_nearest_existing(store), share_left * cube.nbytes - freed))
    if output.geotiff:
        needs.append((_nearest_existing(Path(output.geotiff)), GEOTIFF_SIZE_FACTOR * cube.nbytes))
    return needs


def _nearest_existing(path: Path) -> Path:
    """Return the path if it exists, and else the nearest of its parents that does."""
    return next(parent for parent in (path, *path.parents) if parent.exists())


def _format_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{math.ceil(size / 1e6)} MB"


def _resolve(path: str | os.PathLike[str]) -> PurePath:
    """Return a local path or a URL in a form in which it can be compared with others."""
    return PurePath(path) if is_url(path) else Path(str(path).removeprefix("file://")).resolve()
