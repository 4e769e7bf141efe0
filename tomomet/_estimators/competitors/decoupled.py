"""The decoupled Gaussian estimator of Besson and Stoica, unweighted.

First the height, as the phase ramp that leaves the pairs closest to a free real taper. Then the Gaussian that fits
that taper. A ramp half an ambiguity away fits as well, with a taper of alternating sign: its power is negative, so
the search rejects it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from tomomet._estimators.arithmetic import orthonormal_family
from tomomet._estimators.momet.fixed import Model, best_height
from tomomet._estimators.options import Options
from tomomet._estimators.pixel import Fit, Pixel, demodulate, flag
from tomomet._estimators.search import Grid, maximise, with_derivatives
from tomomet._maps import Flag

SPREADS = 64
WIDEST = 1.8
"""The spread, in mean kz steps, of a profile that fills the ambiguity evenly."""


def fit(pixel: Pixel, options: Options) -> Fit:
    # One value for each lag of a regular stack.
    taper = orthonormal_family(pixel.response, pixel.lag, len(pixel.diagonal) - 1)
    nothing = jax.tree.map(lambda part: jnp.zeros_like(part[:1]), taper)
    height, flags = best_height(pixel, Model(taper, nothing), options)
    fitted = taper.values @ demodulate(pixel, height).real @ taper.values

    def gaussian(variance: Array) -> tuple[Array, Array]:
        """The signed square of the best Gaussian's norm, and its power."""
        shape = pixel.response * jnp.exp(-jnp.minimum(pixel.lag**2 * variance / 2, 30))
        overlap = shape @ fitted
        power = overlap / (shape @ shape)
        return abs(overlap) * power, power

    def criterion(spread: Array) -> Array:
        return gaussian(spread**2)[0]

    step = WIDEST * pixel.steps / SPREADS
    # The grid starts just above zero, where the slope is zero for any data.
    grid = Grid(0.001 * step, step, jnp.full_like(step, SPREADS), SPREADS)
    spread, spread_flags = maximise(grid, jax.vmap(criterion)(grid.heights()), with_derivatives(criterion))
    at_edge = spread_flags & int(Flag.RANGE_EDGE) > 0
    flags |= spread_flags & ~int(Flag.RANGE_EDGE) | flag(at_edge & (spread > step), Flag.TOO_WIDE)
    power = gaussian(spread**2)[1]
    return Fit(height=height, variance=spread**2, power=power, noise_power=1 - power, flags=flags)
