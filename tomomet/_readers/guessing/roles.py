"""Guessing which arrays or files are the images, kz and the other layers, for a user who has not said."""

import glob
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tomomet._config.input import InputSettings
from tomomet._errors import InputError, TomometError
from tomomet._findings import Code, Finding
from tomomet._readers.assembly.members import CHANNELS, PLACEHOLDER, Members
from tomomet._readers.files.dates import own_dates
from tomomet._readers.guessing import axes
from tomomet._readers.guessing.track_names import in_time_order, shape_of
from tomomet._readers.stack.choices import listed
from tomomet._readers.stack.sampling import patches

Arrays = Mapping[str, xr.Variable]

PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
"""Each pair is the names of a real part and of its imaginary part."""
TIME_NAMES = ("time", "times", "date", "dates")


class LayerNames(NamedTuple):
    """The names by which a layer is recognised, the best first."""

    beside_cube: tuple[str, ...]
    """These are for a file whose images are one array, as in the stack layout. They must match exactly."""
    beside_series: tuple[str, ...] = ()
    """These are for one file or variable a track, as processors write. Case, folders and endings do not matter."""


LAYER_NAMES = {
    # SNAP's bands allow for the terrain, and its tie-point grids, named latitude and longitude, do not.
    "latitude": LayerNames(("latitude", "lat", "lat_band"), ("lat_band", "orthorectifiedlat", "latitude", "lat")),
    "longitude": LayerNames(("longitude", "lon", "lon_band"), ("lon_band", "orthorectifiedlon", "longitude", "lon")),
    # In a processor's folder, a mask may be one of water, and a slope the steepest one.
    "mask": LayerNames(("mask",)),
    "incidence": LayerNames(("incidence", "incidence_angle"), ("incident_angle", "incidence_angle", "incidence")),
    "slope": LayerNames(("slope",)),
    "surface": LayerNames(("surface",)),
}


def guess_layers(names: Collection[str], *, beside_cube: bool = False) -> dict[str, str]:
    """Return which of the files or variables is each layer, by its input key. Positions count only as a pair."""
    by_spelling: dict[str, str] = {}
    for name in names:
        by_spelling.setdefault(name if beside_cube else _own_part(name).partition(".")[0].lower(), name)
    layers = {}
    for key, known in LAYER_NAMES.items():
        spellings = known.beside_cube if beside_cube else known.beside_series
        matches = [by_spelling[spelling] for spelling in spellings if spelling in by_spelling]
        if matches:
            layers[key] = matches[0]
    if "latitude" not in layers or "longitude" not in layers:
        layers.pop("latitude", None)
        layers.pop("longitude", None)
    return layers


def not_given(guessed: Mapping[str, Any], settings: InputSettings) -> dict[str, Any]:
    """Return the guesses for the keys that the user has left out."""
    return {key: value for key, value in guessed.items() if getattr(settings, key) is None}


def guess_names(arrays: Arrays, settings: InputSettings) -> dict[str, Any]:
    guessed: dict[str, Any] = {}
    if settings.kz is None:
        close = [name for name in arrays if re.search(r"(?<![a-z])kz|wavenumber", name.lower())]
        if "kz" in arrays or len(close) == 1:
            guessed["kz"] = "kz" if "kz" in arrays else close[0]
    if not (settings.slc or settings.covariance):
        guessed |= _guess_data(arrays, settings)
    return guessed | not_given(guess_layers(arrays, beside_cube=True), settings)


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
    return [_unused_flattening(", ".join(names))] if names else []


def _unused_flattening(names: str) -> Finding:
    return Finding(
        Code.UNUSED_FLATTENING,
        f"{names} may be flattening phases, but they are not applied. If the images need them, name them in "
        "input.flattening. Data from F-SAR and BIOMASS also need input.sign: minus.",
    )


def time_variables(arrays: Arrays) -> list[str]:
    """Return the variables, or fields of a struct, that are named like the dates of the tracks."""
    return [name for name in arrays if name.rpartition(".")[2].lower() in TIME_NAMES]


def guess_variable(arrays: Arrays, key: str, path: str) -> str:
    """Return the one variable that suits an input key, among those of a file that holds one track."""
    right_type = [name for name, array in arrays.items() if (array.dtype.kind == "c") == (key == "slc")]
    word = "phase" if key == "flattening" else key
    right_name = [name for name in right_type if name.lower() in (key, key[:3]) or has_word(name, word)]
    images = [name for name in right_type if sum(size > 1 for size in arrays[name].shape) > 1]
    for candidates in (right_name, right_type, images):
        if len(candidates) == 1:
            return candidates[0]
    raise TomometError(
        f"{path}: cannot tell which of its variables ({', '.join(arrays) or 'none'}) is for {key}. "
        f"Name it after a colon, as in *{PurePath(path).suffix}:{next(iter(right_type), 'NAME')}."
    )


def guess_parts(first: xr.Variable, second: xr.Variable, title: str) -> tuple[str, str]:
    """Return ("real", "imag") or ("amplitude", "phase") for two unnamed parts of an image, by their values."""
    for first_patch, second_patch in zip(patches(first, 16), patches(second, 16), strict=False):
        valid = np.isfinite(first_patch) & np.isfinite(second_patch)
        valid &= (first_patch != 0) & (first_patch != second_patch)
        if valid.sum() < 32:
            continue
        if first_patch[valid].min() < 0:
            break
        phases = second_patch[valid]
        if np.pi / 2 < np.ptp(phases) < 2.001 * np.pi and (phases.min() < 0 or phases.mean() > 2):
            return "amplitude", "phase"
        raise TomometError(
            f"{title}: is real-valued, and its two bands are neither I and Q nor an amplitude and a phase in radians. "
            "Heights come from phases: give complex images."
        )
    return "real", "imag"


def is_second_part(description: str) -> bool:
    """Return whether a band's description calls it the imaginary part or the phase."""
    return bool(re.match(r"(q|im|imag|imaginary|phase)(?![a-z])", description.lower()))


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

_ANY = "|".join(CHANNELS)
_CHANNEL = re.compile(f"(?:(?<![A-Za-z])(?i:{_ANY})|(?<=[a-z])(?:{_ANY}))(?![A-Za-z])")


def guess_series_keys(
    members: Members, arrays: Arrays, settings: InputSettings
) -> tuple[dict[str, Any], list[Finding]]:
    """Return the missing input keys of a file with one variable a track or polarisation, and notes on them."""
    real = [name for name, array in arrays.items() if array.dtype.kind != "c"]
    guessed = guess_kz(members, real) | guess_layers(real)
    notes = []
    if settings.slc is None:
        guessed["slc"] = guess_image_variables(members, arrays)
        if guessed["slc"] is None:
            raise InputError(f"{settings.path}: cannot tell which variables are the images. Name them in input.slc.")
        if not settings.flattening:
            planes = [name for name in real if axes.squeezed(arrays[name]).ndim > 1]
            notes = unused_phase_files(members, planes, guessed["slc"])
    return not_given(guessed, settings), notes


def guess_image_variables(members: Members, arrays: Arrays) -> Any:
    """Return the pattern of a file's images, one a date, or of its whole stacks, one a polarisation.

    Anything else is too doubtful, and gives None.
    """
    squeezed = {name: axes.squeezed(array) for name, array in arrays.items()}
    candidates = {name: array for name, array in squeezed.items() if array.ndim > 1}
    images = guess_images(members, candidates)
    patterns: list[Any] = list(images.values()) if isinstance(images, dict) else [images]
    if not all(isinstance(part, str) for part in patterns):
        return None
    matches = members.match(patterns[0].replace(PLACEHOLDER, "??"))
    axis_counts = {candidates[name].ndim for name in matches if name in candidates}
    return images if axis_counts == ({2} if "*" in patterns[0] else {3}) else None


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


def unused_phase_files(members: Members, names: Sequence[str], images: Any) -> list[Finding]:
    found = [name for name in names if has_word(name, "phase") and not has_word(name, "kz")]
    if not found or (isinstance(images, dict) and "phase" in images):
        return []
    return [_unused_flattening(", ".join(listed(pattern(members, found))))]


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
