"""Opening a stack of any format."""

import os
from collections.abc import Collection, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tomomet._config.input import InputSettings
from tomomet._config.loading import validate
from tomomet._errors import InputError, TomometError, UnreadableError, with_message
from tomomet._findings import Code, Finding, add_notes, notes_of, warn
from tomomet._geo.spacing import measure_spacing
from tomomet._lazy import combined, is_in_memory
from tomomet._maps import PIXELS
from tomomet._paths import is_url, locate
from tomomet._readers.files.folders import Leftover, find_leftovers
from tomomet._readers.formats.table import FORMATS, find_format, reader
from tomomet._readers.no_data import describe_fill, without_fill
from tomomet._readers.source import source_of
from tomomet._readers.stack.angles import check_positions, check_swath
from tomomet._readers.stack.choices import SeveralStacksError, choose_tracks, choose_window
from tomomet._readers.stack.layers import add_raster, surface_file, with_surface
from tomomet._readers.stack.layout import ANGLES, arrange, check_values, data_name, labels
from tomomet._readers.stack.stated import HOW_TO_STATE, check_scale, is_stated, with_stated

ALIKE = 0.7
"""How alike the name of a leftover must be to one of the stack's own, from 0 to 1."""


def absent_files(stack: xr.Dataset, path: str) -> list[Finding]:
    """A note on leftovers that look like the stack's files. A pattern that would lose a track to one is refused."""
    sources = [Path(source) for source in source_of(stack).files]
    if is_url(path) or sources == [Path(path)] or not sources:
        return []
    folder = Path(path) if Path(path).is_dir() else Path(path).parent
    inside = [source.relative_to(folder).parts for source in sources if source.is_relative_to(folder)]
    names = {name for parts in inside for name in parts}
    depth = max(map(len, inside), default=1) - 1
    found = [leftover for leftover in find_leftovers(folder, depth) if leftover.is_like(names, ALIKE)]
    series = source_of(stack).pattern_files
    if lost := [leftover for leftover in found if leftover.is_like([os.path.basename(name) for name in series], 1)]:
        raise TomometError(
            f"{path}: a track would be lost: {_listed(lost)}. Fetch what is missing. To do without it, move that away."
        )
    return [Finding(Code.LEFTOVER_FILES, f"The stack may be incomplete: {_listed(found)}.")] if found else []


def likely_cause(path: str) -> str:
    """A sentence to add to a refusal, with a leading space, if the folder holds leftovers."""
    found = [] if is_url(path) or not Path(path).is_dir() else list(find_leftovers(Path(path), 6))
    return f"\nIn the folder, {_listed(found)}." if found else ""


def _listed(leftovers: Collection[Leftover]) -> str:
    shown = [str(leftover) for leftover in leftovers]
    return "; ".join(shown[:8] + [f"and {len(shown) - 8} more"] * (len(shown) > 8))


def open_stack(path: str | os.PathLike[str], **keys: Any) -> xr.Dataset:
    """Open a tomographic stack of any supported format, without reading its pixels.

    Parameters
    ----------
    path
        A file, a folder or the URL of a zarr store.
    **keys
        Any key of a campaign file's ``input`` section, such as ``polarization="HV"``, ``tracks=[0, 2, 3]``,
        ``azimuth=(0, 2000)``, ``sign="minus"`` or ``slc="pass_*.tif"``.

    Returns
    -------
    xarray.Dataset
        ``slc`` (track, azimuth, range) or ``covariance`` (azimuth, range, track_i, track_j), with a leading
        ``polarization`` if several were chosen; ``kz`` (track[, azimuth][, range]) in rad/m; and, where known,
        ``latitude``, ``longitude``, ``mask``, ``incidence``, ``slope``, ``surface`` and each track's ``time``.
        Whatever the files' convention, a scatterer at height z gives
        exp(+j kz z). Missing samples are NaN. Indexing is lazy: only the window that is loaded is read.
    """
    return open_input(validate(InputSettings, _plain({"path": path, **keys}), "open_stack"))


def open_input(settings: InputSettings) -> xr.Dataset:
    """The canonical stack that the settings describe, cut to any study area."""
    return cut_to_area(open_scene(settings), settings)


def cut_to_area(stack: xr.Dataset, settings: InputSettings) -> xr.Dataset:
    if settings.area is None:
        return stack
    from tomomet._readers.stack.area import crop_to_area

    return crop_to_area(stack, locate(settings.area) if isinstance(settings.area, str) else settings.area)


def open_scene(settings: InputSettings) -> xr.Dataset:
    """The canonical stack, whatever the study area. Its notes are also issued as warnings."""
    name, source = find_format(settings.model_copy(update={"path": locate(settings.path)}))
    settings = settings.model_copy(update={"path": source})
    try:
        surface = surface_file(settings)
        dataset = with_stated(_read(name, settings.model_copy(update={"surface": None} if surface else {})), settings)
        if "kz" not in dataset.variables:
            raise InputError(_ask_for_kz(dataset, name, source))
    except TomometError as error:
        if not isinstance(error, SeveralStacksError) and (cause := likely_cause(source)):
            raise with_message(error, f"{error}{cause}") from error
        raise
    add_notes(dataset.attrs, absent_files(dataset, source))
    sign = settings.sign or dataset.attrs.get("sign", "plus")
    stack = with_surface(arrange(dataset, source), surface, settings)
    if sign == "minus":
        kz = stack.variables["kz"]
        stack["kz"] = -kz if is_in_memory(kz) else combined(np.negative, kz.dims, kz.dtype, kz)
    stack.attrs["sign"] = sign
    stack = arrange(choose_window(choose_tracks(stack, settings), settings), source)
    notes, fill = check_values(stack, source)
    if fill is not None:
        stack[data_name(stack)] = without_fill(stack.variables[data_name(stack)], fill)
        text = f"Whole stretches hold the constant {describe_fill(fill)}, which is taken to mean no data."
        notes.append(Finding(Code.FILL_VALUE, text))
    stack.attrs.update(source=source, format=name)
    if settings.looks and "covariance" in stack:
        stack.attrs["looks"] = settings.looks
    for axis, stated in zip(PIXELS, settings.spacing or (None, None), strict=True):
        if spacing := stated or stack.attrs.get(f"{axis}_spacing") or measure_spacing(stack, axis):
            stack.attrs[f"{axis}_spacing"] = spacing
    if "incidence" in stack and (FORMATS[name].takes_names or settings.incidence is not None):
        notes += check_swath(stack.variables["incidence"], stack.variables["kz"])
    add_notes(stack.attrs, notes + check_scale(stack.variables["kz"]) + check_positions(stack))
    for note in notes_of(stack.attrs):
        warn(note, source=source, stacklevel=4)
    return stack


def _ask_for_kz(dataset: xr.Dataset, name: str, source: str) -> str:
    named = "its variable or files, " if FORMATS[name].takes_names else ""
    tracks = labels(dataset, "track") if "track" in dataset.coords else []
    found = "".join(f"\n  {number}: {track}" for number, track in enumerate(tracks))
    order = f"\nIts {len(tracks)} tracks, in the order that the numbers must follow:{found}" if tracks else ""
    notes = "".join(f"\nCheck: {note.text}" for note in notes_of(dataset.attrs))
    return f"{source}: has no kz. Give input.kz: {named}{HOW_TO_STATE}.{order}{notes}"


def _read(name: str, settings: InputSettings) -> xr.Dataset:
    if settings.kz and not is_stated(settings) and not FORMATS[name].takes_names:
        raise InputError(f"{settings.path}: for the format {name}, input.kz can only be {HOW_TO_STATE}.")
    if isinstance(settings.time, str) and not FORMATS[name].has_variables:
        raise InputError(f"{settings.path}: for the format {name}, input.time can only be a list of dates.")
    try:
        dataset = reader(name).read(settings)
        if not FORMATS[name].takes_names:
            _add_rasters(dataset, settings)
        return dataset
    # The system may refuse to list a folder, and a garbled size may have a library ask for terabytes.
    except (UnreadableError, OSError, MemoryError) as error:
        cause = str(error).removeprefix(f"{settings.path}: ") or type(error).__name__
        raise InputError(
            f"{settings.path}: cannot be read as {FORMATS[name].title} ({cause}). "
            "Check that it is complete and that input.format is right."
        ) from error


def _add_rasters(dataset: xr.Dataset, settings: InputSettings) -> None:
    """A mission product may be given the user's own incidence, slope or surface."""
    for key in (*ANGLES, "surface"):
        if isinstance(name := getattr(settings, key), str):
            add_raster(dataset, key, name, settings)


def _plain(value: Any) -> Any:
    """Paths and arrays as the text and lists that a campaign file would hold."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, date):
        return value.isoformat()
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return _plain((np.datetime_as_string(array, "s") if array.dtype.kind == "M" else array).tolist())
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [_plain(item) for item in value]
    return value
