"""Height profiles of some pixels, with the heights that the maps give them."""

import os
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._analysis.sample import read_pixels
from tomomet._estimators.geometry import vertical_resolution
from tomomet._estimators.instrument import Instrument
from tomomet._estimators.tomogram import profile_pixel
from tomomet._jit.cache import call
from tomomet._jit.devices import cpu
from tomomet._maps import Flag
from tomomet._pipeline.kept_covariances import Kept
from tomomet._pipeline.survey import Windows, correct_windows
from tomomet._store.contents import is_usable
from tomomet._store.opening import open_calibration

HEIGHTS, BATCH = 96, 512
WITH_PROFILES = (
    *("mean_height", "mean_height_std", "spread", "spread_std", "power", "noise_power", "looks", "flags"),
    *("ground_height", "ground_height_std", "canopy_height", "canopy_height_std", "ground_elevation", "forest_flags"),
)
METHODS = {"capon": "Capon", "beamforming": "Beamforming"}


class Seen(NamedTuple):
    """Arrays (pixel, ...) of one polarisation, with the run's corrections made."""

    pixels: NDArray[np.intp]
    """Row and column."""
    covariance: NDArray[np.complex64]
    kz: NDArray[Any]
    maps: dict[str, NDArray[Any]]

    def where(self, chosen: Any) -> "Seen":
        maps = {name: values[chosen] for name, values in self.maps.items()}
        return Seen(self.pixels[chosen], self.covariance[chosen], self.kz[chosen], maps)


class Profiles(NamedTuple):
    pixels: NDArray[np.intp]
    maps: dict[str, NDArray[Any]]
    heights: NDArray[np.float64]
    """(height,), in metres."""
    shift: NDArray[np.float64]
    """(pixel,): what each pixel adds to those heights."""
    power: NDArray[np.floating]
    """(pixel, height), as a share of the pixel's peak. NaN where there is no profile."""
    method: str


def values_at(maps: xr.Dataset, pixels: NDArray[np.intp]) -> dict[str, NDArray[Any]]:
    return {name: read_pixels(maps[name], pixels) for name in WITH_PROFILES if name in maps}


def correct_kept(store: str | os.PathLike[str], maps: xr.Dataset, kept: Kept) -> Seen:
    """`maps` are those of the store's first polarisation."""
    screens, instrument = open_calibration(store), Instrument(**maps.attrs.get("instrument", {}))
    pixels, covariance, place = kept
    windows = Windows(covariance[None], np.ones(1, np.int32), place.kz, place.terrain)
    seen = correct_windows(windows, instrument, place.phase, None if screens is None else screens["gain"].values)
    return Seen(pixels, seen.covariance[0], seen.kz, values_at(maps, pixels))


def make_profiles(seen: Seen, heights: NDArray[np.float64] | None = None, follow: bool = False) -> Profiles:
    """By default the heights hold what the maps found. With `follow`, they move for a pixel that lies beyond them."""
    heights = _choose_heights(seen) if heights is None else heights
    maps, covariance, shift = seen.maps, seen.covariance, np.zeros(len(seen.pixels))
    if follow:
        off = maps["mean_height"] - heights.mean()
        moved = np.abs(off) > 0.45 * np.ptp(heights)
        shift[moved], covariance = np.round(off[moved]), covariance.copy()
        turn = np.exp(-1j * seen.kz[moved] * shift[moved, None])
        covariance[moved] *= turn[:, :, None] * turn[:, None, :].conj()
    # Capon inverts the covariance, which takes more looks than tracks.
    looks = maps["looks"][np.isfinite(maps["looks"])] if "looks" in maps else np.empty(0)
    method = "beamforming" if looks.size and np.median(looks) < 1.5 * seen.kz.shape[-1] else "capon"
    power = _profiles(covariance, seen.kz, heights, method)
    unseen = maps["flags"] & (Flag.NO_DATA | Flag.FEW_SAMPLES | Flag.LAYOVER_OR_SHADOW) != 0
    with np.errstate(divide="ignore", invalid="ignore"):
        power = np.where(unseen[:, None], np.nan, power / power.max(axis=-1, keepdims=True))
    return Profiles(seen.pixels, maps, heights, shift, power, method)


def _profiles(covariance: NDArray[Any], kz: NDArray[Any], heights: NDArray[Any], method: str) -> NDArray[np.float32]:
    """On the CPU, since the GPUs belong to the workers, and in batches of one size, which is compiled once."""
    parts = []
    for start in range(0, len(kz), BATCH):
        chosen = np.minimum(np.arange(start, start + BATCH), len(kz) - 1)
        arrays = covariance[chosen].astype("c8"), (kz[chosen] - kz[chosen, :1]).astype("f4"), heights.astype("f4")
        parts.append(call(_profile_batch, cpu(), *arrays, method=method))
    return np.concatenate(parts)[: len(kz)]


def _profile_batch(covariance: jax.Array, kz: jax.Array, heights: jax.Array, *, method: str) -> jax.Array:
    return jax.vmap(partial(profile_pixel, method=method), (0, 0, None))(covariance, kz, heights)


def _choose_heights(seen: Seen) -> NDArray[np.float64]:
    maps = seen.maps
    mean = maps["mean_height"]
    made = np.isfinite(mean + seen.kz.sum(axis=-1))
    if not made.any():
        return np.linspace(-20, 60, HEIGHTS)
    reach = 2 * np.nan_to_num(maps.get("spread", 0))
    low, high = mean - reach, mean + reach
    if "canopy_height" in maps:
        low, high = np.fmin(low, maps["ground_height"]), np.fmax(high, maps["ground_height"] + maps["canopy_height"])
    usable = made & is_usable(maps["flags"], "flags")
    counted = usable if usable.any() else made
    margin = 0.5 * np.median(vertical_resolution(seen.kz[made]))
    return np.linspace(np.percentile(low[counted], 3) - margin, np.percentile(high[counted], 97) + margin, HEIGHTS)
