"""Guessing which arrays or files are the images, kz and the other layers, for a user who has not said."""

import glob
import re
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from tomomet._config.input import InputSettings
from tomomet._errors import InputError, TomometError
from tomomet._findings import Finding
from tomomet._readers.assembly.complexes import PART_NAMES, unused_flattening
from tomomet._readers.assembly.members import CHANNELS, PLACEHOLDER, Members
from tomomet._readers.files.dates import own_dates
from tomomet._readers.guessing import axes
from tomomet._readers.guessing.track_names import in_time_order, shape_of
from tomomet._readers.stack.choices import listed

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


WORDS = {
    "kz": "kz",
    "real": r"real|re|^i(?=[_0-9]|$)|(?<=_)i(?=\.|$)",
    "imag": r"imag|im|^q(?=[_0-9]|$)|(?<=_)q(?=\.|$)",
    "amplitude": "amplitude|amp|abs",
    "phase": "phase|pha|flat|flattening",
    "interferogram": r"ifg|ifgs|interferogram|(?<=\.)(?:int|diff|flt)",
}
LAYERS = {
    "latitude": ("lat_band", "orthorectifiedlat", "latitude", "lat"),
    "longitude": ("lon_band", "orthorectifiedlon", "longitude", "lon"),
    "incidence": ("incident_angle", "incidence_angle", "incidence"),
}
"""Whole names, the best first: SNAP's bands allow for the terrain, and its tie-point grids do not."""

_ANY = "|".join(CHANNELS)
_CHANNEL = re.compile(f"(?:(?<![A-Za-z])(?i:{_ANY})|(?<=[a-z])(?:{_ANY}))(?![A-Za-z])")


def guess_images(members: Members, arrays: Mapping[str, xr.Variable]) -> str | list[str] | dict[str, Any] | None:
    """The value of ``input.slc`` that the members' types and names suggest."""
    real = [name for name, array in arrays.items() if array.dtype.kind != "c"]
    if len(real) < len(arrays):
        return pattern(members, _one_series(members, [name for name in arrays if name not in real]))
    for pair in (("real", "imag"), ("amplitude", "phase")):
        parts = {part: [name for name in real if has_word(name, part)] for part in pair}
        if all(parts.values()):
            return {part: pattern(members, _one_series(members, names)) for part, names in parts.items()}
    two_bands = [name for name in real if arrays[name].sizes.get("band") == 2 and not has_word(name, "kz")]
    return pattern(members, _one_series(members, two_bands)) if len(two_bands) > 2 else None


def guess_kz(members: Members, names: Sequence[str]) -> dict[str, Any]:
    found = [name for name in names if has_word(name, "kz")]
    return {"kz": pattern(members, found)} if found else {}


def guess_layers(names: Sequence[str]) -> dict[str, str]:
    stems = {_own_part(name).partition(".")[0].lower(): name for name in reversed(names)}
    found = {key: stems[stem] for key, choices in LAYERS.items() for stem in reversed(choices) if stem in stems}
    located = "latitude" in found and "longitude" in found
    return {key: name for key, name in found.items() if located or key == "incidence"}


def unused_phase_files(members: Members, names: Sequence[str], images: Any) -> list[Finding]:
    found = [name for name in names if has_word(name, "phase") and not has_word(name, "kz")]
    if not found or (isinstance(images, dict) and "phase" in images):
        return []
    return [unused_flattening(", ".join(listed(pattern(members, found))))]


def has_word(name: str, kind: str) -> bool:
    return bool(re.search(f"(?<![a-z])(?:{WORDS.get(kind, kind)})(?![a-z])", _own_part(name).lower()))


def pattern(members: Members, names: Sequence[str]) -> str | list[str]:
    """One pattern that finds exactly these members, or else their names in order of time."""
    channels = sorted({found.upper() for name in names for found in _CHANNEL.findall(name)})
    general = list(dict.fromkeys(without_channel(name) for name in names))
    shapes = {"*".join(map(glob.escape, shape_of(name).split("*"))) for name in general}
    if len(general) > 1 and len(shapes) == 1:
        (shape,) = shapes
        if {name for channel in channels or [""] for name in members.expand(shape, channel)} == set(names):
            return shape
    return general[0] if len(general) == 1 else in_time_order(general)


def without_channel(name: str) -> str:
    return _CHANNEL.sub(PLACEHOLDER, name)


def _own_part(name: str) -> str:
    return re.split("[/:]", name)[-1]


def _one_series(members: Members, names: list[str]) -> list[str]:
    """The images, without interferograms or GAMMA's unregistered copies that lie among them."""
    names = [name for name in names if not has_word(name, "interferogram")] or names
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(shape_of(without_channel(name)), []).append(name)
    dates = [set(found) for group in groups.values() if len(group) > 2 and (found := own_dates(group))]
    if len(dates) < 2 or sum(map(len, dates)) == len(set.union(*dates)):
        return names
    if len(registered := [shape for shape in groups if shape.endswith(".rslc")]) == 1:
        return groups[registered[0]]
    raise InputError(
        f"{members.source}: holds the same dates in several series: {', '.join(groups)}. Name one in input.slc."
    )
