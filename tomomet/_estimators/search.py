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
from tomomet._estimators.pixel import Pixel, flag_if
from tomomet._maps import Flag

MAX_REFINED_PEAKS = 3
"""The grid ranks close peaks only roughly, so up to this many are refined before one is chosen."""
MIN_RIVAL_FRACTION = 0.97
"""A further peak on the grid is refined only if it reaches this fraction of the best refined one."""

MAX_NEWTON_STEPS = 14
"""This many steps reach `BRACKET_TOLERANCE` by bisection alone."""
NEWTON_TOLERANCE = 1e-2
"""A Newton step this short leaves an error of about its square."""
BRACKET_TOLERANCE = 2e-4
"""A bracket this narrow needs no more bisection."""


class SearchGrid(NamedTuple):
    """Evenly spaced heights from ``low``. A pixel uses the first ``used`` of the ``size`` points. ``size`` is even."""

    low: Array
    step: Array
    used: Array
    size: int
    too_coarse: Array | bool = False
    """Whether the range needs far more points than there are."""

    def heights(self) -> Array:
        """Return the heights (size) of all the points."""
        return self.low + self.step * np.arange(self.size, dtype="f4")


class Trial(NamedTuple):
    """A criterion at one height. Its value is negated where the fitted power is not positive."""

    value: Array
    slope: Array
    curvature: Array


class _Peak(NamedTuple):
    """A maximum of the criterion, as far as it has been refined."""

    height: Array
    value: Array
    converged: Array


def make_grid(pixel: Pixel, options: Options) -> SearchGrid:
    """Return the pixel's grid. It depends on its own kz and range alone, so no result depends on other pixels.

    The criterion's shortest period is pi, so a step of 1 gives every period three points. Orders 2 and 3 often have
    twin peaks, on the ground and on the canopy, which need a finer grid to separate them.
    """
    max_step = 0.5 if options.order in (2, 3) else 1.0
    size = 2 * ceil(np.pi * (options.cells or len(pixel.diagonal) - 1) / max_step + 0.5)
    needed_steps = jnp.ceil((pixel.high - pixel.low) / max_step)
    steps = jnp.clip(needed_steps, 2, size - 1)
    return SearchGrid(pixel.low, (pixel.high - pixel.low) / steps, steps + 1, size, needed_steps > 1.5 * steps)


def clip_to_range(pixel: Pixel, height: Array) -> tuple[Array, Array]:
    """Return the height clipped to the pixel's range, and the flag `RANGE_EDGE` if it was outside."""
    clipped = jnp.clip(height, pixel.low, pixel.high)
    is_inside = (height >= pixel.low) & (height <= pixel.high)
    return clipped, flag_if(~is_inside, Flag.RANGE_EDGE)


def with_derivatives(criterion: Callable[[Array], Array]) -> Callable[[Array], Trial]:
    """Return a function that gives a signed criterion, with the slope and the curvature of its absolute value."""

    def trial(height: Array) -> Trial:
        tangent = jnp.ones_like(height)

        def value_and_slope(at: Array) -> tuple[Array, Array]:
            return jax.jvp(criterion, (at,), (tangent,))

        (value, slope), (_, curvature) = jax.jvp(value_and_slope, (height,), (tangent,))
        return Trial(value, jnp.where(value < 0, -slope, slope), jnp.where(value < 0, -curvature, curvature))

    return trial


def maximise(grid: SearchGrid, scores: Array, evaluate: Callable[[Array], Trial]) -> tuple[Array, Array]:
    """Return the best height and its flags. `scores` is the signed criterion on the grid."""
    peak_values, positions = _find_peaks(grid, scores)
    high = grid.low + grid.step * (grid.used - 1)

    def refine_next(state: tuple[Array, _Peak]) -> tuple[Array, _Peak]:
        """The state is the grid value of the next peak to refine, or 0 if there is none, and the best peak so far."""
        candidate, best = state
        is_candidate = is_near(peak_values, candidate, candidate)
        position = jnp.where(is_candidate, positions, -1).max()
        nearest = grid.low + grid.step * jnp.round(position)
        bracket = jnp.maximum(nearest - grid.step, grid.low), jnp.minimum(nearest + grid.step, high)
        peak = _refine_peak(evaluate, grid.low + grid.step * position, *bracket, candidate > 0)
        best = jax.tree.map(partial(jnp.where, peak.value > best.value), peak, best)
        candidate = jnp.where((peak_values < candidate) & ~is_candidate, peak_values, 0).max()
        return jnp.where(candidate > MIN_RIVAL_FRACTION * best.value, candidate, 0), best

    no_peak = _Peak(jnp.float32(0), jnp.float32(0), jnp.bool_(True))
    _, best = repeat(refine_next, (peak_values.max(), no_peak), MAX_REFINED_PEAKS, until=lambda state: ~(state[0] > 0))
    at_edge = (best.value > 0) & (jnp.minimum(best.height - grid.low, high - best.height) < 2 * BRACKET_TOLERANCE)
    flags = flag_if(~(best.value > 0), Flag.NO_SOLUTION) | flag_if(at_edge, Flag.RANGE_EDGE)
    return best.height, flags | flag_if(~best.converged | grid.too_coarse, Flag.NOT_CONVERGED)


def _find_peaks(grid: SearchGrid, scores: Array) -> tuple[Array, Array]:
    """Return the value and the grid position of each peak with positive power, from a parabola through three points.

    Both are (point), and the value is 0 where there is no such peak.
    """
    point = jnp.arange(grid.size, dtype="f4")
    padded = jnp.pad(jnp.where(point < grid.used, abs(scores), 0), 1)
    left = padded[:-2]
    centre = padded[1:-1]
    right = padded[2:]
    is_peak = (scores > 0) & (centre > left) & (centre >= right)
    inside = is_peak & (point > 0) & (point < grid.used - 1)
    shift = jnp.where(inside, 0.499 * (right - left) / (2 * centre - left - right), 0)
    return jnp.where(is_peak, centre + shift * (right - left) / 4, 0), point + shift


def _refine_peak(evaluate: Callable[[Array], Trial], start: Array, low: Array, high: Array, is_needed: Array) -> _Peak:
    """Return the peak between `low` and `high`, by Newton steps that fall back on bisection."""

    def step(state: tuple[Array, Array, _Peak]) -> tuple[Array, Array, _Peak]:
        low, high, (height, _, _) = state
        trial = evaluate(height)
        low = jnp.where(trial.slope > 0, height, low)
        high = jnp.where(trial.slope > 0, high, height)
        move = -trial.slope / trial.curvature
        use_newton = (trial.curvature < 0) & (height + move >= low) & (height + move <= high)
        move = jnp.where(use_newton, move, (low + high) / 2 - height)
        value = trial.value + jnp.sign(trial.value) * trial.slope * move / 2
        converged = abs(move) < jnp.where(use_newton, NEWTON_TOLERANCE, BRACKET_TOLERANCE)
        return low, high, _Peak(height + move, value, converged)

    initial = low, high, _Peak(start, jnp.float32(0), ~is_needed)
    return repeat(step, initial, MAX_NEWTON_STEPS, until=lambda state: state[-1].converged)[-1]
