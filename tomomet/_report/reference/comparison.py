"""Pairs of a map's and a reference's values, and their statistics."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._exports.catalogue import HARMLESS, flags_of
from tomomet._report.reference.matching import Matches
from tomomet._report.sample import read_pixels
from tomomet._stack.positions import on_pixel_axes

INTERVAL = 1.96
"""Half a 95 % interval, in standard errors."""
FAR_OFF = 100
"""No forest makes a map and its reference differ by this many metres."""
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
        for key in (name, f"{name}_std", "slope", flags_of(name))
    )
    usable = np.isin(np.nan_to_num(flags), [0, HARMLESS[flags_of(name)]])
    known = np.isfinite(value)
    pairs = Pairs(matches.values, value, error, slope, usable, matches.pixels).where(known)
    if not known.any():
        raise TomometError(f"{name} has no value wherever the reference {matches.path} has one. Its flags say why.")
    return pairs if matches.cells is None else _averaged(pairs, matches.cells[known])


def check_units(pairs: Pairs, name: str) -> list[str]:
    """A warning if the reference cannot be the same heights in metres."""
    typical, difference = np.median(pairs.reference), np.median(pairs.reference - pairs.value)
    if "height" not in name or abs(difference) < FAR_OFF:
        return []
    return [
        f"The reference looks like another quantity: its median is {typical:,.0f}, against "
        f"{np.median(pairs.value):,.0f} m in {name}. It may be in centimetres, or an elevation above the sea."
    ]


def _averaged(pairs: Pairs, cells: NDArray[np.intp]) -> Pairs:
    """One pair for each pixel of a coarser raster. The errors of the map's pixels are taken as independent."""
    _, first, group, count = np.unique(cells, return_index=True, return_inverse=True, return_counts=True)
    value, variance, slope, usable = (
        np.bincount(group, array) / count for array in (pairs.value, pairs.error**2, pairs.slope, pairs.usable)
    )
    return Pairs(pairs.reference[first], value, np.sqrt(variance / count), slope, usable == 1, pairs.pixels[first])
