"""Find the height that maximises a criterion: a grid, then bracketed Newton steps from its best peaks."""

from collections.abc import Callable
from functools import partial
from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._estimators.arithmetic import is_near, repeat
from tomomet._estimators.options import Options
from tomomet._estimators.pixel import Pixel, flag
from tomomet._maps import Flag

RIVALS = 3
"""The grid ranks close peaks only roughly, so up to this many are refined before one is chosen."""
CLOSE = 0.97
"""A peak on the grid is a rival if it reaches this share of the best refined one."""

MOST_STEPS = 14
"""Enough to pin a peak down by halving alone."""
SETTLED = 1e-2
"""A Newton step this short leaves an error of about its square."""
PINNED = 2e-4
"""A bracket this narrow needs no more halving."""


class Grid(NamedTuple):
    """Evenly spaced heights from ``low``. A pixel uses the first ``used`` of the ``size`` points, an even number."""

    low: Array
    step: Array
    used: Array
    size: int
    too_coarse: Array | bool = False

    def heights(self) -> Array:
        return self.low + self.step * np.arange(self.size, dtype="f4")


class Trial(NamedTuple):
    """A criterion at one height. Its value is negated where the fitted power is not positive."""

    value: Array
    slope: Array
    curvature: Array


class _Peak(NamedTuple):
    height: Array
    value: Array
    settled: Array


def make_grid(pixel: Pixel, options: Options) -> Grid:
    """A pixel's grid depends on its own kz and range alone, so its result does not depend on its neighbours.

    The criterion's shortest period is pi, so a step of 1 gives every period three points. Orders 2 and 3 often have
    twin peaks, on the ground and on the canopy, which need a finer grid to part them.
    """
    widest_step = 0.5 if options.order in (2, 3) else 1.0
    size = 2 * ceil(np.pi * (options.cells or len(pixel.diagonal) - 1) / widest_step + 0.5)
    wanted = jnp.ceil((pixel.high - pixel.low) / widest_step)
    steps = jnp.clip(wanted, 2, size - 1)
    return Grid(pixel.low, (pixel.high - pixel.low) / steps, steps + 1, size, wanted > 1.5 * steps)


def within_range(pixel: Pixel, height: Array) -> tuple[Array, Array]:
    """The height, held inside the range, and the flag for where that moved it."""
    inside = jnp.clip(height, pixel.low, pixel.high)
    return inside, flag(~((height >= pixel.low) & (height <= pixel.high)), Flag.RANGE_EDGE)


def with_derivatives(criterion: Callable[[Array], Array]) -> Callable[[Array], Trial]:
    """A signed criterion with the slope and the curvature of its size."""

    def trial(at: Array) -> Trial:
        one = jnp.ones_like(at)
        (value, slope), (_, curvature) = jax.jvp(lambda x: jax.jvp(criterion, (x,), (one,)), (at,), (one,))
        return Trial(value, *(jnp.where(value < 0, -part, part) for part in (slope, curvature)))

    return trial


def maximise(grid: Grid, scores: Array, evaluate: Callable[[Array], Trial]) -> tuple[Array, Array]:
    """The best height and its flags, from the signed criterion on the grid."""
    rank, position = _peaks(grid, scores)
    high = grid.low + grid.step * (grid.used - 1)

    def try_next(state: tuple[Array, _Peak]) -> tuple[Array, _Peak]:
        top, best = state
        is_top = is_near(rank, top, top)
        point = jnp.where(is_top, position, -1).max()
        nearest = grid.low + grid.step * jnp.round(point)
        bracket = jnp.maximum(nearest - grid.step, grid.low), jnp.minimum(nearest + grid.step, high)
        peak = _refine(evaluate, grid.low + grid.step * point, *bracket, top > 0)
        best = jax.tree.map(partial(jnp.where, peak.value > best.value), peak, best)
        top = jnp.where((rank < top) & ~is_top, rank, 0).max()
        return jnp.where(top > CLOSE * best.value, top, 0), best

    nothing = _Peak(jnp.float32(0), jnp.float32(0), jnp.bool_(True))
    _, (height, value, settled) = repeat(try_next, (rank.max(), nothing), RIVALS, until=lambda state: ~(state[0] > 0))
    at_edge = (value > 0) & (jnp.minimum(height - grid.low, high - height) < 2 * PINNED)
    flags = flag(~(value > 0), Flag.NO_SOLUTION) | flag(at_edge, Flag.RANGE_EDGE)
    return height, flags | flag(~settled | grid.too_coarse, Flag.NOT_CONVERGED)


def _peaks(grid: Grid, scores: Array) -> tuple[Array, Array]:
    """The value and the grid position of each peak with positive power, from a parabola through three points."""
    point = jnp.arange(grid.size, dtype="f4")
    padded = jnp.pad(jnp.where(point < grid.used, abs(scores), 0), 1)
    left, centre, right = padded[:-2], padded[1:-1], padded[2:]
    is_peak = (scores > 0) & (centre > left) & (centre >= right)
    inside = is_peak & (point > 0) & (point < grid.used - 1)
    shift = jnp.where(inside, 0.499 * (right - left) / (2 * centre - left - right), 0)
    return jnp.where(is_peak, centre + shift * (right - left) / 4, 0), point + shift


def _refine(evaluate: Callable[[Array], Trial], start: Array, low: Array, high: Array, wanted: Array) -> _Peak:
    """Newton steps that fall back on halving the bracket."""

    def step(state: tuple[Array, Array, _Peak]) -> tuple[Array, Array, _Peak]:
        low, high, (height, _, _) = state
        trial = evaluate(height)
        low, high = jnp.where(trial.slope > 0, height, low), jnp.where(trial.slope > 0, high, height)
        move = -trial.slope / trial.curvature
        trusted = (trial.curvature < 0) & (height + move >= low) & (height + move <= high)
        move = jnp.where(trusted, move, (low + high) / 2 - height)
        value = trial.value + jnp.sign(trial.value) * trial.slope * move / 2
        return low, high, _Peak(height + move, value, abs(move) < jnp.where(trusted, SETTLED, PINNED))

    first = low, high, _Peak(start, jnp.float32(0), ~wanted)
    return repeat(step, first, MOST_STEPS, until=lambda state: state[-1].settled)[-1]
