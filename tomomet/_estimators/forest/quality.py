"""A pixel's posterior as maps in metres, with flags where it should not be believed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._estimators.arithmetic import Complex, diagonal, identity, phasor
from tomomet._estimators.forest import prior
from tomomet._estimators.forest.classes import (
    CONTRAST,
    GROUND,
    GROUND_FRACTION,
    HIDDEN_GROUND_FRACTION,
    MEAN,
    SPREAD,
    TOP,
    ForestClasses,
)
from tomomet._estimators.forest.constants import Tuning
from tomomet._estimators.forest.polarimetry import Polarimetry
from tomomet._estimators.forest.posterior import Posterior
from tomomet._estimators.pixel import Pixel, with_covariance
from tomomet._estimators.quality import is_noise
from tomomet._maps import FOREST_MAPS, ForestFlag

HEIGHT_MAPS = {"ground_height": GROUND, "canopy_height": TOP, "canopy_mean_height": MEAN, "canopy_spread": SPREAD}
"""These are the maps of heights, each with its index among a forest's properties."""

FRACTION_OF_TOP = {"canopy_height": 1.0, "canopy_mean_height": 0.6, "canopy_spread": 0.2}
"""Each map is usually this fraction of the canopy's height."""

SHIFT_ERROR = 0.08
"""A phase error of this many radians in each track is added to the ground's error as a shift."""
MAX_GROUND_STD = 4.0
"""A ground counts as seen up to this standard error, in metres."""
MAX_HIDDEN_PROBABILITY = 0.05
MAX_DEEPER_PROBABILITY = 0.015
"""A hidden ground is too likely beyond these probabilities: anywhere, and far below the estimated ground."""
SHORT_CANOPY = 10.0
"""Under this many metres of canopy, the ground cannot be far off even if it is not seen."""
MAX_RELATIVE_TOP = 0.85
"""A canopy is too tall beyond this fraction of the tallest that the stack can hold."""
MAX_MISFIT = 8.0
"""A fit is poor beyond this `Posterior.misfit`."""
MAX_CONFLICT = 16.0
"""A known ground may add this much to the cost, which is four standard deviations."""


class Contrast(NamedTuple):
    """How the contrast between ground and canopy is divided among the polarisations."""

    parts: Array
    """(P): each polarisation's part in it."""
    hv_part: Array
    """HV's part, or 0 if the stack has no HV."""


class ForestFit(NamedTuple):
    """One pixel's posterior, with all that its maps and flags need."""

    pixel: Pixel
    """This holds the mean over the polarisations."""
    polarimetry: Polarimetry
    classes: ForestClasses
    posterior: Posterior
    centre: Array
    """The origin of the posterior's heights, in metres."""
    tallest: Array
    """The unit of the posterior's heights, in metres."""
    ambiguity: Array
    """The height of ambiguity, in metres."""
    contrast: Contrast | None
    conflict: Array | None
    """What the known ground has added to the cost, or None if there is none."""
    bounds: tuple[float, float] | None
    """The lowest and highest height allowed for the ground, in metres."""


def to_forest_maps(fit: ForestFit, tuning: Tuning) -> dict[str, Array]:
    """Return the forest maps by name, with heights in metres and NaN where there is no answer."""
    posterior = fit.posterior
    maps = {}
    for name, index in HEIGHT_MAPS.items():
        height = posterior.mean[index] * fit.tallest
        maps[name] = height + fit.centre if index == GROUND else jnp.maximum(height, 0)
        maps[name + "_std"] = posterior.error[index] * fit.tallest
    # The part of the phase errors that grows with kz is a shift, which the classes only partly allow for.
    tracks = len(fit.pixel.diagonal)
    shift_variance = (SHIFT_ERROR * fit.pixel.height_unit) ** 2 * tracks / (fit.pixel.lag @ fit.pixel.lag)
    maps["ground_height_std"] = jnp.sqrt(maps["ground_height_std"] ** 2 + shift_variance)

    parts = jnp.zeros(1) if fit.contrast is None else fit.contrast.parts
    fractions = jnp.clip(posterior.mean[GROUND_FRACTION] + posterior.sign * posterior.mean[CONTRAST] * parts, 0, 1)
    total = fit.polarimetry.power.sum()
    ground_fraction = fractions @ fit.polarimetry.power / total
    coherent = total * _coherent_fraction(fit, ground_fraction)
    maps["ground_power"] = ground_fraction * coherent
    maps["canopy_power"] = (1 - ground_fraction) * coherent
    maps |= add_hidden_canopy_errors(maps, ground_fraction, range_smear(fit.pixel), tuning)

    flags = _warning_flags(fit, maps)
    flags = jnp.where(is_noise(fit.pixel), int(ForestFlag.NO_SIGNAL), flags)
    flags = jnp.where(_has_data(fit, maps), flags, int(ForestFlag.NO_DATA))
    assert fit.pixel.looks is not None
    flags = jnp.where(fit.pixel.valid & ~(fit.pixel.looks > 0), int(ForestFlag.FEW_SAMPLES), flags)
    failed = (flags & int(ForestFlag.NO_DATA | ForestFlag.FEW_SAMPLES | ForestFlag.NO_SIGNAL)) > 0
    maps = {name: jnp.where(failed, jnp.nan, values).astype("f4") for name, values in maps.items()}
    return {name: maps[name] for name in FOREST_MAPS if name in maps} | {"forest_flags": flags.astype("u2")}


def range_smear(pixel: Pixel) -> Array:
    """Return the metres over which a range cell would have to smear a thin layer to give the system coherence."""
    return 2 * np.pi * pixel.height_unit * (1 - pixel.response).sum() / abs(pixel.lag).sum()


def add_hidden_canopy_errors(
    maps: dict[str, Array], ground_fraction: Array, smear: Array, tuning: Tuning
) -> dict[str, Array]:
    """Return the canopy's standard errors by name, widened for trees that a strong ground may hide.

    Over a strong ground, a few tall trees look like many short ones, or like none. `smear` is in metres.
    """
    low = ground_fraction * jnp.exp(-maps["canopy_height"] / (2 * tuning.hidden_height_scale))
    hidden = ground_fraction * low * (tuning.hidden_canopy * low + tuning.hidden_by_smear * smear)
    return {
        f"{name}_std": jnp.sqrt(maps[f"{name}_std"] ** 2 + (part * hidden) ** 2)
        for name, part in FRACTION_OF_TOP.items()
    }


def _coherent_fraction(fit: ForestFit, ground_fraction: Array) -> Array:
    """Return the fraction of the summed power that the ground and a Gaussian canopy explain.

    It is fitted to the magnitudes of the coherences.
    """
    power = fit.polarimetry.power
    properties = fit.posterior.mean
    weights = identity(len(power)) * power / power.sum()
    summed = fit.polarimetry.combined(Complex(weights, 0 * weights))
    measured = with_covariance(fit.pixel, summed).pairs.squared_magnitude()
    lag = fit.pixel.lag * (fit.tallest / fit.pixel.height_unit)
    canopy_magnitude = (1 - ground_fraction) * jnp.exp(-((lag * properties[SPREAD]) ** 2) / 2)
    canopy = phasor(lag * properties[MEAN]) * canopy_magnitude
    model = Complex(canopy.real + ground_fraction, canopy.imag).squared_magnitude() * fit.pixel.response**2
    return jnp.minimum(jnp.sqrt(measured @ model / (model @ model + 1e-12)), 1)


def _warning_flags(fit: ForestFit, maps: dict[str, Array]) -> Array:
    """Return the flags of an answer that should not be trusted."""
    misfit = fit.posterior.misfit
    ground = maps["ground_height"]
    conditions = {ForestFlag.TOO_TALL: _is_too_tall(fit), ForestFlag.POOR_FIT: misfit > MAX_MISFIT}
    if fit.conflict is not None:
        conditions[ForestFlag.RANGE_EDGE] = fit.conflict > MAX_CONFLICT * jnp.maximum(misfit / 2, 1)
    else:
        conditions[ForestFlag.NO_GROUND] = _ground_is_unseen(fit, maps)
        if fit.bounds is not None:
            conditions[ForestFlag.RANGE_EDGE] = (ground < fit.bounds[0]) | (ground > fit.bounds[1])
    return sum((jnp.where(condition, np.int32(flag), 0) for flag, condition in conditions.items()), jnp.int32(0))


def _ground_is_unseen(fit: ForestFit, maps: dict[str, Array]) -> Array:
    """Return whether the ground is uncertain, or may be hidden.

    Hidden grounds are rare in the prior, so a small probability already means that the data allow one.
    """
    posterior = fit.posterior
    error = maps["ground_height_std"]
    hidden = posterior.weight * (fit.classes.properties[GROUND_FRACTION, -1] < HIDDEN_GROUND_FRACTION)
    deeper = (posterior.mean[GROUND] - posterior.grounds) * fit.tallest > jnp.maximum(2 * error, MAX_GROUND_STD)
    deeper_probability = jnp.where(deeper, hidden, 0).sum()
    maybe_deeper = (deeper_probability > MAX_DEEPER_PROBABILITY) & (maps["canopy_height"] > SHORT_CANOPY)
    return (error > MAX_GROUND_STD) | (hidden.sum() > MAX_HIDDEN_PROBABILITY) | maybe_deeper


def _is_too_tall(fit: ForestFit) -> Array:
    """Return whether the canopy is near the tallest that the stack can hold, or has wrapped around the ambiguity."""
    posterior = fit.posterior
    tops = fit.classes.properties[TOP, -1]
    # These are the classes' probabilities if the stack is not taken to suit the forest.
    weight = posterior.weight / prior.planning_probability(tops * fit.tallest, fit.ambiguity)
    tallest_are_likely = (weight * (tops > MAX_RELATIVE_TOP)).sum() > 0.4 * weight.sum()
    is_tall = tallest_are_likely | (posterior.mean[TOP] > MAX_RELATIVE_TOP)
    if fit.contrast is None:
        return is_tall
    # A canopy that wraps comes out beneath its ground, and so the lower layer seems strongest in HV.
    return is_tall | (posterior.sign * fit.contrast.hv_part > 0.3)


def _has_data(fit: ForestFit, maps: dict[str, Array]) -> Array:
    """Return whether every track has power in every polarisation, kz has a span, and all the maps are finite."""
    blocks = fit.polarimetry.blocks.real
    has_power = jnp.stack([diagonal(blocks[p, p]) for p in range(len(blocks))]).min() > 0
    return fit.pixel.valid & has_power & (abs(fit.pixel.lag).max() > 0) & jnp.isfinite(sum(maps.values()))
