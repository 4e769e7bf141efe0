"""Guessing which members are the images, kz and positions, for a user who has not said."""

import glob
import re
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from tomomet._errors import InputError
from tomomet._files.dates import own_dates
from tomomet._findings import Finding
from tomomet._formats.parts.complexes import unused_flattening
from tomomet._formats.series.members import CHANNELS, PLACEHOLDER, Members
from tomomet._formats.series.names import in_time_order, shape_of
from tomomet._stack.choices import listed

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


def unused_phases(members: Members, names: Sequence[str], images: Any) -> list[Finding]:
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
