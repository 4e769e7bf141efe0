"""The function that takes one pixel's covariance to its maps, and the table of estimators behind it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tomomet._estimators.arithmetic import Complex
from tomomet._estimators.competitors import decoupled, gaussian_ml, profiles
from tomomet._estimators.momet import automatic, automatic_inverse, fixed, fixed_inverse
from tomomet._estimators.momet.beam import flag_ambiguous, make_beam
from tomomet._estimators.momet.uncertainty import to_coherences
from tomomet._estimators.options import Options
from tomomet._estimators.pixel import Fit, Pixel, make_pixel
from tomomet._estimators.quality import to_maps
from tomomet._jit.batching.pixelwise import pixelwise
from tomomet._maps import MAPS


class Estimator(NamedTuple):
    """An entry of the table of estimators."""

    fit: Callable[[Pixel, Options], Fit]
    maps: tuple[str, ...] = ()
    """The maps that it can make besides mean height, spread, power and flags."""
    block: int = 64
    """The number of pixels, of up to 8 tracks, that fit a CPU core's cache."""
    flags_ambiguity: bool = False
    """Whether it sets the flag for an ambiguous height itself."""


_MAPS_NEEDING_LOOKS = ("mean_height_std", "spread_std", "power_std", "misfit", "looks")
_HIGHER_MOMENTS = ("skewness", "kurtosis")
_MOMET_MAPS = ("noise_power", *_MAPS_NEEDING_LOOKS, *_HIGHER_MOMENTS)

ESTIMATORS = {
    ("momet", "auto", "identity"): Estimator(automatic.fit, (*_MOMET_MAPS, "order"), block=128, flags_ambiguity=True),
    ("momet", "auto", "inverse"): Estimator(automatic_inverse.fit, (*_MOMET_MAPS, "order"), flags_ambiguity=True),
    ("momet", "fixed", "identity"): Estimator(fixed.fit, _MOMET_MAPS, block=128),
    ("momet", "fixed", "inverse"): Estimator(fixed_inverse.fit, _MOMET_MAPS, block=48),
    ("gaussian_ml", "auto", "identity"): Estimator(gaussian_ml.fit, ("noise_power", "looks")),
    ("decoupled", "auto", "identity"): Estimator(decoupled.fit, ("noise_power", "looks")),
    ("beamforming", "auto", "identity"): Estimator(profiles.fit, ("looks",)),
    ("capon", "auto", "identity"): Estimator(profiles.fit, ("looks",)),
}
"""The keys are the method, the kind of order and the weighting."""


def choose_estimator(options: Options) -> Estimator:
    """Return the table's entry for these options."""
    order = "auto" if options.order == "auto" else "fixed"
    return ESTIMATORS[options.method, order, options.weighting]


def map_names(options: Options, has_looks: bool) -> tuple[str, ...]:
    """Return the names of the maps that these options make, in the order of `MAPS`."""
    names = {"mean_height", "spread", "power", "flags", *choose_estimator(options).maps}
    if not has_looks:
        names -= set(_MAPS_NEEDING_LOOKS)
    if not options.higher_moments:
        names -= set(_HIGHER_MOMENTS)
    return tuple(name for name in MAPS if name in names)


def estimate_pixel(
    covariance: Array | Complex,
    kz: Array,
    looks: Array | None = None,
    system_coherence: Array | None = None,
    *,
    options: Options,
) -> dict[str, Array]:
    """Return one pixel's maps by name. Map it over pixels with `jax.vmap`.

    The covariance is complex64 (track, track). kz (track), looks () and system coherence (track, track) are float32.
    """
    return make_kernel(options, len(kz))(covariance, kz, looks, system_coherence, height_range_array(options))


def height_range_array(options: Options) -> np.ndarray:
    """Return the height range in metres as the kernel takes it, with NaN for the default."""
    return np.array(options.height_range or (np.nan, np.nan), "f4")


def make_kernel(options: Options, tracks: int) -> Callable[..., dict[str, Array]]:
    """Return `estimate_pixel` with the height range as a last argument, so that another range needs no compiling."""
    return _cached_kernel(replace(options, height_range=None, cells=options.cells or tracks - 1), tracks)


def block_size(options: Options, tracks: int) -> int:
    """Return the number of pixels that a CPU works on at once."""
    if tracks <= 8:
        max_block = 128
    elif tracks <= 12:
        max_block = 64
    else:
        max_block = 32
    return min(choose_estimator(options).block, max_block)


@cache
def _cached_kernel(options: Options, tracks: int) -> Callable[..., dict[str, Array]]:
    return pixelwise(partial(_pixel_maps, options), block_size(options, tracks))


def _fit(options: Options, pixel: Pixel) -> Fit:
    """Return the estimator's fit, with the flag for an ambiguous height if the looks are known."""
    estimator = choose_estimator(options)
    fit = estimator.fit(pixel, options)
    if pixel.looks is None or estimator.flags_ambiguity:
        return fit
    beam = make_beam(to_coherences(pixel), options, pixel.looks)
    return fit._replace(flags=fit.flags | flag_ambiguous(pixel, beam, fit.height, fit.variance))


def _pixel_maps(
    options: Options,
    covariance: Array,
    kz: Array,
    looks: Array | None,
    system_coherence: Array | None,
    height_range: Array,
) -> dict[str, Array]:
    """Normalise the pixel, fit it if it is valid, and return the maps that the options ask for."""
    pixel = make_pixel(covariance, kz, looks, system_coherence, height_range)
    fit = jax.jit(partial(_fit, options))
    empty_fit = jax.tree.map(jnp.zeros_like, fit.eval_shape(pixel))
    maps = to_maps(pixel, lax.cond(pixel.valid, fit, lambda _: empty_fit, pixel))
    names = map_names(options, has_looks=looks is not None)
    return {name: maps[name].astype("u2" if name == "flags" else "f4") for name in names}
