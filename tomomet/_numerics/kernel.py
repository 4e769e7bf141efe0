"""The compiled function that takes a batch of covariances to maps, and the table of estimators behind it."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tomomet._maps import MAPS
from tomomet._numerics.arithmetic.arrays import ON_ONE_CORE, keep
from tomomet._numerics.competitors import decoupled, gaussian_ml, profiles
from tomomet._numerics.momet import automatic as momet_auto
from tomomet._numerics.momet import automatic_inverse as momet_auto_inverse
from tomomet._numerics.momet import fixed as momet
from tomomet._numerics.momet import fixed_inverse as momet_inverse
from tomomet._numerics.options import Options
from tomomet._numerics.pixel import Block, Fit, make_block
from tomomet._numerics.quality import to_maps

# In JAX 0.10 the first of these passes drops `keep` before fusing, and the second fails on tiny loops that have it.
_PASSES_OFF = "cse_barrier_expander,small-while-loop-hoisting," + ON_ONE_CORE["xla_disable_hlo_passes"]
CPU_OPTIONS = ON_ONE_CORE | {"xla_disable_hlo_passes": _PASSES_OFF}


class Estimator(NamedTuple):
    fit: Callable[[Block, Options, int], Fit]
    """A function of a block, the options and the size of the height grid."""
    maps: tuple[str, ...] = ()
    """What it can make besides mean height, spread, power and flags."""
    uses_grid: bool = False
    shares_kz: bool = False
    """Whether one kz for all pixels makes it so much faster that it is worth a kernel of its own."""


_NEED_LOOKS = ("mean_height_std", "spread_std", "power_std", "misfit", "looks")
_HIGHER = ("skewness", "kurtosis")
_MOMET = ("noise_power", *_NEED_LOOKS, *_HIGHER)

ESTIMATORS = {
    ("momet", "auto", "identity"): Estimator(momet_auto.fit, (*_MOMET, "order")),
    ("momet", "auto", "inverse"): Estimator(momet_auto_inverse.fit, (*_MOMET, "order")),
    ("momet", "fixed", "identity"): Estimator(momet.fit, _MOMET, uses_grid=True, shares_kz=True),
    ("momet", "fixed", "inverse"): Estimator(momet_inverse.fit, _MOMET, uses_grid=True),
    ("gaussian_ml", "auto", "identity"): Estimator(gaussian_ml.fit, ("noise_power", "looks")),
    ("decoupled", "auto", "identity"): Estimator(decoupled.fit, ("noise_power", "looks"), uses_grid=True),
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


@cache
def compiled_kernel(options: Options, grid_size: int, block_size: int, platform: str) -> Any:
    """A jitted function of (covariance, kz, looks, height range, pixel count) that returns (map, pixel) float32.

    The arrays hold a whole number of blocks. Only the blocks that the pixel count reaches are worked on.
    """
    kernel = partial(_fit_batch, options, grid_size, block_size)
    return jax.jit(kernel, compiler_options=CPU_OPTIONS if platform == "cpu" else None)


def _fit_batch(
    options: Options,
    grid_size: int,
    block_size: int,
    covariance: Array,
    kz: Array,
    looks: Array | None,
    height_range: Array,
    pixels: Array,
) -> Array:
    names = map_names(options, looks is not None)

    def fit_block(index: Array, results: Array) -> Array:
        start = index * block_size
        take = partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=block_size)
        block = make_block(
            take(covariance), kz if len(kz) == 1 else take(kz), None if looks is None else take(looks), height_range
        )
        maps = to_maps(block, keep(estimator(options).fit(block, options, grid_size)))
        values = jnp.stack(keep([maps[name].astype("f4") for name in names]))
        return lax.dynamic_update_slice_in_dim(results, keep(values), start, axis=1)

    blocks = (pixels + block_size - 1) // block_size
    return lax.fori_loop(jnp.int32(0), blocks, fit_block, jnp.zeros((len(names), len(covariance)), "f4"))
