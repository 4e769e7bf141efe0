"""Where a pixel's profile lies, by a plain beam over the height range, and whether another place is as likely."""

from math import ceil
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._estimators.arithmetic import is_near, phasor
from tomomet._estimators.options import Options
from tomomet._estimators.pixel import Pixel, demodulate, flag
from tomomet._maps import Flag

POINTS = 16
"""The beam's heights in one ambiguity."""
LONGEST_LAG = 8.0
"""In mean kz steps. Longer lags would make peaks that fall between those heights."""
MARGIN = 3.0
"""By how many standard errors a peak must beat its rivals."""
SIDELOBE = 0.03
"""A margin for what more looks do not cure: phase errors, and reading a peak between the points."""
UNUSED = -9.0
"""The value of a point that the pixel does not need."""


class Beam(NamedTuple):
    heights: Array
    values: Array
    """(point): the mean real part of the pairs, with the phase of each height taken out."""
    in_range: Array
    evenness: Array
    """A thin layer's beam one ambiguity away from it: 1 for evenly spaced tracks, and about 0 for scattered ones."""
    margin: Array
    """A difference between two values that noise does not explain."""


def make_beam(pixel: Pixel, options: Options, looks: Array | float) -> Beam:
    """It spans at least one ambiguity, so that a layer outside a narrow range is seen to be outside.

    The options give the number of points, and the pixel uses those that it needs, whatever its neighbours need.
    """
    weights = pixel.response * jnp.maximum(1 - (pixel.lag * pixel.steps / LONGEST_LAG) ** 2, 0) ** 4
    weights = weights * (1 / weights.sum())
    half = ceil(POINTS / 2 * options.ambiguities)
    middle, reach = (pixel.low + pixel.high) / 2, (pixel.high - pixel.low) / 2
    step = jnp.maximum(2 * np.pi / POINTS * pixel.steps, reach / half)
    points = np.arange(-half, half, dtype="f4") + 0.5
    used = step * (abs(points) - 0.49) < jnp.maximum(reach, np.pi * pixel.steps)

    # Heights equally far below and above the middle take the same products, with opposite signs.
    pairs = demodulate(pixel._replace(pairs=pixel.pairs * weights), middle)
    turns = phasor(points[half:, None] * (step * pixel.lag))
    even, odd = turns.real @ pairs.real, turns.imag @ pairs.imag
    values = jnp.where(used, jnp.concatenate([(even - odd)[::-1], even + odd]), UNUSED)
    margin = MARGIN * jnp.sqrt(weights @ weights / (2 * looks)) + SIDELOBE
    in_range = step * abs(points) < reach
    evenness = weights @ phasor(2 * np.pi * pixel.steps * pixel.lag).real
    return Beam(middle + step * points, values, in_range, evenness, margin)


def strongest(beam: Beam) -> Array:
    """The height of the beam's peak. One outside the range must win by the margin."""
    score = jnp.where(beam.in_range, beam.values, beam.values - beam.margin)
    return jnp.where(is_near(score, score.max(), 1.0), beam.heights, -jnp.inf).max()


def too_coarse(pixel: Pixel, options: Options) -> Array:
    """The flag for a range far wider than the beam has points for."""
    return flag(pixel.high - pixel.low > 1.5 * options.ambiguities * 2 * np.pi * pixel.steps, Flag.NOT_CONVERGED)


def twin_in_range(pixel: Pixel, beam: Beam, height: Array) -> Array:
    """For a height outside the range, the one an ambiguity away, if that is inside and looks much the same."""
    ambiguity = 2 * np.pi * pixel.steps
    twin = height + jnp.where(height < pixel.low, ambiguity, jnp.where(height > pixel.high, -ambiguity, 0))
    return jnp.where((twin >= pixel.low) & (twin <= pixel.high) & (beam.evenness > 0.75), twin, height)


def ambiguous(pixel: Pixel, beam: Beam, height: Array, variance: Array) -> Array:
    """The flag for a fitted profile whose peak does not clearly beat every peak in the range that lies far from it."""
    left, centre, right = beam.values[:-2], beam.values[1:-1], beam.values[2:]
    is_peak = (centre > left) & (centre >= right) & (jnp.minimum(left, right) > UNUSED) & beam.in_range[1:-1]
    tops = centre + (right - left) ** 2 / (8 * (2 * centre - left - right))  # of a parabola through the three
    far = abs(beam.heights - height) > np.pi / 4 * pixel.steps + 2 * jnp.sqrt(jnp.maximum(variance, 0))
    rival = jnp.where(is_peak & far[1:-1], tops, -jnp.inf).max()
    return flag(jnp.where(far, 0, beam.values).max() < rival + beam.margin, Flag.AMBIGUOUS)
