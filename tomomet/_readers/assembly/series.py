"""A stack from one file or variable for each date or polarisation, paired by name and put in order of time."""

import fnmatch
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tomomet._config.input import InputSettings, Parts
from tomomet._errors import InputError, TomometError
from tomomet._findings import Code, Finding, add_notes
from tomomet._lazy import joined, renamed
from tomomet._maps import PIXELS
from tomomet._readers.assembly.coarse_grids import on_grid
from tomomet._readers.assembly.complexes import flattened, from_parts
from tomomet._readers.assembly.members import (
    CHANNELS,
    PLACEHOLDER,
    Members,
    Series,
    aligned,
    check_complex,
    check_order,
    check_same_size,
    per_track,
)
from tomomet._readers.files.dates import own_dates
from tomomet._readers.guessing import axes
from tomomet._readers.guessing.roles import guess_series_keys, has_word
from tomomet._readers.guessing.track_names import gaps
from tomomet._readers.source import update_source
from tomomet._readers.stack.checks import INTERFEROGRAMS
from tomomet._readers.stack.choices import choose_polarizations, listed
from tomomet._readers.stack.layout import ANGLES, LAYERS
from tomomet._readers.stack.sampling import is_zero
from tomomet._readers.stack.stated import is_stated


def read_series(members: Members, settings: InputSettings, notes: list[Finding]) -> tuple[xr.Dataset, Series]:
    """The stack that the settings and the members' guessed keys describe, and the members that name its tracks."""
    settings = InputSettings(**{**settings.model_dump(), **members.guessed})
    source, slc = settings.path, settings.slc
    patterns = {part: names for part, names in slc if names} if isinstance(slc, Parts) else {"slc": slc}
    part, first = next(iter(patterns.items()))
    if any(PLACEHOLDER in name for name in listed(first)):
        offered = [name for name in CHANNELS if members.expand(listed(first)[0], name)]
    else:
        offered = [name.upper() for name in listed(settings.polarization)[:1]]
    chosen = choose_polarizations(offered, settings) if offered else [""]
    images = members.find(first, "slc", chosen[0], part)
    example = next(iter(images.members.values()))
    members.sizes = {str(axis): size for axis, size in example.sizes.items()} | {"track": images.tracks}
    notes = notes + _name_notes(images, settings)
    if images.reordered and (is_stated(settings) or settings.time):
        listing = {part: members.find(names, "slc", chosen[0], part).names for part, names in patterns.items()}
        more = "".join(f"\nCheck: {note.text}" for note in notes if note.code == Code.INTERFEROGRAMS)
        check_order(
            images, f"input.{'kz' if is_stated(settings) else 'time'}", source, listing.get("slc", listing), more
        )

    variables, reference = {}, None
    if settings.kz and not is_stated(settings):
        kz = members.find(settings.kz, "kz", chosen[0])
        table, reference, doubts = per_track(images, kz, source)
        table.attrs = next(iter(kz.members.values())).attrs
        variables["kz"], placing = on_grid(table, example, "kz", members.title(kz.names[0]))
        notes += doubts + placing
        if settings.flattening and reference is None:
            reference = next((number for number in range(images.tracks) if is_zero(table[number])), None)
    channels = []
    for name in chosen:
        channel = _channel(members, patterns, images, name, notes)
        if settings.flattening:
            phases = members.find(settings.flattening, "flattening", name)
            _check_full_size(members, phases, images)
            phase, _, doubts = per_track(images, phases, source, reference)
            channel = flattened(channel, [phase], settings.flattening_sign)
            notes += doubts
        channels.append(channel)
    variables["slc"] = joined("polarization", channels) if offered else channels[0]
    for keys in (LAYERS[:2], *((key,) for key in LAYERS[2:] + ANGLES)):
        variables |= _layers(members, {key: getattr(settings, key) for key in keys}, images, chosen[0], notes)

    coords: dict[str, Any] = {"track": _track_names(images), **({"polarization": chosen} if offered else {})}
    if images.tracks == len(images.members) and (dates := own_dates(images.names)):
        coords["time"] = ("track", np.array(dates, "M8[ns]"))
    stack = xr.Dataset(variables, coords)
    add_notes(stack.attrs, notes)
    update_source(stack, polarizations=tuple(offered), guessed=members.guessed)
    return stack, images


def _name_notes(images: Series, settings: InputSettings) -> list[Finding]:
    notes = []
    if images.reordered and any(isinstance(track, int) and track < images.tracks for track in settings.tracks or ()):
        text = "input.tracks counts in order of time, which is not that of the names. Give dates to be sure."
        notes.append(Finding(Code.TRACK_ORDER, text))
    if not images.by_hand and "[" not in repr(settings.slc) and (skipped := gaps(images.names)):
        text = (
            f"The images' numbers skip {', '.join(map(str, skipped))}, between {images.names[0]} and "
            f"{images.names[-1]}. Add what is missing, or list the images in input.slc."
        )
        notes.append(Finding(Code.MISSING_TRACKS, text))
    if all(has_word(name, "interferogram") for name in images.names) and own_dates(images.names):
        notes.append(INTERFEROGRAMS)
    return notes


def _channel(
    members: Members, patterns: Mapping[str, Any], images: Series, polarization: str, notes: list[Finding]
) -> xr.Variable:
    parts = {}
    for part, names in patterns.items():
        series = members.find(names, "slc", polarization, part)
        if series.names != images.names:
            series = aligned(images, series, members.source, notes)
        if part == "slc":
            check_complex({members.title(name): image for name, image in series.members.items()})
        _check_full_size(members, series, images)
        parts[part] = joined("track", list(series.members.values()))
    return parts["slc"] if "slc" in parts else from_parts(parts, members.source)


def _check_full_size(members: Members, series: Series, images: Series) -> None:
    check_same_size({members.title(name): member for name, member in (images.members | series.members).items()})


def _layers(
    members: Members, patterns: Mapping[str, Any], images: Series, polarization: str, notes: list[Finding]
) -> dict[str, xr.Variable]:
    """Layers that stand or fall together. Guessed ones that do not fit are left out."""
    layers = {}
    try:
        for key, pattern in patterns.items():
            if isinstance(pattern, str):
                series = members.find(pattern, key, polarization)
                if key == "mask":
                    _check_full_size(members, series, images)
                table, example = (next(iter(found.members.values())) for found in (series, images))
                layers[key], placing = on_grid(table[0], example, key, members.title(series.names[0]))
                notes += placing
    except TomometError as error:
        if not patterns.keys() <= members.guessed.keys():
            raise
        text = f"Not using {' and '.join(map(members.guessed.pop, patterns))}. {error}"
        notes.append(Finding(Code.UNUSED_LAYER, text))
        return {}
    return layers


def _track_names(images: Series) -> list[str]:
    stems = [Path(name).stem if Path(name).suffix[1:2].isalpha() else Path(name).name for name in images.names]
    if len(set(stems)) < len(stems):
        stems = [os.path.relpath(name, os.path.commonpath(images.names) or ".") for name in images.names]
    return [
        stem if image.sizes["track"] == 1 else f"{stem}_band{band + 1}"
        for stem, image in zip(stems, images.members.values(), strict=True)
        for band in range(image.sizes["track"])
    ]


class Variables(Members):
    """The numeric arrays of one file or store."""

    noun = "variable"

    def __init__(self, arrays: Mapping[str, xr.Variable], settings: InputSettings) -> None:
        super().__init__(settings)
        self.arrays = {name: array for name, array in arrays.items() if is_numeric(array)}

    def match(self, pattern: str) -> list[str]:
        name = pattern.lstrip("/")
        return [name] if name in self.arrays else [found for found in self.arrays if fnmatch.fnmatchcase(found, name)]

    def load(self, name: str, key: str) -> xr.Variable:
        return as_tracks(self.arrays[name], key, self, self.title(name), name)


def is_numeric(array: xr.Variable) -> bool:
    return array.dtype.kind in "biufc" and array.size > 0


def names_series(settings: InputSettings, arrays: Mapping[str, xr.Variable]) -> bool:
    """Whether the settings name several variables for the images or for kz."""
    values = [names for _, names in settings.slc] if isinstance(settings.slc, Parts) else [settings.slc]
    values += [] if is_stated(settings) else [settings.kz]
    patterns = [name for value in values for name in listed(value) if name not in arrays]
    several = any(len(listed(value)) > 1 for value in values)
    return not settings.covariance and (several or any(mark in name for name in patterns for mark in "*?[{"))


def read_variables(variables: Variables, settings: InputSettings) -> tuple[xr.Dataset, Series]:
    variables.guessed, notes = guess_series_keys(variables, variables.arrays, settings)
    stack, images = read_series(variables, settings, notes)
    update_source(stack, files=(settings.path,))
    return stack, images


def as_tracks(array: xr.Variable, key: str, members: Members, title: str, name: str = "") -> xr.Variable:
    """An array as (track[, azimuth][, range]). One with no axis of tracks is one track."""
    array = axes.squeezed(array)
    stated = members.axes.get(name) if isinstance(members.axes, dict) else members.axes
    own = stated if isinstance(members.axes, dict) else None
    order = own or axes.by_name(array) or axes.of_member(array, key, stated, members.sizes, title)
    if order is None or len(order) != array.ndim or not set(order) <= {"track", *PIXELS}:
        raise InputError(
            f"{title}: has the shape {array.shape}, but must be one image, or one stack of a single polarisation. "
            f"Save one variable for each polarisation and name them with {PLACEHOLDER}, or give input.axes."
        )
    array = renamed(array, order)
    result = array if "track" in order else joined("track", [array])
    result = axes.turned(result, ["track", *(axis for axis in PIXELS if axis in order)])
    result.attrs = array.attrs
    return result
