"""Where a pixel's profile lies, by a plain beam over the height range, and whether another place is as likely."""

from math import ceil
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._estimators.arithmetic import is_near, phasor
from tomomet._estimators.options import Options
from tomomet._estimators.pixel import Pixel, demodulate, flag_if
from tomomet._maps import Flag

POINTS_PER_AMBIGUITY = 16
"""The beam is evaluated at this many heights in one ambiguity."""
MAX_LAG = 8.0
"""The beam's taper ends at this many mean kz steps. Longer lags would make peaks that fall between its heights."""
MARGIN_SIGMAS = 3.0
"""A peak must beat its rivals by this many standard errors."""
MIN_MARGIN = 0.03
"""This adds to the margin, for what more looks do not cure: phase errors, and reading a peak between the points."""
UNUSED_VALUE = -9.0
"""The beam has this value at a point that the pixel does not need."""


class Beam(NamedTuple):
    """A tapered beamforming profile on a coarse grid of heights (point)."""

    heights: Array
    values: Array
    """(point): the mean real part of the pairs, with the phase of each height taken out."""
    in_range: Array
    """(point): whether the height is within the pixel's range."""
    evenness: Array
    """A thin layer's beam one ambiguity away from it: 1 for evenly spaced tracks, and about 0 for scattered ones."""
    margin: Array
    """The smallest difference between two values that noise does not explain."""


def make_beam(pixel: Pixel, options: Options, looks: Array | float) -> Beam:
    """Return the beam of a pixel that holds coherences.

    It spans at least one ambiguity, so that a layer outside a narrow range is seen to be outside. The options give the
    number of points, and the pixel uses those that it needs, whatever its neighbours need.
    """
    weights = pixel.response * jnp.maximum(1 - (pixel.lag * pixel.kz_steps / MAX_LAG) ** 2, 0) ** 4
    weights = weights * (1 / weights.sum())
    half = ceil(POINTS_PER_AMBIGUITY / 2 * options.ambiguities)
    middle = (pixel.low + pixel.high) / 2
    half_range = (pixel.high - pixel.low) / 2
    step = jnp.maximum(2 * np.pi / POINTS_PER_AMBIGUITY * pixel.kz_steps, half_range / half)
    points = np.arange(-half, half, dtype="f4") + 0.5
    used = step * (abs(points) - 0.49) < jnp.maximum(half_range, np.pi * pixel.kz_steps)

    # Heights equally far below and above the middle take the same products, with opposite signs.
    pairs = demodulate(pixel._replace(pairs=pixel.pairs * weights), middle)
    phasors = phasor(points[half:, None] * (step * pixel.lag))
    even = phasors.real @ pairs.real
    odd = phasors.imag @ pairs.imag
    values = jnp.where(used, jnp.concatenate([(even - odd)[::-1], even + odd]), UNUSED_VALUE)
    margin = MARGIN_SIGMAS * jnp.sqrt(weights @ weights / (2 * looks)) + MIN_MARGIN
    in_range = step * abs(points) < half_range
    evenness = weights @ phasor(2 * np.pi * pixel.kz_steps * pixel.lag).real
    return Beam(middle + step * points, values, in_range, evenness, margin)


def strongest_height(beam: Beam) -> Array:
    """Return the height of the beam's peak. A peak outside the range must win by the margin."""
    score = jnp.where(beam.in_range, beam.values, beam.values - beam.margin)
    return jnp.where(is_near(score, score.max(), 1.0), beam.heights, -jnp.inf).max()


def flag_too_coarse(pixel: Pixel, options: Options) -> Array:
    """Return the flag `NOT_CONVERGED` if the range is far wider than the beam has points for."""
    max_range = 1.5 * options.ambiguities * 2 * np.pi * pixel.kz_steps
    return flag_if(pixel.high - pixel.low > max_range, Flag.NOT_CONVERGED)


def twin_in_range(pixel: Pixel, beam: Beam, height: Array) -> Array:
    """Return the height or, if it is outside the range, its twin an ambiguity away.

    The twin is taken only if it is inside the range, and the tracks are even enough for it to look much the same.
    """
    ambiguity = 2 * np.pi * pixel.kz_steps
    twin = height + jnp.where(height < pixel.low, ambiguity, jnp.where(height > pixel.high, -ambiguity, 0))
    return jnp.where((twin >= pixel.low) & (twin <= pixel.high) & (beam.evenness > 0.75), twin, height)


def flag_ambiguous(pixel: Pixel, beam: Beam, height: Array, variance: Array) -> Array:
    """Return the flag `AMBIGUOUS` unless the fitted profile's peak clearly beats every far peak in the range."""
    left = beam.values[:-2]
    centre = beam.values[1:-1]
    right = beam.values[2:]
    is_peak = (centre > left) & (centre >= right) & (jnp.minimum(left, right) > UNUSED_VALUE) & beam.in_range[1:-1]
    # A parabola through the three points gives the top of each peak.
    peak_values = centre + (right - left) ** 2 / (8 * (2 * centre - left - right))
    is_far = abs(beam.heights - height) > np.pi / 4 * pixel.kz_steps + 2 * jnp.sqrt(jnp.maximum(variance, 0))
    rival = jnp.where(is_peak & is_far[1:-1], peak_values, -jnp.inf).max()
    fitted_peak = jnp.where(is_far, 0, beam.values).max()
    return flag_if(fitted_peak < rival + beam.margin, Flag.AMBIGUOUS)
