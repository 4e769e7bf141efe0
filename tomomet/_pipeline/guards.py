"""Refusing outputs that cannot be written, or that would be written over an input."""

import os
from collections.abc import Iterable
from pathlib import Path, PurePath

import xarray as xr

from tomomet._errors import TomometError
from tomomet._paths import is_url
from tomomet._settings.campaign import Campaign
from tomomet._settings.output import OutputSettings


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
        nearest = next(parent for parent in (folder, *folder.parents) if parent.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise TomometError(f"{nearest} is not a folder that you can write to. Change output.{key}.")
    if output.geotiff:
        from tomomet._exports.geotiff import check_grid

        check_grid(output.crs, output.spacing)
    if output.report and output.reference:
        from tomomet._report.reference import check_reference

        check_reference(output.reference)


def check_store_apart(campaign: Campaign, stack: xr.Dataset) -> None:
    store = _place(campaign.output.path)
    for source in stack.encoding.get("source_files", ()):
        if store.is_relative_to(_place(source)) or _place(source).is_relative_to(store):
            raise TomometError(f"output.path {campaign.output.path} overlaps the input {source}. Choose another place.")


def check_exports_apart(paths: Iterable[Path], campaign: Campaign, file: Path, stack: xr.Dataset) -> None:
    used = [*stack.encoding.get("source_files", ()), file, campaign.output.reference, campaign.output.path]
    places = {_place(source): source for source in used if source}
    for path in paths:
        for place, source in places.items():
            if _place(path).is_relative_to(place):
                raise TomometError(f"{path} would be written in or over {source}. Change the output section.")
        if path.is_dir():
            raise TomometError(f"{path} is a folder, so the export cannot take its name. Change the output section.")


def _place(path: str | os.PathLike[str]) -> PurePath:
    return PurePath(path) if is_url(path) else Path(str(path).removeprefix("file://")).resolve()
