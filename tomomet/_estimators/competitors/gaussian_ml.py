"""Maximum likelihood for a Gaussian profile in white noise, by damped Fisher scoring from MoMET's answer."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tomomet._estimators.arithmetic import Complex, identity, invert, repeat, solve, trace, trace_of_product
from tomomet._estimators.momet import automatic
from tomomet._estimators.momet.weighted import gram
from tomomet._estimators.options import Options
from tomomet._estimators.pixel import Fit, Pixel, demodulate, flag, hermitian, lag_matrix, response_matrix
from tomomet._estimators.search import within_range
from tomomet._maps import Flag

MOST_STEPS = 60
SETTLED = 1e-6
"""Scoring stops when a step promises to add less than this to the log-likelihood of one look."""
LEAST_POWER = 1e-4


class _Point(NamedTuple):
    theta: Array
    """Height, variance, power and noise."""
    cost: Array
    """The negative log-likelihood of one look."""
    step: Array
    gain: Array
    """What the step promises to take off the cost."""


def fit(pixel: Pixel, options: Options) -> Fit:
    start = automatic.fit(pixel._replace(looks=None), options)
    tracks = len(pixel.diagonal)
    lags, response = lag_matrix(pixel), response_matrix(pixel)
    lowest = jnp.array([-jnp.inf, 0, LEAST_POWER, LEAST_POWER], "f4")

    def assess(theta: Array) -> _Point:
        height, variance, power, noise = theta
        shape = response * jnp.exp(-(lags**2) * variance / 2)
        zero, unit = jnp.zeros_like(shape), identity(tracks)
        weight, pivots = invert(Complex(power * shape + noise * unit, zero))
        ratio = hermitian(demodulate(pixel, height), pixel.diagonal) @ weight.real
        derivatives = Complex(
            jnp.stack([zero, -(lags**2) / 2 * power * shape, shape, unit]),
            jnp.stack([lags * power * shape, zero, zero, zero]),
        )
        weighted = derivatives @ weight.real
        score = trace_of_product(weighted, ratio) - trace(weighted.real)
        free = ((theta > lowest) | (score > 0)).astype("f4")
        information = gram(weighted) * free * free[:, None] + identity(4) * (1 - free + 1e-12)
        step = solve(information, score * free)
        return _Point(theta, jnp.log(pivots).sum(0) + trace(ratio.real), step, (step @ score))

    def improve(old: _Point) -> _Point:
        new = assess(jnp.maximum(old.theta + old.step, lowest))
        # Close to the optimum, float32 cannot see the cost fall, but it can see the score shrink.
        better = (new.cost < old.cost) | ((new.cost < old.cost + 1e-4) & (new.gain < old.gain))
        retry = old._replace(step=old.step / 2, gain=old.gain / 4)
        return jax.tree.map(partial(jnp.where, better), new, retry)

    power = jnp.clip(start.power, 0.05, 0.98)
    theta = jnp.stack([start.height, jnp.maximum(start.variance, 0), power, 1 - power])
    infinite = jnp.full_like(power, jnp.inf)
    first = _Point(theta, infinite, jnp.zeros_like(theta), infinite)
    theta, cost, _, gain = repeat(improve, first, MOST_STEPS, until=lambda point: ~(point.gain > SETTLED))
    height, flags = within_range(pixel, theta[0])
    flags |= start.flags & int(Flag.SINGULAR) | flag(gain > SETTLED, Flag.NOT_CONVERGED)
    flags |= flag(~jnp.isfinite(cost) | (theta[2] <= LEAST_POWER), Flag.NO_SOLUTION)
    return Fit(height=height, variance=theta[1], power=theta[2], noise_power=theta[3], flags=flags)
