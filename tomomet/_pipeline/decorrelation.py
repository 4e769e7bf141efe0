"""A stack's fading by region: where it is measured, the map of it that the tiles use, and what to say of it."""

import json
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._estimators.calibration.cells import measure_cells
from tomomet._estimators.decorrelation import FADES, FEWEST_TRACKS, Values, is_fading, most_likely, weigh_rates
from tomomet._estimators.instrument import Instrument
from tomomet._maps import PIXELS
from tomomet._pipeline.grid import Axis, Grid
from tomomet._pipeline.patches import POSITIONS
from tomomet._pipeline.survey import correct_windows, count_looks, has_enough_samples, read_windows
from tomomet._readers.stack.choices import listed

SIDE = 32
"""Each region is measured on a square of this many windows a side, in its middle."""
CELL = 8
"""Its phase errors are first taken out in cells of this many windows a side, so that it needs no calibration."""
REGIONS, WIDEST = 9, 300
"""A scene has about this many regions, unless they would be under `SIDE` or over this many windows wide."""
FEWEST_PIXELS = 100
UNEVEN = 0.8
"""Only this share of the windows is used. In the rest, the slope varies most and the range response is least sure."""
THREADS = 4
ATTRIBUTE = "fading"
"""The name of the map in stores, which programs may rely on."""


class DecorrelationMap(NamedTuple):
    """The rate and its error are (row, column) of the regions."""

    rows: NDArray[np.float64]
    columns: NDArray[np.float64]
    """The regions' middles, in pixels of the maps."""
    rate: NDArray[np.float64]
    """Per day, of the canopy's coherence."""
    error: NDArray[np.float64]
    """Its standard error."""
    share: NDArray[np.float64]
    """(polarization): the part of the power that fades."""

    def at(self, rows: Any, columns: Any) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return the rate and its error at these slices or indices of the maps. No choice of tiles changes a bit."""

        def along(values: NDArray[Any], nodes: NDArray[Any], wanted: Any) -> NDArray[Any]:
            place = np.interp(np.r_[wanted], nodes, np.arange(len(nodes)))
            before, after = (values[side(place).astype(int)].T for side in (np.floor, np.ceil))
            return before + place % 1 * (after - before)

        rate, error = (along(along(each, self.rows, rows), self.columns, columns) for each in (self.rate, self.error))
        return rate, error

    def to_attrs(self) -> dict[str, str]:
        """Return the map as a store's attribute."""
        return {ATTRIBUTE: json.dumps({name: values.tolist() for name, values in self._asdict().items()})}

    @classmethod
    def from_attrs(cls, attrs: Mapping[str, Any]) -> "DecorrelationMap | None":
        """Return the map that a store's attributes hold, if they hold one."""
        if ATTRIBUTE not in attrs:
            return None
        return cls(**{name: np.array(values) for name, values in json.loads(attrs[ATTRIBUTE]).items()})


def pass_days(stack: xr.Dataset) -> NDArray[np.float32] | None:
    if "time" not in stack.coords or np.isnat(times := stack["time"].values).any():
        return None
    return ((times - times.min()) / np.timedelta64(1, "D")).astype(np.float32)


def measure_decorrelation(
    scene: xr.Dataset, stack: xr.Dataset, grid: Grid, looks_per_sample: float | None, instrument: Instrument
) -> tuple[DecorrelationMap | None, str]:
    """The fading under `grid`, which is that of `stack`, a part of `scene`. None if none is found; and a sentence."""
    days = pass_days(stack)
    if days is None:
        return None, "Fading in time is not measured: the tracks have no dates."
    if len(np.unique(np.round(days))) < 2:
        return None, "All passes are of one day, so the canopy is taken not to fade."
    if len(days) < FEWEST_TRACKS or looks_per_sample is None:
        lacking = f"{FEWEST_TRACKS} tracks" if len(days) < FEWEST_TRACKS else "the number of looks"
        return None, f"Fading in time cannot be measured without {lacking}. If there is any, spreads read too high."

    scene = scene.drop_vars([*POSITIONS, "ground"], errors="ignore")
    names = listed(stack.attrs.get("polarization")) or ["HV"] * stack.sizes.get("polarization", 1)
    shares = np.array([FADES.get(name.upper(), FADES["HV"]) for name in names])
    scene = scene.isel(polarization=int(shares.argmax()), missing_dims="ignore")
    middles = _middles(grid)
    starts = [int(np.argmax(scene[dim].values == stack[dim].values[0])) for dim in PIXELS]

    def weigh(region: tuple[int, ...]) -> Values | None:
        places = zip(PIXELS, grid, starts, (middles[0][region[0]], middles[1][region[1]]), strict=True)
        square = [_square(axis, scene.sizes[dim], start, middle) for dim, axis, start, middle in places]
        return _weigh_square(scene, square, looks_per_sample, instrument, days, shares.max())

    shape = len(middles[0]), len(middles[1])
    with ThreadPoolExecutor(THREADS) as pool:
        found = dict(zip(np.ndindex(shape), pool.map(weigh, np.ndindex(shape)), strict=True))
    measured = [each for each in found.values() if each is not None]
    if not measured:
        return (
            None,
            "Fading in time cannot be measured: too few pixels have data. If there is any, spreads read too high.",
        )
    if not is_fading(measured):
        return None, "No fading of the canopy's coherence in time was found."
    estimates = np.array([most_likely(found[region], measured, days) for region in found]).round(6)
    rate, error = estimates.T.reshape(2, *shape)
    fading = DecorrelationMap(middles[0], middles[1], rate, error, shares)
    return fading, _describe(fading, float(np.ptp(days)))


def _middles(grid: Grid) -> list[NDArray[np.float64]]:
    windows = [axis.pixels / axis.independent_step for axis in grid]
    side = np.clip(math.sqrt(math.prod(windows) / REGIONS), SIDE, WIDEST)
    counts = [max(1, int(count / side + 0.25)) for count in windows]
    return [(np.arange(count) + 0.5) * axis.pixels / count - 0.5 for axis, count in zip(grid, counts, strict=True)]


def _square(axis: Axis, samples: int, start: int, middle: float) -> tuple[slice, Axis]:
    """The samples and the windows of one side of a square about a pixel. Around a small area it reaches beyond."""
    step = axis.stride * axis.independent_step
    count = min(SIDE, (samples - axis.window) // step + 1)
    side = Axis(count, axis.window, step, count)
    first = min(max(start + round(middle * axis.stride - (count - 1) / 2 * step), 0), samples - side.span(count))
    return slice(first, first + side.span(count)), side


def _weigh_square(
    scene: xr.Dataset,
    square: Sequence[tuple[slice, Axis]],
    looks_per_sample: float,
    instrument: Instrument,
    days: NDArray[np.float32],
    share: float,
) -> Values | None:
    (rows, down), (columns, across) = square
    grid = Grid(down, across)
    try:
        windows = read_windows(scene.isel(azimuth=rows, range=columns), grid, (slice(None), slice(None)))
    except TomometError:  # The tiles there will fail and be named.
        return None
    covariance, kz, system = correct_windows(windows, instrument)
    powered = np.einsum("...ii->...i", covariance).real.min(-1) > 0
    usable = has_enough_samples(windows.count, grid.window_samples) & powered
    usable = (usable & np.isfinite(covariance).all(axis=(-2, -1))).all(0) & np.isfinite(kz).all(-1)
    looks = np.where(usable, count_looks(windows.count[0], looks_per_sample), np.nan)
    turn = np.exp(-1j * _cell_phases(covariance[0], windows.kz, looks))
    usable &= np.isfinite(turn).all(-1)
    if usable.sum() < FEWEST_PIXELS:
        return None
    if (unevenness := windows.terrain.get("unevenness")) is not None:
        usable &= ~(unevenness > np.quantile(np.nan_to_num(unevenness[usable]), UNEVEN))
    covariance = covariance[0, usable] * (turn[usable, :, None] * turn[usable, None].conj())
    return weigh_rates(covariance, kz[usable], None if system is None else system[usable], days, share)


def _cell_phases(covariance: NDArray[Any], kz: NDArray[Any], looks: NDArray[Any]) -> NDArray[np.float32]:
    """(azimuth, range, track): the phase errors of each pixel's cell, or NaN where they cannot be found."""
    rows, columns = (-(-size // CELL) for size in looks.shape)

    def in_cells(values: NDArray[Any]) -> NDArray[Any]:
        padding = [(0, -size % CELL) for size in looks.shape] + [(0, 0)] * (values.ndim - 2)
        cells = np.pad(values, padding, constant_values=np.nan).reshape(rows, CELL, columns, CELL, *values.shape[2:])
        return cells.swapaxes(1, 2).reshape(rows * columns, CELL**2, *values.shape[2:])

    phase = measure_cells(in_cells(covariance), in_cells(kz), in_cells(looks), np.zeros((CELL**2, 2))).phase
    return phase.reshape(rows, columns, -1)[np.ix_(*(np.arange(size) // CELL for size in looks.shape))]


def _describe(fading: DecorrelationMap, span: float) -> str:
    low, usual, high = np.quantile(fading.rate, [0, 0.5, 1])
    regions = f", and {100 * -np.expm1(-low * span):.0f} to {100 * -np.expm1(-high * span):.0f} % by region"
    return (
        f"The canopy's coherence fades by {100 * -np.expm1(-usual * span):.0f} % over the stack's {span:.0f} days"
        f"{regions if high > low else ''}. The maps and their errors allow for that."
    )
