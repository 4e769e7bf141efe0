"""How far an estimate can be trusted: how speckle moves it, what residual it leaves, and if the stack can hold it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._estimators.arithmetic import Complex, trace_of_product
from tomomet._estimators.pixel import Pixel, flag, hermitian
from tomomet._maps import Flag

WIDEST = 1.15
"""The widest trusted spread, times the mean kz step: 0.18 of the ambiguity."""
WIDEST_FOR_THREE = 0.5
"""The same for three tracks. Their two lags cannot tell the fourth moment, and from here on that lowers the spread."""


def sandwich_errors(pixel: Pixel, pairs: Complex, influence: Complex) -> Array:
    """Standard errors (estimate), from the paper's sandwich covariance.

    ``influence`` (estimate, pair) is each estimate's derivative by the real and imaginary parts of the
    demodulated ``pairs``. To first order an estimate is then ``tr(A R)``, whose variance is ``tr(A R A R) / looks``.
    """
    derivative = hermitian(influence, jnp.zeros((len(influence.real), len(pixel.diagonal)), "f4"))
    return _errors(pixel, derivative @ hermitian(pairs, pixel.diagonal))


def coherences(pixel: Pixel) -> Pixel:
    """The pixel with each track scaled to a power of 1, so that no track's gain matters."""
    scale = jnp.sqrt(1 / pixel.diagonal)
    first, second = np.triu_indices(len(scale), 1)
    return pixel._replace(pairs=pixel.pairs * (scale[first] * scale[second]), diagonal=jnp.ones_like(scale))


def coherence_errors(pixel: Pixel, pairs: Complex, influence: Complex, power: Array) -> Array:
    """`sandwich_errors` where the pairs are coherences, and the last estimate is a share of the mean diagonal.

    A track's power divides each of its pairs, which puts their influence, negated, on the diagonal of A.
    """
    tracks = len(pixel.diagonal)
    matrix, derivative = hermitian(pairs, jnp.ones(tracks, "f4")), hermitian(influence, jnp.zeros((3, tracks), "f4"))
    on_diagonal = np.array([[0], [0], [2 / tracks]], "f4") * power * pixel.diagonal
    on_diagonal -= (derivative.real * matrix.real + derivative.imag * matrix.imag).sum(-1)
    return _errors(pixel, derivative @ matrix + matrix * on_diagonal[..., None])


def _errors(pixel: Pixel, product: Complex) -> Array:
    """From the products A R, where A holds each pair's influence twice."""
    assert pixel.looks is not None
    return jnp.sqrt(jnp.maximum(trace_of_product(product, product), 0) / (4 * pixel.looks))


def scatter(pixel: Pixel) -> Array:
    """The variance, for one look, of a pair about any smooth function of the lag.

    Speckle moves pairs of similar lag together as far as their tracks are coherent, and a fit absorbs that part. What
    is left is their decorrelation. On a regular stack its weight falls about linearly with the lag.
    """
    weight = 1.01 - abs(pixel.lag)
    return jnp.maximum(1 - weight @ pixel.pairs.squared_size() / weight.sum(), 0) + 1e-4


def coherence_scatter(coherent: Pixel) -> Array:
    """`scatter` for coherences. Their size varies less than their phase, by a factor of the decorrelation.

    A tapered fit leaves mostly the decorrelation of the short lags. This weight puts `misfit` near 1 in simulation.
    """
    weight = (1.01 - abs(coherent.lag)) ** 5
    loss = jnp.maximum(1 - weight @ coherent.pairs.squared_size() / weight.sum(), 0) + 1e-4
    return loss * (1 + loss) / 2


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
    widest = jnp.where(pixel.steps < 2.5, WIDEST_FOR_THREE, WIDEST) * pixel.steps
    if order is not None:
        # Beyond this, a Gaussian's fitted spread is more than about 20 % too low.
        widest = jnp.minimum(widest, 0.3 + 1.03 * (order // 2))

    # A smooth profile that is coherent at the shortest lag alone looks like a narrower one in more noise.
    lag = abs(pixel.lag) * pixel.steps
    bands = jnp.stack([lag < 1.5, (lag >= 1.5) & (lag < 3.5)]).astype("f4")
    floor = 0 if pixel.looks is None else 1 / pixel.looks
    energy, possible = bands @ (pixel.pairs.squared_size() - floor), bands @ pixel.response**2
    at_most = energy[1] + floor * jnp.sqrt(bands[1].sum())
    faded = (at_most * possible[0] < 0.03 * energy[0] * possible[1]) & (variance > (0.5 * pixel.steps) ** 2)
    return flag((variance > widest**2) | faded, Flag.TOO_WIDE)
