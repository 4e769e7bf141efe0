"""Find the height that maximises a criterion: a grid, then bracketed Newton steps from its best peaks."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tomomet._maps import Flag
from tomomet._numerics.arithmetic.arrays import keep, put
from tomomet._numerics.options import Options
from tomomet._numerics.pixel import Block

RIVALS = 3
"""The grid ranks close peaks only roughly, so up to this many are refined before one is chosen."""
CLOSE = 0.97
"""A peak on the grid is a rival if it reaches this share of the best refined one."""

MOST_STEPS = 24
SETTLED = 1e-2
"""A Newton step this short leaves an error of about its square."""
PINNED = 2e-4
"""A bracket this narrow needs no more halving."""


class Grid(NamedTuple):
    """Evenly spaced heights from ``low``. A pixel uses the first ``used`` of the ``size`` points."""

    low: Array
    step: Array
    used: Array
    size: int

    def heights(self) -> Array:
        return self.low + self.step * jnp.arange(self.size, dtype="f4")[:, None]

    def scan(self, score: Callable[[Array], Array]) -> Array:
        """The score at each point in turn (point, pixel), as far as any pixel needs it."""
        one = jax.eval_shape(score, self.low)

        def fill(point: Array, scores: Array) -> Array:
            height = keep(self.low + self.step * point.astype("f4"))
            return put(scores, score(height), point)

        return lax.fori_loop(jnp.int32(0), self.used.max().astype("i4"), fill, jnp.zeros((self.size, *one.shape), "f4"))


class Trial(NamedTuple):
    """A criterion at one height a pixel. Its value is negated where the fitted power is not positive."""

    value: Array
    slope: Array
    curvature: Array


class _Peak(NamedTuple):
    height: Array
    value: Array
    settled: Array


def grid_step(options: Options) -> float:
    """The widest step. The criterion's shortest period is pi, so a step of 1 gives every period three points.

    Orders 2 and 3 often have twin peaks, on the ground and on the canopy, which need a finer grid to part them.
    """
    return 0.5 if options.order in (2, 3) else 1.0


def make_grid(block: Block, options: Options, size: int) -> Grid:
    """A pixel's grid depends on its own kz and range alone, so its result does not depend on its neighbours."""
    steps = jnp.clip(jnp.ceil((block.high - block.low) / grid_step(options)), 2, size - 1)
    return Grid(block.low, keep((block.high - block.low) / steps), keep(steps + 1), size)


def flag(condition: Array, bit: Flag) -> Array:
    return jnp.where(condition, jnp.int32(bit), jnp.int32(0))


def within_range(block: Block, height: Array) -> tuple[Array, Array]:
    """The height, held inside the range, and the flag for where that moved it."""
    inside = jnp.clip(height, block.low, block.high)
    return inside, flag(inside != height, Flag.RANGE_EDGE)


def maximise(grid: Grid, scores: Array, evaluate: Callable[[Array], Trial]) -> tuple[Array, Array]:
    """The best height and its flags, from the signed criterion on the grid (point, pixel)."""
    rank, position = _peaks(grid, scores)
    high = grid.low + grid.step * (grid.used - 1)

    def try_next(state: tuple[Array, Array, Array, _Peak]) -> tuple[Array, Array, Array, _Peak]:
        tried, rank, top, best = state
        point = keep(jnp.where(rank == top, position, -1).max(0))
        nearest = grid.low + grid.step * jnp.round(point)
        bracket = jnp.maximum(nearest - grid.step, grid.low), jnp.minimum(nearest + grid.step, high)
        peak = _refine(evaluate, grid.low + grid.step * point, *bracket, top > 0)
        best = jax.tree.map(partial(jnp.where, peak.value > best.value), peak, best)
        rank = keep(jnp.where(position == point, 0, rank))
        top = rank.max(0)
        return tried + 1, rank, jnp.where(top > CLOSE * best.value, top, 0), best

    zero = jnp.zeros_like(scores[0])
    *_, (height, value, settled) = lax.while_loop(
        lambda state: (state[0] < RIVALS) & (state[2].max() > 0),
        try_next,
        (jnp.int32(0), rank, rank.max(0), _Peak(zero, zero, zero == 0)),
    )
    at_edge = (value > 0) & (jnp.minimum(height - grid.low, high - height) < 2 * PINNED)
    flags = flag(~(value > 0), Flag.NO_SOLUTION) | flag(at_edge, Flag.RANGE_EDGE) | flag(~settled, Flag.NOT_CONVERGED)
    return keep((height, flags))


def _peaks(grid: Grid, scores: Array) -> tuple[Array, Array]:
    """The value and the grid position of each peak with positive power, from a parabola through three points."""
    point = jnp.arange(grid.size, dtype="f4")[:, None]
    padded = keep(jnp.pad(jnp.where(point < grid.used, abs(scores), 0), ((1, 1), (0, 0))))
    left, centre, right = padded[:-2], padded[1:-1], padded[2:]
    is_peak = (scores > 0) & (centre > left) & (centre >= right)
    inside = is_peak & (point > 0) & (point < grid.used - 1)
    shift = jnp.where(inside, 0.499 * (right - left) / (2 * centre - left - right), 0)
    return keep((jnp.where(is_peak, centre + shift * (right - left) / 4, 0), point + shift))


def _refine(evaluate: Callable[[Array], Trial], start: Array, low: Array, high: Array, wanted: Array) -> _Peak:
    """Newton steps that fall back on halving the bracket. A pixel that has settled stays as it is."""

    def step(state: tuple[Array, Array, Array, _Peak]) -> tuple[Array, Array, Array, _Peak]:
        count, low, high, peak = state
        height, trial = peak.height, keep(evaluate(peak.height))
        low, high = jnp.where(trial.slope > 0, height, low), jnp.where(trial.slope > 0, high, height)
        move = -trial.slope / trial.curvature
        trusted = (trial.curvature < 0) & (height + move >= low) & (height + move <= high)
        move = jnp.where(trusted, move, (low + high) / 2 - height)
        value = trial.value + jnp.sign(trial.value) * trial.slope * move / 2
        moved = _Peak(height + move, value, abs(move) < jnp.where(trusted, SETTLED, PINNED))
        return count + 1, low, high, jax.tree.map(partial(jnp.where, peak.settled), peak, moved)

    return lax.while_loop(
        lambda state: (state[0] < MOST_STEPS) & ~state[-1].settled.all(),
        step,
        (jnp.int32(0), low, high, _Peak(start, jnp.zeros_like(start), ~wanted)),
    )[-1]
