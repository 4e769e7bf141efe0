"""Turn a fit into maps: physical units, error bars, flags, and NaN where there is no answer."""

import jax.numpy as jnp
from jax import Array
from scipy.special import gammainccinv

from tomomet._estimators.pixel import Fit, Pixel, flag
from tomomet._maps import Flag

FALSE_SIGNAL = 1e-3
"""The share of pure noise pixels that pass for signal."""

POOR_MISFIT = 5.0
POOR_SHARE = 0.5
"""A fit is poor if its misfit is over the first, and its residual over the second share of the pairs' squared size.

Phase errors of 0.55 rad leave about that share. Smaller faults only widen the errors.
"""
BRIGHTEST = 20.0
"""One track with over this many times the others' mean power, 13 dB, is a fault: interference, or a wrong scale."""

ABOUT_HEIGHT = ("mean_height", "spread", "mean_height_std", "spread_std", "skewness", "kurtosis", "order")


def to_maps(pixel: Pixel, fit: Fit) -> dict[str, Array]:
    """Every map that the fit has a value for."""
    metres, unit = pixel.height_unit, pixel.power_unit
    spread = jnp.sqrt(jnp.maximum(fit.variance, 0))
    maps = {"mean_height": fit.height * metres, "spread": spread * metres, "power": fit.power * unit}
    flags = fit.flags | flag(fit.variance < 0, Flag.NEGATIVE_VARIANCE)
    if fit.noise_power is not None:
        maps["noise_power"] = fit.noise_power * unit
    if fit.order is not None:
        maps["order"] = fit.order
    if fit.third_moment is not None and fit.fourth_moment is not None:
        maps["skewness"] = jnp.where(spread > 0, fit.third_moment / spread**3, jnp.nan)
        maps["kurtosis"] = jnp.where(spread > 0, fit.fourth_moment / spread**4, jnp.nan)
    if fit.errors is not None and fit.misfit is not None:
        # The residual shows by how much phase errors and all else that the model lacks add to the speckle.
        errors = fit.errors * jnp.sqrt(jnp.maximum(fit.misfit, 1))
        maps["mean_height_std"] = errors[0] * metres
        maps["spread_std"] = _spread_error(spread, errors[1]) * metres
        maps["power_std"] = errors[2] * unit
        maps["misfit"] = fit.misfit
        unusable = True if fit.unexplained is None else fit.unexplained > POOR_SHARE
        flags |= flag((fit.misfit > POOR_MISFIT) & unusable, Flag.POOR_FIT)
    brightest = pixel.diagonal.max()
    others = (len(pixel.diagonal) - brightest) / (len(pixel.diagonal) - 1)
    flags |= flag(brightest > BRIGHTEST * others, Flag.POOR_FIT)

    answered = (fit.power > 0) & jnp.isfinite(fit.height + fit.variance + fit.power)
    no_solution = ~answered | (flags & int(Flag.NO_SOLUTION) > 0)
    flags = jnp.where(no_solution, int(Flag.NO_SOLUTION), flags)
    if pixel.looks is not None:
        maps["looks"] = pixel.looks
        flags = jnp.where(is_noise(pixel), flags & int(Flag.NO_SOLUTION) | int(Flag.NO_SIGNAL), flags)
    flags = jnp.where(fit.flags & int(Flag.SINGULAR), int(Flag.SINGULAR), flags)
    if pixel.looks is not None:
        flags = jnp.where(pixel.looks > 0, flags, int(Flag.FEW_SAMPLES))
    flags = jnp.where(pixel.valid, flags, int(Flag.NO_DATA))

    failed = Flag.NO_DATA | Flag.FEW_SAMPLES | Flag.SINGULAR | Flag.NO_SOLUTION
    for name, values in maps.items():
        maps[name] = jnp.where(
            flags & int(failed | Flag.NO_SIGNAL if name in ABOUT_HEIGHT else failed), jnp.nan, values
        )
    return maps | {"flags": flags}


def _spread_error(spread: Array, variance_error: Array) -> Array:
    """From the lower, longer arm of the spread's 95 % interval, which is the square root of the variance's.

    For a wide layer this is the usual ``variance_error / (2 spread)``. It stops growing once the interval reaches zero.
    """
    reach = 1.96 * variance_error
    lower_end = jnp.sqrt(jnp.maximum(spread**2 - reach, 0))
    return variance_error / jnp.maximum(spread + lower_end, jnp.sqrt(reach) + 1e-20)


def is_noise(pixel: Pixel) -> Array:
    """Whether the tracks could be independent: looks times their summed squared coherence is then Gamma-distributed."""
    assert pixel.looks is not None
    coherent = (pixel.pairs.real @ pixel.pairs.real) + (pixel.pairs.imag @ pixel.pairs.imag)
    tracks = len(pixel.diagonal)
    products = (tracks**2 - (pixel.diagonal @ pixel.diagonal)) / (tracks * (tracks - 1))
    return pixel.looks * coherent < float(gammainccinv(len(pixel.lag), FALSE_SIGNAL)) * products
