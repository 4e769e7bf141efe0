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

GEOTIFF_ROOM = 3
"""In cubes: a map grid has more pixels than the maps, and a GeoTIFF is written through a scratch copy."""


def check_exports(output: OutputSettings) -> None:
    """Refuse now what would only fail after the last tile."""
    for key, path in (("geotiff", output.geotiff), ("report", output.report)):
        if not path:
            continue
        if is_url(path):
            raise TomometError(f"output.{key} is the URL {path}. Only the map store can be one: give a local path.")
        if key == "report" and Path(path).is_dir():
            raise TomometError(f"output.report is the folder {path}. Give a file name, such as report.html.")
        folder = Path(path) if key == "geotiff" else Path(path).parent
        nearest = _nearest(folder)
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise TomometError(f"{nearest} is not a folder that you can write to. Change output.{key}.")
    if output.geotiff:
        from tomomet._geo.projection import check_grid

        check_grid(output.crs, output.spacing)


def check_room(cube: xr.DataArray, output: OutputSettings, *, share_left: float = 1) -> str:
    """Refuse a tomogram that does not fit its disks, and say how large it is. Profiles hardly compress."""
    needs: list[tuple[Path, float]] = []
    if not is_url(output.path):
        store = Path(_place(output.path))
        replaced = sum(file.stat().st_size for file in store.glob("tomogram/*")) if share_left == 1 else 0
        needs.append((store, share_left * cube.nbytes - replaced))
    if output.geotiff:
        needs.append((Path(output.geotiff), GEOTIFF_ROOM * cube.nbytes))
    disks = [(_nearest(path), size) for path, size in needs]
    size = f"{' x '.join(f'{size:,}' for size in cube.shape)} values ({', '.join(map(str, cube.dims))})"
    for folder, _ in disks:
        needed = sum(size for other, size in disks if other.stat().st_dev == folder.stat().st_dev)
        if needed > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"The tomogram of {size} needs {_in_bytes(needed)} in {folder}, where {_in_bytes(free)} is free. Raise "
                "tomogram.step or multilook.stride, narrow tomogram.heights, set input.area, or write to another disk."
            )
    export = f", and its GeoTIFFs about {GEOTIFF_ROOM} times that while they are written" if output.geotiff else ""
    return f"The tomogram has {size}. It takes up to {_in_bytes(cube.nbytes)} in the store{export}."


def check_store_apart(campaign: Campaign, input_files: Iterable[str]) -> None:
    store = _place(campaign.output.path)
    for source in input_files:
        if store.is_relative_to(_place(source)) or _place(source).is_relative_to(store):
            raise TomometError(f"output.path {campaign.output.path} overlaps the input {source}. Choose another place.")


def check_exports_apart(paths: Iterable[Path], campaign: Campaign, file: Path, input_files: Iterable[str]) -> None:
    used = [*input_files, file, campaign.output.reference, campaign.output.path]
    places = {_place(source): source for source in used if source}
    for path in paths:
        own = _place(path)
        if source := next((places[place] for place in (own, *own.parents) if place in places), None):
            raise TomometError(f"{path} would be written in or over {source}. Change the output section.")
        if path.is_dir():
            raise TomometError(f"{path} is a folder, so the export cannot take its name. Change the output section.")


def _nearest(folder: Path) -> Path:
    return next(parent for parent in (folder, *folder.parents) if parent.exists())


def _in_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{math.ceil(size / 1e6)} MB"


def _place(path: str | os.PathLike[str]) -> PurePath:
    return PurePath(path) if is_url(path) else Path(str(path).removeprefix("file://")).resolve()
