"""MoMET that chooses its order, and how far to trust long lags, in each pixel. docs/method.md walks through it.

A beam finds the profile, a first fit finds its middle and its width, and a second fit about that middle keeps each
degree as far as a profile of that width could make it stand above the pixel's noise.
"""

from tomomet._estimators.momet.beam import ambiguous, make_beam, too_coarse
from tomomet._estimators.momet.constants import FITTED, Constants
from tomomet._estimators.momet.expansion import Guess, Moments, expand
from tomomet._estimators.momet.first_pass import first_pass, noise
from tomomet._estimators.momet.uncertainty import coherence_errors, coherence_scatter, coherences, too_wide
from tomomet._estimators.options import Options
from tomomet._estimators.pixel import Fit, Pixel, flag
from tomomet._estimators.search import within_range
from tomomet._maps import Flag

ASSUMED_LOOKS = 60.0
"""Stands in for unknown looks. The residual corrects it where the stack has lags to spare."""


def fit(pixel: Pixel, options: Options, constants: Constants = FITTED) -> Fit:
    looks = ASSUMED_LOOKS if pixel.looks is None else pixel.looks
    coherent = coherences(pixel)
    beam, speckle = make_beam(coherent, options, looks), coherence_scatter(coherent) / looks
    guess = first_pass(coherent, beam, speckle, constants)
    final = expand(coherent, guess, constants)
    result = as_fit(coherent, options, guess, final.moments)
    flags = result.flags | flag(final.singular, Flag.SINGULAR)
    result = result._replace(noise_power=1 - result.power, order=final.parameters - 1, flags=flags)
    if pixel.looks is None:
        return result
    return result._replace(
        errors=coherence_errors(pixel, final.pairs, final.influence, result.power),
        misfit=noise(final, speckle) / speckle,
        unexplained=noise(final, speckle) / coherent.pairs.squared_size().mean(),
        flags=flags | ambiguous(coherent, beam, result.height, result.variance),
    )


def as_fit(pixel: Pixel, options: Options, guess: Guess, found: Moments) -> Fit:
    height, flags = within_range(pixel, guess.centre + found.mean)
    flags |= too_wide(pixel, found.variance) | too_coarse(pixel, options)
    return Fit(height, found.variance, found.power, flags, third_moment=found.third, fourth_moment=found.fourth)
