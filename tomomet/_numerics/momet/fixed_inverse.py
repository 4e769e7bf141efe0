"""MoMET of a fixed order, weighted by the inverse sample covariance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tomomet._maps import Flag
from tomomet._numerics.arithmetic.arrays import Complex, dot, keep, matmul, project
from tomomet._numerics.arithmetic.linalg import identity, product, solve, trace_of_product, whiten
from tomomet._numerics.arithmetic.polynomials import Family, identifies
from tomomet._numerics.momet.fixed import model_bases
from tomomet._numerics.momet.weighted import gram, inverse_weights, kept_share, traces
from tomomet._numerics.options import Options
from tomomet._numerics.pixel import Block, Fit, demodulate, hermitian, lag_matrix
from tomomet._numerics.search import Trial, flag, make_grid, maximise

NUDGE = 3e-3


class Model(NamedTuple):
    """The paper's matrices A_k: the identity and the even functions are real, and the odd ones are j times these."""

    matrices: Array
    """(k, track, track, pixel or 1)"""
    real_count: int
    taylor: Array
    """(3, k, pixel or 1): what each adds to the power, and to the terms in the lag squared and to the fourth."""

    def weighted(self, weight: Complex) -> Complex:
        """The products ``A_k W``."""
        count, tracks = self.matrices.shape[:2]
        rows = self.matrices.reshape(count * tracks, tracks, -1)
        real, imag = (keep(matmul(rows, part)).reshape(count, tracks, tracks, -1) for part in weight)
        n = self.real_count
        return Complex(jnp.concatenate([real[:n], -imag[n:]]), jnp.concatenate([imag[:n], real[n:]]))

    def combine(self, coefficients: Array) -> Complex:
        """The sum of ``coefficients[k] * A_k``."""
        n, scale = self.real_count, coefficients[:, None, None]
        return keep(Complex(dot(scale[:n], self.matrices[:n]), dot(scale[n:], self.matrices[n:])))


def make_model(even: Family, odd: Family, tracks: int) -> Model:
    def matrices(values: Array, at_zero: Array) -> Complex:
        pairs = values.swapaxes(0, 1)
        both = hermitian(Complex(pairs, pairs), jnp.broadcast_to(at_zero, (tracks, *at_zero.shape)))
        return Complex(*(part.transpose(2, 0, 1, 3) for part in both))

    real, imag = matrices(even.values, even.taylor[:, 0]).real, matrices(odd.values, odd.taylor[:, 0]).imag
    noise = jnp.broadcast_to(identity(tracks), real.shape[1:])[None]
    taylor = jnp.pad(even.taylor, ((1, len(imag)), (0, 0), (0, 0))).swapaxes(0, 1)
    return Model(keep(jnp.concatenate([noise, real, imag])), 1 + len(real), keep(taylor))


def weight_at(inverse: Block, height: Array) -> Complex:
    """W with the phase of a scatterer at this height taken out."""
    return hermitian(demodulate(inverse, height), inverse.diagonal)


def fit(block: Block, options: Options, grid_size: int) -> Fit:
    assert isinstance(options.order, int)
    tracks = len(block.diagonal)
    even, odd = model_bases(block.lag, options.order)
    model = make_model(even, odd, tracks)
    inverse, usable = inverse_weights(block)
    lags = lag_matrix(block)
    # At order 2 the odd function is zero, and this keeps its row of the system regular.
    padding = np.diag(np.arange(len(model.matrices)) >= options.order + 1).astype("f4")[..., None]

    def system(weight: Complex) -> tuple[Complex, Array, Array]:
        weighted = model.weighted(weight)
        return weighted, gram(weighted) + padding, traces(weighted.real)  # W R W is W

    def score(height: Array) -> Array:
        _, matrix, right = system(weight_at(inverse, height))
        white, _ = whiten(matrix, jnp.stack(jnp.broadcast_arrays(right, model.taylor[0]), axis=1))
        value, power = keep(dot(white[:, :1], white))
        return jnp.where(jnp.isfinite(value), jnp.sign(power) * value, 0)

    def solution(height: Array) -> tuple[Array, Array, Array, Complex, Complex]:
        """The criterion, its slope, the linear parameters, and the model's weighted derivatives by them and height."""
        weight = weight_at(inverse, height)
        weighted, matrix, right = system(weight)
        coefficients = solve(matrix, right[:, None])[:, 0]
        shape = model.combine(coefficients)
        by_height = product(keep(Complex(-lags * shape.imag, lags * shape.real)), weight)
        slope = 2 * (traces(by_height.real[None])[0] - trace_of_product(by_height, product(shape, weight)))
        return dot(coefficients, right), slope, coefficients, weighted, by_height

    def trial(height: Array) -> Trial:
        # The curvature only steers the steps, so a difference of slopes serves, at a third of autodiff's cost.
        value, slope, coefficients = lax.map(lambda z: solution(keep(z))[:3], jnp.stack([height, height + NUDGE]))
        sign = jnp.sign(dot(coefficients[0], model.taylor[0]))
        return Trial(sign * value[0], slope[0], (slope[1] - slope[0]) / NUDGE)

    grid = make_grid(block, options, grid_size)
    height, flags = maximise(grid, grid.scan(score), trial)
    value, _, coefficients, weighted, by_height = solution(height)
    power, second, fourth = project(model.taylor, coefficients)
    result = Fit(
        height=height,
        variance=-2 * second / power,
        power=power,
        noise_power=coefficients[0],
        third_moment=-6 * dot(coefficients[model.real_count :], odd.taylor[:, 0]) / power,
        fourth_moment=24 * fourth / power,
        flags=flags | flag(~(usable & identifies(even, odd)), Flag.SINGULAR),
    )
    if block.looks is None:
        return result

    # With W = inv(R) both halves of the sandwich are the Gram matrix of the model's derivatives, the height's last.
    information = gram(jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), weighted, by_height))
    by_variance = -(2 * model.taylor[1] + result.variance * model.taylor[0]) / power
    gradients = jnp.stack(jnp.broadcast_arrays(0 * by_variance, by_variance, model.taylor[0]), axis=1)
    gradients = jnp.concatenate([gradients, jnp.broadcast_to(identity(3)[:1], gradients[:1].shape)])
    white, _ = whiten(information + np.pad(padding, ((0, 1), (0, 1), (0, 0))), gradients)
    return for_few_looks(result, block, dot(white, white), tracks - value, options.order + 2)


def for_few_looks(result: Fit, block: Block, variances: Array, residual: Array, parameters: Array | int) -> Fit:
    """Add the errors and the misfit, and give back the power that a noisy weight takes away."""
    assert block.looks is not None
    assert result.noise_power is not None
    tracks = len(block.diagonal)
    kept = kept_share(tracks, residual)
    height, variance, power = jnp.sqrt(variances / block.looks / kept)
    return result._replace(
        power=result.power / kept,
        noise_power=result.noise_power / kept,
        errors=jnp.stack([height, variance, power / kept]),
        misfit=residual * block.looks / jnp.maximum(tracks**2 - parameters, 1),
    )
