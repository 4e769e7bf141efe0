"""A first estimate of where the middle of a pixel's profile lies, how wide the profile is, and how noisy the pixel."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._estimators.momet.beam import Beam, strongest_height, twin_in_range
from tomomet._estimators.momet.constants import Constants
from tomomet._estimators.momet.expansion import ProfileGuess, SeriesFit, fit_series
from tomomet._estimators.pixel import Pixel, demodulate

SPECKLE_PAIRS = 0.3
"""The expected speckle counts as this many pairs, which matters only where a fit leaves next to none over."""
FIRST_TERMS = 4
"""The first fit has this many terms of each parity. It needs to be only roughly right."""
POWER_RATIO_INTACT = 0.8
"""The first fit begins to count as having lost a layer where its power is under this times the largest coherence."""
POWER_RATIO_LOST = 0.55
"""At this ratio it has wholly lost one."""
MIN_WIDTH = 0.01
"""This keeps a width above zero."""


def first_pass(pixel: Pixel, beam: Beam, speckle: Array, constants: Constants) -> ProfileGuess:
    """Return the guess for the final fit, from a fit that errs on the wide side.

    The pixel holds coherences, and `speckle` is the variance that speckle gives one of them.
    """
    step = pixel.kz_steps  # the height that turns the mean kz step by one radian
    rough = ProfileGuess(*_rough_profile(pixel, beam, constants), speckle)
    first = fit_series(pixel, rough, constants, FIRST_TERMS)
    power = jnp.clip(first.moments.power, 0.05, 1)
    noise = residual_variance(first, speckle)
    mean = rough.centre + jnp.clip(first.moments.mean, -2 * step, 2 * step)
    variance = jnp.clip(first.moments.variance, 0, 4 * step**2)

    # Phase errors and decorrelation mimic faint scatterers far from the rest, and show in the residual.
    trust = power**2 / (power**2 + constants.half_trust_snr * noise)

    # The series converges fastest about the middle of the profile's extent. Two thin layers with these three moments
    # have their middle third / (2 variance) from the mean, and lie sqrt(variance + shift ** 2) from that middle.
    to_middle = first.moments.third / (2 * variance + constants.skew_floor * step**2)
    shift = trust**2 * jnp.clip(to_middle, -step, step)
    width = jnp.sqrt(trust * variance + shift**2 + MIN_WIDTH**2)

    # No profile has less power than its largest coherence. Far less means a lost layer, and the rough guess stands.
    ratio = power * jnp.sqrt(1 / pixel.pairs.squared_magnitude().max())
    lost = jnp.clip((POWER_RATIO_INTACT - ratio) / (POWER_RATIO_INTACT - POWER_RATIO_LOST), 0, 1)
    lost *= jnp.maximum(beam.evenness, 0)
    mean += lost * (rough.centre - mean)
    width += lost * (rough.width / constants.first_width - width)
    return ProfileGuess(twin_in_range(pixel, beam, mean) + shift, width, noise)


def residual_variance(series_fit: SeriesFit, speckle: Array) -> Array:
    """Return the variance of one coherence about the fit: speckle, phase errors and all else that the model lacks."""
    return (series_fit.residual + SPECKLE_PAIRS * speckle) / (series_fit.degrees_of_freedom + SPECKLE_PAIRS)


def _rough_profile(pixel: Pixel, beam: Beam, constants: Constants) -> tuple[Array, Array]:
    """Return a centre and a width, from the coherences at lags of about one kz step and about two.

    The first one's phase leads from the strongest scatterer to the phase centre. About that, a skewed profile leaves an
    imaginary part in the second, which points to its weaker side.
    """
    lag = pixel.lag * pixel.kz_steps
    centre = strongest_height(beam)
    one_step_weight = pixel.response * lag**2 * jnp.exp(-(lag**2))
    two_step_weight = one_step_weight * lag**6
    short_lag = one_step_weight @ abs(pixel.lag) / one_step_weight.sum()

    # Unequal lags leave the first round a little dependent on the peak, which jumps between ground and canopy.
    for _ in range(2):
        pairs = demodulate(pixel, centre)
        real = one_step_weight @ pairs.real
        imag = (one_step_weight * jnp.sign(lag)) @ pairs.imag
        centre += _arctan2(imag, real) / short_lag
    coherence = jnp.minimum(jnp.sqrt(real**2 + imag**2) / (one_step_weight @ pixel.response), 1)
    asymmetry = (two_step_weight * jnp.sign(lag)) @ pairs.imag / (two_step_weight @ pixel.response)

    # This width would explain all the loss of coherence. But an uneven stack has few pairs of each lag, and a wide fit
    # takes their faults for structure with no residual to show it. There, it gets less room if no pair is coherent.
    shrinkage = pixel.pairs.squared_magnitude().max() ** (1 - beam.evenness)
    width = shrinkage * jnp.sqrt(2 * (1 - coherence)) / short_lag + MIN_WIDTH
    return centre - constants.skew_shift * pixel.kz_steps * coherence * asymmetry, constants.first_width * width


def _arctan2(imag: Array, real: Array) -> Array:
    """Return ``arctan2(imag, real)`` to 1e-4, by a polynomial: on a CPU, XLA takes its own one pixel at a time."""
    ratio = (abs(imag) - abs(real)) / (abs(imag) + abs(real) + 1e-30)
    square = ratio**2
    angle = np.pi / 4 + ratio * (0.9991333 + square * (-0.3205319 + square * (0.1449791 - 0.0382522 * square)))
    return jnp.where(imag < 0, -1, 1) * jnp.where(real < 0, np.pi - angle, angle)
