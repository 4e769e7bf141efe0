"""The time of each track, from dates in whatever form a file or a user gives them."""

from contextlib import suppress
from datetime import date
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._files.dates import find_dates, own_dates

Times = NDArray[np.datetime64]
MATLAB_EPOCH = 719_529
"""MATLAB's datenum of 1 January 1970."""


def track_times(dataset: xr.Dataset, names: list[str]) -> Times | None:
    """From the dataset's ``time``, or else from the dates in the names of its tracks."""
    if "time" in dataset.variables and dataset.variables["time"].shape == (len(names),):
        return as_times(dataset.variables["time"])
    dates = own_dates(names)
    return None if dates is None else np.array(dates, "M8[ns]")


def first_and_last(stack: xr.Dataset) -> tuple[date, date] | None:
    """The stack's first and last date. Times that were given as plain numbers of days count from 1970, and are none."""
    if "time" not in stack.coords:
        return None
    days = stack["time"].values.astype("M8[D]")
    return (days.min().item(), days.max().item()) if days.min() > np.datetime64("1975") else None


def as_times(variable: xr.Variable) -> Times | None:
    """Dates, text, CF times or numbers of days as datetime64, or None unless every one can be read."""
    if " since " in str(variable.attrs.get("units")):
        with suppress(ValueError, OverflowError, ImportError):
            variable = xr.coders.CFDatetimeCoder().decode(variable)
    values = np.ravel(variable.values)
    if values.dtype.kind == "m":
        values = np.datetime64(0, "ns") + values
    if values.dtype.kind == "M":
        return None if np.isnat(values).any() else values.astype("M8[ns]")
    texts = [_text(value) for value in values.tolist()]
    if all(dates := find_dates(texts)):
        return np.array([found[0] for found in dates], "M8[ns]")
    with suppress(ValueError):
        return _from_days(np.array(texts, float)) if variable.attrs.get("units", "days") in ("days", "d") else None
    return None


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value).removesuffix(".0")


def _from_days(days: NDArray[np.float64]) -> Times | None:
    if (np.abs(days - MATLAB_EPOCH) < 50_000).all():
        days = days - MATLAB_EPOCH
    elif (np.abs(days - 2030) < 60).all():  # Decimal years.
        days = (days - 1970) * 365.2425
    if not (np.abs(days) < 100_000).all():
        return None
    return np.rint(days * 86_400).astype("M8[s]").astype("M8[ns]")
