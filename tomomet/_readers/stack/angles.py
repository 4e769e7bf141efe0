"""The incidence, the terrain's slope and the positions in degrees, whatever unit and convention they came in."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from tomomet._errors import TomometError
from tomomet._findings import Code, Finding
from tomomet._geo.spacing import measure_spacing
from tomomet._lazy import arranged, combined, is_in_memory, loaded, try_load
from tomomet._maps import PIXELS
from tomomet._readers.stack.sampling import patches

LIMITS = {"incidence": (0, 90), "slope": (-90, 90)}
MIN_SPACING = 0.5
"""This is in metres between samples. With positions in radians, samples up to 28 m apart would seem closer."""
FROM_HORIZON = re.compile(r"lv_?theta|grazing|depression")
"""GAMMA's and HyP3's lv_theta is the elevation of the look vector."""
UNCLEAR = re.compile(r"elev|look_?ang|off_?nadir")
"""Some products count an elevation angle from the horizon, and others from the nadir at the satellite."""
LOCAL = re.compile(r"local|(?<![a-z])(p?lia|loc_?inc|inc_?loc)(?![a-z])|inc_map(?!_ell)")
ROUGH = 1.0
"""Degrees RMS about a smooth surface, within one patch. On the ellipsoid the incidence has none of that."""


def look_like_radians(angles: ArrayLike) -> bool:
    """Return whether angles of an unknown unit are all under a right angle in radians, and not all 0.

    No radar looks within 1.6 degrees of the vertical, so such an incidence is in radians. A slope or a latitude that
    small may also be in degrees, and needs more evidence. Values that are not finite do not count.
    """
    magnitudes = np.abs(np.asarray(angles, float))
    return bool(0 < magnitudes[np.isfinite(magnitudes)].max(initial=0) < np.pi / 2)


def stated_unit(variable: xr.Variable) -> str | None:
    """Return "degrees", "radians" or "percent" if the attribute ``units`` of an angle says so, or else None."""
    units = str(variable.attrs.get("units", "")).strip().lower()
    if units.startswith(("deg", "\N{DEGREE SIGN}")):
        return "degrees"
    if units.startswith("rad"):
        return "radians"
    return "percent" if units.startswith(("%", "percent")) else None


def in_degrees(angles: Mapping[str, xr.Variable], source: str) -> tuple[dict[str, xr.Variable], list[Finding]]:
    """The angles as float32 with the attribute ``units``, and notes on whatever had to be guessed or converted."""
    result, guessed, notes = {}, list[str](), []
    for name, variable in angles.items():
        unit = stated_unit(variable)
        if unit is None and (name == "incidence" or guessed) and _is_small(variable):
            unit = "radians"
            guessed.append(name)
        elif unit is None and "called" in variable.attrs and name == "slope" and _is_small(variable):
            text = "slope: no value is over 1.6. It is taken as degrees: convert it if it is in radians."
            notes.append(Finding(Code.SLOPE_UNIT_UNCLEAR, text))
        result[name] = _converted(_TO_DEGREES.get(unit), loaded(variable) if variable.ndim < 2 else variable)
    if guessed:
        text = f"{' and '.join(guessed)}: no value is over 1.6, so radians are assumed."
        notes.insert(0, Finding(Code.RADIANS_ASSUMED, text))
    # Only the user's own rasters and variables say what they are called.
    if "incidence" in angles and (called := angles["incidence"].attrs.get("called")):
        result["incidence"], note = _on_ellipsoid(result["incidence"], result.get("slope"), str(called))
        notes += [note] if note else []
    return result, notes


def check_angle(variable: xr.Variable, name: str, source: str) -> None:
    values, (low, high) = _sample(variable), LIMITS[name]
    if values.size and not low < (typical := np.median(values)) < high:
        raise TomometError(f"{source}: {name} is about {typical:.4g}. Give it in degrees, from {low} to {high}.")


def check_positions(stack: xr.Dataset) -> list[Finding]:
    """Return a note if the latitude and longitude seem to be in radians.

    That puts any scene in the sea off West Africa, and makes it 57 times too small.
    """
    if "latitude" not in stack or "transform" in stack.attrs:
        return []
    middle = {axis: stack.sizes[axis] // 2 for axis in PIXELS}
    longitude = try_load(stack.variables["longitude"], middle)
    latitude = try_load(stack.variables["latitude"], middle)
    if longitude is None or latitude is None:
        return []
    # A latitude of about 0 says nothing of its unit.
    if not (look_like_radians(latitude) and abs(latitude) > 0.002 and abs(longitude) <= np.pi):
        return []
    spacing = measure_spacing(stack, "azimuth")
    if spacing is None or spacing >= MIN_SPACING:
        return []
    text = (
        f"The scene lies at sea, at longitude {longitude:.3f} and latitude {latitude:.3f}, and is tiny. If "
        "these are radians, convert them to degrees, or give them the attribute units = radians."
    )
    return [Finding(Code.POSITIONS_IN_RADIANS, text)]


def check_swath(incidence: xr.Variable, kz: xr.Variable) -> list[Finding]:
    """A note if the incidence falls across the swath as kz does. kz goes with 1 / (range x sin(incidence))."""
    if "range" not in incidence.dims or "range" not in kz.dims or (columns := kz.sizes["range"]) < 8:
        return []
    middle = kz.sizes.get("azimuth", incidence.sizes.get("azimuth", 1)) // 2
    ends = {"azimuth": middle, "range": [columns // 8, columns - 1 - columns // 8]}
    angles, wavenumbers = try_load(incidence, ends), try_load(kz, ends)
    if angles is None or wavenumbers is None:
        return []
    near, far = np.ptp(wavenumbers, axis=0)
    if not (angles[0] - angles[1] > 0.3 and near > 1.01 * far):
        return []
    text = (
        f"The incidence falls across the swath, from {angles[0]:.1f} to {angles[1]:.1f} degrees, where kz says "
        "that it rises. If it is an elevation angle, which counts from the horizon, give 90 degrees less it."
    )
    return [Finding(Code.DOUBTFUL_INCIDENCE, text)]


def _on_ellipsoid(incidence: xr.Variable, slope: xr.Variable | None, called: str) -> tuple[xr.Variable, Finding | None]:
    words = called.lower().replace(" ", "_")
    if FROM_HORIZON.search(words):
        text = f"incidence: {called} counts from the horizon, so the incidence is taken as 90 degrees less it."
        return _converted(partial(np.subtract, 90), incidence), Finding(Code.ANGLE_FROM_HORIZON, text)
    if UNCLEAR.search(words) and "incid" not in words:
        text = (
            f"incidence: {called} is named like an elevation or look angle, and is used as it is. The incidence counts "
            "from the vertical on the ground: for an angle from the horizon, give 90 degrees less it."
        )
        return (incidence, Finding(Code.DOUBTFUL_INCIDENCE, text))
    rough = _roughness(incidence) > ROUGH
    if not rough and (not LOCAL.search(words) or "ellips" in words):
        return incidence, None
    text = (
        f"incidence: {called} looks like a local incidence, which holds the slope and is not the one on the ellipsoid."
    )
    if slope is not None:
        total = _converted(np.add, incidence, slope)
        if not rough or _roughness(total) < 0.7 * _roughness(incidence):
            return total, Finding(Code.LOCAL_INCIDENCE, f"{text} The slope is added to it, so as not to count twice.")
    return incidence, Finding(Code.LOCAL_INCIDENCE, f"{text} Give that one, and the slope in input.slope.")


def _roughness(angle: xr.Variable) -> float:
    """Along azimuth, where the incidence on the ellipsoid hardly changes."""
    if angle.sizes.get("azimuth", 0) < 8:
        return 0.0
    deviations = []
    for patch in patches(angle, 64):
        columns = patch.reshape(len(patch), -1)
        columns = columns[:, (np.isfinite(columns) & (columns != 0)).all(axis=0)]
        if columns.size:
            line = np.polynomial.polynomial.polyvander(np.linspace(-1, 1, len(columns)), 1)
            deviations.append(np.std(columns - line @ np.linalg.lstsq(line, columns)[0]))
    return float(max(deviations, default=0))


def _converted(function: Callable[..., NDArray[Any]] | None, *angles: xr.Variable) -> xr.Variable:
    dims = [axis for axis in PIXELS if any(axis in angle.dims for angle in angles)]
    if function is None:
        result = arranged(angles[0], dims, np.float32).copy(deep=False)
    elif all(is_in_memory(angle) for angle in angles):
        result = arranged(xr.apply_ufunc(function, *angles), dims, np.float32)
    else:
        result = combined(function, dims, np.float32, *angles)
    result.attrs = {"units": "degrees"}
    return result


def _from_percent(slope: NDArray[Any]) -> NDArray[Any]:
    return np.degrees(np.arctan(slope / 100))


_TO_DEGREES: dict[str | None, Callable[..., NDArray[Any]]] = {"radians": np.degrees, "percent": _from_percent}


def _is_small(variable: xr.Variable) -> bool:
    """Return whether an angle looks like radians wherever it is sampled."""
    return look_like_radians([value for patch in patches(variable, 4) for value in patch.flat])


def _sample(variable: xr.Variable) -> np.ndarray:
    for patch in patches(variable, 4):
        if (values := patch[np.isfinite(patch) & (patch != 0)]).size:
            return values
    return np.empty(0)
