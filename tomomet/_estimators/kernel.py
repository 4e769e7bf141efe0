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
from tomomet._estimators.momet.beam import ambiguous, make_beam
from tomomet._estimators.momet.uncertainty import coherences
from tomomet._estimators.options import Options
from tomomet._estimators.pixel import Fit, Pixel, make_pixel
from tomomet._estimators.quality import to_maps
from tomomet._jit.batching.pixelwise import pixelwise
from tomomet._maps import MAPS


class Estimator(NamedTuple):
    fit: Callable[[Pixel, Options], Fit]
    maps: tuple[str, ...] = ()
    """What it can make besides mean height, spread, power and flags."""
    block: int = 64
    """The pixels of up to 8 tracks that fit a CPU core's cache."""
    flags_rivals: bool = False
    """Whether it sets the flag for an ambiguous height itself."""


_NEED_LOOKS = ("mean_height_std", "spread_std", "power_std", "misfit", "looks")
_HIGHER = ("skewness", "kurtosis")
_MOMET = ("noise_power", *_NEED_LOOKS, *_HIGHER)

ESTIMATORS = {
    ("momet", "auto", "identity"): Estimator(automatic.fit, (*_MOMET, "order"), block=128, flags_rivals=True),
    ("momet", "auto", "inverse"): Estimator(automatic_inverse.fit, (*_MOMET, "order"), flags_rivals=True),
    ("momet", "fixed", "identity"): Estimator(fixed.fit, _MOMET, block=128),
    ("momet", "fixed", "inverse"): Estimator(fixed_inverse.fit, _MOMET, block=48),
    ("gaussian_ml", "auto", "identity"): Estimator(gaussian_ml.fit, ("noise_power", "looks")),
    ("decoupled", "auto", "identity"): Estimator(decoupled.fit, ("noise_power", "looks")),
    ("beamforming", "auto", "identity"): Estimator(profiles.fit, ("looks",)),
    ("capon", "auto", "identity"): Estimator(profiles.fit, ("looks",)),
}


def estimator(options: Options) -> Estimator:
    return ESTIMATORS[options.method, "auto" if options.order == "auto" else "fixed", options.weighting]


def map_names(options: Options, has_looks: bool) -> tuple[str, ...]:
    """The maps that these options make."""
    made = {"mean_height", "spread", "power", "flags", *estimator(options).maps}
    made -= {*(() if has_looks else _NEED_LOOKS), *(() if options.higher_moments else _HIGHER)}
    return tuple(name for name in MAPS if name in made)


def estimate_pixel(
    covariance: Array | Complex,
    kz: Array,
    looks: Array | None = None,
    system_coherence: Array | None = None,
    *,
    options: Options,
) -> dict[str, Array]:
    """One pixel's maps, from complex64 (M, M) and float32 (M,), () and (M, M). Map it with `jax.vmap`."""
    return kernel(options, len(kz))(covariance, kz, looks, system_coherence, height_range(options))


def height_range(options: Options) -> np.ndarray:
    return np.array(options.height_range or (np.nan, np.nan), "f4")


def kernel(options: Options, tracks: int) -> Callable[..., dict[str, Array]]:
    """`estimate_pixel` with the height range as a last argument, so that another range needs no compiling."""
    return _kernel(replace(options, height_range=None, cells=options.cells or tracks - 1), tracks)


def block_size(options: Options, tracks: int) -> int:
    return min(estimator(options).block, 128 if tracks <= 8 else 64 if tracks <= 12 else 32)


@cache
def _kernel(options: Options, tracks: int) -> Callable[..., dict[str, Array]]:
    return pixelwise(partial(_maps, options), block_size(options, tracks))


def _fit(options: Options, pixel: Pixel) -> Fit:
    fit = estimator(options).fit(pixel, options)
    if pixel.looks is None or estimator(options).flags_rivals:
        return fit
    beam = make_beam(coherences(pixel), options, pixel.looks)
    return fit._replace(flags=fit.flags | ambiguous(pixel, beam, fit.height, fit.variance))


def _maps(options: Options, covariance: Array, kz: Array, looks: Array | None, *rest: Array | None) -> dict[str, Array]:
    pixel = make_pixel(covariance, kz, looks, *rest)
    fit = jax.jit(partial(_fit, options))
    nothing = jax.tree.map(jnp.zeros_like, fit.eval_shape(pixel))
    maps = to_maps(pixel, lax.cond(pixel.valid, fit, lambda _: nothing, pixel))
    return {
        name: maps[name].astype("u2" if name == "flags" else "f4") for name in map_names(options, looks is not None)
    }
