"""Automatic order with inverse weighting.

The unweighted first pass gives the profile's centre and width. About that centre, a high order is fitted under the
inverse weights, with each coefficient held back by the size that such a profile could give it. A full weight matrix
leaves no room for a taper, so the order grows with the number of tracks instead.
"""

import jax.numpy as jnp
import numpy as np

from tomomet._maps import Flag
from tomomet._numerics.arithmetic.arrays import dot, keep, matmul, project, total
from tomomet._numerics.arithmetic.linalg import identity, solve
from tomomet._numerics.arithmetic.polynomials import orthonormal_family
from tomomet._numerics.momet.automatic import from_coefficients
from tomomet._numerics.momet.expansion import ASSUMED_LOOKS, TOP_ORDER, Basis
from tomomet._numerics.momet.first_pass import first_pass
from tomomet._numerics.momet.fixed_inverse import for_few_looks, make_model, weight_at
from tomomet._numerics.momet.weighted import gram, inverse_weights, traces
from tomomet._numerics.options import Options
from tomomet._numerics.pixel import Block, Fit
from tomomet._numerics.search import flag


def fit(block: Block, options: Options, grid_size: int) -> Fit:
    tracks = len(block.diagonal)
    count = max((TOP_ORDER + 1) // 2, tracks + 1)
    even = orthonormal_family(jnp.ones_like(block.lag), block.lag, count)
    odd = orthonormal_family(block.lag, block.lag, count)
    model = make_model(even, odd, tracks)
    basis, guess = Basis(even, odd, block.steps, block.steps), first_pass(block)
    inverse, usable = inverse_weights(block)
    weighted = model.weighted(weight_at(inverse, guess.centre * block.steps))
    matrix, right = gram(weighted), traces(weighted.real)

    # The model's rows are the noise, the even degrees, then the odd ones.
    degrees = np.r_[0 : 2 * count : 2, 1 : 2 * count : 2]
    size = basis.log_sizes(guess)[degrees]
    looks = ASSUMED_LOOKS if block.looks is None else block.looks
    penalty = jnp.where(degrees[:, None] < 3, 1e-9, jnp.exp(jnp.clip(-2 * size, -14, 20)) / looks)
    penalty = keep(jnp.pad(penalty, ((1, 0), (0, 0))))
    posterior = solve(matrix + identity(len(matrix)) * penalty, identity(len(matrix)))
    coefficients = project(posterior, right)
    result, gradients = from_coefficients(block, guess, basis, coefficients[1 + np.argsort(degrees)])
    gradients = keep(gradients[:, degrees])
    parameters = len(matrix) - traces((posterior * penalty)[None])[0]
    result = result._replace(
        noise_power=coefficients[0],
        order=parameters - 2,
        flags=result.flags | flag(~usable, Flag.SINGULAR),
    )
    if block.looks is None:
        return result
    influence = matmul(gradients, posterior[1:])
    variances = total((matmul(influence, matrix) * influence).swapaxes(0, 1))
    residual = tracks - dot(coefficients, right + penalty * coefficients)
    return for_few_looks(result, block, variances, residual, parameters)
