"""Maximum likelihood for a Gaussian profile in white noise, by damped Fisher scoring from MoMET's answer."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tomomet._estimators.arithmetic import Complex, identity, invert, repeat, solve, trace, trace_of_product
from tomomet._estimators.momet import automatic
from tomomet._estimators.momet.weighted import gram_matrix
from tomomet._estimators.options import Options
from tomomet._estimators.pixel import Fit, Pixel, demodulate, flag_if, hermitian, lag_matrix, response_matrix
from tomomet._estimators.search import clip_to_range
from tomomet._maps import Flag

MAX_STEPS = 60
GAIN_TOLERANCE = 1e-6
"""Scoring stops when a step promises to add less than this to the log-likelihood of one look."""
MIN_POWER = 1e-4


class _ScoringState(NamedTuple):
    """The parameters so far, and the step that Fisher scoring proposes from there."""

    theta: Array
    """(4): the height, the variance, the power and the noise."""
    cost: Array
    """The negative log-likelihood of one look."""
    step: Array
    """(4): the next change of theta."""
    gain: Array
    """What the step promises to take off the cost."""


def fit(pixel: Pixel, options: Options) -> Fit:
    """Return the maximum-likelihood fit."""
    start = automatic.fit(pixel._replace(looks=None), options)
    tracks = len(pixel.diagonal)
    lags = lag_matrix(pixel)
    response = response_matrix(pixel)
    lower_bounds = jnp.array([-jnp.inf, 0, MIN_POWER, MIN_POWER], "f4")

    def evaluate(theta: Array) -> _ScoringState:
        """Return the cost at theta and the scoring step, which leaves alone a parameter that its bound holds."""
        height, variance, power, noise = theta
        shape = response * jnp.exp(-(lags**2) * variance / 2)
        zero = jnp.zeros_like(shape)
        unit = identity(tracks)
        weight, pivots = invert(Complex(power * shape + noise * unit, zero))
        ratio = hermitian(demodulate(pixel, height), pixel.diagonal) @ weight.real
        derivatives = Complex(
            jnp.stack([zero, -(lags**2) / 2 * power * shape, shape, unit]),
            jnp.stack([lags * power * shape, zero, zero, zero]),
        )
        weighted = derivatives @ weight.real
        score = trace_of_product(weighted, ratio) - trace(weighted.real)
        is_free = ((theta > lower_bounds) | (score > 0)).astype("f4")
        information = gram_matrix(weighted) * is_free * is_free[:, None] + identity(4) * (1 - is_free + 1e-12)
        step = solve(information, score * is_free)
        return _ScoringState(theta, jnp.log(pivots).sum(0) + trace(ratio.real), step, (step @ score))

    def improve(old: _ScoringState) -> _ScoringState:
        """Return the state after the step if that is better, and else the old one with half the step."""
        new = evaluate(jnp.maximum(old.theta + old.step, lower_bounds))
        # Close to the optimum, float32 cannot see the cost fall, but it can see the score shrink.
        is_better = (new.cost < old.cost) | ((new.cost < old.cost + 1e-4) & (new.gain < old.gain))
        retry = old._replace(step=old.step / 2, gain=old.gain / 4)
        return jax.tree.map(partial(jnp.where, is_better), new, retry)

    power = jnp.clip(start.power, 0.05, 0.98)
    theta = jnp.stack([start.height, jnp.maximum(start.variance, 0), power, 1 - power])
    infinite = jnp.full_like(power, jnp.inf)
    initial = _ScoringState(theta, infinite, jnp.zeros_like(theta), infinite)
    theta, cost, _, gain = repeat(improve, initial, MAX_STEPS, until=lambda state: ~(state.gain > GAIN_TOLERANCE))
    height, flags = clip_to_range(pixel, theta[0])
    flags |= (start.flags & int(Flag.SINGULAR)) | flag_if(gain > GAIN_TOLERANCE, Flag.NOT_CONVERGED)
    flags |= flag_if(~jnp.isfinite(cost) | (theta[2] <= MIN_POWER), Flag.NO_SOLUTION)
    return Fit(height=height, variance=theta[1], power=theta[2], noise_power=theta[3], flags=flags)
