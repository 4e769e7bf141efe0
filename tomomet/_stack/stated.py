"""The geometry, times and range response that the campaign file states in place of what the files say."""

from typing import Any

import numpy as np
import xarray as xr

from tomomet._errors import InputError
from tomomet._findings import Code, Finding, add_notes
from tomomet._settings.input import Baselines, InputSettings
from tomomet._stack.angles import STEEPEST
from tomomet._stack.layout import data_name
from tomomet._stack.times import as_times
from tomomet._stack.wavenumbers import across_swath, is_stated, stated_kz


def with_stated(dataset: xr.Dataset, settings: InputSettings) -> xr.Dataset:
    """A format's dataset, with all its tracks and samples, and the numbers that the settings give for it."""
    data = dataset.variables[data_name(dataset)]
    settings, notes = typed_in_degrees(settings)
    variables: dict[str, Any] = {}
    attrs = dict(dataset.attrs)
    if is_stated(settings):
        variables["kz"] = stated_kz(settings, data)
    if isinstance(settings.kz, Baselines):
        attrs.pop("kz_follows_slope", None)
        if "incidence" not in dataset.variables:
            variables["incidence"] = _incidence(settings.kz.incidence, settings.kz.slant_range, data)
    if isinstance(settings.incidence, float | tuple):
        # Over flat ground, the slant range is the altitude over the cosine of the incidence.
        near, far = 1 / np.cos(np.radians(np.broadcast_to(settings.incidence, 2)))
        variables["incidence"] = _incidence(settings.incidence, (near, far), data)
    if isinstance(settings.slope, float):
        variables["slope"] = xr.Variable((), settings.slope, {"units": "degrees"})
    if isinstance(settings.surface, float):
        variables["surface"] = xr.Variable((), settings.surface)
    if isinstance(settings.time, tuple):
        variables["time"] = _time(settings, data.sizes.get("track", data.sizes.get("track_i")))
    attrs |= settings.model_dump(include={"range_bandwidth", "range_window", "kz_follows_slope"}, exclude_none=True)
    stack = dataset.drop_vars(variables, errors="ignore").assign(variables)
    stack.attrs, stack.encoding = attrs, dataset.encoding
    add_notes(stack.attrs, notes)
    return stack


def typed_in_degrees(settings: InputSettings) -> tuple[InputSettings, list[Finding]]:
    """The settings with any angles that were typed in radians converted, and a note that says so."""
    changes: dict[str, Any] = {}
    if isinstance(kz := settings.kz, Baselines) and np.max(kz.incidence) < STEEPEST:
        changes["kz"] = kz.model_copy(update={"incidence": _degrees(kz.incidence)})
    if isinstance(settings.incidence, float | tuple) and np.max(settings.incidence) < STEEPEST:
        changes["incidence"] = _degrees(settings.incidence)
    if changes and isinstance(settings.slope, float) and 0 < abs(settings.slope) < STEEPEST:
        changes["slope"] = _degrees(settings.slope)
    keys = " and ".join(f"input.{key.replace('kz', 'kz.incidence')}" for key in changes)
    note = Finding(Code.RADIANS_ASSUMED, f"{keys}: no value is over 1.6, so radians are assumed. Give degrees.")
    return settings.model_copy(update=changes), [note] if changes else []


def _degrees(angles: Any) -> Any:
    return tuple(np.degrees(angles).tolist()) if isinstance(angles, tuple) else float(np.degrees(angles))


def _incidence(
    angles: float | tuple[float, float], slant_range: float | tuple[float, float], data: xr.Variable
) -> xr.Variable:
    if np.ptp(angles) == 0:
        return xr.Variable((), np.mean(angles), {"units": "degrees"})
    incidence = across_swath(slant_range, angles, data.sizes.get("range", 1))[1]
    return xr.Variable("range", np.degrees(incidence), {"units": "degrees"})


def _time(settings: InputSettings, tracks: int | None) -> xr.Variable:
    times = as_times(xr.Variable("track", np.array(settings.time)))
    if times is None:
        raise InputError(f"{settings.path}: input.time holds something that is no date. Write each as 2020-03-12.")
    if len(times) != tracks:
        raise InputError(
            f"{settings.path}: has {tracks} tracks but input.time has {len(times)} dates. "
            "Give one for every track in the files."
        )
    return xr.Variable("track", times)
