"""A first look at where a pixel's profile lies and how wide it is, in the units of `expansion`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tomomet._numerics.arithmetic.arrays import Complex, dot, keep, multiply, phasor, sum_over, total
from tomomet._numerics.momet.expansion import Guess, expand
from tomomet._numerics.pixel import Block, demodulate

BEAM_STEP = 0.53
"""Twelve points an ambiguity."""


def first_pass(block: Block) -> Guess:
    """The guess that sets the final fit's centre, taper and order. Its width errs on the wide side."""
    guess = _rough_guess(block)
    expansion = expand(block, guess._replace(power=1.7 * guess.power))
    table = expansion.basis.moments()

    # Phase errors mimic a faint scatterer far from the rest, which shows in the high degrees. They cancel between
    # pairs that share a lag, so an even stack can be believed. An uneven one is believed as far as the wide profile
    # explains the pixel's power, with little noise and with pairs to spare.
    explained = jnp.clip(dot(expansion.gains * expansion.coefficients, table[:, 0]), 0.1, 1)
    uneven = block.unevenness / (1 + 4.3 * block.unevenness) + 0.0185
    odds = 13.9 * jnp.log(explained / 0.8) - 5 * jnp.log(uneven / 0.104)
    odds += 0.66 * jnp.log((expansion.freedom + 1) / 8) - 0.84 * jnp.log(50 * expansion.noise)
    belief = keep(jax.nn.sigmoid(odds))
    gains = keep(jnp.where(np.arange(len(table))[:, None] > 4, belief, 1) * expansion.gains)

    moments = keep(dot((gains * expansion.coefficients)[:, None], table))
    power = keep(jnp.maximum(moments[0], 0.3 * guess.power))
    mean = keep(jnp.clip(moments[1] / power, -1, 1))
    variance = moments[2] / power - mean**2
    doubt = jnp.sqrt(total((gains * table[:, 2]) ** 2) * expansion.noise) / power
    square = (variance + jnp.hypot(variance, 1.1 * doubt + 1e-4)) / 2 * (0.76 + 1.55 * belief)

    # The expansion converges fastest about the middle of the profile's extent. The third moment says which way it lies,
    # if the high degrees are firmly believed.
    third = moments[3] / power - 3 * mean * variance - mean**3
    middle = mean + belief**4 * jnp.clip(third / (1 + 3 * abs(variance)), -0.5, 0.5)
    return keep(Guess(guess.centre + middle, jnp.sqrt(square + 1e-6), power))


def _rough_guess(block: Block) -> Guess:
    """The centre from a coarse beam, and the width that would explain all of the short lags' loss of coherence."""
    lag = keep(block.lag * block.steps)
    centre = _beam_peak(block, lag)
    near = keep(jnp.exp(-((lag / 1.3) ** 2)))
    pairs = demodulate(block, centre * block.steps)
    coherence = jnp.clip(dot(near, pairs.real) / total(near), 0, 1)
    square = 2.6 * (1 - coherence) * total(near) / dot(near, lag**2) + 0.0064
    strongest = jnp.sqrt(keep(pairs.real**2 + pairs.imag**2).max(0) + 1e-12)
    return keep(Guess(centre, jnp.sqrt(square), strongest))


def _beam_peak(block: Block, lag: Array) -> Array:
    """The peak of a beam made from the shortest lags.

    A negative weight on the second lag keeps the peak from settling on the stronger of ground and canopy. At
    least one ambiguity is searched, so that a layer outside the range is seen to be outside.
    """
    weight = keep(jnp.exp(-((lag / 1.4) ** 2)) * (1 - lag**2 / 3))
    half = jnp.clip((block.high - block.low) / 2 / block.steps, np.pi, 1000)
    low = (block.high + block.low) / 2 / block.steps - half

    def beam(centre: Array) -> tuple[Array, Array, Array]:
        """Its value, its slope, and how sharply it bends down."""

        def terms(lag: Array, weight: Array, pair: Complex) -> tuple[Array, Array, Array]:
            real, imag = multiply(pair, phasor(-lag * centre))
            return weight * real, weight * lag * imag, weight * lag * lag * real

        return sum_over(terms, lag, weight, block.pairs)

    def look(point: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        best, best_offset = state
        offset = BEAM_STEP * point.astype("f4")
        value = keep(beam(keep(low + offset))[0])
        better = (value > best) & (offset < 2 * half)
        return jnp.where(better, value, best), jnp.where(better, offset, best_offset)

    def climb(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        value, slope, bend = map(keep, beam(state[0]))
        move = jnp.clip(slope / jnp.maximum(bend, 1e-6), -BEAM_STEP / 2, BEAM_STEP / 2)
        return state[0] + move, value + slope * move / 2

    zero = jnp.zeros_like(block.diagonal[0])
    points = jnp.ceil(2 * half.max() / BEAM_STEP).astype("i4")
    _, offset = lax.fori_loop(jnp.int32(0), points, look, (zero - 1e9, zero))

    # A peak near one end of the search has its twin near the other. If both are as high, take the one in the range.
    starts = low + jnp.stack([offset, offset + jnp.where(offset < half, 2 * np.pi, -2 * np.pi)])
    centres, values = lax.fori_loop(jnp.int32(0), jnp.int32(2), climb, (starts, jnp.zeros_like(starts)))
    outside = (centres * block.steps < block.low) | (centres * block.steps > block.high)
    return keep(jnp.where(outside[0] & ~outside[1] & (values[1] > 0.98 * values[0]), centres[1], centres[0]))
