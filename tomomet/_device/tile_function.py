"""The function that runs on the device: from the samples of a tile to all its maps."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tomomet._device.pixel_maps import Maps, Shared, forest_pixel, moments_pixel
from tomomet._numerics.batching.pixelwise import pixelwise
from tomomet._numerics.corrections import Place
from tomomet._numerics.kernel import block_size
from tomomet._numerics.multilook import Samples, polarimetric_covariances, window_covariances
from tomomet._planning.recipe import Recipe

FOREST_BLOCK = 32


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
        maps = _over_pixels(partial(forest_pixel, recipe), FOREST_BLOCK, *joint, places, tile.shared)
        places = places._replace(terrain=places.terrain | {"ground": maps["ground_height"]})
    each = window_covariances(
        tile.samples, recipe.window, recipe.stride, platform=platform, polarizations=recipe.polarizations
    )
    block = block_size(recipe.options, tracks)
    maps |= _over_pixels(partial(moments_pixel, recipe), block, *each, places, tile.shared)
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
