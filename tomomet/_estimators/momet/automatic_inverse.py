"""Automatic order with inverse weighting.

The unweighted first pass gives the profile's centre and width. About that centre, the same damped series is fitted
under the inverse weights. A full weight matrix leaves no room for a taper, so the series grows with the number of
tracks instead.
"""

import jax.numpy as jnp

from tomomet._estimators.arithmetic import Family, identity, solve, trace
from tomomet._estimators.momet.automatic import ASSUMED_LOOKS, as_fit
from tomomet._estimators.momet.beam import ambiguous, make_beam
from tomomet._estimators.momet.constants import FITTED
from tomomet._estimators.momet.expansion import TERMS, Series, moments
from tomomet._estimators.momet.first_pass import first_pass
from tomomet._estimators.momet.uncertainty import coherence_scatter, coherences
from tomomet._estimators.momet.weighted import for_few_looks, gram, inverse_weights, make_matrices, weight_at
from tomomet._estimators.options import Options
from tomomet._estimators.pixel import Fit, Pixel, flag
from tomomet._maps import Flag


def fit(pixel: Pixel, options: Options) -> Fit:
    tracks, looks = len(pixel.diagonal), ASSUMED_LOOKS if pixel.looks is None else pixel.looks
    coherent = coherences(pixel)
    beam = make_beam(coherent, options, looks)
    guess = first_pass(coherent, beam, coherence_scatter(coherent) / looks, FITTED)

    series = Series(jnp.ones((), "f4"), FITTED.envelope * guess.width**2, max(TERMS, tracks + 1))
    at_zero = series.moment(0)[:, None]
    even, odd = (Family(values, at_zero, at_zero) for values in series.values(pixel))
    model = make_matrices(even, odd, tracks)
    inverse, usable = inverse_weights(pixel)
    weighted = model.times(weight_at(inverse, guess.centre))
    matrix, right = gram(weighted), trace(weighted.real)

    # The model's rows are the noise, the even degrees, then the odd ones.
    damping = jnp.pad(series.damping(FITTED.extent * guess.width).ravel() / looks + 1e-6, (1, 0))
    posterior = solve(matrix + identity(len(matrix)) * damping, identity(len(matrix)))
    coefficients = posterior @ right
    found = moments(series, coefficients[1:].reshape(2, -1))
    parameters = len(matrix) - trace(posterior * damping)
    result = as_fit(coherent, options, guess, found)
    flags = result.flags | flag(~usable, Flag.SINGULAR)
    result = result._replace(noise_power=coefficients[0], order=parameters - 2, flags=flags)
    if pixel.looks is None:
        return result
    influence = found.derivatives.reshape(3, -1) @ posterior[1:]
    variances = ((influence @ matrix) * influence).sum(1)
    residual = tracks - coefficients @ (right + damping * coefficients)
    result = result._replace(flags=flags | ambiguous(coherent, beam, result.height, result.variance))
    return for_few_looks(result, pixel, variances, residual, parameters)
