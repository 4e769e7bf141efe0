"""Stacks of files, named by lists or patterns: any raster that GDAL opens, RAT, GAMMA, SNAP, or one array a file."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tomomet._config.input import InputSettings
from tomomet._errors import TomometError
from tomomet._findings import Code, Finding, add_notes
from tomomet._maps import PIXELS
from tomomet._readers.assembly.members import Series
from tomomet._readers.assembly.series import Variables, read_series, read_variables
from tomomet._readers.formats import matlab
from tomomet._readers.formats.raster_files import RasterFiles
from tomomet._readers.guessing.raster_folders import guess_keys, image_names, named_bands
from tomomet._readers.source import update_source


def detect(path: Path) -> bool:
    return True


def read(settings: InputSettings) -> xr.Dataset:
    files = RasterFiles(settings)
    if bands := named_bands(files, settings):
        settings = settings.model_copy(update={"slc": None}) if image_names(files, settings) else settings
        stack, _ = read_variables(Variables(bands, settings), settings)
        stack.attrs |= _map_grid(files, {files.path.name: files.open(files.path.name)})
        return stack
    notes = guess_keys(files, settings)
    stack, images = read_series(files, settings, notes)
    stack.attrs |= _map_grid(files, images.members | files.loaded)
    matlab.check_fits((path for path in files.used if path.lower().endswith(".mat")), settings.path)
    _add_metadata(stack, files, images)
    matched = tuple(name.partition(":")[0] for name in files.matched)
    update_source(stack, files=tuple(sorted(files.used)), pattern_files=matched)
    return stack


def _map_grid(files: RasterFiles, rasters: dict[str, xr.Variable]) -> dict[str, Any]:
    """That of the first raster, which all others of its size must share."""
    name, first = next(iter(rasters.items()))
    if "crs" not in first.attrs:
        return {}
    matrix = np.reshape(first.attrs["transform"], (2, 3))
    rows, columns = first.attrs["shape"]
    for other_name, raster in rasters.items():
        if all(raster.sizes.get(axis) == first.sizes.get(axis) for axis in PIXELS):
            other = np.reshape(raster.attrs.get("transform", matrix), (2, 3))
            if np.abs((other - matrix) @ [[0, columns], [0, rows], [1, 1]]).max() > 0.1 * np.abs(matrix[:, :2]).max():
                raise TomometError(
                    f"{files.title(other_name)}: lies on another map grid than {name}. Resample all to one grid."
                )
    return {
        "crs": first.attrs["crs"],
        "transform": (matrix[:, [1, 0, 2]] if files.transposed else matrix).ravel().tolist(),
    }


def _add_metadata(stack: xr.Dataset, files: RasterFiles, images: Series) -> None:
    """What GAMMA's and SNAP's own files say about the stack."""
    first = images.names[0]
    if parameters := files.parameters.get(first):
        incidence = parameters.incidence(0 if files.transposed else stack.sizes["range"])
        if incidence is not None and "incidence" not in stack:
            stack["incidence"] = incidence
        stack.attrs |= parameters.geometry()
        # SNAP exports every image with the date of the reference, so the names come first.
        with suppress(KeyError):
            dates = [files.parameters[name].date for name in images.names]
            if "time" not in stack.coords and all(dates) and len(set(dates)) > 1:
                stack.coords["time"] = ("track", np.array(dates, "M8[ns]"))
    elif header := files.header(first):
        stack.attrs |= header.geometry()
        if missing := header.missing_bands():
            text = f"{header.path.name} lists bands that are not in its folder: {', '.join(missing)}."
            add_notes(stack.attrs, [Finding(Code.MISSING_TRACKS, text)])
