"""MoMET of a fixed order with W = inv(R), for one pixel. `fixed.py` gives the model and the paper's names."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tomomet._estimators.arithmetic import Complex, identifies, identity, solve, trace, trace_of_product, whiten
from tomomet._estimators.momet.fixed import make_model
from tomomet._estimators.momet.weighted import for_few_looks, gram, inverse_weights, make_matrices, weight_at
from tomomet._estimators.options import Options
from tomomet._estimators.pixel import Fit, Pixel, flag, lag_matrix
from tomomet._estimators.search import Trial, make_grid, maximise
from tomomet._maps import Flag

NUDGE = 3e-3


def fit(pixel: Pixel, options: Options) -> Fit:
    assert isinstance(options.order, int)
    tracks, lags = len(pixel.diagonal), lag_matrix(pixel)
    even, odd = make_model(pixel, options.order)
    model = make_matrices(even, odd, tracks)
    inverse, usable = inverse_weights(pixel)
    # At order 2 the odd function is zero, and this keeps its row of Y regular.
    padding = np.diag(np.arange(model.taylor.shape[1]) >= options.order + 1).astype("f4")

    def system(weight: Complex) -> tuple[Complex, Array, Array]:
        """The products A_k W, and the paper's Y and y. In y, W R W is W."""
        weighted = model.times(weight)
        return weighted, gram(weighted) + padding, trace(weighted.real)

    def criterion(height: Array) -> Array:
        """y^T inv(Y) y, negated where the power is not positive."""
        _, matrix, right = system(weight_at(inverse, height))
        white = whiten(matrix, jnp.stack([right, model.taylor[0]], axis=1))
        value, power = white[:, 0] @ white
        return jnp.where(jnp.isfinite(value), jnp.sign(power) * value, 0)

    def solution(height: Array) -> tuple[Array, Array, Array, Complex, Complex]:
        """The criterion, its slope, alpha, and the model's weighted derivatives by alpha and by the height."""
        weight = weight_at(inverse, height)
        weighted, matrix, right = system(weight)
        alpha = solve(matrix, right)
        shape = model.combine(alpha)
        by_height = Complex(-lags * shape.imag, lags * shape.real) @ weight
        slope = 2 * (trace(by_height.real) - trace_of_product(by_height, shape @ weight))
        return alpha @ right, slope, alpha, weighted, by_height

    def trial(height: Array) -> Trial:
        # The curvature only steers the steps, so a difference of slopes serves, at a third of autodiff's cost.
        value, slope, alpha = lax.map(lambda z: solution(z)[:3], jnp.stack([height, height + NUDGE]))
        return Trial(jnp.sign(alpha[0] @ model.taylor[0]) * value[0], slope[0], (slope[1] - slope[0]) / NUDGE)

    grid = make_grid(pixel, options)
    height, flags = maximise(grid, lax.map(criterion, grid.heights()), trial)
    value, _, alpha, weighted, by_height = solution(height)
    power, second, fourth = model.taylor @ alpha
    result = Fit(
        height=height,
        variance=-2 * second / power,
        power=power,
        noise_power=alpha[0],
        third_moment=-6 * (alpha[len(model.real) :] @ odd.taylor[:, 0]) / power,
        fourth_moment=24 * fourth / power,
        flags=flags | flag(~(usable & identifies(even, odd)), Flag.SINGULAR),
    )
    if pixel.looks is None:
        return result

    # With W = inv(R) both halves of the sandwich are the Gram matrix of the model's derivatives, the height's last.
    information = gram(jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), weighted, by_height))
    by_variance = -(2 * model.taylor[1] + result.variance * model.taylor[0]) / power
    gradients = jnp.stack([0 * by_variance, by_variance, model.taylor[0]], axis=1)
    white = whiten(information + np.pad(padding, (0, 1)), jnp.concatenate([gradients, identity(3)[:1]]))
    return for_few_looks(result, pixel, (white**2).sum(0), tracks - value, options.order + 2)
