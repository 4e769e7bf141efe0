"""A pixel's posterior as maps in metres, with flags where it should not be believed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._forest_maps import FOREST_MAPS, ForestFlag
from tomomet._numerics.arithmetic.arrays import Complex, phasor
from tomomet._numerics.arithmetic.linalg import diagonal, identity
from tomomet._numerics.forest.classes import CONTRAST, GROUND, MEAN, SHARE, SPREAD, TOP
from tomomet._numerics.forest.polarimetry import Polarimetry
from tomomet._numerics.forest.posterior import Posterior
from tomomet._numerics.pixel import Pixel, with_matrix
from tomomet._numerics.quality import _is_noise

HEIGHTS = {"ground_height": GROUND, "canopy_height": TOP, "canopy_mean_height": MEAN, "canopy_spread": SPREAD}

FAINTEST_GROUND = 0.1
"""The ground's share of the power, in the polarisation that shows it best."""
VAGUEST_GROUND = 4.0
"""Its standard error, in metres."""
WORST_MISFIT = 8.0
NEAR_TALLEST = 0.9
"""The share of the tallest canopy that the top may reach, with its standard error."""


class ForestFit(NamedTuple):
    pixel: Pixel
    """Of the mean over polarisations."""
    polarimetry: Polarimetry
    posterior: Posterior
    centre: Array
    tallest: Array
    """The origin and the unit of the posterior's heights, in metres."""
    parts: Array
    """(P): each polarisation's part in the contrast."""
    in_hv: Array | None
    known: Array | None
    bounds: tuple[float, float] | None


def to_forest_maps(fit: ForestFit) -> dict[str, Array]:
    found, maps = fit.posterior, {}
    for name, index in HEIGHTS.items():
        height = found.mean[index] * fit.tallest
        maps[name] = height + fit.centre if index == GROUND else jnp.maximum(height, 0)
        maps[name + "_std"] = found.error[index] * fit.tallest

    shares = jnp.clip(found.mean[SHARE] + found.sign * found.mean[CONTRAST] * fit.parts, 0, 1)
    total = fit.polarimetry.power.sum()
    share = shares @ fit.polarimetry.power / total
    coherent = total * _coherent_share(fit, share)
    maps["ground_power"], maps["canopy_power"] = share * coherent, (1 - share) * coherent

    flags = _doubts(fit, maps, shares.max())
    flags = jnp.where(_is_noise(fit.pixel), int(ForestFlag.NO_SIGNAL), flags)
    flags = jnp.where(_has_data(fit, maps), flags, int(ForestFlag.NO_DATA))
    assert fit.pixel.looks is not None
    flags = jnp.where(fit.pixel.valid & ~(fit.pixel.looks > 0), int(ForestFlag.FEW_SAMPLES), flags)
    failed = flags & int(ForestFlag.NO_DATA | ForestFlag.FEW_SAMPLES | ForestFlag.NO_SIGNAL) > 0
    maps = {name: jnp.where(failed, jnp.nan, values).astype("f4") for name, values in maps.items()}
    return {name: maps[name] for name in FOREST_MAPS if name in maps} | {"forest_flags": flags.astype("u2")}


def _coherent_share(fit: ForestFit, share: Array) -> Array:
    """The share of the summed power that the found ground and a Gaussian canopy explain, from the coherences' sizes."""
    power, found = fit.polarimetry.power, fit.posterior.mean
    weights = identity(len(power)) * power / power.sum()
    measured = with_matrix(fit.pixel, fit.polarimetry.combined(Complex(weights, 0 * weights))).pairs.squared_size()
    lag = fit.pixel.lag * (fit.tallest / fit.pixel.height_unit)
    canopy = phasor(lag * found[MEAN]) * ((1 - share) * jnp.exp(-((lag * found[SPREAD]) ** 2) / 2))
    model = Complex(canopy.real + share, canopy.imag).squared_size() * fit.pixel.response**2
    return jnp.minimum(jnp.sqrt(measured @ model / (model @ model + 1e-12)), 1)


def _doubts(fit: ForestFit, maps: dict[str, Array], best_share: Array) -> Array:
    found, ground = fit.posterior, maps["ground_height"]
    doubts = {
        ForestFlag.TOO_TALL: found.mean[TOP] + found.error[TOP] > NEAR_TALLEST,
        ForestFlag.POOR_FIT: found.misfit > WORST_MISFIT,
    }
    if fit.known is None:
        doubts[ForestFlag.NO_GROUND] = (best_share < FAINTEST_GROUND) | (maps["ground_height_std"] > VAGUEST_GROUND)
    if fit.known is None and fit.bounds is not None:
        doubts[ForestFlag.RANGE_EDGE] = (ground < fit.bounds[0]) | (ground > fit.bounds[1])
    return sum((jnp.where(doubt, np.int32(bit), 0) for bit, doubt in doubts.items()), jnp.int32(0))


def _has_data(fit: ForestFit, maps: dict[str, Array]) -> Array:
    """Every track has power in every polarisation, kz has a span, and all that reached the maps is finite."""
    blocks = fit.polarimetry.blocks.real
    powered = jnp.stack([diagonal(blocks[p, p]) for p in range(len(blocks))]).min() > 0
    return fit.pixel.valid & powered & (abs(fit.pixel.lag).max() > 0) & jnp.isfinite(sum(maps.values()))
