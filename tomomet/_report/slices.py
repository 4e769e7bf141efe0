"""Vertical cuts through the scene: height profiles from the input, under the heights of the maps."""

from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._maps import PIXELS, Flag
from tomomet._numerics.geometry import vertical_resolution
from tomomet._numerics.tomogram import height_profiles
from tomomet._report.input_lines import MOST_PIXELS, Cut, Line, read_lines
from tomomet._report.sample import read_sample, spread_out
from tomomet._windows.devices import cpu

MOST_LINES = 12
NARROW = 32
"""A scene with fewer pixels across is by default also cut along azimuth."""
HEIGHTS = 150


class Slice(NamedTuple):
    cut: Cut
    maps: xr.Dataset
    """The maps along the cut, with their pixel indices as coordinate."""
    heights: NDArray[np.float64]
    profiles: NDArray[np.floating]
    """(pixel, height), in linear power."""
    method: str


def choose_cuts(maps: xr.Dataset, lines: Sequence[int] | None, most: int = 3) -> list[Cut]:
    """The azimuth lines asked for, or at `most` a few that have data."""
    rows, columns = (maps.sizes[axis] for axis in PIXELS)
    if lines is not None:
        if len(set(lines)) > MOST_LINES:
            raise TomometError(f"{len(set(lines))} slices are asked for, and the limit is {MOST_LINES}. Choose fewer.")
        for line in lines:
            if not isinstance(line, Integral) or not 0 <= line < rows:
                raise TomometError(
                    f"There is no azimuth line {line!r} to slice. Lines count the pixels of the maps, not the samples "
                    f"of the input: choose from 0 to {rows - 1}."
                )
        if lines and columns == 1:  # a transect along azimuth, which every line would cut in one pixel
            return [Cut("range", 0)]
        return [Cut("azimuth", int(line)) for line in dict.fromkeys(lines)]

    valid = read_sample(maps, ["mean_height"], effort=0.25).maps["mean_height"].notnull()

    def fullest(fixed: str, count: int) -> list[Cut]:
        filled = valid.sum(Cut(fixed, 0).along)
        good = filled[fixed].values[filled.values > filled.values.max() / 2]
        return [Cut(fixed, int(line)) for line in good[spread_out(good.size, count)]]

    if columns >= NARROW or columns >= rows:
        return fullest("azimuth", most)
    return fullest("range", 1) + fullest("azimuth", most - 1 if columns >= NARROW // 4 else 0)


def read_slices(maps: xr.Dataset, cuts: list[Cut], screens: xr.Dataset | None) -> list[Slice]:
    """The slices through the maps of one polarisation. Raises `InputUnavailable` if the input has gone or changed."""
    return [_make_slice(cut, line) for cut, line in zip(cuts, read_lines(maps, cuts, screens), strict=True)]


def _make_slice(cut: Cut, line: Line) -> Slice:
    maps, made = line.maps, line.maps["mean_height"].notnull().values
    heights = np.linspace(-20, 60, HEIGHTS)
    if made.any():
        mean = maps["mean_height"].values[made]
        reach = 2 * np.nan_to_num(maps["spread"].values[made]) if "spread" in maps else 0
        low, high = mean - reach, mean + reach
        if "canopy_height" in maps:
            ground = maps["ground_height"].values[made]
            low, high = np.fmin(low, ground), np.fmax(high, ground + maps["canopy_height"].values[made])
        margin = 0.4 * np.nanmedian(vertical_resolution(line.kz[made]))
        heights = np.linspace(np.percentile(low, 3) - margin, np.percentile(high, 97) + margin, HEIGHTS)
    # Capon inverts the covariance, which takes more looks than tracks.
    few_looks = "looks" in maps and made.any() and maps["looks"].median() < 1.5 * line.kz.shape[-1]
    method = "beamforming" if few_looks else "capon"
    padded = np.minimum(np.arange(MOST_PIXELS), made.size - 1)  # One shape for all slices is compiled only once.
    with jax.default_device(cpu()):
        profiles = height_profiles(line.covariance[padded], line.kz[padded], heights, method)[: made.size]
    unseen = maps["flags"].values & (Flag.NO_DATA | Flag.LAYOVER_OR_SHADOW) != 0
    return Slice(cut, maps, heights, np.where(unseen[:, None], np.nan, profiles), method)
