"""Vertical cuts through the scene, from lines of the input as the run saw them."""

import math
import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._analysis.profiles import Profiles, Seen, make_profiles, values_at
from tomomet._analysis.sample import read_sample
from tomomet._analysis.tracks import rough_heights
from tomomet._config.campaign import MultilookSettings
from tomomet._config.input import InputSettings
from tomomet._errors import FileError, TomometError
from tomomet._estimators.estimate import estimate_maps
from tomomet._estimators.geometry import vertical_resolution
from tomomet._estimators.instrument import Instrument
from tomomet._estimators.options import Options
from tomomet._findings import TomometWarning
from tomomet._jit.devices import cpu
from tomomet._lazy import spread_out
from tomomet._maps import PIXELS
from tomomet._pipeline.calibration import screens_at
from tomomet._pipeline.grid import Grid, make_grid
from tomomet._pipeline.survey import correct_windows, read_windows
from tomomet._readers.opening import open_scene
from tomomet._readers.stack.layout import data_name
from tomomet._store.contents import is_mosaic
from tomomet._version import __version__

MOST_PIXELS = 500
"""Along a line. Of a longer one, every n-th pixel is taken."""
FEWEST_PIXELS = 64
DECODED = 10_000_000
"""The complex numbers decoded for a line. If a whole one needs more, its middle is taken."""


class Cut(NamedTuple):
    """The pixels of the maps at `line` on the axis `fixed`."""

    fixed: str
    line: int
    around: int | None = None
    """A pixel along the line, if only the few around it are wanted."""

    @property
    def along(self) -> str:
        return "range" if self.fixed == "azimuth" else "azimuth"

    def pixels(self, along: NDArray[np.intp]) -> NDArray[np.intp]:
        """The rows and columns (pixel, 2) of these places along the line."""
        return np.stack([along if axis == self.along else np.full_like(along, self.line) for axis in PIXELS], axis=-1)


class Line(NamedTuple):
    seen: Seen
    system_coherence: NDArray[np.float32] | None


class InputUnavailableError(TomometError):
    """The stack is no longer as the run found it."""


def read_lines(maps: xr.Dataset, cuts: list[Cut], screens: xr.Dataset | None) -> list[Seen]:
    """Under the maps of one polarisation. Raises `InputUnavailableError` if the input has gone or changed."""
    source = maps.attrs["settings"]["input"]["path"]
    try:
        stack, grid = _reopen(maps)
        same = grid.shape == tuple(maps.sizes[axis] for axis in PIXELS)
        lines = [_read_line(stack, grid, maps, cut, screens) for cut in cuts] if same else []
    except (TomometError, OSError) as error:
        cause = _describe_cause(error, source)
        raise InputUnavailableError(f"The input {source} has gone or cannot be read ({cause}).") from error
    # File dates could not tell a changed stack from a copied one, so its pixels are compared with the maps.
    if not same or not all(_is_plain_match(line.seen) or _gives_the_maps(line, maps.attrs) for line in lines):
        raise InputUnavailableError(f"The input {source} has changed since the maps were made.")
    return [line.seen for line in lines]


def _describe_cause(error: Exception, source: str) -> str:
    """Return a phrase for what went wrong. That of a faulty file leaves out the fix, and the name of `source`."""
    if not isinstance(error, FileError):
        return str(error).rstrip(".")
    return error.fault if error.file == source else f"{error.file}: {error.fault}"


def _reopen(maps: xr.Dataset) -> tuple[xr.Dataset, Grid]:
    settings = maps.attrs["settings"]
    asked, multilook = InputSettings(**settings["input"]), MultilookSettings(**settings["multilook"])
    with warnings.catch_warnings(action="ignore", category=TomometWarning):  # The run has given them already.
        stack = open_scene(asked)
    if asked.area:
        from tomomet._readers.stack.area import crop_to_pixels

        whole = make_grid(stack, multilook)
        stack = crop_to_pixels(stack, asked.area, whole.window, whole.stride).drop_vars("inside")
    if "polarization" in stack.dims:
        stack = stack.sel(polarization=maps["polarization"].item(), drop=True)
    return stack, make_grid(stack, multilook)


def _read_line(stack: xr.Dataset, grid: Grid, maps: xr.Dataset, cut: Cut, screens: xr.Dataset | None) -> Line:
    data, fixed, along = stack[data_name(stack)], getattr(grid, cut.fixed), getattr(grid, cut.along)
    depth = min(max(data.encoding.get("preferred_chunks", {}).get(cut.fixed, 1), fixed.window), data.sizes[cut.fixed])
    cost = depth * along.stride * data.size // math.prod(data.sizes[axis] for axis in PIXELS)
    length = min(along.pixels, max(DECODED // cost, FEWEST_PIXELS))
    first = (along.pixels - length) // 2
    if cut.around is not None:
        length = min(along.pixels, FEWEST_PIXELS)
        first = int(np.clip(cut.around - length // 2, 0, along.pixels - length))
    chosen = slice(first, first + length, math.ceil(length / MOST_PIXELS))
    pixels = [chosen if axis == cut.along else slice(cut.line, cut.line + 1, 1) for axis in PIXELS]
    seen = correct_windows(
        read_windows(stack, grid, pixels),
        instrument=Instrument(**maps.attrs.get("instrument", {})),
        phase=None if screens is None else screens_at(screens, *pixels),
        gain=None if screens is None else screens["gain"].values,
    )
    matrices, places = (-1, stack.sizes["track"], stack.sizes["track"]), cut.pixels(np.arange(along.pixels)[chosen])
    return Line(
        Seen(places, seen.covariance.reshape(matrices), seen.kz.reshape(matrices[:2]), values_at(maps, places)),
        None if seen.system_coherence is None else seen.system_coherence.reshape(matrices),
    )


def _is_plain_match(line: Seen) -> bool:
    """The total power is that of the maps, and the phase centres are near. This spares compiling the estimator."""
    maps, made = line.maps, np.isfinite(line.maps["mean_height"])
    if not made.any():
        return True
    covariance, kz = line.covariance[made], line.kz[made]
    if "noise_power" not in maps or not (np.isfinite(covariance).all() and np.isfinite(kz).all()):
        return False
    total = np.einsum("smm->s", covariance).real / kz.shape[-1]
    if not np.allclose(total, (maps["power"] + maps["noise_power"])[made], rtol=1e-3, atol=0):
        return False
    shift = np.abs(rough_heights(covariance, kz, []) - maps["mean_height"][made])
    return bool(np.median(shift / vertical_resolution(kz)) < 0.1)


def _gives_the_maps(line: Line, attrs: dict) -> bool:
    """Estimate some pixels again. They need only come near those of another release, or of a run with fading."""
    _, covariance, kz, maps = line.seen
    made = np.flatnonzero(np.isfinite(maps["mean_height"]))
    made = made[spread_out(made.size, 64)]
    looks = maps["looks"][made] if "looks" in maps else None
    system = None if line.system_coherence is None else line.system_coherence[made]
    fades = attrs.get("corrections", {}).get("decorrelation", {}).get("applied", False)
    options = Options(**attrs["settings"]["estimator"])
    slack = 1 if attrs["tomomet_version"] == __version__ and not fades else 10
    with jax.default_device(cpu()):  # The GPUs belong to the workers.
        again = estimate_maps(covariance[made], kz[made], looks, options, system)
    same = np.isclose(again["mean_height"], maps["mean_height"][made], rtol=0.01 * slack, atol=0.1 * slack)
    if "power" in maps and not fades:
        same &= np.isclose(again["power"], maps["power"][made], rtol=0.02 * slack, atol=0)
    return bool(same.mean() >= 0.8)


MOST_LINES = 12
NARROW = 32
"""A scene with fewer pixels across is by default also cut along azimuth."""


class Slice(NamedTuple):
    cut: Cut
    profiles: Profiles


def choose_cuts(maps: xr.Dataset, lines: Sequence[int] | None, most: int = 3, kept: Seen | None = None) -> list[Cut]:
    """The azimuth lines asked for, or at `most` a few that have data: among the `kept` pixels, if given."""
    rows, columns = (maps.sizes[axis] for axis in PIXELS)
    if is_mosaic(maps):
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
