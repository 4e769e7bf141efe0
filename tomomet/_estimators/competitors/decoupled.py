"""The decoupled Gaussian estimator of Besson and Stoica, unweighted.

First the height, as the phase ramp that leaves the pairs closest to a free real taper. Then the Gaussian that fits
that taper. A ramp half an ambiguity away fits as well, with a taper of alternating sign: its power is negative, so
the search rejects it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from tomomet._estimators.arithmetic import orthonormal_basis
from tomomet._estimators.momet.fixed import MomentModel, best_height
from tomomet._estimators.options import Options
from tomomet._estimators.pixel import Fit, Pixel, demodulate, flag_if
from tomomet._estimators.search import SearchGrid, maximise, with_derivatives
from tomomet._maps import Flag

SPREAD_POINTS = 64
"""The grid of spreads has this many points."""
MAX_SPREAD = 1.8
"""A profile that fills the ambiguity evenly has a spread of this over the mean kz step."""


def fit(pixel: Pixel, options: Options) -> Fit:
    """Return the decoupled estimator's fit."""
    # The taper has one free value for each lag of a regular stack.
    taper = orthonormal_basis(pixel.response, pixel.lag, len(pixel.diagonal) - 1)
    no_odd_terms = jax.tree.map(lambda part: jnp.zeros_like(part[:1]), taper)
    height, flags = best_height(pixel, MomentModel(taper, no_odd_terms), options)
    fitted_taper = taper.values @ demodulate(pixel, height).real @ taper.values

    def gaussian(variance: Array) -> tuple[Array, Array]:
        """Return the signed square of the best Gaussian's norm, and its power."""
        shape = pixel.response * jnp.exp(-jnp.minimum(pixel.lag**2 * variance / 2, 30))
        overlap = shape @ fitted_taper
        power = overlap / (shape @ shape)
        return abs(overlap) * power, power

    def criterion(spread: Array) -> Array:
        return gaussian(spread**2)[0]

    step = MAX_SPREAD * pixel.kz_steps / SPREAD_POINTS
    # The grid starts just above zero, where the slope is zero for any data.
    grid = SearchGrid(0.001 * step, step, jnp.full_like(step, SPREAD_POINTS), SPREAD_POINTS)
    spread, spread_flags = maximise(grid, jax.vmap(criterion)(grid.heights()), with_derivatives(criterion))
    # The upper edge of this grid means that the profile is too wide. The lower edge is only a thin layer.
    at_edge = (spread_flags & int(Flag.RANGE_EDGE)) > 0
    flags |= (spread_flags & ~int(Flag.RANGE_EDGE)) | flag_if(at_edge & (spread > step), Flag.TOO_WIDE)
    power = gaussian(spread**2)[1]
    return Fit(height=height, variance=spread**2, power=power, noise_power=1 - power, flags=flags)
