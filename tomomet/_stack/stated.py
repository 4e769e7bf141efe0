"""The geometry, times and range response that the campaign file states in place of what the files say."""

from typing import Any

import numpy as np
import xarray as xr

from tomomet._errors import TomometError
from tomomet._settings.input import Baselines, InputSettings
from tomomet._stack.layout import data_name
from tomomet._stack.times import as_times
from tomomet._stack.wavenumbers import across_swath, is_stated, stated_kz


def with_stated(dataset: xr.Dataset, settings: InputSettings) -> xr.Dataset:
    """A format's dataset, with all its tracks and samples, and the numbers that the settings give for it."""
    data = dataset.variables[data_name(dataset)]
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
    if isinstance(settings.time, tuple):
        variables["time"] = _time(settings, data.sizes.get("track", data.sizes.get("track_i")))
    attrs |= settings.model_dump(include={"range_bandwidth", "range_window", "kz_follows_slope"}, exclude_none=True)
    stack = dataset.drop_vars(variables, errors="ignore").assign(variables)
    stack.attrs, stack.encoding = attrs, dataset.encoding
    return stack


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
        raise TomometError(f"{settings.path}: input.time holds something that is no date. Write each as 2020-03-12.")
    if len(times) != tracks:
        raise TomometError(
            f"{settings.path}: has {tracks} tracks but input.time has {len(times)} dates. "
            "Give one for every track in the files."
        )
    return xr.Variable("track", times)
