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
from tomomet._lazy import is_in_memory, lazy_elementwise, load_variable, try_load, with_axes_and_dtype
from tomomet._maps import PIXELS
from tomomet._readers.stack.sampling import read_patches

ANGLE_LIMITS = {"incidence": (0, 90), "slope": (-90, 90)}
MIN_SPACING = 0.5
"""This is in metres between samples. With positions in radians, samples up to 28 m apart would seem closer."""
HORIZON_ANGLE_NAMES = re.compile(r"lv_?theta|grazing|depression")
"""GAMMA's and HyP3's lv_theta is the elevation of the look vector."""
AMBIGUOUS_ANGLE_NAMES = re.compile(r"elev|look_?ang|off_?nadir")
"""Some products measure an elevation angle from the horizon, and others from the nadir at the satellite."""
LOCAL_INCIDENCE_NAMES = re.compile(r"local|(?<![a-z])(p?lia|loc_?inc|inc_?loc)(?![a-z])|inc_map(?!_ell)")
MAX_INCIDENCE_ROUGHNESS = 1.0
"""This is in degrees RMS about a smooth surface, within one patch. On the ellipsoid the incidence has none of that."""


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


def in_degrees(angles: Mapping[str, xr.Variable]) -> tuple[dict[str, xr.Variable], list[Finding]]:
    """Return the incidence and slope as float32 in degrees, and notes on whatever had to be guessed or converted."""
    result = {}
    assumed_radians: list[str] = []
    notes = []
    for name, variable in angles.items():
        unit = stated_unit(variable)
        # A small slope may well be in degrees, so it only follows the incidence.
        if unit is None and (name == "incidence" or assumed_radians) and _samples_look_like_radians(variable):
            unit = "radians"
            assumed_radians.append(name)
        elif unit is None and "called" in variable.attrs and name == "slope" and _samples_look_like_radians(variable):
            text = "slope: no value is over 1.6. It is taken as degrees: convert it if it is in radians."
            notes.append(Finding(Code.SLOPE_UNIT_UNCLEAR, text))
        result[name] = _map_to_degrees(
            _TO_DEGREES.get(unit), load_variable(variable) if variable.ndim < 2 else variable
        )
    if assumed_radians:
        text = f"{' and '.join(assumed_radians)}: no value is over 1.6, so radians are assumed."
        notes.insert(0, Finding(Code.RADIANS_ASSUMED, text))
    # Only the user's own rasters and variables say what they are called.
    if "incidence" in angles and (given_name := angles["incidence"].attrs.get("called")):
        result["incidence"], note = _to_ellipsoid_incidence(result["incidence"], result.get("slope"), str(given_name))
        if note:
            notes.append(note)
    return result, notes


def check_angle(variable: xr.Variable, name: str, source: str) -> None:
    """Refuse an incidence or a slope whose median, in the first patch that has values, is no such angle in degrees."""
    low, high = ANGLE_LIMITS[name]
    for patch in read_patches(variable, 4):
        values = patch[np.isfinite(patch) & (patch != 0)]
        if values.size:
            median = np.median(values)
            if not low < median < high:
                raise TomometError(f"{source}: {name} is about {median:.4g}. Give it in degrees, from {low} to {high}.")
            return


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
    """Return a note if the incidence falls across the swath as kz does. kz goes with 1 / (range x sin(incidence))."""
    columns = kz.sizes.get("range", 0)
    if "range" not in incidence.dims or columns < 8:
        return []
    middle = kz.sizes.get("azimuth", incidence.sizes.get("azimuth", 1)) // 2
    ends = {"azimuth": middle, "range": [columns // 8, columns - 1 - columns // 8]}
    angles = try_load(incidence, ends)
    wavenumbers = try_load(kz, ends)
    if angles is None or wavenumbers is None:
        return []
    near_span, far_span = np.ptp(wavenumbers, axis=0)
    if not (angles[0] - angles[1] > 0.3 and near_span > 1.01 * far_span):
        return []
    text = (
        f"The incidence falls across the swath, from {angles[0]:.1f} to {angles[1]:.1f} degrees, where kz says "
        "that it rises. If it is an elevation angle, which is measured from the horizon, give 90 degrees less it."
    )
    return [Finding(Code.DOUBTFUL_INCIDENCE, text)]


def _to_ellipsoid_incidence(
    incidence: xr.Variable, slope: xr.Variable | None, name: str
) -> tuple[xr.Variable, Finding | None]:
    """Return the incidence on the ellipsoid, from an angle that the user's files call `name`, and any note on it.

    The name or the roughness may show that it is an angle from the horizon, or the local incidence.
    """
    words = name.lower().replace(" ", "_")
    if HORIZON_ANGLE_NAMES.search(words):
        text = f"incidence: {name} is measured from the horizon, so the incidence is taken as 90 degrees less it."
        return _map_to_degrees(partial(np.subtract, 90), incidence), Finding(Code.ANGLE_FROM_HORIZON, text)
    if AMBIGUOUS_ANGLE_NAMES.search(words) and "incid" not in words:
        text = (
            f"incidence: {name} is named like an elevation or look angle, and is used as it is. The incidence is "
            "measured from the vertical on the ground: for an angle from the horizon, give 90 degrees less it."
        )
        return incidence, Finding(Code.DOUBTFUL_INCIDENCE, text)
    is_rough = _roughness(incidence) > MAX_INCIDENCE_ROUGHNESS
    if not is_rough and (not LOCAL_INCIDENCE_NAMES.search(words) or "ellips" in words):
        return incidence, None
    text = f"incidence: {name} looks like a local incidence, which holds the slope and is not the one on the ellipsoid."
    if slope is not None:
        total = _map_to_degrees(np.add, incidence, slope)
        if not is_rough or _roughness(total) < 0.7 * _roughness(incidence):
            return total, Finding(Code.LOCAL_INCIDENCE, f"{text} The slope is added to it, so as not to count twice.")
    return incidence, Finding(Code.LOCAL_INCIDENCE, f"{text} Give that one, and the slope in input.slope.")


def _roughness(angle: xr.Variable) -> float:
    """Return the largest RMS, in any patch, of an angle about a line along azimuth.

    The incidence on the ellipsoid hardly changes in that direction.
    """
    if angle.sizes.get("azimuth", 0) < 8:
        return 0.0
    deviations = []
    for patch in read_patches(angle, 64):
        columns = patch.reshape(len(patch), -1)
        columns = columns[:, (np.isfinite(columns) & (columns != 0)).all(axis=0)]
        if columns.size:
            line = np.polynomial.polynomial.polyvander(np.linspace(-1, 1, len(columns)), 1)
            deviations.append(np.std(columns - line @ np.linalg.lstsq(line, columns)[0]))
    return float(max(deviations, default=0))


def _map_to_degrees(function: Callable[..., NDArray[Any]] | None, *angles: xr.Variable) -> xr.Variable:
    """Return `function` of the angles, or the first as it is for None, as float32 that is marked as degrees."""
    dims = [axis for axis in PIXELS if any(axis in angle.dims for angle in angles)]
    if function is None:
        result = with_axes_and_dtype(angles[0], dims, np.float32).copy(deep=False)
    elif all(is_in_memory(angle) for angle in angles):
        result = with_axes_and_dtype(xr.apply_ufunc(function, *angles), dims, np.float32)
    else:
        result = lazy_elementwise(function, dims, np.float32, *angles)
    result.attrs = {"units": "degrees"}
    return result


def _from_percent(slope: NDArray[Any]) -> NDArray[Any]:
    return np.degrees(np.arctan(slope / 100))


_TO_DEGREES: dict[str | None, Callable[..., NDArray[Any]]] = {"radians": np.degrees, "percent": _from_percent}


def _samples_look_like_radians(variable: xr.Variable) -> bool:
    """Return whether an angle looks like radians wherever it is sampled."""
    return look_like_radians([value for patch in read_patches(variable, 4) for value in patch.flat])
