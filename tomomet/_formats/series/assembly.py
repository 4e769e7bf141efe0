"""A stack from members that are found by name, paired by name and put in order of time."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tomomet._errors import TomometError
from tomomet._files.dates import own_dates
from tomomet._files.lazy import joined
from tomomet._findings import Code, Finding, add_notes
from tomomet._formats.parts.complexes import flattened, from_parts
from tomomet._formats.parts.grids import on_grid
from tomomet._formats.parts.images import check_complex, check_same_size
from tomomet._formats.series.guess import has_word
from tomomet._formats.series.members import CHANNELS, PLACEHOLDER, Members, Series
from tomomet._formats.series.names import gaps
from tomomet._formats.series.pairing import aligned, check_order, per_track
from tomomet._settings.input import InputSettings, Parts
from tomomet._stack.choices import choose_polarizations, listed
from tomomet._stack.content import INTERFEROGRAMS
from tomomet._stack.layout import ANGLES, LAYERS
from tomomet._stack.sampling import is_zero
from tomomet._stack.wavenumbers import is_stated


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
    stack.encoding |= {"polarizations": offered, "guessed": members.guessed}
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
