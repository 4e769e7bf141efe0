"""Taking a patch through the tile function: compiling, the upload, the download, and a device that is too small."""

import math
import threading
from collections.abc import Sequence
from contextlib import nullcontext
from functools import lru_cache, partial
from itertools import product
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from tomomet._device.devices import is_out_of_memory, pick_device
from tomomet._device.pixel_maps import host_maps, places_of, shared_of
from tomomet._device.tile_function import TileInput, tile_function
from tomomet._errors import TomometError
from tomomet._maps import Flag, Pair
from tomomet._numerics.batching.compiling import jit_for
from tomomet._numerics.multilook import crop_samples, sample_shape
from tomomet._planning.recipe import Recipe, Setup
from tomomet._store.map_store import FLAG_MAPS
from tomomet._windows.patches import Patch

TILES_ON_A_CARD = 2
"""One is computed while the next is uploaded. More would only take memory, so the other threads read and write."""

_card, _compiling = threading.BoundedSemaphore(TILES_ON_A_CARD), threading.Lock()


def compute_maps(patch: Patch, setup: Setup, pixels: Sequence[slice]) -> dict[str, NDArray[Any]]:
    """The maps of the patch that lies at these pixels."""
    layers, (rows, columns) = sum(_sizes(setup.recipe)), patch.shape
    if patch.inside is None or patch.inside.any():
        maps = name_layers(
            _run_in_parts(tile_input(patch, setup, pixels), setup, layers)[:, :rows, :columns], setup.recipe
        )
    else:
        maps = name_layers(np.zeros((layers, rows, columns), np.float32), setup.recipe)
    if patch.inside is not None:
        maps = {n: np.where(patch.inside, maps[n], int(Flag.NO_DATA) if n in FLAG_MAPS else np.nan) for n in maps}
    return maps | host_maps(maps, patch)


def name_layers(layers: NDArray[np.float32], recipe: Recipe) -> dict[str, NDArray[Any]]:
    parts = zip(recipe.outputs.items(), np.split(layers, np.cumsum(_sizes(recipe))[:-1]), strict=True)
    maps = {name: part.reshape(*axes.values(), *layers.shape[1:]) for (name, axes), part in parts}
    return maps | {name: maps[name].astype(np.uint16) for name in FLAG_MAPS if name in maps}


def compile_for(patch: Patch, setup: Setup) -> None:
    """Compile the tile function for patches like this one."""
    try:
        _compiled(tile_input(patch, setup, setup.grid.pixels_of((0, 0))), setup.recipe, pick_device(setup.device))
    except Exception as error:
        if not is_out_of_memory(error):  # The first tile then finds a size that fits.
            raise


def tile_input(patch: Patch, setup: Setup, pixels: Sequence[slice]) -> TileInput:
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
        return TileInput(patch.data, jax.tree.map(padded, places_of(patch, setup, pixels)), shared_of(setup))


def run_on_device(tile: TileInput, recipe: Recipe, device: jax.Device) -> NDArray[np.float32]:
    """One upload, one call and one download."""
    function = _compiled(tile, recipe, device)
    with nullcontext() if device.platform == "cpu" else _card:
        return np.asarray(function(jax.device_put(tile, device)))


def _sizes(recipe: Recipe) -> list[int]:
    return [math.prod(axes.values()) for axes in recipe.outputs.values()]


def _run_in_parts(tile: TileInput, setup: Setup, layers: int) -> NDArray[np.float32]:
    """The whole tile at once, or in parts half as large each time that the device runs out of memory."""
    device, shape = pick_device(setup.device), tile.places.kz.shape[:2]
    rows, columns = setup.fitted.get(str(device), shape)
    while True:
        try:
            if (rows, columns) == shape:
                return run_on_device(tile, setup.recipe, device)
            result = np.empty((layers, *shape), np.float32)
            for part in product(_cuts(shape[0], rows), _cuts(shape[1], columns)):
                result[:, *part] = run_on_device(_crop(tile, part, setup), setup.recipe, device)
            return result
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


def _compiled(tile: TileInput, recipe: Recipe, device: jax.Device) -> Any:
    arrays, structure = jax.tree.flatten(tile)
    with _compiling:  # Else each thread would compile the same.
        return _compile(structure, tuple((array.shape, array.dtype) for array in arrays), recipe, device)


@lru_cache(maxsize=32)
def _compile(structure: Any, types: tuple[tuple[Pair, Any], ...], recipe: Recipe, device: jax.Device) -> Any:
    # Later releases of JAX deprecate the class.
    sharding = (getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding)(device)
    tile = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*each, sharding=sharding) for each in types])
    return (
        jit_for(device.platform, partial(tile_function, recipe=recipe, platform=device.platform)).lower(tile).compile()
    )
