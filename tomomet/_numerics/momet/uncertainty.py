"""How far an estimate can be trusted: how speckle moves it, what residual it leaves, and if the stack can hold it."""

import jax
import jax.numpy as jnp
from jax import Array

from tomomet._maps import Flag
from tomomet._numerics.arithmetic.arrays import Complex
from tomomet._numerics.arithmetic.linalg import trace_of_product
from tomomet._numerics.pixel import Pixel, flag, hermitian

WIDEST = 1.15
"""The widest trusted spread, times the mean kz step: 0.18 of the ambiguity."""


def sandwich_errors(pixel: Pixel, pairs: Complex, influence: Complex) -> Array:
    """Standard errors (estimate, pixel), from the paper's sandwich covariance.

    ``influence`` (estimate, pair) is each estimate's derivative by the real and imaginary parts of the
    demodulated ``pairs``. To first order an estimate is then ``tr(A R)``, whose variance is ``tr(A R A R) / looks``.
    """
    assert pixel.looks is not None
    covariance = hermitian(pairs, pixel.diagonal)

    def variance(derivative: Complex) -> Array:
        both = hermitian(derivative, jnp.zeros_like(pixel.diagonal)) @ covariance
        return trace_of_product(both, both) / 4  # the matrix holds each pair twice

    return jnp.sqrt(jnp.maximum(jax.vmap(variance)(influence), 0) / pixel.looks)


def scatter(pixel: Pixel) -> Array:
    """The variance, for one look, of a pair about any smooth function of the lag.

    Speckle moves pairs of similar lag together as far as their tracks are coherent, and a fit absorbs that part. What
    is left is their decorrelation. On a regular stack its weight falls about linearly with the lag.
    """
    weight = 1.01 - abs(pixel.lag)
    return jnp.maximum(1 - weight @ pixel.pairs.squared_size() / weight.sum(), 0) + 1e-4


def misfit(pixel: Pixel, residual: Array, freedom: Array | float) -> Array:
    """The squared residual over the pairs and the diagonal, divided by what speckle would leave.

    ``freedom`` is the number of pairs less half the number of fitted parameters.
    """
    assert pixel.looks is not None
    tracks = len(pixel.diagonal)
    uneven = ((pixel.diagonal - 1) @ (pixel.diagonal - 1)) / 2
    coherent = (pixel.pairs.real**2 + pixel.pairs.imag**2).sum(0) / len(pixel.lag)
    expected = freedom * scatter(pixel) + (tracks - 1) / 2 * jnp.maximum(1 - coherent, 0)
    return pixel.looks * (residual + uneven) / expected


def too_wide(pixel: Pixel, variance: Array, order: int | None = None) -> Array:
    """The flag for spreads that the stack, or a fixed order, cannot follow."""
    widest = WIDEST * pixel.steps
    if order is not None:
        # Beyond this, a Gaussian's fitted spread is more than about 20 % too low.
        widest = jnp.minimum(widest, 0.3 + 1.03 * (order // 2))

    # A smooth profile that is coherent at the shortest lag alone looks like a narrower one in more noise.
    lag = abs(pixel.lag) * pixel.steps
    bands = jnp.stack([lag < 1.5, (lag >= 1.5) & (lag < 3.5)]).astype("f4")
    energy = pixel.pairs.real**2 + pixel.pairs.imag**2 - (0 if pixel.looks is None else 1 / pixel.looks)
    shortest, beyond = (bands @ energy) / bands.sum(1)
    faded = (beyond < 0.03 * shortest) & (variance > (0.5 * pixel.steps) ** 2)
    return flag((variance > widest**2) | faded, Flag.TOO_WIDE)
