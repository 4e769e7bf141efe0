"""A first look at where a pixel's profile lies and how wide it is, in the units of `expansion`."""

from math import ceil

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._numerics.momet.expansion import Guess, expand
from tomomet._numerics.options import Options
from tomomet._numerics.pixel import Pixel, demodulate

BEAM_STEP = 0.53
"""Twelve points an ambiguity."""


def first_pass(pixel: Pixel, options: Options) -> Guess:
    """The guess that sets the final fit's centre, taper and order. Its width errs on the wide side."""
    guess = _rough_guess(pixel, options)
    expansion = expand(pixel, guess._replace(power=1.7 * guess.power))
    table = expansion.basis.moments()

    # Phase errors mimic a faint scatterer far from the rest, which shows in the high degrees. They cancel between
    # pairs that share a lag, so an even stack can be believed. An uneven one is believed as far as the wide profile
    # explains the pixel's power, with little noise and with pairs to spare.
    explained = jnp.clip(((expansion.gains * expansion.coefficients) @ table[:, 0]), 0.1, 1)
    uneven = pixel.unevenness / (1 + 4.3 * pixel.unevenness) + 0.0185
    odds = 13.9 * jnp.log(explained / 0.8) - 5 * jnp.log(uneven / 0.104)
    odds += 0.66 * jnp.log((expansion.freedom + 1) / 8) - 0.84 * jnp.log(50 * expansion.noise)
    belief = jax.nn.sigmoid(odds)
    gains = jnp.where(np.arange(len(table)) > 4, belief, 1) * expansion.gains

    moments = (gains * expansion.coefficients) @ table
    power = jnp.maximum(moments[0], 0.3 * guess.power)
    mean = jnp.clip(moments[1] / power, -1, 1)
    variance = moments[2] / power - mean**2
    doubt = jnp.sqrt(((gains * table[:, 2]) ** 2).sum(0) * expansion.noise) / power
    square = (variance + jnp.hypot(variance, 1.1 * doubt + 1e-4)) / 2 * (0.76 + 1.55 * belief)

    # The expansion converges fastest about the middle of the profile's extent. The third moment says which way it lies,
    # if the high degrees are firmly believed.
    third = moments[3] / power - 3 * mean * variance - mean**3
    middle = mean + belief**4 * jnp.clip(third / (1 + 3 * abs(variance)), -0.5, 0.5)
    return Guess(guess.centre + middle, jnp.sqrt(square + 1e-6), power)


def _rough_guess(pixel: Pixel, options: Options) -> Guess:
    """The centre from a coarse beam, and the width that would explain all of the short lags' loss of coherence."""
    lag = pixel.lag * pixel.steps
    centre = _beam_peak(pixel, lag, options)
    near = jnp.exp(-((lag / 1.3) ** 2))
    pairs = demodulate(pixel, centre * pixel.steps)
    coherence = jnp.clip((near @ pairs.real) / near.sum(0), 0, 1)
    square = 2.6 * (1 - coherence) * near.sum(0) / (near @ (lag**2)) + 0.0064
    strongest = jnp.sqrt(pairs.squared_size().max() + 1e-12)
    return Guess(centre, jnp.sqrt(square), strongest)


def _beam_peak(pixel: Pixel, lag: Array, options: Options) -> Array:
    """The peak of a beam made from the shortest lags.

    A negative weight on the second lag keeps the peak from settling on the stronger of ground and canopy. At
    least one ambiguity is searched, so that a layer outside the range is seen to be outside.
    """
    weight = jnp.exp(-((lag / 1.4) ** 2)) * (1 - lag**2 / 3)
    half = jnp.clip((pixel.high - pixel.low) / 2 / pixel.steps, np.pi, 1000)
    low = (pixel.high + pixel.low) / 2 / pixel.steps - half

    def beam(centre: Array) -> tuple[Array, Array, Array]:
        """Its value, its slope, and how sharply it bends down."""
        real, imag = demodulate(pixel, centre * pixel.steps)
        return weight @ real, (weight * lag) @ imag, (weight * lag * lag) @ real

    def climb(centre: Array) -> tuple[Array, Array]:
        for _ in range(2):
            value, slope, bend = beam(centre)
            move = jnp.clip(slope / jnp.maximum(bend, 1e-6), -BEAM_STEP / 2, BEAM_STEP / 2)
            centre += move
        return centre, value + slope * move / 2

    offsets = BEAM_STEP * np.arange(ceil(2 * np.pi * options.ambiguities / BEAM_STEP), dtype="f4")
    values = jnp.where(offsets < 2 * half, jax.vmap(beam)(low + offsets)[0], -1e9)
    offset = jnp.where(values == values.max(), offsets, offsets[-1]).min()

    # A peak near one end of the search has its twin near the other. If both are as high, take the one in the range.
    starts = low + jnp.stack([offset, offset + jnp.where(offset < half, 2 * np.pi, -2 * np.pi)])
    centres, values = jax.vmap(climb)(starts)
    outside = (centres * pixel.steps < pixel.low) | (centres * pixel.steps > pixel.high)
    return jnp.where(outside[0] & ~outside[1] & (values[1] > 0.98 * values[0]), centres[1], centres[0])
