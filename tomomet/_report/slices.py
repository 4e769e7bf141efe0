"""Vertical cuts through the scene: height profiles from the input, under the mean height and spread of the maps."""

import math
import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import TomometError, TomometWarning
from tomomet._maps import PIXELS
from tomomet._numerics.geometry import vertical_resolution
from tomomet._report.sample import read_sample, spread_out
from tomomet._report.tracks import rough_heights

MOST_LINES = 12
MOST_PIXELS = 500
"""Along a slice. A longer one shows every n-th pixel."""
DECODED = 10_000_000
"""The complex numbers decoded for a slice. If a whole line needs more, its middle is shown."""
NARROW = 32
"""A scene with fewer pixels across is by default also cut along azimuth."""
HEIGHTS = 150
FOREST = ("ground_height", "canopy_height", "forest_flags")


class Cut(NamedTuple):
    """The pixels of the maps at `index` on the axis `fixed`."""

    fixed: str
    line: int

    @property
    def along(self) -> str:
        return "range" if self.fixed == "azimuth" else "azimuth"


class Slice(NamedTuple):
    cut: Cut
    maps: xr.Dataset
    """The maps along the cut, with their pixel indices as coordinate."""
    heights: NDArray[np.float64]
    profiles: NDArray[np.floating]
    """(pixel, height), in linear power."""
    method: str


class InputUnavailable(TomometError):
    """The stack is no longer as the run found it."""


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
    from tomomet._formats.opening import open_input
    from tomomet._settings.input import InputSettings

    settings = maps.attrs["settings"]
    source = settings["input"]["path"]
    try:
        with warnings.catch_warnings(action="ignore", category=TomometWarning):  # The run has given them already.
            stack = open_input(InputSettings(**settings["input"]))
        if "polarization" in stack.dims:
            stack = stack.sel(polarization=maps["polarization"].item())
        window, stride = (dict(zip(PIXELS, settings["multilook"][key], strict=True)) for key in ("window", "stride"))
        same = all((stack.sizes[axis] - window[axis]) // stride[axis] + 1 == maps.sizes[axis] for axis in PIXELS)
        lines = [_read_line(stack, maps, cut, window, stride) for cut in cuts] if same else []
    # Each format's library has exceptions of its own, and the rest of a report is still good.
    except Exception as error:
        raise InputUnavailable(
            f"The input {source} has gone or cannot be read, so there are no slices. ({error})"
        ) from error
    # File dates could not tell a changed stack from a copied one, so its pixels are compared with the maps.
    if not same or not all(
        _is_plain_match(line) or _gives_the_maps(line, settings, stack["kz"].ndim == 1) for line in lines
    ):
        raise InputUnavailable(f"The input {source} has changed since the maps were made, so there are no slices.")
    return [_make_slice(cut, *line) for cut, line in zip(cuts, lines, strict=True)]


class _Line(NamedTuple):
    maps: xr.Dataset
    covariance: NDArray[np.complex64]
    kz: NDArray[np.float64]


def _read_line(stack: xr.Dataset, maps: xr.Dataset, cut: Cut, window: dict[str, int], stride: dict[str, int]) -> _Line:
    import jax

    from tomomet._numerics.multilook import average_covariances, multilook

    data = stack["slc" if "slc" in stack else "covariance"]
    depth = min(
        max(data.encoding.get("preferred_chunks", {}).get(cut.fixed, 1), window[cut.fixed]), data.sizes[cut.fixed]
    )
    cost = depth * stride[cut.along] * data.size // math.prod(data.sizes[axis] for axis in PIXELS)
    length = min(maps.sizes[cut.along], max(DECODED // cost, 2 * NARROW))
    first, step = (maps.sizes[cut.along] - length) // 2, math.ceil(length / MOST_PIXELS)
    pixels = {cut.fixed: np.array([cut.line]), cut.along: np.arange(first, first + length, step)}

    samples = {
        axis: slice(index[0] * stride[axis], index[-1] * stride[axis] + window[axis]) for axis, index in pixels.items()
    }
    values = data.isel(samples).load()
    if "mask" in stack:
        values = values.copy(data=values.variable.where(abs(stack.variables["mask"].isel(samples)) > 0).values)
    average = multilook if "slc" in stack else average_covariances
    with jax.default_device(jax.devices("cpu")[0]):  # The GPUs belong to the workers.
        covariance, _ = average(
            values.values, (window["azimuth"], window["range"]), (stride["azimuth"] * step, stride["range"] * step)
        )
    centres = {axis: index * stride[axis] + (window[axis] - 1) // 2 for axis, index in pixels.items()}
    kz = stack.variables["kz"].isel(centres, missing_dims="ignore").values
    count, tracks = pixels[cut.along].size, len(kz)

    names = [name for name in ("mean_height", "spread", "power", "noise_power", "looks", *FOREST) if name in maps]
    line = maps[names].isel({cut.fixed: cut.line, cut.along: slice(first, first + length, step)}).load()
    return _Line(
        line.assign_coords({cut.along: pixels[cut.along]}),
        covariance.reshape(count, tracks, tracks),
        np.broadcast_to(kz.reshape(tracks, -1).T, (count, tracks)),
    )


def _is_plain_match(line: _Line) -> bool:
    """The total power is that of the maps, and the phase centres are near. This spares compiling the estimator."""
    maps, made = line.maps, line.maps["mean_height"].notnull().values
    if not made.any():
        return True
    covariance, kz = line.covariance[made], line.kz[made]
    if "noise_power" not in maps or not (np.isfinite(covariance).all() and np.isfinite(kz).all()):
        return False
    total = np.einsum("smm->s", covariance).real / kz.shape[-1]
    if not np.allclose(total, (maps["power"] + maps["noise_power"]).values[made], rtol=1e-3, atol=0):
        return False
    shift = np.abs(rough_heights(covariance, kz, []) - maps["mean_height"].values[made])
    return bool(np.median(shift / vertical_resolution(kz)) < 0.1)


def _gives_the_maps(line: _Line, settings: dict, one_kz: bool) -> bool:
    """Estimate some pixels again."""
    import jax

    from tomomet._numerics.batching.batches import estimate_maps
    from tomomet._numerics.options import Options

    maps, made = line.maps, np.flatnonzero(line.maps["mean_height"].notnull())
    made = made[spread_out(made.size, 64)]
    looks = maps["looks"].values[made] if "looks" in maps else None
    # One kz for the scene has a kernel of its own, which the run has compiled already.
    kz = line.kz[0] if one_kz else line.kz[made]
    with jax.default_device(jax.devices("cpu")[0]):
        again = estimate_maps(line.covariance[made], kz, looks, Options(**settings["estimator"]))
    same = np.isclose(again["mean_height"], maps["mean_height"].values[made], rtol=0.01, atol=0.1)
    if "power" in maps:
        same &= np.isclose(again["power"], maps["power"].values[made], rtol=0.02, atol=0)
    return bool(same.mean() >= 0.8)


def _make_slice(cut: Cut, maps: xr.Dataset, covariance: NDArray[np.complex64], kz: NDArray[np.float64]) -> Slice:
    from tomomet._numerics.competitors.profiles import height_profiles

    made = maps["mean_height"].notnull().values
    heights = np.linspace(-20, 60, HEIGHTS)
    if made.any():
        mean = maps["mean_height"].values[made]
        reach = 2 * np.nan_to_num(maps["spread"].values[made]) if "spread" in maps else 0
        margin = 0.4 * np.nanmedian(vertical_resolution(kz[made]))
        heights = np.linspace(
            np.percentile(mean - reach, 3) - margin, np.percentile(mean + reach, 97) + margin, HEIGHTS
        )
    # Capon inverts the covariance, which takes more looks than tracks.
    few_looks = "looks" in maps and made.any() and maps["looks"].median() < 1.5 * kz.shape[-1]
    method = "beamforming" if few_looks else "capon"
    padded = np.minimum(np.arange(MOST_PIXELS), len(kz) - 1)  # One shape for all slices is compiled only once.
    profiles = height_profiles(covariance[padded], kz[padded], heights, method)
    return Slice(cut, maps, heights, profiles[: len(kz)], method)
