"""Stacks of raster files that GDAL opens, or of RAT files, named by lists or patterns."""

import os
import re
from pathlib import Path
from typing import Any

import xarray as xr

from tomomet._errors import TomometError
from tomomet._files.lazy import joined, zeros_like
from tomomet._formats.parts.complexes import flattened, from_parts
from tomomet._formats.parts.images import check_complex
from tomomet._formats.rasters.files import CHANNELS, PLACEHOLDER, RasterFiles
from tomomet._formats.rasters.guess import guess_keys
from tomomet._settings.input import InputSettings, Parts
from tomomet._stack.choices import choose_polarizations, listed
from tomomet._stack.layout import ANGLES, LAYERS
from tomomet._stack.wavenumbers import is_stated


def detect(path: Path) -> bool:
    return True


def read(settings: InputSettings) -> xr.Dataset:
    files = RasterFiles(settings)
    guessed, notes = ({}, []) if settings.slc else guess_keys(files, settings)
    settings = InputSettings(**{**settings.model_dump(), **guessed})
    patterns = (
        {part: names for part, names in settings.slc if names}
        if isinstance(settings.slc, Parts)
        else {"slc": settings.slc}
    )
    key, first = next(iter(patterns.items()))
    if any(PLACEHOLDER in name for name in listed(first)):
        offered = [name for name in CHANNELS if files.expand(listed(first)[0], name)]
    else:
        offered = [name.upper() for name in listed(settings.polarization)[:1]]
    chosen = choose_polarizations(offered, settings) if offered else [""]
    channels = [_channel(files, patterns, settings, name) for name in chosen]
    images = files.images(first, key, chosen[0])
    for name, channel in zip(chosen, channels, strict=True):
        if channel.shape != channels[0].shape:
            raise TomometError(
                f"{settings.path}: {name} and {chosen[0]} differ in their number of tracks. Add the rest."
            )
    variables = {"slc": joined("polarization", channels) if offered else channels[0]}
    if settings.kz and not is_stated(settings):
        variables["kz"] = _per_track(files.images(settings.kz, "kz", chosen[0]), images, "kz", settings.path)
    for layer in (*LAYERS, *ANGLES):
        if isinstance(name := getattr(settings, layer), str):
            variables[layer] = next(iter(files.images(name, layer, chosen[0]).values()))[0]
    attrs: dict[str, Any] = {**files.map_grid(images), "notes": notes or None}
    stack = xr.Dataset(
        variables, {"track": _track_names(images), **({"polarization": chosen} if offered else {})}, attrs
    )
    stack.encoding |= {"source_files": sorted(files.used), "polarizations": offered, "guessed": guessed}
    return stack


def _channel(files: RasterFiles, patterns: dict[str, Any], settings: InputSettings, polarization: str) -> xr.Variable:
    images = {part: files.images(names, "slc", polarization) for part, names in patterns.items()}
    parts = {part: joined("track", list(found.values())) for part, found in images.items()}
    if "slc" in parts:
        check_complex(images["slc"])
    slc = parts["slc"] if "slc" in parts else from_parts(parts, settings.path)
    if settings.flattening:
        phases = files.images(settings.flattening, "flattening", polarization)
        phase = _per_track(phases, next(iter(images.values())), "flattening", settings.path)
        slc = flattened(slc, [phase], settings.flattening_sign)
    return slc


def _per_track(found: dict[str, xr.Variable], images: dict[str, xr.Variable], key: str, source: str) -> xr.Variable:
    """One layer for every track, with zeros for the reference track if it has no file."""
    parts = list(found.values())
    have, need = (sum(image.sizes["track"] for image in group.values()) for group in (found, images))
    if have == need - 1:
        parts.insert(_reference(list(found), list(images), key, source), zeros_like(parts[0][:1]))
    elif have != need:
        raise TomometError(
            f"{source}: input.slc names {need} tracks but input.{key} names {have}. "
            "Give one for every track; only the reference track may go without."
        )
    return joined("track", parts)


def _reference(found: list[str], images: list[str], key: str, source: str) -> int:
    """Which image lacks a file: the one whose number or date no name carries. With no numbers to go by, the first."""
    if len(images) != len(found) + 1:
        return 0
    own, theirs = _own_numbers(images), _own_numbers(found)
    fits = [
        gap
        for gap in range(len(images))
        if all(mine & other for mine, other in zip(own[:gap] + own[gap + 1 :], theirs, strict=True))
    ]
    if len(fits) == 1:
        return fits[0]
    if all(own) and set().union(*own) & set().union(*theirs):
        raise TomometError(
            f"{source}: input.{key} names one file fewer than input.slc, and the names do not show which track lacks "
            "it. Number the files alike, or add a raster of zeros for the reference track."
        )
    return 0


def _own_numbers(names: list[str]) -> list[set[int]]:
    """For each name, the numbers in it that tell it from the others."""
    numbers = [[int(digits) for digits in re.findall(r"[0-9]+", name)] for name in names]
    if len({len(row) for row in numbers}) > 1:
        return [set(row) - set.intersection(*map(set, numbers)) for row in numbers]
    varying = [place for place, column in enumerate(zip(*numbers, strict=True)) if len(set(column)) > 1]
    return [{row[place] for place in varying} for row in numbers]


def _track_names(images: dict[str, xr.Variable]) -> list[str]:
    stems = [Path(path).stem for path in images]
    if len(set(stems)) < len(stems):
        stems = [os.path.relpath(path, os.path.commonpath(list(images))) for path in images]
    return [
        stem if image.sizes["track"] == 1 else f"{stem}_band{band + 1}"
        for stem, image in zip(stems, images.values(), strict=True)
        for band in range(image.sizes["track"])
    ]
