"""Dates in the names of files and variables, and the time of each track."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._lazy import loaded

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PIECES = {
    "Y": r"(?P<year>(?:19[7-9]|20[0-9])[0-9])",
    "y": r"(?P<year>[0-9]{2})",
    "M": r"(?P<month>[0-9]{2})",
    "m": r"(?P<month>[0-9]{1,2})",
    "B": rf"(?<![a-z])(?P<month>{'|'.join(MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?(?![a-z])",
    "D": r"(?P<day>[0-9]{2})",
    "d": r"(?P<day>[0-9]{1,2})",
    "J": r"(?P<ordinal>[0-9]{3})",
    "-": r"[-_./ ]",
    "~": r"[-_./ ,]{0,2}",
}
_CLOCK = (
    r"(?:(?:T|[_ -]?(?=[0-9]{6}(?![0-9])|[0-9]{2}[:h][0-9]))"
    r"(?P<hour>[01][0-9]|2[0-3])[-:h]?(?P<minute>[0-5][0-9])(?:[-:m]?(?P<second>[0-5][0-9]))?)?"
)
"""A time of day counts only if it has a T, a colon or seconds: 20200312_0001 may as well end in a counter."""

PLAIN = ("YMD", "Y-m-d", "d~B~Y", "B~d~Y", "Y~B~d")
"""Spellings that can be read in one way only."""
DOUBTFUL = (
    *(("d-m-Y", "m-d-Y"), ("DMY", "MDY"), ("D~B~y", "y~B~D"), ("YJ",), ("yMD", "DMy"), ("y-M-D", "D-M-y")),
    *(("B~Y",), ("Y~B",), ("d~B",)),
)
"""Groups of rival readings. A stack spans little time, so the one that keeps its dates closest together is taken."""


def find_dates(names: Sequence[str]) -> list[list[datetime]]:
    """All dates in each name. The names are read together, since 03-04-2020 is clear only among its like."""
    plain = [_read(name, PLAIN) for name in names]
    if _tell_apart(plain):
        return plain
    for rivals in DOUBTFUL:
        readings = ([_read(name, (spelling,)) for name in names] for spelling in rivals)
        if valid := [dates for dates in readings if _tell_apart(dates)]:
            return min(valid, key=lambda dates: max(map(max, dates)) - min(map(min, dates)))
    return plain


def own_dates(names: Sequence[str]) -> list[datetime] | None:
    """The date that sets each name apart, if all have one. A date in every name is the reference track's."""
    found = find_dates(names)
    if not _tell_apart(found):
        return None
    shared = set.intersection(*map(set, found))
    return [next((date for date in dates if date not in shared), dates[0]) for dates in found]


def without_dates(name: str) -> str:
    for spelling in PLAIN:
        name = _pattern(spelling).sub("*", name)
    return name


def _tell_apart(found: list[list[datetime]]) -> bool:
    return all(found) and len(set(map(tuple, found))) > 1


@cache
def _pattern(spelling: str) -> re.Pattern[str]:
    date = "".join(_PIECES[piece] for piece in spelling)
    return re.compile(rf"(?<![0-9]){date}{_CLOCK}(?![0-9])", re.IGNORECASE)


def _read(name: str, spellings: Sequence[str]) -> list[datetime]:
    matches = sorted(_matches(name, spellings), key=lambda match: match.start())
    dates, end = [], 0
    for match in matches:
        if match.start() >= end:
            with suppress(ValueError):
                dates.append(_date(match.groupdict()))
                end = match.end()
    return dates


def _matches(name: str, spellings: Sequence[str]) -> Iterator[re.Match[str]]:
    for spelling in spellings:
        yield from _pattern(spelling).finditer(name)


def _date(parts: dict[str, str]) -> datetime:
    year = int(parts.get("year", 2000))
    year += 0 if year > 99 else 2000 if year < 70 else 1900
    hour, minute, second = (int(parts[key] or 0) for key in ("hour", "minute", "second"))
    if "ordinal" in parts:
        if not 1 <= int(parts["ordinal"]) <= 366:
            raise ValueError("no day of a year")
        return datetime(year, 1, 1, hour, minute, second) + timedelta(int(parts["ordinal"]) - 1)
    month = int(parts["month"]) if parts["month"].isdigit() else MONTHS.index(parts["month"].lower()) + 1
    return datetime(year, month, int(parts.get("day", 1)), hour, minute, second)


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
    variable = decode_cf_times(loaded(variable))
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


def decode_cf_times(variable: xr.Variable) -> xr.Variable:
    """Return a loaded variable as dates if its units, such as "days since 2020-01-01", allow that, or else as it is."""
    if " since " in str(variable.attrs.get("units")):
        with suppress(ValueError, OverflowError, ImportError):
            return xr.coders.CFDatetimeCoder().decode(variable).compute()
    return variable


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
