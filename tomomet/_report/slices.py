"""Vertical cuts through the scene: height profiles under the heights of the maps."""

from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np
import xarray as xr

from tomomet._errors import TomometError
from tomomet._maps import PIXELS
from tomomet._report.input_lines import Cut, read_lines
from tomomet._report.profiles import Profiles, Seen, make_profiles
from tomomet._report.sample import read_sample, spread_out

MOST_LINES = 12
NARROW = 32
"""A scene with fewer pixels across is by default also cut along azimuth."""


class Slice(NamedTuple):
    cut: Cut
    profiles: Profiles


def choose_cuts(maps: xr.Dataset, lines: Sequence[int] | None, most: int = 3, kept: Seen | None = None) -> list[Cut]:
    """The azimuth lines asked for, or at `most` a few that have data: among the `kept` pixels, if given."""
    rows, columns = (maps.sizes[axis] for axis in PIXELS)
    if "stacks" in maps.attrs:
        if lines:
            raise TomometError(
                "A mosaic has no azimuth lines to slice. Ask for them in the store of one of its stacks."
            )
        return []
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

    if kept:
        valid = kept.pixels[np.isfinite(kept.maps["mean_height"])].T
    else:
        sample = read_sample(maps, ["mean_height"], effort=0.25).maps
        found = np.nonzero(np.isfinite(sample["mean_height"].transpose(*PIXELS).values))
        valid = np.array([sample[axis].values[index] for axis, index in zip(PIXELS, found, strict=True)])

    def fullest(fixed: str, count: int) -> list[Cut]:
        numbers, filled = np.unique(valid[PIXELS.index(fixed)], return_counts=True)
        good = numbers[filled > 0.6 * filled.max(initial=0)]
        return [Cut(fixed, int(line)) for line in good[spread_out(good.size, count)]]

    if columns >= NARROW or columns >= rows:
        return fullest("azimuth", most)
    return fullest("range", 1) + fullest("azimuth", most - 1 if columns >= NARROW // 4 else 0)


def read_slices(maps: xr.Dataset, cuts: list[Cut], screens: xr.Dataset | None) -> list[Slice]:
    """Return the slices through the maps of one polarisation.

    Raises `InputUnavailableError` if the input has gone or changed.
    """
    return [Slice(cut, make_profiles(line)) for cut, line in zip(cuts, read_lines(maps, cuts, screens), strict=True)]


def kept_slices(kept: Seen, cuts: list[Cut]) -> list[Slice]:
    return [Slice(cut, make_profiles(kept.where(kept.pixels[:, PIXELS.index(cut.fixed)] == cut.line))) for cut in cuts]
