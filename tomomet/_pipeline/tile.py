"""From the patch of one tile to its maps: what the device is given, and what the host adds to its results."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from tomomet._estimators.decorrelation import revisit_days
from tomomet._estimators.empirical_corrections import (
    FITTED,
    MAX_TOP_SCATTER,
    EmpiricalWeights,
    ViewingGeometry,
    apply_empirical_corrections,
    is_steep,
    scatter_of_top,
)
from tomomet._estimators.instrument import Instrument, PixelInputs, slope_factor
from tomomet._estimators.multilook import sample_shape
from tomomet._maps import Flag
from tomomet._pipeline.calibration import screens_at
from tomomet._pipeline.device import Maps, TileInput, run_in_parts
from tomomet._pipeline.kernels import SceneConstants
from tomomet._pipeline.patches import Patch
from tomomet._pipeline.plan import RunPlan
from tomomet._store.map_store import FLAG_MAPS
from tomomet._units import LIGHT_SPEED


class TileMaps(NamedTuple):
    """The maps of a tile, and what the report's profiles need of it."""

    maps: Maps
    covariance: NDArray[np.float32] | None
    """(azimuth, range, track, track) of the first polarisation, packed and uncorrected. None outside the study area."""
    pixels: PixelInputs


def compute_maps(patch: Patch, plan: RunPlan) -> TileMaps:
    """Return the finished maps of the tile that this patch was read for."""
    rows, columns = patch.shape
    pixels = pixel_inputs(patch, plan)
    if patch.inside is None or patch.inside.any():
        padded = run_in_parts(tile_input(patch, pixels, plan), plan)
        maps = {name: values[..., :rows, :columns] for name, values in padded.items()}
        covariance = np.moveaxis(maps.pop("covariance"), (0, 1), (2, 3))[:, patch.own_columns]
    else:
        maps = {name: np.zeros((*axes.values(), rows, columns), "f4") for name, axes in plan.outputs.items()}
        covariance = None
    maps |= {name: maps[name].astype(np.uint16) for name in FLAG_MAPS if name in maps}
    if patch.inside is not None:
        for name, values in maps.items():
            maps[name] = np.where(patch.inside, values, int(Flag.NO_DATA) if name in FLAG_MAPS else np.nan)
    own_pixels = jax.tree.map(lambda values: values[:, patch.own_columns] if values.shape[1] > 1 else values, pixels)
    return TileMaps(finish_maps(maps, patch, plan), covariance, own_pixels)


def pixel_inputs(patch: Patch, plan: RunPlan) -> PixelInputs:
    """Return kz, the terrain, the phase screens and the temporal decorrelation at each pixel of a patch.

    Each array begins with azimuth and range, or has a length of 1 along one of them.
    """
    phase = None if plan.screens is None else screens_at(plan.screens, *patch.pixels)
    terrain = {name: values for name, values in patch.terrain.items() if plan.instrument or name == "ground"}
    decorrelation = None
    if plan.decorrelation is not None:
        rate, _ = plan.decorrelation.at(*patch.pixels)
        shares = plan.decorrelation.share
        decorrelation = np.dstack([rate, np.broadcast_to(shares, (*patch.shape, len(shares)))])
    with np.errstate(invalid="ignore", over="ignore"):
        # Only differences of kz matter, and float32 would lose them beside a large common part.
        return PixelInputs(patch.kz - patch.kz[..., :1], terrain, phase, decorrelation)


def tile_input(patch: Patch, pixels: PixelInputs, plan: RunPlan) -> TileInput:
    """Return what goes to the device: all in float32, and padded as the patch's samples are."""
    rows, columns = patch.shape
    shape = [axis.pixels_in(size) for axis, size in zip(plan.grid, sample_shape(patch.data), strict=True)]

    def padded(values: NDArray[Any]) -> NDArray[np.float32]:
        full = np.zeros((*shape, *values.shape[2:]), np.float32)
        full[:rows, :columns] = values
        return full

    scene = SceneConstants(
        window_samples=np.int32(plan.grid.window_samples),
        looks_per_sample=None if plan.looks_per_sample is None else np.float32(plan.looks_per_sample),
        gain=None if plan.screens is None else plan.screens["gain"].values.astype(np.float32),
        days=plan.days,
    )
    with np.errstate(invalid="ignore", over="ignore"):
        return TileInput(patch.data, jax.tree.map(padded, pixels), scene)


def finish_maps(maps: Maps, patch: Patch, plan: RunPlan, weights: EmpiricalWeights = FITTED) -> Maps:
    """Return the device's maps with the empirical corrections, the flag for steep terrain and the carried layers.

    The result has the tile's own pixels, without its halo.
    """
    instrument = plan.instrument or Instrument()
    if instrument.slope or plan.decorrelation is not None:
        geometry, decorrelating = viewing_geometry(patch, plan)
        maps = apply_empirical_corrections(maps, geometry, decorrelating, weights)
        if instrument.slope:
            maps = _flag_steep(maps, patch, geometry, instrument)
    maps = maps | patch.carried
    if "slope" in patch.terrain:
        maps["slope"] = np.broadcast_to(patch.terrain["slope"], patch.shape).astype(np.float32)
    if "surface" in maps and "ground_height" in maps:
        maps["ground_elevation"] = maps["surface"] + maps["ground_height"]
    return {
        name: np.broadcast_to(values, (*values.shape[:-2], *patch.shape))[..., patch.own_columns]
        for name, values in maps.items()
    }


def viewing_geometry(patch: Patch, plan: RunPlan) -> tuple[ViewingGeometry, NDArray[np.float64]]:
    """Return each pixel's geometry, and the fraction (polarization, 1, 1) of the power that decorrelates in time."""
    instrument = plan.instrument or Instrument()
    zero = np.zeros(patch.shape, "f4")
    incidence, factor, unevenness = zero, zero + 1, zero
    if instrument.slope:
        incidence, slope, unevenness = (
            zero + patch.terrain[name].astype("f4") for name in ("incidence", "mean_slope", "unevenness")
        )
        factor = slope_factor(incidence, slope)

    loss = blur = blur_error = zero
    decorrelating = np.zeros((1, 1, 1))
    if plan.decorrelation is not None and plan.days is not None:
        rate, rate_error = plan.decorrelation.at(*patch.pixels)
        kz = np.ascontiguousarray(_local_kz(patch, instrument, factor))
        with np.errstate(all="ignore"):
            days_per_kz = abs((kz * (plan.days - plan.days.mean())).mean(-1)) / kz.var(-1)
        loss = -np.expm1(-rate * revisit_days(plan.days))
        blur, blur_error = rate * days_per_kz, rate_error * days_per_kz
        decorrelating = plan.decorrelation.share[:, None, None]

    across = plan.grid.range
    geometry = ViewingGeometry(
        slopes_corrected=instrument.slope,
        incidence=incidence,
        slope_factor=factor,
        unevenness=unevenness,
        smear=LIGHT_SPEED / (2 * instrument.range_bandwidth) if instrument.range_bandwidth else 0.0,
        loss=loss,
        blur=blur,
        blur_error=blur_error,
        neighbour_pixels=across.independent_step,
        neighbour_metres=plan.range_step * across.stride * across.independent_step if plan.range_step else None,
        has_terrain_model="ground" in patch.terrain,
    )
    return geometry, decorrelating


def _flag_steep(maps: Maps, patch: Patch, geometry: ViewingGeometry, instrument: Instrument) -> Maps:
    """Return the maps with the flag `Flag.STEEP` set on those pixels that have a height and deserve it."""
    steep = is_steep(geometry, patch.terrain["hidden"], _local_kz(patch, instrument, geometry.slope_factor))
    maps = maps | {"flags": _with_steep(maps["flags"], steep & np.isfinite(maps["mean_height"]))}
    if "forest_flags" in maps:
        steep = steep | (scatter_of_top(maps, geometry) > MAX_TOP_SCATTER)
        maps["forest_flags"] = _with_steep(maps["forest_flags"], steep & np.isfinite(maps["ground_height"]))
    return maps


def _with_steep(flags: NDArray[np.uint16], steep: NDArray[np.bool_]) -> NDArray[np.uint16]:
    return np.where(steep, flags | np.uint16(Flag.STEEP), flags)


def _local_kz(patch: Patch, instrument: Instrument, slope_factor: NDArray[Any]) -> NDArray[np.float64]:
    if instrument.kz_follows_slope:
        slope_factor = np.ones_like(slope_factor)
    return patch.kz * slope_factor[..., None]
