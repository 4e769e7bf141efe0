"""How far an estimate can be trusted: how speckle moves it, what residual it leaves, and if the stack can hold it."""

import jax.numpy as jnp
from jax import Array, lax

from tomomet._maps import Flag
from tomomet._numerics.arithmetic.arrays import Complex, dot, keep, project, sum_over, total
from tomomet._numerics.arithmetic.linalg import product, trace_of_product
from tomomet._numerics.pixel import Block, hermitian
from tomomet._numerics.search import flag

WIDEST = 1.15
"""The widest trusted spread, times the mean kz step: 0.18 of the ambiguity."""


def sandwich_errors(block: Block, pairs: Complex, influence: Complex) -> Array:
    """Standard errors (estimate, pixel), from the paper's sandwich covariance.

    ``influence`` (estimate, pair, pixel) is each estimate's derivative by the real and imaginary parts of the
    demodulated ``pairs``. To first order an estimate is then ``tr(A R)``, whose variance is ``tr(A R A R) / looks``.
    """
    assert block.looks is not None
    covariance = hermitian(pairs, block.diagonal)

    def variance(derivative: Complex) -> Array:
        both = product(hermitian(keep(derivative), jnp.zeros_like(block.diagonal)), covariance)
        return trace_of_product(both, both) / 4  # the matrix holds each pair twice

    return jnp.sqrt(jnp.maximum(lax.map(variance, keep(influence)), 0) / block.looks)


def scatter(block: Block) -> Array:
    """The variance, for one look, of a pair about any smooth function of the lag.

    Speckle moves pairs of similar lag together as far as their tracks are coherent, and a fit absorbs that part. What
    is left is their decorrelation. On a regular stack its weight falls about linearly with the lag.
    """

    def term(lag: Array, pair: Complex) -> tuple[Array, Array]:
        weight = 1.01 - abs(lag)
        return weight * (pair.real**2 + pair.imag**2), weight

    coherent, weight = keep(sum_over(term, block.lag, block.pairs))
    return keep(jnp.maximum(1 - coherent / weight, 0) + 1e-4)


def misfit(block: Block, residual: Array, freedom: Array | float) -> Array:
    """The squared residual over the pairs and the diagonal, divided by what speckle would leave.

    ``freedom`` is the number of pairs less half the number of fitted parameters.
    """
    assert block.looks is not None
    tracks = len(block.diagonal)
    uneven = dot(block.diagonal - 1, block.diagonal - 1) / 2
    coherent = total(block.pairs.real**2 + block.pairs.imag**2) / len(block.lag)
    expected = freedom * scatter(block) + (tracks - 1) / 2 * jnp.maximum(1 - coherent, 0)
    return block.looks * (residual + uneven) / expected


def too_wide(block: Block, variance: Array, order: int | None = None) -> Array:
    """The flag for spreads that the stack, or a fixed order, cannot follow."""
    widest = WIDEST * block.steps
    if order is not None:
        # Beyond this, a Gaussian's fitted spread is more than about 20 % too low.
        widest = jnp.minimum(widest, 0.3 + 1.03 * (order // 2))

    # A smooth profile that is coherent at the shortest lag alone looks like a narrower one in more noise.
    lag = abs(block.lag) * block.steps
    bands = keep(jnp.stack([lag < 1.5, (lag >= 1.5) & (lag < 3.5)]).astype("f4"))
    energy = keep(block.pairs.real**2 + block.pairs.imag**2 - (0 if block.looks is None else 1 / block.looks))
    shortest, beyond = project(bands, energy) / total(bands.swapaxes(0, 1))
    faded = (beyond < 0.03 * shortest) & (variance > (0.5 * block.steps) ** 2)
    return flag((variance > widest**2) | faded, Flag.TOO_WIDE)
