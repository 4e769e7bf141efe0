"""MoMET of a fixed order with W = I, for one pixel: Algorithm 1 of Cros and Ferro-Famil.

The paper's sensor position u is kz here, its geometry matrix U the lag, and its angle omega the height. The covariance
model of its section 3.2 is

    R = a(z) a(z)^H * B + noise I,    B = P + sum over d = 2 ... D of nu_d (j U)^d / d!

with every product taken entry by entry. The system coherence, if there is one, multiplies B.

With W = I the cost J splits. The diagonal gives only the noise. Once a(z) a(z)^H is taken out of the pairs of tracks,
the even powers of U fit their real parts, and the odd powers their imaginary parts. Those powers are made orthonormal,
so the paper's matrix Y is the identity and nothing has to be solved.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._estimators.arithmetic import Complex, Family, identifies, orthonormal_family, phasor
from tomomet._estimators.momet.uncertainty import misfit, sandwich_errors, too_wide
from tomomet._estimators.options import Options
from tomomet._estimators.pixel import Fit, Pixel, demodulate, flag
from tomomet._estimators.search import Grid, Trial, make_grid, maximise, with_derivatives
from tomomet._maps import Flag


class Model(NamedTuple):
    """The matrices A_k of the linear parameters, as their values on the pairs of tracks."""

    even: Family
    """For P, nu_2, nu_4 and so on."""
    odd: Family
    """For nu_3, nu_5 and so on. At order 2 it is one function that is zero."""

    def linear_parameters(self, lag: Array, pairs: Complex, height: Array) -> tuple[Array, Array]:
        """The least-squares solution alpha(z) = inv(Y) y(z), for the even and the odd functions."""
        pairs = pairs * phasor(-lag * height)
        return self.even.values @ pairs.real, self.odd.values @ pairs.imag

    def criterion(self, even: Array, odd: Array) -> Array:
        """y(z)^T inv(Y) y(z), which the best height maximises. It is negated where P is not positive."""
        value = even @ even + odd @ odd
        return jnp.where(even @ self.even.taylor[:, 0] > 0, value, -value)

    def trial(self, lag: Array, pairs: Complex, height: Array) -> Trial:
        return with_derivatives(lambda z: self.criterion(*self.linear_parameters(lag, pairs, z)))(height)

    def characteristics(self, even: Array, odd: Array) -> tuple[Array, Array, Array, Array]:
        """The power P, and the central moments nu_d / P of orders 2, 3 and 4."""
        power, second, fourth = even @ self.even.taylor
        return power, -2 * second / power, -6 * (odd @ self.odd.taylor[:, 0]) / power, 24 * fourth / power


def make_model(pixel: Pixel, order: int) -> Model:
    even = orthonormal_family(pixel.response, pixel.lag, order // 2 + 1)
    odd = orthonormal_family(pixel.response * pixel.lag**3, pixel.lag, max((order - 1) // 2, 1))
    return Model(even, odd if order > 2 else odd._replace(values=0 * odd.values))


def best_height(pixel: Pixel, model: Model, options: Options) -> tuple[Array, Array]:
    """The one-dimensional optimisation of the criterion, and its flags."""
    grid = make_grid(pixel, options)
    return maximise(grid, _scores(pixel, model, grid), partial(model.trial, pixel.lag, pixel.pairs))


def _scores(pixel: Pixel, model: Model, grid: Grid) -> Array:
    """The criterion on the grid. Points equally far below and above the middle share their products."""
    half = grid.size // 2
    real, imag = demodulate(pixel, grid.low + grid.step * (half - 0.5))
    cos, sin = phasor((pixel.lag * grid.step)[:, None] * (np.arange(half, dtype="f4") + 0.5))

    def project(family: Family, part: Array, factor: Array) -> Array:
        return (family.values * part) @ factor

    even, even_change = project(model.even, real, cos), project(model.even, imag, sin)
    odd, odd_change = project(model.odd, imag, cos), project(model.odd, real, sin)
    criterion = jax.vmap(model.criterion, in_axes=1)
    below, above = criterion(even - even_change, odd + odd_change), criterion(even + even_change, odd - odd_change)
    return jnp.concatenate([below[::-1], above])


def fit(pixel: Pixel, options: Options) -> Fit:
    assert isinstance(options.order, int)
    model = make_model(pixel, options.order)
    height, flags = best_height(pixel, model, options)  # Step 2
    even, odd = model.linear_parameters(pixel.lag, pixel.pairs, height)  # Step 3
    power, variance, third, fourth = model.characteristics(even, odd)  # Step 4
    flags |= flag(~identifies(*model), Flag.SINGULAR)
    result = Fit(height, variance, power, flags, noise_power=1 - power, third_moment=third, fourth_moment=fourth)
    if pixel.looks is None:
        return result

    pairs = demodulate(pixel, height)
    residual = (pairs - Complex(even @ model.even.values, odd @ model.odd.values)).squared_size().sum()
    return result._replace(
        errors=sandwich_errors(pixel, pairs, _influence(model, pixel.lag, pairs)),
        misfit=misfit(pixel, residual, len(pixel.lag) - (options.order + 1) / 2),
        unexplained=residual / pairs.squared_size().sum(),
        flags=flags | too_wide(pixel, variance, options.order),
    )


def _influence(model: Model, lag: Array, demodulated: Complex) -> Complex:
    """The derivatives (3, pair) of height, variance and power by the pairs, for a pixel whose best height is 0."""

    def estimates(pairs: Complex) -> Array:
        _, slope, curvature = model.trial(lag, pairs, jnp.float32(0))
        height = -slope / jax.lax.stop_gradient(curvature)  # One Newton step follows the maximum, to first order.
        power, variance, _, _ = model.characteristics(*model.linear_parameters(lag, pairs, height))
        return jnp.stack([height, variance, power])

    return jax.jacrev(estimates)(demodulated)
