"""Guessing which rasters of a folder are the images and which are kz, for a user who has not said."""

import glob
import os
import re
from pathlib import Path
from typing import Any

from tomomet._errors import TomometError
from tomomet._files.folders import find_files
from tomomet._formats.parts.complexes import unused_flattening
from tomomet._formats.rasters.files import CHANNELS, PLACEHOLDER, RasterFiles, without_sidecars
from tomomet._settings.input import InputSettings
from tomomet._stack.choices import listed

MAX_FILES = 1000
SUFFIXES = (".tif", ".tiff", ".vrt", ".rat")
WORDS = {
    "kz": "kz",
    "real": "real|re|^i(?=_)",
    "imag": "imag|im|^q(?=_)",
    "amplitude": "amplitude|amp|abs",
    "phase": "phase|pha|flat|flattening",
}


def guess_keys(files: RasterFiles, settings: InputSettings) -> tuple[dict[str, Any], list[str]]:
    """The input keys that the files' types and names suggest, and what the user should check about them."""
    paths = [path for path in without_sidecars(list(map(str, find_files(files.path, 3)))) if _is_raster(path)]
    if len(paths) > MAX_FILES:
        raise TomometError(f"{files.path}: holds over {MAX_FILES} rasters. Name the images in input.slc.")
    if not paths:
        raise TomometError(
            f"{files.path}: is not a stack that tomomet knows. Give a folder of BIOMASS L1c, UAVSAR, F-SAR or raster "
            "files, a zarr store, or a netCDF or MATLAB file."
        )
    images = [path for path in paths if files.open(path).dtype.kind == "c"]
    named = {
        key: [path for path in paths if path not in images and _has_word(Path(path).name, words)]
        for key, words in WORDS.items()
    }
    keys: dict[str, Any] = {}
    if images:
        keys["slc"] = _pattern(images, files)
    elif pair := next((pair for pair in (("real", "imag"), ("amplitude", "phase")) if all(map(named.get, pair))), None):
        keys["slc"] = {part: _pattern(named.pop(part), files) for part in pair}
    else:
        raise TomometError(
            f"{files.path}: has only real-valued rasters, but heights come from phases. "
            "Give complex images, or their two parts as input.slc: {real: ..., imag: ...}."
        )
    if named["kz"] and not settings.kz:
        keys["kz"] = _pattern(named["kz"], files)
    unused = named.get("phase") and not settings.flattening
    return keys, [unused_flattening(", ".join(listed(_pattern(named["phase"], files))))] if unused else []


def _is_raster(path: str) -> bool:
    headers = (f"{path}.hdr", os.path.splitext(path)[0] + ".hdr", *([f"{path}.xml"] * (".slc" in path[-9:])))
    return path.lower().endswith(SUFFIXES) or any(map(os.path.exists, headers))


def _has_word(name: str, words: str) -> bool:
    return bool(re.search(f"(?<![a-z])(?:{words})(?![a-z])", name.lower()))


def _pattern(paths: list[str], files: RasterFiles) -> str | list[str]:
    """One pattern that finds exactly these files, or else their names."""
    names = [Path(path).relative_to(files.folder).as_posix() for path in paths]
    channel = re.compile(f"(?<![A-Za-z])(?:{'|'.join(CHANNELS)})(?![A-Za-z])", re.IGNORECASE)
    channels = sorted({found.upper() for name in names for found in channel.findall(name)})
    if channels:
        names = list(dict.fromkeys(channel.sub(PLACEHOLDER, name) for name in names))
    patterns = {"*".join(map(glob.escape, re.split(r"[0-9]+", name))) for name in names}
    if len(names) > 1 and len(patterns) == 1:
        (pattern,) = patterns
        if {path for name in channels or [""] for path in files.expand(pattern, name)} == set(paths):
            return pattern
    return names[0] if len(names) == 1 else names
