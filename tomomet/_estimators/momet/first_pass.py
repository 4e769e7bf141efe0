"""A first look at where the middle of a pixel's profile lies, how wide the profile is, and how noisy the pixel."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._estimators.momet.beam import Beam, strongest, twin_in_range
from tomomet._estimators.momet.constants import Constants
from tomomet._estimators.momet.expansion import Expansion, Guess, expand
from tomomet._estimators.pixel import Pixel, demodulate

SPECKLE_PAIRS = 0.3
"""The expected speckle counts as this many pairs, which matters only where a fit leaves next to none over."""
FIRST_TERMS = 4
"""Of each parity. The first fit needs to be only roughly right."""
LOST = 0.8, 0.55
"""The first fit's power over the largest coherence where that fit begins to count as lost, and where it wholly is."""
THINNEST = 0.01
"""Keeps a width above zero."""


def first_pass(pixel: Pixel, beam: Beam, speckle: Array, constants: Constants) -> Guess:
    """The guess for the final fit, from a fit that errs on the wide side. The pixel holds coherences."""
    step = pixel.steps  # the height that turns the mean kz step by one radian
    rough = Guess(*_rough_profile(pixel, beam, constants), speckle)
    first = expand(pixel, rough, constants, FIRST_TERMS)
    power, scatter = jnp.clip(first.moments.power, 0.05, 1), noise(first, speckle)
    mean = rough.centre + jnp.clip(first.moments.mean, -2 * step, 2 * step)
    variance = jnp.clip(first.moments.variance, 0, 4 * step**2)

    # Phase errors and decorrelation mimic faint scatterers far from the rest, and show in the residual.
    trust = power**2 / (power**2 + constants.doubt * scatter)

    # The series converges fastest about the middle of the profile's extent. Two thin layers with these three moments
    # have their middle third / (2 variance) from the mean, and lie sqrt(variance + shift ** 2) from that middle.
    shift = trust**2 * jnp.clip(first.moments.third / (2 * variance + constants.skew_floor * step**2), -step, step)
    width = jnp.sqrt(trust * variance + shift**2 + THINNEST**2)

    # No profile has less power than its largest coherence. Far less means a lost layer, and the rough guess stands.
    ratio = power * jnp.sqrt(1 / pixel.pairs.squared_size().max())
    lost = jnp.clip((LOST[0] - ratio) / (LOST[0] - LOST[1]), 0, 1) * jnp.maximum(beam.evenness, 0)
    mean += lost * (rough.centre - mean)
    width += lost * (rough.width / constants.first_width - width)
    return Guess(twin_in_range(pixel, beam, mean) + shift, width, scatter)


def noise(expansion: Expansion, speckle: Array) -> Array:
    """The variance of one coherence about the fit: speckle, phase errors and all else that the model lacks."""
    return (expansion.residual + SPECKLE_PAIRS * speckle) / (expansion.freedom + SPECKLE_PAIRS)


def _rough_profile(pixel: Pixel, beam: Beam, constants: Constants) -> tuple[Array, Array]:
    """A centre and a width, from the coherence at lags of about one kz step and about two.

    The first one's phase leads from the strongest scatterer to the phase centre. About that, a lopsided profile leaves
    an imaginary part in the second, which points to its weaker side.
    """
    lag, centre = pixel.lag * pixel.steps, strongest(beam)
    one_step = pixel.response * lag**2 * jnp.exp(-(lag**2))
    two_steps = one_step * lag**6
    shortest = one_step @ abs(pixel.lag) / one_step.sum()

    # Unequal lags leave the first round a little dependent on the peak, which jumps between ground and canopy.
    for _ in range(2):
        pairs = demodulate(pixel, centre)
        real, imag = one_step @ pairs.real, (one_step * jnp.sign(lag)) @ pairs.imag
        centre += _angle(real, imag) / shortest
    coherence = jnp.minimum(jnp.sqrt(real**2 + imag**2) / (one_step @ pixel.response), 1)
    lopsided = (two_steps * jnp.sign(lag)) @ pairs.imag / (two_steps @ pixel.response)

    # This width would explain all the loss of coherence. But an uneven stack has few pairs of each lag, and a wide fit
    # takes their faults for structure with no residual to show it. There, it gets less room if no pair is coherent.
    caution = pixel.pairs.squared_size().max() ** (1 - beam.evenness)
    width = caution * jnp.sqrt(2 * (1 - coherence)) / shortest + THINNEST
    return centre - constants.lean * pixel.steps * coherence * lopsided, constants.first_width * width


def _angle(real: Array, imag: Array) -> Array:
    """``arctan2(imag, real)`` to 1e-4, by a polynomial: on a CPU, XLA takes its own one pixel at a time."""
    ratio = (abs(imag) - abs(real)) / (abs(imag) + abs(real) + 1e-30)
    square = ratio**2
    angle = np.pi / 4 + ratio * (0.9991333 + square * (-0.3205319 + square * (0.1449791 - 0.0382522 * square)))
    return jnp.where(imag < 0, -1, 1) * jnp.where(real < 0, np.pi - angle, angle)
