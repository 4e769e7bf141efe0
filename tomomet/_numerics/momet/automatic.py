"""MoMET that chooses its order, and how far to trust long lags, in each pixel.

The pairs are tapered by lag and expanded in orthonormal polynomials up to a high degree, with the first moment left
free. Each coefficient is then damped as a Wiener filter would: it is kept as far as a profile of the pixel's width
could make it stand above the pixel's noise. Taper and damping are continuous in the data, so maps show no steps.
"""

import jax.numpy as jnp
from jax import Array

from tomomet._maps import Flag
from tomomet._numerics.arithmetic.arrays import Complex
from tomomet._numerics.arithmetic.polynomials import DISTINCT
from tomomet._numerics.momet.expansion import Basis, Guess, expand
from tomomet._numerics.momet.first_pass import first_pass
from tomomet._numerics.momet.uncertainty import misfit, sandwich_errors, too_wide
from tomomet._numerics.options import Options
from tomomet._numerics.pixel import Fit, Pixel, flag
from tomomet._numerics.search import within_range


def fit(pixel: Pixel, options: Options) -> Fit:
    guess = first_pass(pixel, options)
    expansion = expand(pixel, guess)
    basis, gains = expansion.basis, expansion.gains
    result, by_coefficient = from_coefficients(pixel, guess, basis, gains * expansion.coefficients)
    result = result._replace(noise_power=1 - result.power, order=gains.sum(0) - 1)
    if pixel.looks is None:
        return result

    weights = by_coefficient * gains
    influence = Complex(
        (weights[:, 0::2] @ basis.even.values) * expansion.taper,
        (weights[:, 1::2] @ basis.odd.values) * expansion.taper,
    )
    explained = gains * (2 - gains)
    residual = jnp.maximum(expansion.energy - (explained @ (expansion.coefficients**2)), 0)
    freedom = expansion.freedom + ((1 - explained) @ expansion.leverage) / 2
    return result._replace(
        errors=sandwich_errors(pixel, expansion.pairs, influence),
        misfit=misfit(pixel, residual, freedom),
    )


def from_coefficients(pixel: Pixel, guess: Guess, basis: Basis, coefficients: Array) -> tuple[Fit, Array]:
    """The profile's central moments, and the derivatives (3, degree, pixel) of height, variance and power."""
    table, steps = basis.moments(), pixel.steps
    moments = coefficients @ table
    power = moments[0]
    mean, second, third, fourth = moments[1:] / power
    variance = (second - mean**2) * steps**2
    by_mean = (table[:, 1] - mean * table[:, 0]) / power
    by_variance = (table[:, 2] - second * table[:, 0]) / power - 2 * mean * by_mean
    height, flags = within_range(pixel, (guess.centre + mean) * steps)
    result = Fit(
        height=height,
        variance=variance,
        power=power,
        third_moment=(third - 3 * mean * second + 2 * mean**3) * steps**3,
        fourth_moment=(fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) * steps**4,
        flags=flags | too_wide(pixel, variance) | flag(~(basis.even.novelty[1] > DISTINCT), Flag.SINGULAR),
    )
    return result, jnp.stack(jnp.broadcast_arrays(by_mean * steps, by_variance * steps**2, table[:, 0]))
