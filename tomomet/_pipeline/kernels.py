"""The two functions that run on the device: from a tile's samples to covariances, and from those to maps.

The first is compiled for each window and tile, which is quick. The second takes long to compile, so it always gets
batches of one size, and depends on nothing but the number of tracks and the options.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._estimators.forest.kernel import estimate_forest_pixel
from tomomet._estimators.instrument import Instrument, Place, correct_pixel, mean_coherence
from tomomet._estimators.kernel import block_size, estimate_pixel
from tomomet._estimators.multilook import Channels, Samples, pack, polarimetric_covariances, unpack, window_covariances
from tomomet._estimators.options import ForestOptions
from tomomet._estimators.tomogram import profile_pixel, proxies_pixel
from tomomet._jit.batching.pixelwise import pixelwise
from tomomet._maps import Flag, Pair
from tomomet._pipeline.calibration import screens_at
from tomomet._pipeline.memory import forest_block
from tomomet._pipeline.patches import Patch
from tomomet._pipeline.plan import Recipe, Setup
from tomomet._pipeline.survey import count_looks, has_enough_samples

Maps = dict[str, Array]


class Shared(NamedTuple):
    """What all pixels have in common. Each but the first may be None."""

    window_samples: Any
    looks_per_sample: Any
    gain: Any
    days: Any


def shared_of(setup: Setup) -> Shared:
    looks = None if setup.looks_per_sample is None else np.float32(setup.looks_per_sample)
    gain = None if setup.screens is None else setup.screens["gain"].values.astype(np.float32)
    return Shared(np.int32(setup.grid.window_samples), looks, gain, setup.days)


def places_of(patch: Patch, setup: Setup, pixels: Sequence[slice]) -> Place:
    """Of the patch of the tile with these pixels. Each array begins with azimuth and range, or with a length of 1."""
    pixels = with_halo(patch, pixels)
    phase = None if setup.screens is None else screens_at(setup.screens, *pixels)
    terrain = patch.terrain if setup.recipe.instrument else {k: v for k, v in patch.terrain.items() if k == "ground"}
    fading = None
    if setup.fading is not None:
        here = setup.fading.at(*(np.r_[part] for part in pixels))
        fading = np.dstack([here.rate, np.broadcast_to(here.share, (*patch.shape, len(here.share)))])
    with np.errstate(invalid="ignore", over="ignore"):
        # Only differences of kz matter, and float32 would lose them beside a large common part.
        return Place(patch.kz - patch.kz[..., :1], terrain, phase, fading)


def with_halo(patch: Patch, pixels: Sequence[slice]) -> tuple[slice, slice]:
    first = pixels[1].start - (patch.own.start or 0)
    return pixels[0], slice(first, first + patch.shape[1])


def moments_pixel(recipe: Recipe, covariance: Array, count: Array, place: Place, shared: Shared) -> Maps:
    matrix, view = correct_pixel(unpack(covariance), place, shared.gain, shared.days, recipe.instrument or Instrument())
    looks = count_looks(count, shared.looks_per_sample) if recipe.has_looks else None
    maps = estimate_pixel(matrix, view.kz, looks, view.system_coherence, options=recipe.options)
    if tomogram := recipe.tomogram:
        maps["tomogram"] = profile_pixel(matrix, view.kz, jnp.array(tomogram.levels, "f4"), method=tomogram.method)
        if tomogram.proxies:
            ground = place.terrain.get("ground", jnp.float32(0))
            maps |= proxies_pixel(matrix, view.kz, ground, jnp.array(tomogram.layer, "f4"))
    coherence = jnp.where(has_enough_samples(count, shared.window_samples), mean_coherence(matrix), jnp.nan)
    maps = _blanked(maps, "flags", count, view.layover_or_shadow, shared)
    return maps | {"coherence": coherence, "local_incidence": view.local_incidence}


def forest_pixel(recipe: Recipe, covariance: Array, count: Array, place: Place, shared: Shared) -> Maps:
    matrix, view = correct_pixel(unpack(covariance), place, shared.gain, shared.days, recipe.instrument or Instrument())
    looks, ground = count_looks(count, shared.looks_per_sample), place.terrain.get("ground")
    options = ForestOptions(tuple(name for name, _ in recipe.forest), mean_range=recipe.options.height_range)
    days = shared.days if place.fading is None else None  # A fading that was measured is in the system coherence.
    maps = estimate_forest_pixel(matrix, view.kz, looks, view.system_coherence, days, ground, options=options)
    return _blanked(maps, "forest_flags", count, view.layover_or_shadow, shared)


def _blanked(maps: Maps, flags: str, count: Array, layover_or_shadow: Array, shared: Shared) -> Maps:
    """The maps in float32. A pixel with too few samples, or in layover or shadow, keeps nothing but that flag."""
    cause = jnp.where(has_enough_samples(count, shared.window_samples), 0.0, float(Flag.FEW_SAMPLES))
    cause = jnp.where(layover_or_shadow, float(Flag.LAYOVER_OR_SHADOW), cause)
    blank = (count > 0) & (cause > 0)
    return {name: jnp.where(blank, cause if name == flags else jnp.nan, maps[name].astype("f4")) for name in maps}


CPU_ENTRIES, GPU_ENTRIES = 2**17, 2**20
"""The entries of all covariances in a batch. On a CPU that is some milliseconds of work, against 50 us for the call."""


class TileInput(NamedTuple):
    samples: Samples
    places: Place
    """With azimuth and range as first axes."""
    shared: Shared


class Step(NamedTuple):
    """The forest maps or the moment maps of a tile: the options of the two functions."""

    multilook: dict[str, Any]
    estimate: dict[str, Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layers:
    """The maps of a batch as one array (layer, pixel), so that they come back in one transfer."""

    values: Any
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata={"static": True})
    """Each map's name, and the shape of one pixel's value."""


def steps_of(recipe: Recipe, tracks: int, platform: str) -> list[Step]:
    """The forest maps come first, since the proxies count from their ground. Each step gets only what concerns it."""

    def step(is_forest: bool, channels: Channels, polarizations: int, block: int, **unused: Any) -> Step:
        batch = _batch_size((max(len(channels), 1) * tracks) ** 2, block, platform)
        windows = {"window": recipe.window, "stride": recipe.stride, "platform": platform, "batch": batch}
        of_pixels = replace(recipe, window=(1, 1), stride=(1, 1), polarizations=1, **unused)
        return Step(
            windows | {"channels": channels, "polarizations": polarizations},
            {"is_forest": is_forest, "recipe": of_pixels, "block": block},
        )

    forest = step(True, tuple(members for _, members in recipe.forest), 1, forest_block(tracks), tomogram=None)
    moments = step(False, (), recipe.polarizations, block_size(recipe.options, tracks), forest=())
    return [forest, moments] if recipe.forest else [moments]


def multilook(
    samples: Samples, *, window: Pair, stride: Pair, platform: str, batch: int, channels: Channels, polarizations: int
) -> tuple[Array, Array]:
    """Packed covariances (polarization, batch, pixel, row, row), and the valid samples in each.

    With `channels`, there is one matrix of them all in place of one for each polarisation.
    """
    if channels:
        found = polarimetric_covariances(samples, window, stride, platform=platform, channels=channels)
        covariance, count = (values[None] for values in found)
    else:
        covariance, count = window_covariances(samples, window, stride, platform=platform, polarizations=polarizations)
    return jax.vmap(partial(jax.tree.map, partial(in_batches, batch=batch)))((pack(covariance), count))


def estimate(
    covariance: Array, count: Array, places: Place, shared: Shared, *, is_forest: bool, recipe: Recipe, block: int
) -> Layers:
    """All maps of one batch of pixels."""
    of_pixel: Callable[..., Maps] = partial(forest_pixel if is_forest else moments_pixel, recipe)
    maps = jax.vmap(pixelwise(of_pixel, block), (0, 0, 0, None))(covariance, count, places, shared)
    layers = [values.reshape(len(count), -1).T for values in maps.values()]
    return Layers(jnp.concatenate(layers), tuple((name, values.shape[1:]) for name, values in maps.items()))


def in_batches(values: Any, batch: int) -> Any:
    """A NumPy or JAX array (azimuth, range, ...) as (batch, pixel, ...), filled up with zeros."""
    pixels, entry = math.prod(values.shape[:2]), values.shape[2:]
    padding = [(0, -pixels % batch)] + [(0, 0)] * len(entry)
    return values.__array_namespace__().pad(values.reshape(pixels, *entry), padding).reshape(-1, batch, *entry)


def _batch_size(entries: int, block: int, platform: str) -> int:
    """Whole blocks, and a round number."""
    pixels = (CPU_ENTRIES if platform == "cpu" else GPU_ENTRIES) // entries
    unit = block * 2 ** max(0, (pixels // block).bit_length() - 3)
    return max(pixels // unit, 1) * unit
