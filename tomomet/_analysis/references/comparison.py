"""Pairs of a map's and a reference's values: their statistics, and their CSV file."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise, repeat
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._analysis.references.columns import is_in_metres, is_of_canopy
from tomomet._analysis.references.matching import Matches
from tomomet._analysis.sample import read_pixels
from tomomet._errors import TomometError
from tomomet._findings import Code, Finding
from tomomet._geo.positions import on_pixel_axes
from tomomet._store.contents import HARMLESS, error_of, flags_of
from tomomet._writing import whole_file

INTERVAL = 1.96
"""Half a 95 % interval, in standard errors."""
FAR_OFF = {"mean_height": 27, "canopy_mean_height": 27, "canopy_height": 20}
FAR_OFF_GROUND = 10
"""Metres between a map and its reference that no forest explains. The top of one 55 m tall is 25 m over its middle."""
UNITS = {"feet": 1 / 0.3048, "decimetres": 10, "centimetres": 100}
TALLEST = 120
SLOPES = (-15, -5, 5, 15)
"""The limits of the classes of slope, in degrees."""


class Statistics(NamedTuple):
    """NaN where a figure is not defined."""

    pairs: int
    bias: float
    rmse: float
    correlation: float
    coverage: float
    """The share of the 95 % intervals that hold the reference."""


class Pairs(NamedTuple):
    """Arrays (pair,). The map's standard error and the slope are NaN where they are not known."""

    reference: NDArray[np.float64]
    value: NDArray[np.float64]
    error: NDArray[np.float64]
    slope: NDArray[np.float64]
    usable: NDArray[np.bool_]
    """No flag casts doubt on the value."""
    pixels: NDArray[np.intp]

    def where(self, chosen: NDArray[np.bool_]) -> "Pairs":
        return Pairs(*(array[chosen] for array in self))  # type: ignore[arg-type]

    def statistics(self) -> Statistics:
        if not self.value.size:
            return Statistics(0, math.nan, math.nan, math.nan, math.nan)
        difference, judged = self.value - self.reference, np.isfinite(self.error)
        varies = all(np.ptp(values) > 1e-6 * np.abs(values).max() for values in (self.reference, self.value))
        return Statistics(
            difference.size,
            float(difference.mean()),
            float(np.sqrt(np.mean(difference**2))),
            float(np.corrcoef(self.reference, self.value)[0, 1]) if varies and difference.size > 2 else math.nan,
            float(np.mean((np.abs(difference) <= INTERVAL * self.error)[judged])) if judged.any() else math.nan,
        )

    def by_slope(self) -> dict[str, Statistics]:
        return self._by_class(self.slope, SLOPES, "\N{DEGREE SIGN}")

    def by_reference(self, unit: str) -> dict[str, Statistics]:
        from matplotlib.ticker import MaxNLocator

        low, high = np.percentile(self.reference, [1, 99])
        limits = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
        return self._by_class(self.reference, tuple(limits[(limits > low) & (limits < high)]), unit)

    def _by_class(self, values: NDArray[np.float64], limits: tuple[float, ...], unit: str) -> dict[str, Statistics]:
        classes = {}
        for low, high in pairwise((-math.inf, *limits, math.inf) if limits else ()):
            name = (
                f"under {high:g}"
                if math.isinf(low)
                else f"from {low:g}"
                if math.isinf(high)
                else f"{low:g} to {high:g}"
            )
            if (chosen := (values >= low) & (values < high)).any():
                classes[name + unit] = self.where(chosen).statistics()
        return classes


def pair_up(maps: xr.Dataset, matches: Matches) -> Pairs:
    """The matches at which the maps of one polarisation have a value."""
    maps, name = on_pixel_axes(maps), matches.name
    value, error, slope, flags = (
        read_pixels(maps[key], matches.pixels).astype(float) if key in maps else np.full(len(matches.pixels), np.nan)
        for key in (name, error_of(name), "slope", flags_of(name))
    )
    usable = np.isin(np.nan_to_num(flags), [0, HARMLESS[flags_of(name)]])
    known = np.isfinite(value)
    pairs = Pairs(matches.values, value, error, slope, usable, matches.pixels).where(known)
    if not known.any():
        raise TomometError(f"{name} has no value wherever the reference {matches.path} has one. Its flags say why.")
    return pairs if matches.cells is None else _averaged(pairs, matches.cells[known])


def check_reference(pairs: Pairs, matches: Matches) -> list[Finding]:
    """Warnings of a reference that would give plausible but wrong figures."""
    zero = pairs.reference == 0
    zeros = _check_zeros(pairs, zero, matches.name) if is_in_metres(matches.name) and zero.any() else []
    others = pairs.where(~zero) if zeros and not zero.all() else pairs
    return zeros + (check_units(others, matches.name) or _check_outliers(others, matches.name))


def check_units(pairs: Pairs, name: str) -> list[Finding]:
    """A warning if the reference cannot be the same heights in metres."""
    if not is_in_metres(name):
        return []
    theirs, ours = float(np.median(pairs.reference)), float(np.median(pairs.value))
    difference, ratio = float(np.median(pairs.reference - pairs.value)), theirs / ours if ours else math.inf
    # Over a low forest, feet are no farther off than a tall forest's top, but three times the map.
    is_multiple = is_of_canopy(name) and ratio > 3 and ours > 3 and difference > 10
    if abs(difference) < FAR_OFF.get(name, FAR_OFF_GROUND) and not is_multiple:
        return []
    near = (unit for unit, factor in UNITS.items() if 0.8 < ratio / factor < (2.2 if is_of_canopy(name) else 1.1))
    datum = "an elevation above the sea" if "elevation" not in name else "on another vertical datum, geoid or ellipsoid"
    text = (
        f"The reference looks like another quantity: its median is {theirs:,.0f}, against "
        f"{ours:,.0f} m in {name}. It may be in {next(near, 'feet or centimetres')}, or {datum}."
    )
    return [Finding(Code.REFERENCE_UNITS, text)]


def _check_zeros(pairs: Pairs, zero: NDArray[np.bool_], name: str) -> list[Finding]:
    """Bare ground is 0 too, but the map is low there."""
    there, elsewhere = (float(np.median(np.abs(pairs.value[part]))) if part.any() else 0 for part in (zero, ~zero))
    tall = np.abs(pairs.value[zero]) > max(5, elsewhere / 2)
    if tall.sum() < max(3, 0.03 * zero.size):
        return []
    rest = pairs.where(~zero).statistics()
    without = f" The other {rest.pairs:,} pairs have a bias of {rest.bias:+.2f} m and an RMSE of {rest.rmse:.2f} m."
    text = (
        f"The reference has zeros that may mean no data: {zero.mean():.0%} of it is exactly 0, where {name} is "
        f"typically {there:.0f} m.{without * bool(rest.pairs)} If they lie outside the survey, declare 0 as its "
        "no-data value, or remove those points."
    )
    return [Finding(Code.REFERENCE_ZEROS, text)]


def _check_outliers(pairs: Pairs, name: str) -> list[Finding]:
    wild = np.abs(pairs.reference - np.median(pairs.reference)) > TALLEST
    if not is_of_canopy(name) or wild.mean() < 0.005:
        return []
    text = (
        f"The reference has values that no forest has: {wild.sum():,} of {wild.size:,}, such as "
        f"{np.sort(pairs.reference[wild])[wild.sum() // 2]:,.0f}. They may be clouds or no-data codes. Remove them."
    )
    return [Finding(Code.REFERENCE_OUTLIERS, text)]


def _averaged(pairs: Pairs, cells: NDArray[np.intp]) -> Pairs:
    """One pair for each pixel of a coarser raster. The errors of the map's pixels are taken as independent."""
    _, first, group, count = np.unique(cells, return_index=True, return_inverse=True, return_counts=True)
    value, variance, slope, usable = (
        np.bincount(group, array) / count for array in (pairs.value, pairs.error**2, pairs.slope, pairs.usable)
    )
    return Pairs(pairs.reference[first], value, np.sqrt(variance / count), slope, usable == 1, pairs.pixels[first])


FIRST_COLUMNS = ("record", "longitude", "latitude", "azimuth_pixel", "range_pixel", "reference")
FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r]")
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
PLAIN = re.compile(r"[\w. ]*")
QUOTED = re.compile(r'[,;"\t\r\n]')
FORMS = {"float64": "%.10g", "float32": "%.6g"}
AT_ONCE = 20_000


def pairs_path(report: Path) -> Path:
    return report.with_name(f"{report.stem}_pairs.csv")


def is_pairs_file(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(256).startswith(",".join(FIRST_COLUMNS).encode("utf-8-sig"))


def write_pairs(path: Path, layers: dict[str, xr.Dataset], matches: Matches) -> None:
    """One row for each point in the maps. `layers` are the polarisations in which the map is compared."""
    # Without the byte-order mark, Excel misreads the letters that are not ASCII.
    with whole_file(path) as partial, partial.open("w", encoding="utf-8-sig", errors="replace") as target:
        _write_rows(target, {key: on_pixel_axes(maps) for key, maps in layers.items()}, matches)


def _write_rows(target: TextIO, layers: dict[str, xr.Dataset], matches: Matches) -> None:
    file, records, position = matches.file, matches.records, matches.position
    assert file is not None and records is not None and position is not None  # noqa: PT018
    columns = dict(zip(FIRST_COLUMNS, (records + 1, *position, *matches.pixels.T, matches.values), strict=True))
    for key, maps in layers.items():
        for name in (matches.name, error_of(matches.name), flags_of(matches.name), "slope"):
            title = f"{name}_{key}" if len(layers) > 1 and name != "slope" else name
            if name in maps and title not in columns:
                columns[title] = read_pixels(maps[name], matches.pixels)
    own = [f"{name}_given" if name in columns else name for name in file.copied]
    target.write(",".join(_as_cells([*columns, *own])) + "\n")
    form = ",".join(FORMS.get(values.dtype.name, "%d") for values in columns.values())
    for part, texts in _batches(records, file.read_copied() if own else None):
        numbers = zip(*(values[part].tolist() for values in columns.values()), strict=True)
        lines = [(form % row).replace("nan", "") for row in numbers]
        target.writelines(",".join(row) + "\n" for row in zip(lines, *map(_as_cells, texts), strict=True))


def _as_cells(texts: list[str]) -> list[str]:
    """A spreadsheet would run what starts like a formula. After an apostrophe it is text."""
    if PLAIN.fullmatch("".join(texts)):
        return texts
    texts = [f"'{text}" if FORMULA.match(text) and not NUMBER.fullmatch(text) else text for text in texts]
    return ['"' + text.replace('"', '""') + '"' if QUOTED.search(text) else text for text in texts]


def _batches(
    records: NDArray[np.intp], copied: Iterator[Sequence[Sequence[str]]] | None
) -> Iterator[tuple[slice, list[list[str]]]]:
    """Runs of the matches, each with the user's own cells."""
    first = 0
    for cells in copied or repeat([]):
        stop = first + (len(cells[0]) if cells else AT_ONCE)
        part = slice(*np.searchsorted(records, [first, stop]))
        wanted = (records[part] - first).tolist()
        yield part, [[column[index] for index in wanted] for column in cells]
        if (first := stop) > records[-1]:
            return
