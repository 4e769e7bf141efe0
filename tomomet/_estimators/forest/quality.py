"""A pixel's posterior as maps in metres, with flags where it should not be believed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._estimators.arithmetic import Complex, diagonal, identity, phasor
from tomomet._estimators.forest import prior
from tomomet._estimators.forest.classes import CONTRAST, GROUND, HIDDEN, MEAN, SHARE, SPREAD, TOP, Classes
from tomomet._estimators.forest.constants import Tuning
from tomomet._estimators.forest.polarimetry import Polarimetry
from tomomet._estimators.forest.posterior import Posterior
from tomomet._estimators.pixel import Pixel, with_matrix
from tomomet._estimators.quality import is_noise
from tomomet._maps import FOREST_MAPS, ForestFlag

HEIGHTS = {"ground_height": GROUND, "canopy_height": TOP, "canopy_mean_height": MEAN, "canopy_spread": SPREAD}

OF_THE_TOP = {"canopy_height": 1.0, "canopy_mean_height": 0.6, "canopy_spread": 0.2}
"""The usual size of each, over the canopy's height."""

SHIFT_ERROR = 0.08
"""Each track's phase error, in radians, that is added to the ground's error as a shift."""
VAGUEST_GROUND = 4.0
"""The largest standard error of a ground that counts as seen, in metres."""
MAYBE_HIDDEN, MAYBE_DEEPER = 0.05, 0.015
"""The probabilities at which a hidden ground is too likely: anywhere, and far below the ground that was found."""
SHORT = 10.0
"""Metres of canopy, under which the ground cannot be far off even if it is not seen."""
NEAR_TALLEST = 0.85
"""Of the tallest canopy that the stack can hold."""
WORST_MISFIT = 8.0
WORST_CONFLICT = 16.0
"""What a known ground may add to the cost: four standard deviations."""


class Contrast(NamedTuple):
    parts: Array
    """(P): each polarisation's part in it."""
    in_hv: Array
    """HV's part, or 0."""


class ForestFit(NamedTuple):
    pixel: Pixel
    """Of the mean over polarisations."""
    polarimetry: Polarimetry
    classes: Classes
    posterior: Posterior
    centre: Array
    tallest: Array
    """The origin and the unit of the posterior's heights, in metres."""
    ambiguity: Array
    contrast: Contrast | None
    conflict: Array | None
    """What the known ground has added to the cost, or None if there is none."""
    bounds: tuple[float, float] | None


def to_forest_maps(fit: ForestFit, tuning: Tuning) -> dict[str, Array]:
    found, maps = fit.posterior, {}
    for name, index in HEIGHTS.items():
        height = found.mean[index] * fit.tallest
        maps[name] = height + fit.centre if index == GROUND else jnp.maximum(height, 0)
        maps[name + "_std"] = found.error[index] * fit.tallest
    # The part of the phase errors that grows with kz is a shift, which the classes only partly allow for.
    shift = (SHIFT_ERROR * fit.pixel.height_unit) ** 2 * len(fit.pixel.diagonal) / (fit.pixel.lag @ fit.pixel.lag)
    maps["ground_height_std"] = jnp.sqrt(maps["ground_height_std"] ** 2 + shift)

    parts = jnp.zeros(1) if fit.contrast is None else fit.contrast.parts
    shares = jnp.clip(found.mean[SHARE] + found.sign * found.mean[CONTRAST] * parts, 0, 1)
    total = fit.polarimetry.power.sum()
    share = shares @ fit.polarimetry.power / total
    coherent = total * _coherent_share(fit, share)
    maps["ground_power"], maps["canopy_power"] = share * coherent, (1 - share) * coherent
    maps |= allow_for_hidden_canopy(maps, share, smear_of(fit.pixel), tuning)

    flags = _doubts(fit, maps)
    flags = jnp.where(is_noise(fit.pixel), int(ForestFlag.NO_SIGNAL), flags)
    flags = jnp.where(_has_data(fit, maps), flags, int(ForestFlag.NO_DATA))
    assert fit.pixel.looks is not None
    flags = jnp.where(fit.pixel.valid & ~(fit.pixel.looks > 0), int(ForestFlag.FEW_SAMPLES), flags)
    failed = flags & int(ForestFlag.NO_DATA | ForestFlag.FEW_SAMPLES | ForestFlag.NO_SIGNAL) > 0
    maps = {name: jnp.where(failed, jnp.nan, values).astype("f4") for name, values in maps.items()}
    return {name: maps[name] for name in FOREST_MAPS if name in maps} | {"forest_flags": flags.astype("u2")}


def smear_of(pixel: Pixel) -> Array:
    """The metres over which a range cell would have to smear a thin layer to give the pixel's system coherence."""
    return 2 * np.pi * pixel.height_unit * (1 - pixel.response).sum() / abs(pixel.lag).sum()


def allow_for_hidden_canopy(maps: dict[str, Array], share: Array, smear: Array, tuning: Tuning) -> dict[str, Array]:
    """The canopy's errors. Over a strong ground, a few tall trees look like many short ones, or like none."""
    low = share * jnp.exp(-maps["canopy_height"] / (2 * tuning.hidden_below))
    hidden = share * low * (tuning.hidden_canopy * low + tuning.hidden_by_smear * smear)
    return {
        f"{name}_std": jnp.sqrt(maps[f"{name}_std"] ** 2 + (part * hidden) ** 2) for name, part in OF_THE_TOP.items()
    }


def _coherent_share(fit: ForestFit, share: Array) -> Array:
    """The share of the summed power that the found ground and a Gaussian canopy explain, from the coherences' sizes."""
    power, found = fit.polarimetry.power, fit.posterior.mean
    weights = identity(len(power)) * power / power.sum()
    measured = with_matrix(fit.pixel, fit.polarimetry.combined(Complex(weights, 0 * weights))).pairs.squared_size()
    lag = fit.pixel.lag * (fit.tallest / fit.pixel.height_unit)
    canopy = phasor(lag * found[MEAN]) * ((1 - share) * jnp.exp(-((lag * found[SPREAD]) ** 2) / 2))
    model = Complex(canopy.real + share, canopy.imag).squared_size() * fit.pixel.response**2
    return jnp.minimum(jnp.sqrt(measured @ model / (model @ model + 1e-12)), 1)


def _doubts(fit: ForestFit, maps: dict[str, Array]) -> Array:
    misfit, ground = fit.posterior.misfit, maps["ground_height"]
    doubts = {ForestFlag.TOO_TALL: _is_too_tall(fit), ForestFlag.POOR_FIT: misfit > WORST_MISFIT}
    if fit.conflict is not None:
        doubts[ForestFlag.RANGE_EDGE] = fit.conflict > WORST_CONFLICT * jnp.maximum(misfit / 2, 1)
    else:
        doubts[ForestFlag.NO_GROUND] = _ground_is_unseen(fit, maps)
        if fit.bounds is not None:
            doubts[ForestFlag.RANGE_EDGE] = (ground < fit.bounds[0]) | (ground > fit.bounds[1])
    return sum((jnp.where(doubt, np.int32(bit), 0) for bit, doubt in doubts.items()), jnp.int32(0))


def _ground_is_unseen(fit: ForestFit, maps: dict[str, Array]) -> Array:
    """Hidden grounds are rare in the prior, so a small probability already means that the data allow one."""
    found, error = fit.posterior, maps["ground_height_std"]
    hidden = found.weight * (fit.classes.properties[SHARE, -1] < HIDDEN)
    deeper = (found.mean[GROUND] - found.grounds) * fit.tallest > jnp.maximum(2 * error, VAGUEST_GROUND)
    maybe_deeper = (jnp.where(deeper, hidden, 0).sum() > MAYBE_DEEPER) & (maps["canopy_height"] > SHORT)
    return (error > VAGUEST_GROUND) | (hidden.sum() > MAYBE_HIDDEN) | maybe_deeper


def _is_too_tall(fit: ForestFit) -> Array:
    """The tallest classes are likely once the stack is not taken to suit the forest, or the canopy has wrapped."""
    found, tops = fit.posterior, fit.classes.properties[TOP, -1]
    weight = found.weight / prior.planned_for(tops * fit.tallest, fit.ambiguity)
    tall = ((weight * (tops > NEAR_TALLEST)).sum() > 0.4 * weight.sum()) | (found.mean[TOP] > NEAR_TALLEST)
    # A canopy that wraps comes out beneath its ground, and so the lower layer seems strongest in HV.
    return tall if fit.contrast is None else tall | (found.sign * fit.contrast.in_hv > 0.3)


def _has_data(fit: ForestFit, maps: dict[str, Array]) -> Array:
    """Every track has power in every polarisation, kz has a span, and all that reached the maps is finite."""
    blocks = fit.polarimetry.blocks.real
    powered = jnp.stack([diagonal(blocks[p, p]) for p in range(len(blocks))]).min() > 0
    return fit.pixel.valid & powered & (abs(fit.pixel.lag).max() > 0) & jnp.isfinite(sum(maps.values()))
