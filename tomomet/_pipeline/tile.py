"""The maps of one tile: taking its patch through the device, and what the host adds."""

import ctypes
import math
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._estimators.decorrelation import revisit
from tomomet._estimators.empirical_corrections import (
    BROKEN_TOP,
    FITTED,
    Allowances,
    MapsByName,
    Sight,
    allow_for,
    is_steep,
    scatter_of_top,
)
from tomomet._estimators.instrument import Instrument, Place, for_channel, stretch
from tomomet._estimators.multilook import crop_samples, sample_shape
from tomomet._jit.cache import call, compiled, scratch_bytes
from tomomet._jit.devices import is_out_of_memory, pick_device
from tomomet._maps import Flag
from tomomet._pipeline.kernels import (
    Layers,
    Step,
    TileInput,
    estimate,
    in_batches,
    multilook,
    places_of,
    shared_of,
    steps_of,
    with_halo,
)
from tomomet._pipeline.patches import Patch
from tomomet._pipeline.plan import Recipe, Setup
from tomomet._store.map_store import FLAG_MAPS
from tomomet._units import LIGHT_SPEED

Maps = dict[str, NDArray[Any]]
"""With azimuth and range as last axes."""

TILES_ON_A_CARD = 2
"""One is computed while the next is uploaded. More would only take memory, so the other threads read and write."""

_card = threading.BoundedSemaphore(TILES_ON_A_CARD)


class Computed(NamedTuple):
    maps: Maps
    covariance: NDArray[np.float32] | None
    """(azimuth, range, track, track) of the first polarisation, packed and uncorrected. None outside the study area."""
    places: Place


def compute_maps(patch: Patch, setup: Setup, pixels: Sequence[slice]) -> Computed:
    """The maps of the tile with these pixels, from its patch."""
    places, (rows, columns), covariance = places_of(patch, setup, pixels), patch.shape, None
    if patch.inside is None or patch.inside.any():
        made = _run_in_parts(tile_input(patch, places, setup), setup)
        maps = {name: values[..., :rows, :columns] for name, values in made.items()}
        covariance = np.moveaxis(maps.pop("covariance"), (0, 1), (2, 3))[:, patch.own]
    else:
        maps = {name: np.zeros((*axes.values(), rows, columns), "f4") for name, axes in setup.recipe.outputs.items()}
    maps |= {name: maps[name].astype(np.uint16) for name in FLAG_MAPS if name in maps}
    if patch.inside is not None:
        maps = {n: np.where(patch.inside, maps[n], int(Flag.NO_DATA) if n in FLAG_MAPS else np.nan) for n in maps}
    own_places = jax.tree.map(lambda values: values[:, patch.own] if values.shape[1] > 1 else values, places)
    return Computed(finish_maps(maps, patch, setup, pixels), covariance, own_places)


def tile_input(patch: Patch, places: Place, setup: Setup) -> TileInput:
    """What goes to the device."""
    rows, columns = patch.shape
    shape = [
        (size - axis.window) // axis.stride + 1 for size, axis in zip(sample_shape(patch.data), setup.grid, strict=True)
    ]

    def padded(values: NDArray[Any]) -> NDArray[np.float32]:
        full = np.zeros((*shape, *values.shape[2:]), np.float32)
        full[:rows, :columns] = values
        return full

    with np.errstate(invalid="ignore", over="ignore"):
        return TileInput(patch.data, jax.tree.map(padded, places), shared_of(setup))


def run_on_device(tile: TileInput, recipe: Recipe, device: jax.Device) -> Maps:
    """The maps of ``recipe.outputs`` in float32, and the first polarisation's ``covariance``.

    The samples are uploaded once, and the covariances stay on the device from one function to the next.
    """
    *shape, tracks = tile.places.kz.shape
    maps: Maps = {}
    with nullcontext() if device.platform == "cpu" else _card:
        tile = tile._replace(samples=jax.device_put(tile.samples, device))
        for step in steps_of(recipe, tracks, device.platform):
            covariance, count = call(multilook, device, tile.samples, **step.multilook)
            if device.platform == "cpu":  # NumPy sees the same memory, and takes a batch from it at no cost.
                covariance, count = np.asarray(covariance), np.asarray(count)
            maps |= _estimate(covariance, count, _as_needed(tile, step, maps), step, device)
        first = np.asarray(covariance[0]).reshape(-1, tracks, tracks)[: math.prod(shape)]
    outputs = {name: maps[name] if "polarization" in axes else maps[name][0] for name, axes in recipe.outputs.items()}
    return outputs | {"covariance": np.moveaxis(first, 0, -1).reshape(tracks, tracks, *shape)}


def compile_for(patch: Patch, setup: Setup) -> int:
    """Compile, side by side, all that patches like this one need. Returns the host's memory that a call works in."""
    tile = tile_input(patch, places_of(patch, setup, setup.grid.pixels_of((0, 0))), setup)
    device, pool = pick_device(setup.device), ThreadPoolExecutor(4)
    try:
        wanted = functions_for(tile, setup.recipe, device.platform)
        futures = [pool.submit(compiled, function, device, *args, **options) for function, args, options in wanted]
        functions = [future.result() for future in futures]
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        return 0  # The first tile finds a size that fits.
    finally:
        pool.shutdown(wait=False)  # The compiler cannot be interrupted, and Ctrl-C must not wait for it.
    _give_back_memory()
    return max(map(scratch_bytes, functions)) if device.platform == "cpu" else 0


def _give_back_memory() -> None:
    """Linux's C library would hold on to what the compiler has freed, which is several hundred megabytes."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def functions_for(tile: TileInput, recipe: Recipe, platform: str) -> list[tuple[Any, tuple[Any, ...], dict[str, Any]]]:
    """Each function that `run_on_device` calls, with the shapes of its arguments and its options."""
    *shape, tracks = tile.places.kz.shape
    functions: list[Any] = []
    maps = {"ground_height": np.zeros((1, *shape), "f4")} if recipe.forest else {}
    for step in steps_of(recipe, tracks, platform):
        batch, rows = step.multilook["batch"], max(len(step.multilook["channels"]), 1) * tracks
        _, places, shared = _as_needed(tile, step, maps)
        places = places._replace(fading=None if places.fading is None else np.zeros((1, 1, 2), "f4"))
        places = jax.tree.map(lambda a, batch=batch: jax.ShapeDtypeStruct((batch, *a.shape[2:]), a.dtype), places)
        averages = jax.ShapeDtypeStruct((batch, rows, rows), "f4"), jax.ShapeDtypeStruct((batch,), "i4")
        functions.append((estimate, (*averages, places, shared), step.estimate))
        functions.append((multilook, (tile.samples,), step.multilook))
    return functions


def _as_needed(tile: TileInput, step: Step, maps: Maps) -> TileInput:
    """The moment maps get nothing that they do not use, so that adding the forest maps does not compile them again."""
    if step.estimate["is_forest"]:
        return tile
    terrain, tomogram = dict(tile.places.terrain), step.estimate["recipe"].tomogram
    if not (tomogram and tomogram.proxies):
        terrain.pop("ground", None)
    elif "ground_height" in maps:
        terrain["ground"] = maps["ground_height"][0]
    days = None if tile.places.fading is None else tile.shared.days
    return TileInput(tile.samples, tile.places._replace(terrain=terrain), tile.shared._replace(days=days))


def _estimate(covariance: Any, count: Any, tile: TileInput, step: Step, device: jax.Device) -> Maps:
    """Maps (polarization, ..., azimuth, range). All batches are queued before any result is awaited."""
    (polarizations, batches, batch), shape = count.shape, tile.places.kz.shape[:2]
    leaves, structure = jax.tree.flatten(tile.places)
    leaves = [in_batches(leaf, batch) for leaf in leaves]
    places = [jax.tree.unflatten(structure, [leaf[part] for leaf in leaves]) for part in range(batches)]
    channels = [None] if step.estimate["is_forest"] else range(polarizations)
    calls = [
        (covariance[number, part], count[number, part], for_channel(places[part], channel), tile.shared)
        for (number, channel), part in product(enumerate(channels), range(batches))
    ]
    function = compiled(estimate, device, *calls[0], **step.estimate)
    results: list[Layers] = [function(*args) for args in calls]

    layers = np.stack([np.asarray(result.values) for result in results], axis=1)
    layers = layers.reshape(len(layers), polarizations, -1)[..., : math.prod(shape)].swapaxes(0, 1)
    maps, start = {}, 0
    for name, entry in results[0].shapes:
        maps[name] = layers[:, start : (start := start + math.prod(entry))].reshape(polarizations, *entry, *shape)
    return maps


def _run_in_parts(tile: TileInput, setup: Setup) -> Maps:
    """The whole tile at once, or in parts half as large each time that the device runs out of memory."""
    device, shape = pick_device(setup.device), tile.places.kz.shape[:2]
    rows, columns = setup.fitted.get(str(device), shape)
    while True:
        try:
            if (rows, columns) == shape:
                return run_on_device(tile, setup.recipe, device)
            maps: Maps = {}
            for part in product(_cuts(shape[0], rows), _cuts(shape[1], columns)):
                for name, values in run_on_device(_crop(tile, part, setup), setup.recipe, device).items():
                    maps.setdefault(name, np.empty(values.shape[:-2] + shape, np.float32))[..., *part] = values
            return maps
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            if rows == columns == 1:
                raise TomometError(
                    "The device ran out of memory even on the smallest part of a tile. Stop other programs that use "
                    "it, or lower compute.workers, then run the same command again."
                ) from error
        rows, columns = (math.ceil(rows / 2), columns) if rows >= columns else (rows, math.ceil(columns / 2))
        setup.fitted[str(device)] = rows, columns


def _cuts(size: int, part: int) -> list[slice]:
    """The last part is moved back to have the size of the others."""
    return [slice(min(start, size - part), min(start + part, size)) for start in range(0, size, part)]


def _crop(tile: TileInput, pixels: tuple[slice, ...], setup: Setup) -> TileInput:
    samples = (axis.samples_of(part) for axis, part in zip(setup.grid, pixels, strict=True))
    return TileInput(crop_samples(tile.samples, *samples), jax.tree.map(lambda a: a[pixels], tile.places), tile.shared)


def finish_maps(
    maps: MapsByName, patch: Patch, setup: Setup, pixels: Sequence[slice], allowances: Allowances = FITTED
) -> MapsByName:
    """The maps of the tile with these pixels, from the device's maps of its patch."""
    instrument = setup.recipe.instrument or Instrument()
    if instrument.slope or setup.fading is not None:
        sight, fades = sight_of(patch, setup, pixels)
        maps = allow_for(maps, sight, fades, allowances)
        if instrument.slope:
            steep = is_steep(sight, patch.terrain["hidden"], _local_kz(patch, instrument, sight.stretch))
            maps["flags"] = maps["flags"] | (steep & np.isfinite(maps["mean_height"])) * np.uint16(Flag.STEEP)
            if "forest_flags" in maps:
                steep = (steep | (scatter_of_top(maps, sight) > BROKEN_TOP)) & np.isfinite(maps["ground_height"])
                maps["forest_flags"] = maps["forest_flags"] | steep * np.uint16(Flag.STEEP)
    maps = maps | patch.carried
    if "slope" in patch.terrain:
        maps["slope"] = np.broadcast_to(patch.terrain["slope"], patch.shape).astype(np.float32)
    if "surface" in maps and "ground_height" in maps:
        maps["ground_elevation"] = maps["surface"] + maps["ground_height"]
    return {
        name: np.broadcast_to(values, (*values.shape[:-2], *patch.shape))[..., patch.own]
        for name, values in maps.items()
    }


def sight_of(patch: Patch, setup: Setup, pixels: Sequence[slice]) -> tuple[Sight, Any]:
    """And the share (polarization, 1, 1) of the power that fades."""
    instrument, terrain, zero = setup.recipe.instrument or Instrument(), patch.terrain, np.zeros(patch.shape, "f4")
    incidence, stretched, unevenness = zero, zero + 1, zero
    if instrument.slope:
        incidence, slope, unevenness = (
            zero + terrain[name].astype("f4") for name in ("incidence", "mean_slope", "unevenness")
        )
        stretched = stretch(incidence, slope)
    smear = LIGHT_SPEED / (2 * instrument.range_bandwidth) if instrument.range_bandwidth else 0.0

    loss, blur, blur_error, fades = zero, zero, zero, np.zeros((1, 1, 1))
    if setup.fading is not None and (days := setup.days) is not None:
        here = setup.fading.at(*(np.r_[part] for part in with_halo(patch, pixels)))
        kz = np.ascontiguousarray(_local_kz(patch, instrument, stretched))
        with np.errstate(all="ignore"):
            days_per_kz = abs((kz * (days - days.mean())).mean(-1)) / kz.var(-1)
        loss, blur, blur_error = (
            -np.expm1(-here.rate * revisit(days)),
            here.rate * days_per_kz,
            here.error * days_per_kz,
        )
        fades = here.share[:, None, None]

    across = setup.grid.range
    step = setup.range_step and setup.range_step * across.stride * across.apart
    sight = Sight(instrument.slope, incidence, stretched, unevenness, smear, loss, blur, blur_error, across.apart, step)
    return sight._replace(has_terrain_model="ground" in terrain), fades


def _local_kz(patch: Patch, instrument: Instrument, stretched: Any) -> Any:
    return patch.kz * (np.ones_like(stretched) if instrument.kz_follows_slope else stretched)[..., None]
