"""The function that takes one pixel's covariance to its forest maps.

1. `polarimetry` combines the polarisations into their mean and their contrast.
2. `centring` finds the height about which the profile lies.
3. `matching` gives the cost of any profile, with noise, decorrelation and phase errors allowed for.
4. `posterior` fits each of the `classes` of forests that the `prior` holds, and averages over them.
5. `quality` makes the maps and their flags.
"""

from collections.abc import Callable
from functools import cache, partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._estimators.arithmetic import Complex, diagonal, phasor
from tomomet._estimators.forest import prior
from tomomet._estimators.forest.centring import find_centre, guess_phases
from tomomet._estimators.forest.classes import Classes, forest_classes
from tomomet._estimators.forest.constants import Tuning
from tomomet._estimators.forest.matching import match_contrast, match_mean, weigh_terms
from tomomet._estimators.forest.polarimetry import contrast_in_each, split_polarizations
from tomomet._estimators.forest.posterior import average, class_prior, fit_classes, given_ground, ground_within
from tomomet._estimators.forest.quality import Contrast, ForestFit, to_forest_maps
from tomomet._estimators.options import ForestOptions
from tomomet._estimators.pixel import make_pixel, response_matrix
from tomomet._jit.batching.pixelwise import pixelwise


def estimate_forest_pixel(
    covariance: Array | Complex,
    kz: Array,
    looks: Array,
    system_coherence: Array | None = None,
    days: Array | None = None,
    ground_height: Array | None = None,
    *,
    options: ForestOptions,
) -> dict[str, Array]:
    """One pixel's maps, from complex64 (P M, P M) and float32 (M,), (), (M, M), (M,) and (). Map it with `jax.vmap`."""
    return forest_kernel(options, len(kz))(covariance, kz, looks, system_coherence, days, ground_height)


@cache
def forest_kernel(options: ForestOptions, tracks: int) -> Callable[..., dict[str, Array]]:
    """`estimate_forest_pixel` for these options."""
    fit = partial(fit_forest, options, forest_classes(tracks, options.channels), Tuning())
    return pixelwise(lambda *args: to_forest_maps(fit(*args), Tuning()), block=32)


def fit_forest(
    options: ForestOptions,
    classes: Classes,
    tuning: Tuning,
    covariance: Array | Complex,
    kz: Array,
    looks: Array,
    system_coherence: Array | None,
    days: Array | None,
    known: Array | None,
) -> ForestFit:
    tracks, channels, bounds = len(kz), options.channels, options.height_range
    polarimetry = split_polarizations(covariance, options)
    mean = polarimetry.combined(polarimetry.inverse)
    gains = jnp.sqrt(1 / diagonal(mean.real))
    gains = gains[:, None] * gains
    pixel = make_pixel(mean * gains, kz, len(channels) * looks, system_coherence)
    system = response_matrix(pixel)

    tallest = jnp.minimum(prior.TALLEST / pixel.height_unit, prior.DEPTH * 2 * np.pi * pixel.steps)
    lag = pixel.lag * tallest
    centre = find_centre(pixel, tallest, known, options)
    centre, tallest = centre * pixel.height_unit, tallest * pixel.height_unit  # in metres from here on
    turn = phasor((kz - kz[:, None]) * centre) * gains
    phases = guess_phases(mean * turn, system, len(channels) * looks, tuning.phase_error)
    turn *= phasor(phases - phases[:, None])
    mean *= turn

    terms = weigh_terms(mean, phases, lag, system, days, looks, len(channels), classes, tuning)
    costs, contrast = [match_mean(terms, mean, phases, len(channels), tuning)], None
    if len(channels) > 1:
        cost, weights = match_contrast(terms, polarimetry, turn * len(channels), classes, tuning)
        costs.append(cost)
        parts = contrast_in_each(polarimetry, weights)
        contrast = Contrast(parts, parts[channels.index("HV")] if "HV" in channels else jnp.float32(0))

    ambiguity = 2 * np.pi * pixel.steps * pixel.height_unit
    in_hv = None if contrast is None else contrast.in_hv
    candidates = fit_classes(costs, classes, class_prior(classes, tallest, ambiguity, in_hv))
    unaided = candidates.cost.min()
    if known is not None:
        candidates = given_ground(candidates, (known - centre) / tallest, prior.KNOWN_GROUND_ERROR / tallest)
    elif bounds is not None:
        candidates = ground_within(candidates, *((end - centre) / tallest for end in bounds))
    found = average(candidates, len(costs) * tracks * (tracks - 1), tuning)
    conflict = None if known is None else candidates.cost.min() - unaided
    return ForestFit(pixel, polarimetry, classes, found, centre, tallest, ambiguity, contrast, conflict, bounds)
