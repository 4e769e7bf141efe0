"""Feed any number of pixels to a function of one, in batches of one size: memory is bounded and nothing recompiles."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike, NDArray

from tomomet._jit.compiling import default_platform, jit_for


class PerPixel(NamedTuple):
    """An argument that differs from pixel to pixel. The values broadcast to the pixels' shape plus ``shape``."""

    values: Any
    shape: tuple[int, ...]
    dtype: str = "f4"


def batch_size(entries: int, platform: str) -> int:
    """Return the pixels for one call, if each has a covariance of this many entries.

    It is a power of two, and at least 2. On a GPU it is a whole tile of 7 tracks.
    """
    max_entries = 2**19 if platform == "cpu" else 2**22
    exponent = (max_entries // entries).bit_length() - 1
    return 2 ** max(exponent, 1)


def map_pixels(
    function: Callable[..., dict[str, Any]], shape: tuple[int, ...], args: Sequence[Any], batch: int
) -> dict[str, Any]:
    """Return the results by name of a function of one pixel, for pixels of this shape.

    Arguments that are not `PerPixel` are shared by all pixels. The results are NumPy arrays, or JAX's inside
    `jax.jit` or `jax.vmap`.
    """
    axes = tuple(0 if isinstance(arg, PerPixel) else None for arg in args)
    if is_traced(*args):
        args = [
            _flatten_pixels(jnp, arg, shape).astype(arg.dtype) if isinstance(arg, PerPixel) else arg for arg in args
        ]
        results = jax.vmap(function, axes)(*args)
    else:
        results = _run_in_batches(_jitted(function, axes, default_platform()), shape, args, batch)
    return {name: values.reshape(shape + values.shape[1:]) for name, values in results.items()}


def _run_in_batches(function: Any, shape: tuple[int, ...], args: Sequence[Any], batch: int) -> dict[str, Any]:
    """Return the results (pixel, ...) of a jitted function of one batch."""
    pixels = prod(shape)
    flat_args = {}
    for index, arg in enumerate(args):
        if isinstance(arg, PerPixel):
            stays_on_device = default_platform() != "cpu" and isinstance(arg.values, jax.Array)
            flat_args[index] = _flatten_pixels(jnp if stays_on_device else np, arg, shape)

    results: dict[str, NDArray[Any]] = {}

    def collect(start: int, stop: int, maps: dict[str, jax.Array]) -> None:
        for name, values in maps.items():
            if name not in results:
                results[name] = np.empty((pixels, *values.shape[1:]), values.dtype)
            results[name][start:stop] = np.asarray(values)[: stop - start]

    # Even with no pixels, one batch runs and gives the results' names and types.
    starts = sorted({0, *range(_aligned_start(flat_args[min(flat_args)], batch), pixels, batch)})
    running: deque[tuple[int, int, dict[str, jax.Array]]] = deque()
    for start, stop in pairwise([*starts, pixels]):
        parts = (
            _padded_batch(flat_args[index][start:stop], batch, arg.dtype) if index in flat_args else arg
            for index, arg in enumerate(args)
        )
        running.append((start, stop, function(*parts)))
        if len(running) > 1:  # One batch stays in flight, so that the next one's upload overlaps it.
            collect(*running.popleft())
    collect(*running.popleft())
    return results


def is_traced(*args: Any) -> bool:
    """Return whether any argument is being traced, as inside `jax.jit` or `jax.vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args))


@cache
def _jitted(function: Callable[..., Any], axes: tuple[int | None, ...], platform: str) -> Any:
    return jit_for(platform, jax.vmap(function, axes))


def _flatten_pixels(xp: Any, arg: PerPixel, shape: tuple[int, ...]) -> Any:
    return xp.broadcast_to(xp.asarray(arg.values), shape + arg.shape).reshape(prod(shape), *arg.shape)


def _aligned_start(values: Any, batch: int) -> int:
    """Return the first pixel on a 64-byte boundary: JAX reads batches that start there in place, without a copy."""
    if not isinstance(values, np.ndarray) or len(values) < 4 * batch:
        return 0
    return next((i for i in range(8) if values[i:].ctypes.data % 64 == 0), 0)


def _padded_batch(part: Any, batch: int, dtype: str) -> Any:
    """Return the pixels as one batch of this type, filled up with zeros."""
    if isinstance(part, jax.Array):
        return jnp.pad(part.astype(dtype), [(0, batch - len(part))] + [(0, 0)] * (part.ndim - 1))
    with np.errstate(over="ignore"):
        if len(part) == batch:
            return part.astype(dtype, copy=False)
        filled = aligned_zeros((batch, *part.shape[1:]), dtype)
        filled[: len(part)] = part
    return filled


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Return zeros that start on a multiple of 64 bytes. JAX on a CPU uses such an array without copying it."""
    size = np.dtype(dtype).itemsize * prod(shape)
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
