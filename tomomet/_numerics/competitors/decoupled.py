"""The decoupled Gaussian estimator of Besson and Stoica, unweighted.

First the height, as the phase ramp that leaves the pairs closest to a free real taper. Then the Gaussian that fits
that taper. A ramp half an ambiguity away fits as well, with a taper of alternating sign: its power is negative, so
the search rejects it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from tomomet._maps import Flag
from tomomet._numerics.arithmetic.arrays import dot, keep, project
from tomomet._numerics.arithmetic.polynomials import orthonormal_family
from tomomet._numerics.momet.fixed import best_height
from tomomet._numerics.options import Options
from tomomet._numerics.pixel import Block, Fit, demodulate
from tomomet._numerics.search import Grid, Trial, flag, maximise

SPREADS = 64
WIDEST = 1.8
"""The spread, in mean kz steps, of a profile that fills the ambiguity evenly."""


def fit(block: Block, options: Options, grid_size: int) -> Fit:
    # One value for each lag of a regular stack.
    taper = orthonormal_family(jnp.ones_like(block.lag), block.lag, len(block.diagonal) - 1)
    nothing = jax.tree.map(lambda part: jnp.zeros_like(part[:1]), taper)
    height, flags = best_height(block, taper, nothing, options, grid_size)
    fitted = keep(project(taper.values.swapaxes(0, 1), project(taper.values, demodulate(block, height).real)))

    def gaussian(variance: Array) -> tuple[Array, Array]:
        """The signed square of the best Gaussian's norm, and its power."""
        shape = keep(jnp.exp(-jnp.minimum(block.lag**2 * variance / 2, 30)))
        overlap = dot(shape, fitted)
        power = overlap / dot(shape, shape)
        return abs(overlap) * power, power

    def trial(spread: Array) -> Trial:
        ones = jnp.ones_like(spread)
        (value, slope), (_, curvature) = jax.jvp(
            lambda s: jax.jvp(lambda s: gaussian(s * s)[0], (s,), (ones,)), (spread,), (ones,)
        )
        return Trial(value, slope, curvature)

    step = jnp.broadcast_to(WIDEST * block.steps / SPREADS, height.shape)
    # The grid starts just above zero, where the slope is zero for any data.
    grid = Grid(0.001 * step, step, jnp.full_like(step, SPREADS), SPREADS)
    spread, spread_flags = maximise(grid, grid.scan(lambda spread: gaussian(spread**2)[0]), trial)
    at_edge = spread_flags & int(Flag.RANGE_EDGE) > 0
    flags |= spread_flags & ~int(Flag.RANGE_EDGE) | flag(at_edge & (spread > step), Flag.TOO_WIDE)
    power = gaussian(spread**2)[1]
    return Fit(height=height, variance=spread**2, power=power, noise_power=1 - power, flags=flags)
