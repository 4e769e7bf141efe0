"""Automatic order with inverse weighting.

The unweighted first pass gives the profile's centre and width. About that centre, the same damped series is fitted
under the inverse weights. A full weight matrix leaves no room for a taper, so the series grows with the number of
tracks instead.
"""

import jax.numpy as jnp

from tomomet._estimators.arithmetic import PolynomialBasis, identity, solve, trace
from tomomet._estimators.momet.automatic import ASSUMED_LOOKS, moments_to_fit
from tomomet._estimators.momet.beam import flag_ambiguous, make_beam
from tomomet._estimators.momet.constants import FITTED
from tomomet._estimators.momet.expansion import TERMS, ChebyshevSeries, series_moments
from tomomet._estimators.momet.first_pass import first_pass
from tomomet._estimators.momet.uncertainty import coherence_variance, to_coherences
from tomomet._estimators.momet.weighted import (
    correct_for_few_looks,
    gram_matrix,
    inverse_weights,
    make_matrices,
    weight_at,
)
from tomomet._estimators.options import Options
from tomomet._estimators.pixel import Fit, Pixel, flag_if
from tomomet._maps import Flag


def fit(pixel: Pixel, options: Options) -> Fit:
    """Return the fit of automatic order with W = inv(R). It has errors and a misfit if the looks are known."""
    tracks = len(pixel.diagonal)
    looks = ASSUMED_LOOKS if pixel.looks is None else pixel.looks
    normalised = to_coherences(pixel)
    beam = make_beam(normalised, options, looks)
    guess = first_pass(normalised, beam, coherence_variance(normalised) / looks, FITTED)

    series = ChebyshevSeries(jnp.ones((), "f4"), FITTED.envelope * guess.width**2, max(TERMS, tracks + 1))
    values_at_zero = series.moment(0)[:, None]
    even, odd = (PolynomialBasis(values, values_at_zero, values_at_zero) for values in series.values(pixel))
    model = make_matrices(even, odd, tracks)
    inverse, has_inverse = inverse_weights(pixel)
    weighted = model.times(weight_at(inverse, guess.centre))
    matrix = gram_matrix(weighted)
    right = trace(weighted.real)

    # The model's rows are the noise, the even degrees, then the odd ones.
    damping = jnp.pad(series.damping(FITTED.extent * guess.width).ravel() / looks + 1e-6, (1, 0))
    posterior = solve(matrix + identity(len(matrix)) * damping, identity(len(matrix)))
    coefficients = posterior @ right
    moments = series_moments(series, coefficients[1:].reshape(2, -1))
    parameters = len(matrix) - trace(posterior * damping)
    result = moments_to_fit(normalised, options, guess, moments)
    flags = result.flags | flag_if(~has_inverse, Flag.SINGULAR)
    result = result._replace(noise_power=coefficients[0], order=parameters - 2, flags=flags)
    if pixel.looks is None:
        return result

    influence = moments.derivatives.reshape(3, -1) @ posterior[1:]
    variances = ((influence @ matrix) * influence).sum(1)
    residual = tracks - coefficients @ (right + damping * coefficients)
    result = result._replace(flags=flags | flag_ambiguous(normalised, beam, result.height, result.variance))
    return correct_for_few_looks(result, pixel, variances, residual, parameters)
