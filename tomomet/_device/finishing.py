"""What the host adds to the maps that the device has made: allowances for terrain and time, flags, and positions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tomomet._constants import LIGHT_SPEED
from tomomet._device.pixel_maps import with_halo
from tomomet._maps import Flag
from tomomet._numerics.allowances import (
    BROKEN_TOP,
    FITTED,
    Allowances,
    Maps,
    Sight,
    allow_for,
    is_steep,
    scatter_of_top,
)
from tomomet._numerics.fading import revisit
from tomomet._numerics.instrument import Instrument, stretch
from tomomet._planning.recipe import Setup
from tomomet._windows.patches import Patch


def finish_maps(
    maps: Maps, patch: Patch, setup: Setup, pixels: Sequence[slice], allowances: Allowances = FITTED
) -> Maps:
    """The maps of the tile with these pixels, from the device's maps of its patch."""
    instrument = setup.recipe.instrument or Instrument()
    if instrument.slope or setup.fading is not None:
        sight, fades = sight_of(patch, setup, pixels)
        maps = allow_for(maps, sight, fades, allowances)
        if instrument.slope:
            steep = is_steep(sight, patch.terrain["hidden"], _local_kz(patch, instrument, sight.stretch))
            maps["flags"] = maps["flags"] | (steep & np.isfinite(maps["mean_height"])) * np.uint16(Flag.STEEP)
            if "forest_flags" in maps:
                steep = (steep | (scatter_of_top(maps, sight) > BROKEN_TOP)) & np.isfinite(maps["ground_height"])
                maps["forest_flags"] = maps["forest_flags"] | steep * np.uint16(Flag.STEEP)
    maps = maps | patch.carried
    if "slope" in patch.terrain:
        maps["slope"] = np.broadcast_to(patch.terrain["slope"], patch.shape).astype(np.float32)
    if "surface" in maps and "ground_height" in maps:
        maps["ground_elevation"] = maps["surface"] + maps["ground_height"]
    return {
        name: np.broadcast_to(values, (*values.shape[:-2], *patch.shape))[..., patch.own]
        for name, values in maps.items()
    }


def sight_of(patch: Patch, setup: Setup, pixels: Sequence[slice]) -> tuple[Sight, Any]:
    """And the share (polarization, 1, 1) of the power that fades."""
    instrument, terrain, zero = setup.recipe.instrument or Instrument(), patch.terrain, np.zeros(patch.shape, "f4")
    incidence, stretched, unevenness = zero, zero + 1, zero
    if instrument.slope:
        incidence, slope, unevenness = (
            zero + terrain[name].astype("f4") for name in ("incidence", "mean_slope", "unevenness")
        )
        stretched = stretch(incidence, slope)
    smear = LIGHT_SPEED / (2 * instrument.range_bandwidth) if instrument.range_bandwidth else 0.0

    loss, blur, blur_error, fades = zero, zero, zero, np.zeros((1, 1, 1))
    if setup.fading is not None and (days := setup.days) is not None:
        here = setup.fading.at(*(np.r_[part] for part in with_halo(patch, pixels)))
        kz = np.ascontiguousarray(_local_kz(patch, instrument, stretched))
        with np.errstate(all="ignore"):
            days_per_kz = abs((kz * (days - days.mean())).mean(-1)) / kz.var(-1)
        loss, blur, blur_error = (
            -np.expm1(-here.rate * revisit(days)),
            here.rate * days_per_kz,
            here.error * days_per_kz,
        )
        fades = here.share[:, None, None]

    across = setup.grid.range
    step = setup.range_step and setup.range_step * across.stride * across.apart
    sight = Sight(instrument.slope, incidence, stretched, unevenness, smear, loss, blur, blur_error, across.apart, step)
    return sight._replace(has_terrain_model="ground" in terrain), fades


def _local_kz(patch: Patch, instrument: Instrument, stretched: Any) -> Any:
    return patch.kz * (np.ones_like(stretched) if instrument.kz_follows_slope else stretched)[..., None]
