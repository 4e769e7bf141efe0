"""The kz, geometry, times and range response that the campaign file states in place of what the files hold."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._config.input import BaselineGeometry, InputSettings
from tomomet._errors import InputError
from tomomet._estimators.geometry import height_of_ambiguity, vertical_resolution
from tomomet._findings import Code, Finding, add_notes
from tomomet._readers.files.dates import as_times
from tomomet._readers.stack.angles import look_like_radians
from tomomet._readers.stack.layout import count_tracks, data_name
from tomomet._readers.stack.sampling import read_patches

KZ_FORMS = "one number a track, or {baselines: [...], wavelength: ..., slant_range: ..., incidence: ...}"
MIN_HEIGHT_OF_AMBIGUITY = 10
"""This is in metres. Campaigns over forest have heights of ambiguity from about 30 m."""
MAX_VERTICAL_RESOLUTION = 500
"""This is in metres. Campaigns over forest have vertical resolutions up to about 100 m."""
MAX_WAVELENGTH = 15
"""This is in metres, at the low end of VHF."""


def is_kz_stated(settings: InputSettings) -> bool:
    """Return whether ``input.kz`` gives numbers or baselines, and does not name files or a variable."""
    return isinstance(settings.kz, BaselineGeometry) or (
        isinstance(settings.kz, tuple) and isinstance(settings.kz[0], float)
    )


def with_stated(dataset: xr.Dataset, settings: InputSettings) -> xr.Dataset:
    """Return a format's dataset, with all its tracks and samples, and the numbers that the settings give for it."""
    data = dataset.variables[data_name(dataset)]
    settings, notes = _convert_typed_radians(settings)
    variables: dict[str, Any] = {}
    attrs = dict(dataset.attrs)
    if is_kz_stated(settings):
        variables["kz"] = _stated_kz(settings, data)
    if isinstance(settings.kz, BaselineGeometry):
        attrs.pop("kz_follows_slope", None)
        if "incidence" not in dataset.variables:
            variables["incidence"] = _stated_incidence(settings.kz.incidence, settings.kz.slant_range, data)
    if isinstance(settings.incidence, float | tuple):
        # Over flat ground, the slant range is the altitude over the cosine of the incidence.
        near, far = 1 / np.cos(np.radians(np.broadcast_to(settings.incidence, 2)))
        variables["incidence"] = _stated_incidence(settings.incidence, (near, far), data)
    if isinstance(settings.slope, float):
        variables["slope"] = xr.Variable((), settings.slope, {"units": "degrees"})
    if isinstance(settings.surface, float):
        variables["surface"] = xr.Variable((), settings.surface)
    if isinstance(settings.time, tuple):
        variables["time"] = _stated_times(settings, count_tracks(data))
    attrs |= settings.model_dump(include={"range_bandwidth", "range_window", "kz_follows_slope"}, exclude_none=True)
    stack = dataset.drop_vars(variables, errors="ignore").assign(variables)
    stack.attrs = attrs
    stack.encoding = dataset.encoding
    add_notes(stack.attrs, notes)
    return stack


def _stated_kz(settings: InputSettings, data: xr.Variable) -> xr.Variable:
    """Return kz (track[, range]) in rad/m for all tracks and range samples of `data`, before any are chosen."""
    kz = settings.kz
    tracks = count_tracks(data)
    values = np.asarray(kz.baselines if isinstance(kz, BaselineGeometry) else kz, float)
    if tracks is not None and len(values) != tracks:
        raise InputError(
            f"{settings.path}: has {tracks} tracks but input.kz has {len(values)} values. "
            "Give one for every track in the files, with 0 for the reference."
        )
    if not isinstance(kz, BaselineGeometry):
        return xr.Variable("track", values)
    slant_range, incidence = _geometry_across_swath(kz.slant_range, kz.incidence, data.sizes.get("range", 1))
    scale = (2 if kz.bistatic else 4) * np.pi / (kz.wavelength * slant_range * np.sin(incidence))
    _check_units(kz, values * scale.max(), settings.path)
    if np.ptp(scale) == 0:
        return xr.Variable("track", values * scale[0])
    return xr.Variable(("track", "range"), np.outer(values, scale))


def _check_units(geometry: BaselineGeometry, kz: NDArray[np.float64], source: str) -> None:
    """Refuse lengths that cannot be in metres. A radar on a tower has a short range too, but short baselines."""
    span = np.ptp(geometry.baselines)
    nearest = np.min(geometry.slant_range)
    if geometry.wavelength > MAX_WAVELENGTH:
        raise InputError(
            f"{source}: input.kz.wavelength is {geometry.wavelength:g}, and no imaging radar has one over "
            f"{MAX_WAVELENGTH} m. Give it in metres, such as 0.69 for P band, and not in centimetres or as a frequency."
        )
    if span > nearest / 4 and (ambiguity := height_of_ambiguity(kz)) < MIN_HEIGHT_OF_AMBIGUITY:
        raise InputError(
            f"{source}: input.kz.slant_range is {nearest:g} m, with baselines that span {span:,.0f} m, so the height "
            f"of ambiguity would be {ambiguity:.2g} m. Give both in metres: {nearest:g} km is {1000 * nearest:.0f}."
        )


def check_scale(kz: xr.Variable) -> list[Finding]:
    """Return a note if kz cannot be that of a stack over forest, whichever of its factors is in a wrong unit."""
    for patch in read_patches(kz, 4):
        columns = patch.reshape(len(patch), -1).T
        columns = columns[np.isfinite(columns).all(axis=1) & (np.ptp(columns, axis=1) > 0)]
        if columns.size:
            ambiguity = np.median(height_of_ambiguity(columns))
            resolution = np.median(vertical_resolution(columns))
            if ambiguity < MIN_HEIGHT_OF_AMBIGUITY:
                fault = f"a height of ambiguity of {ambiguity:.2g} m"
            elif resolution > MAX_VERTICAL_RESOLUTION:
                fault = f"a vertical resolution of {resolution:,.0f} m"
            else:
                return []
            text = (
                f"kz gives {fault}, so this is no stack that can measure a forest. kz must be in rad/m, and the "
                "baselines, wavelength and slant_range that it is made from in metres."
            )
            return [Finding(Code.IMPLAUSIBLE_KZ, text)]
    return []


def _geometry_across_swath(
    slant_range: float | tuple[float, float], incidence: float | tuple[float, float], samples: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the slant range, and the incidence in radians, at each range sample.

    Each is given as one number, or for the first and the last sample, with the incidence in degrees.
    """
    across = np.linspace(0, 1, samples)
    near, far = np.broadcast_to(slant_range, 2)
    ranges = near + (far - near) * across
    angles = np.radians(np.broadcast_to(incidence, 2))
    if angles[0] == angles[1]:
        return ranges, np.full(samples, angles[0])
    if near == far:
        return ranges, np.interp(across, (0, 1), angles)
    # Over flat ground, range times the cosine of incidence is the altitude. On a sphere it drifts almost linearly.
    altitude = np.interp(across, (0, 1), np.cos(angles) * (near, far))
    return ranges, np.arccos(altitude / ranges)


def _convert_typed_radians(settings: InputSettings) -> tuple[InputSettings, list[Finding]]:
    """Return the settings with any angles that were typed in radians as degrees, and a note that says so."""
    changes: dict[str, Any] = {}
    kz = settings.kz
    if isinstance(kz, BaselineGeometry) and look_like_radians(kz.incidence):
        changes["kz"] = kz.model_copy(update={"incidence": _to_degrees(kz.incidence)})
    if isinstance(settings.incidence, float | tuple) and look_like_radians(settings.incidence):
        changes["incidence"] = _to_degrees(settings.incidence)
    if changes and isinstance(settings.slope, float) and look_like_radians(settings.slope):
        changes["slope"] = _to_degrees(settings.slope)
    if not changes:
        return settings, []
    keys = " and ".join(f"input.{key.replace('kz', 'kz.incidence')}" for key in changes)
    note = Finding(Code.RADIANS_ASSUMED, f"{keys}: no value is over 1.6, so radians are assumed. Give degrees.")
    return settings.model_copy(update=changes), [note]


def _to_degrees(angles: Any) -> Any:
    return tuple(np.degrees(angles).tolist()) if isinstance(angles, tuple) else float(np.degrees(angles))


def _stated_incidence(
    angles: float | tuple[float, float], slant_range: float | tuple[float, float], data: xr.Variable
) -> xr.Variable:
    """Return the incidence in degrees as one number, or for each range sample if it changes across the swath."""
    if np.ptp(angles) == 0:
        return xr.Variable((), np.mean(angles), {"units": "degrees"})
    incidence = _geometry_across_swath(slant_range, angles, data.sizes.get("range", 1))[1]
    return xr.Variable("range", np.degrees(incidence), {"units": "degrees"})


def _stated_times(settings: InputSettings, tracks: int | None) -> xr.Variable:
    """Return the dates in ``input.time`` as a variable (track), or refuse them."""
    times = as_times(xr.Variable("track", np.array(settings.time)))
    if times is None:
        raise InputError(f"{settings.path}: input.time holds something that is no date. Write each as 2020-03-12.")
    if len(times) != tracks:
        raise InputError(
            f"{settings.path}: has {tracks} tracks but input.time has {len(times)} dates. "
            "Give one for every track in the files."
        )
    return xr.Variable("track", times)
