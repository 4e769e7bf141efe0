"""Maximum likelihood for a Gaussian profile in white noise, by damped Fisher scoring from MoMET's answer."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tomomet._maps import Flag
from tomomet._numerics.arithmetic.arrays import Complex, dot, keep, total
from tomomet._numerics.arithmetic.linalg import identity, invert, product, solve, trace_of_product
from tomomet._numerics.momet import automatic as momet_auto
from tomomet._numerics.momet.weighted import gram, traces
from tomomet._numerics.options import Options
from tomomet._numerics.pixel import Block, Fit, demodulate, hermitian, lag_matrix
from tomomet._numerics.search import flag, within_range

MOST_STEPS = 60
SETTLED = 1e-6
"""Scoring stops when a step promises to add less than this to the log-likelihood of one look."""
LEAST_POWER = 1e-4


class _Point(NamedTuple):
    theta: Array
    """(4, pixel): height, variance, power and noise."""
    cost: Array
    """The negative log-likelihood of one look."""
    step: Array
    gain: Array
    """What the step promises to take off the cost."""


def fit(block: Block, options: Options, grid_size: int) -> Fit:
    start = momet_auto.fit(block._replace(looks=None), options, grid_size)
    tracks = len(block.diagonal)
    lags = lag_matrix(block)
    lowest = jnp.array([-jnp.inf, 0, LEAST_POWER, LEAST_POWER], "f4")[:, None]

    def assess(theta: Array) -> _Point:
        height, variance, power, noise = theta
        shape = keep(jnp.exp(-(lags**2) * variance / 2))
        zero, unit = jnp.zeros_like(shape), jnp.broadcast_to(identity(tracks), shape.shape)
        weight, pivots = invert(Complex(power * shape + noise * unit, zero))
        ratio = product(hermitian(demodulate(block, height), block.diagonal), weight)
        derivatives = Complex(
            jnp.concatenate([zero, -(lags**2) / 2 * power * shape, shape, unit]),
            jnp.concatenate([lags * power * shape, zero, zero, zero]),
        )
        weighted = Complex(*(part.reshape(4, *shape.shape) for part in product(keep(derivatives), weight)))
        score = jax.vmap(trace_of_product, (0, None))(weighted, ratio) - traces(weighted.real)
        free = ((theta > lowest) | (score > 0)).astype("f4")
        information = gram(weighted) * free * free[:, None] + identity(4) * (1 - free + 1e-12)
        step = solve(information, (score * free)[:, None])[:, 0]
        return _Point(theta, total(jnp.log(pivots)) + traces(ratio.real[None])[0], step, dot(step, score))

    def improve(state: tuple[Array, _Point]) -> tuple[Array, _Point]:
        count, old = state
        new = assess(jnp.maximum(old.theta + old.step, lowest))
        # Close to the optimum, float32 cannot see the cost fall, but it can see the score shrink.
        better = (new.cost < old.cost) | ((new.cost < old.cost + 1e-4) & (new.gain < old.gain))
        retry = old._replace(step=old.step / 2, gain=old.gain / 4)
        return count + 1, jax.tree.map(partial(jnp.where, better & (old.gain > SETTLED)), new, retry)

    power = jnp.clip(start.power, 0.05, 0.98)
    theta = jnp.stack([start.height, jnp.maximum(start.variance, 0), power, 1 - power])
    infinite = jnp.full_like(power, jnp.inf)
    _, (theta, cost, _, gain) = lax.while_loop(
        lambda state: (state[0] < MOST_STEPS) & (state[1].gain > SETTLED).any(),
        improve,
        (jnp.int32(0), _Point(theta, infinite, jnp.zeros_like(theta), infinite)),
    )
    height, flags = within_range(block, theta[0])
    flags |= start.flags & int(Flag.SINGULAR) | flag(gain > SETTLED, Flag.NOT_CONVERGED)
    flags |= flag(~jnp.isfinite(cost) | (theta[2] <= LEAST_POWER), Flag.NO_SOLUTION)
    return Fit(height=height, variance=theta[1], power=theta[2], noise_power=theta[3], flags=flags)
