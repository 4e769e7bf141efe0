"""From the input of one tile to its maps."""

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
from tomomet._numerics.options import Options
from tomomet._pipeline.devices import is_out_of_memory, pick_device
from tomomet._windows.covariances import average_patch, count_looks, has_enough_samples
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
        for covariance, count in zip(*average_patch(patch, recipe.grid)[:2], strict=True):
            looks = None if recipe.looks_per_sample is None else count_looks(count, recipe.looks_per_sample)
            estimate = partial(_estimate, (covariance, kz, looks, recipe.options))
            batch = recipe.batches.get(str(device)) or default_batch(kz.shape[-1], recipe.options, device.platform)
            maps, recipe.batches[str(device)] = _halving(estimate, batch)
            layers.append(_blank_sparse(maps, count, recipe.grid))
    if len(layers) == 1:
        return layers[0] | patch.carried
    return {name: np.stack([layer[name] for layer in layers]) for name in layers[0]} | patch.carried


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
