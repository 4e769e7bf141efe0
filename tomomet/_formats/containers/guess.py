"""Guessing which of a file's arrays are the data, kz and the rest, for a user who has not said."""

import re
from collections.abc import Mapping
from typing import Any

import xarray as xr

from tomomet._errors import InputError, TomometError
from tomomet._findings import Finding
from tomomet._formats.containers import axes
from tomomet._formats.containers.decoding import PART_NAMES
from tomomet._formats.parts.complexes import unused_flattening
from tomomet._settings.input import InputSettings

Arrays = Mapping[str, xr.Variable]

LAYER_NAMES = {
    "latitude": ("latitude", "lat", "lat_band"),
    "longitude": ("longitude", "lon", "lon_band"),
    "mask": ("mask",),
    "incidence": ("incidence", "incidence_angle"),
    "slope": ("slope",),
    "surface": ("surface",),
}


def guess_names(arrays: Arrays, settings: InputSettings) -> dict[str, Any]:
    guessed: dict[str, Any] = {}
    if settings.kz is None:
        close = [name for name in arrays if re.search(r"(?<![a-z])kz|wavenumber", name.lower())]
        if "kz" in arrays or len(close) == 1:
            guessed["kz"] = "kz" if "kz" in arrays else close[0]
    if not (settings.slc or settings.covariance):
        guessed |= _guess_data(arrays, settings)
    found = {key: name for key, names in LAYER_NAMES.items() for name in reversed(names) if name in arrays}
    return guessed | {
        key: name
        for key, name in found.items()
        if getattr(settings, key) is None and (not key.endswith("itude") or {"latitude", "longitude"} <= set(found))
    }


def _guess_data(arrays: Arrays, settings: InputSettings) -> dict[str, Any]:
    found: dict[str, Any] = {name: name for name, array in arrays.items() if array.dtype.kind == "c" and array.ndim > 1}
    for name in arrays:
        for real, imag in PART_NAMES:
            if match := re.fullmatch(rf"(.*[_.]|)({real})", name, re.IGNORECASE):
                other = match[1] + (
                    imag.upper() if match[2].isupper() else imag.title() if match[2].istitle() else imag
                )
                if other in arrays and arrays[name].dtype.kind != "c" and arrays[name].ndim > 1:
                    found[match[1][:-1] or name] = {"real": name, "imag": other}
    for kind in ("covariance", "slc"):
        if kind in arrays or kind in found:
            return {kind: found.get(kind, kind)}
    cubes = {
        name: value
        for name, value in found.items()
        if arrays[value if isinstance(value, str) else value["real"]].ndim > 2
    }
    parted = [
        name
        for name, array in arrays.items()
        if array.ndim > 3 and str(axes.part_axis(array)).lower() in axes.PART_AXES
    ]
    found = cubes or found or dict(zip(parted, parted, strict=True))
    if len(found) != 1:
        if "mean_height" in arrays:
            raise TomometError(f"{settings.path}: holds maps, not a stack. Give the stack that they were made from.")
        raise InputError(
            f"{settings.path}: has {'several complex variables' if found else 'no complex variable'}. "
            f"Name the data in input.slc or input.covariance. Its variables: {inventory(arrays)}."
        )
    (value,) = found.values()
    array = arrays[value if isinstance(value, str) else value["real"]]
    stated = settings.axes if isinstance(settings.axes, tuple) else axes.by_name(array)
    # Unnamed matrices show as two equal axes, shorter than the longest.
    paired = any(array.shape.count(size) == 2 and 2 < size < max(array.shape) for size in array.shape)
    square = "track_i" in stated if stated else paired
    return {"covariance" if square else "slc": value}


def unused_phases(arrays: Arrays, data: xr.Variable) -> list[Finding]:
    names = [
        name for name, array in arrays.items() if re.search("pha|flat", name.lower()) and 2 < array.ndim <= data.ndim
    ]
    return [unused_flattening(", ".join(names))] if names else []


def inventory(arrays: Arrays) -> str:
    shown = [f"{name} {array.shape}" for name, array in arrays.items()]
    return ", ".join(shown[:20] + ["..."] * (len(shown) > 20)) or "none"
