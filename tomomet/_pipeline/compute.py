"""From the input of one tile to its maps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._maps import Flag
from tomomet._numerics.batching.batches import default_batch, estimate_maps
from tomomet._numerics.kernel import map_names
from tomomet._numerics.multilook import Covariances, average_covariances, multilook
from tomomet._numerics.options import Options
from tomomet._pipeline.devices import is_out_of_memory, pick_device
from tomomet._windows.patches import Patch
from tomomet._windows.tiling import Grid

T = TypeVar("T")


@dataclass(frozen=True)
class Recipe:
    """All that decides a pixel's maps besides its input."""

    grid: Grid
    options: Options
    looks_per_sample: float | None
    device: str
    batches: dict[str, int] = field(default_factory=dict, compare=False)
    """The batch that last fitted on each device, since a GPU takes seconds to report that one does not."""

    @property
    def names(self) -> tuple[str, ...]:
        return map_names(self.options, self.looks_per_sample is not None)


def compute_maps(patch: Patch, recipe: Recipe) -> dict[str, NDArray[Any]]:
    """The maps of a patch. Those estimated have a leading polarization axis only if there are several."""
    device = pick_device(recipe.device)
    kz = patch.kz[0, 0] if patch.kz.shape[:2] == (1, 1) else patch.kz
    layers = []
    with jax.default_device(device):
        for polarization in range(len(patch.data)):
            covariance, count = covariances(patch, polarization, recipe.grid)
            looks = None if recipe.looks_per_sample is None else count_looks(count, recipe.looks_per_sample)
            estimate = partial(_estimate, (covariance, kz, looks, recipe.options))
            batch = recipe.batches.get(str(device)) or default_batch(kz.shape[-1], recipe.options, device.platform)
            maps, recipe.batches[str(device)] = _halving(estimate, batch)
            layers.append(_blank_sparse(maps, count, recipe.grid))
    if len(layers) == 1:
        return layers[0] | patch.carried
    return {name: np.stack([layer[name] for layer in layers]) for name in layers[0]} | patch.carried


def covariances(patch: Patch, polarization: int, grid: Grid) -> Covariances:
    """The covariance of each pixel, and the number of valid samples in it."""
    data, (rows, columns) = patch.data[polarization], patch.shape
    if not patch.is_slc and grid.window == (1, 1):
        return data[:: grid.stride[0], :: grid.stride[1]], np.ones(patch.shape, np.int32)
    axis, average = (1, multilook) if patch.is_slc else (0, average_covariances)
    padded_rows = (data.shape[axis] - grid.azimuth.window) // grid.azimuth.stride + 1

    def in_strips(height: int) -> Covariances:
        strips = (grid.azimuth.samples_of(slice(row, row + height)) for row in range(0, rows, height))
        parts = [average(data[(slice(None),) * axis + (strip,)], grid.window, grid.stride) for strip in strips]
        covariance, count = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        return covariance[:rows, :columns], count[:rows, :columns]

    return _halving(in_strips, padded_rows)[0]


def count_looks(count: NDArray[np.int32], looks_per_sample: float) -> NDArray[np.float32]:
    return np.maximum(count * np.float32(looks_per_sample), 1, dtype=np.float32)


def has_enough_samples(count: NDArray[np.int32], grid: Grid) -> NDArray[np.bool_]:
    return 2 * count >= math.prod(grid.window)


def _estimate(arguments: tuple[Any, Any, Any, Options], batch: int) -> dict[str, NDArray[Any]]:
    return estimate_maps(*arguments, batch=batch)


def _blank_sparse(maps: dict[str, NDArray[Any]], count: NDArray[np.int32], grid: Grid) -> dict[str, NDArray[Any]]:
    sparse = (count > 0) & ~has_enough_samples(count, grid)
    if not sparse.any():
        return maps
    blank = {name: np.uint16(Flag.FEW_SAMPLES) if name == "flags" else np.float32(np.nan) for name in maps}
    return {name: np.where(sparse, blank[name], values) for name, values in maps.items()}


def _halving(attempt: Callable[[int], T], size: int) -> tuple[T, int]:
    """Call with half the size each time the device runs out of memory. Also gives the size that worked."""
    while True:
        try:
            return attempt(size), size
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            if size == 1:
                raise TomometError(
                    "The device ran out of memory even on the smallest batch. Stop other programs that use it, or "
                    "lower compute.workers, then run the same command again."
                ) from error
            size //= 2
