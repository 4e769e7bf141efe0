"""Automatic order with inverse weighting.

The unweighted first pass gives the profile's centre and width. About that centre, a high order is fitted under the
inverse weights, with each coefficient held back by the size that such a profile could give it. A full weight matrix
leaves no room for a taper, so the order grows with the number of tracks instead.
"""

import jax.numpy as jnp
import numpy as np

from tomomet._maps import Flag
from tomomet._numerics.arithmetic.linalg import identity, solve, trace
from tomomet._numerics.arithmetic.polynomials import orthonormal_family
from tomomet._numerics.momet.automatic import from_coefficients
from tomomet._numerics.momet.expansion import ASSUMED_LOOKS, TOP_ORDER, Basis
from tomomet._numerics.momet.first_pass import first_pass
from tomomet._numerics.momet.weighted import for_few_looks, gram, inverse_weights, make_matrices, weight_at
from tomomet._numerics.options import Options
from tomomet._numerics.pixel import Fit, Pixel, flag


def fit(pixel: Pixel, options: Options) -> Fit:
    tracks = len(pixel.diagonal)
    count = max((TOP_ORDER + 1) // 2, tracks + 1)
    even = orthonormal_family(pixel.response, pixel.lag, count)
    odd = orthonormal_family(pixel.response * pixel.lag, pixel.lag, count)
    model = make_matrices(even, odd, tracks)
    basis, guess = Basis(even, odd, pixel.steps, pixel.steps), first_pass(pixel, options)
    inverse, usable = inverse_weights(pixel)
    weighted = model.times(weight_at(inverse, guess.centre * pixel.steps))
    matrix, right = gram(weighted), trace(weighted.real)

    # The model's rows are the noise, the even degrees, then the odd ones.
    degrees = np.r_[0 : 2 * count : 2, 1 : 2 * count : 2]
    size = basis.log_sizes(guess)[degrees]
    looks = ASSUMED_LOOKS if pixel.looks is None else pixel.looks
    penalty = jnp.where(degrees < 3, 1e-9, jnp.exp(jnp.clip(-2 * size, -14, 20)) / looks)
    penalty = jnp.pad(penalty, (1, 0))
    posterior = solve(matrix + identity(len(matrix)) * penalty, identity(len(matrix)))
    coefficients = posterior @ right
    result, gradients = from_coefficients(pixel, guess, basis, coefficients[1 + np.argsort(degrees)])
    gradients = gradients[:, degrees]
    parameters = len(matrix) - trace(posterior * penalty)
    result = result._replace(
        noise_power=coefficients[0],
        order=parameters - 2,
        flags=result.flags | flag(~usable, Flag.SINGULAR),
    )
    if pixel.looks is None:
        return result
    influence = gradients @ posterior[1:]
    variances = ((influence @ matrix) * influence).sum(1)
    residual = tracks - (coefficients @ (right + penalty * coefficients))
    return for_few_looks(result, pixel, variances, residual, parameters)
