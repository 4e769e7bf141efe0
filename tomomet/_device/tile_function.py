"""The function that runs on the device: from the samples of a tile to all its maps."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tomomet._maps import Flag
from tomomet._numerics.batching.pixelwise import pixelwise
from tomomet._numerics.corrections import Place, correct_pixel, mean_coherence
from tomomet._numerics.forest.kernel import estimate_forest_pixel
from tomomet._numerics.forest.options import ForestOptions
from tomomet._numerics.instrument import Instrument
from tomomet._numerics.kernel import block_size, estimate_pixel
from tomomet._numerics.multilook import Samples, polarimetric_covariances, unpack, window_covariances
from tomomet._numerics.tomogram import profile_pixel, proxies_pixel
from tomomet._planning.recipe import Recipe
from tomomet._windows.covariances import count_looks, has_enough_samples

Maps = dict[str, Array]

FOREST_BLOCK = 32


class Shared(NamedTuple):
    """What all pixels have in common. Each may be None."""

    looks_per_sample: Any
    gain: Any
    days: Any


class TileInput(NamedTuple):
    samples: Samples
    places: Place
    """With azimuth and range as first axes."""
    shared: Shared


def tile_function(tile: TileInput, *, recipe: Recipe, platform: str) -> Array:
    """The maps of ``recipe.outputs`` as one array (layer, azimuth, range), so that they come back in one transfer."""
    *shape, tracks = tile.places.kz.shape
    places, maps = tile.places, {}
    if recipe.forest:
        channels = tuple(members for _, members in recipe.forest)
        joint = polarimetric_covariances(
            tile.samples, recipe.window, recipe.stride, platform=platform, channels=channels
        )
        maps = _over_pixels(partial(_forest_pixel, recipe), FOREST_BLOCK, *joint, places, tile.shared)
        places = places._replace(terrain=places.terrain | {"ground": maps["ground_height"]})
    each = window_covariances(
        tile.samples, recipe.window, recipe.stride, platform=platform, polarizations=recipe.polarizations
    )
    block = block_size(recipe.options, tracks)
    maps |= _over_pixels(partial(_moments_pixel, recipe), block, *each, places, tile.shared)
    maps["local_incidence"] = maps["local_incidence"][0]
    if recipe.tomogram:
        maps["tomogram"] = jnp.moveaxis(maps["tomogram"], -1, 1)
    return jnp.concatenate([maps[name].reshape(-1, *shape) for name in recipe.outputs])


def _over_pixels(
    function: Callable[..., Maps], block: int, covariance: Array, count: Array, places: Place, shared: Shared
) -> Maps:
    def flat(values: Array, leading: int) -> Array:
        entry = values.shape[leading:]
        return jnp.broadcast_to(values, count.shape + entry).reshape(math.prod(count.shape), *entry)

    own = flat(covariance, count.ndim), count.ravel(), jax.tree.map(partial(flat, leading=2), places)
    maps = jax.vmap(pixelwise(function, block), (0, 0, 0, None))(*own, shared)
    return {name: values.reshape(count.shape + values.shape[1:]) for name, values in maps.items()}


def _moments_pixel(recipe: Recipe, covariance: Array, count: Array, place: Place, shared: Shared) -> Maps:
    matrix, view = correct_pixel(unpack(covariance), place, shared.gain, recipe.instrument or Instrument())
    looks = count_looks(count, shared.looks_per_sample) if recipe.has_looks else None
    maps = estimate_pixel(matrix, view.kz, looks, view.system_coherence, options=recipe.options)
    if tomogram := recipe.tomogram:
        maps["tomogram"] = profile_pixel(matrix, view.kz, jnp.array(tomogram.levels, "f4"), method=tomogram.method)
        if tomogram.proxies:
            ground = place.terrain.get("ground", jnp.float32(0))
            maps |= proxies_pixel(matrix, view.kz, ground, jnp.array(tomogram.layer, "f4"))
    coherence = jnp.where(has_enough_samples(count, recipe), mean_coherence(matrix), jnp.nan)
    maps = _blanked(maps, "flags", count, view.layover_or_shadow, recipe)
    return maps | {"coherence": coherence, "local_incidence": view.local_incidence}


def _forest_pixel(recipe: Recipe, covariance: Array, count: Array, place: Place, shared: Shared) -> Maps:
    matrix, view = correct_pixel(unpack(covariance), place, shared.gain, recipe.instrument or Instrument())
    looks, ground = count_looks(count, shared.looks_per_sample), place.terrain.get("ground")
    options = ForestOptions(tuple(name for name, _ in recipe.forest), mean_range=recipe.options.height_range)
    maps = estimate_forest_pixel(matrix, view.kz, looks, view.system_coherence, shared.days, ground, options=options)
    return _blanked(maps, "forest_flags", count, view.layover_or_shadow, recipe)


def _blanked(maps: Maps, flags: str, count: Array, layover_or_shadow: Array, recipe: Recipe) -> Maps:
    """The maps in float32. A pixel with too few samples, or in layover or shadow, keeps nothing but that flag."""
    cause = jnp.where(has_enough_samples(count, recipe), 0.0, float(Flag.FEW_SAMPLES))
    cause = jnp.where(layover_or_shadow, float(Flag.LAYOVER_OR_SHADOW), cause)
    blank = (count > 0) & (cause > 0)
    return {name: jnp.where(blank, cause if name == flags else jnp.nan, maps[name].astype("f4")) for name in maps}
