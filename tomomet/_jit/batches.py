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


class Each(NamedTuple):
    """An argument that each pixel has its own of. The values broadcast to the pixels' shape plus ``shape``."""

    values: Any
    shape: tuple[int, ...]
    dtype: str = "f4"


def batch_size(entries: int, platform: str) -> int:
    """Pixels in one call, if each has a covariance of this many entries. On a GPU that is a tile of 7 tracks."""
    return 1 << max((2 ** (19 if platform == "cpu" else 22) // entries).bit_length() - 1, 1)


def map_pixels(
    function: Callable[..., dict[str, Any]], shape: tuple[int, ...], args: Sequence[Any], batch: int
) -> dict[str, Any]:
    """A function of one pixel, over pixels of this shape. Arguments that are not `Each` are shared by all.

    The results are NumPy arrays, or JAX's inside `jax.jit` or `jax.vmap`.
    """
    pixels, axes = prod(shape), tuple(0 if isinstance(arg, Each) else None for arg in args)
    if is_traced(*args):
        args = [_flat(jnp, arg, shape).astype(arg.dtype) if isinstance(arg, Each) else arg for arg in args]
        return {name: a.reshape(shape + a.shape[1:]) for name, a in jax.vmap(function, axes)(*args).items()}

    platform = default_platform()
    compiled = _compiled(function, axes, platform)
    flat = {
        index: _flat(jnp if platform != "cpu" and isinstance(arg.values, jax.Array) else np, arg, shape)
        for index, arg in enumerate(args)
        if isinstance(arg, Each)
    }
    results: dict[str, NDArray[Any]] = {}
    running: deque[tuple[int, int, dict[str, jax.Array]]] = deque()
    edges = sorted({0, *range(_aligned_start(flat[min(flat)], batch), pixels, batch)})
    for start, stop in pairwise([*edges, pixels]):
        parts = (_take(flat[i][start:stop], batch, arg.dtype) if i in flat else arg for i, arg in enumerate(args))
        running.append((start, stop, compiled(*parts)))
        # One batch stays in flight, so that the next one's upload overlaps it.
        while len(running) > (stop < pixels):
            first, last, maps = running.popleft()
            for name, values in maps.items():
                if name not in results:
                    results[name] = np.empty((pixels, *values.shape[1:]), values.dtype)
                results[name][first:last] = np.asarray(values)[: last - first]
    return {name: values.reshape(shape + values.shape[1:]) for name, values in results.items()}


def is_traced(*args: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args))


@cache
def _compiled(function: Callable[..., Any], axes: tuple[int | None, ...], platform: str) -> Any:
    return jit_for(platform, jax.vmap(function, axes))


def _flat(xp: Any, arg: Each, shape: tuple[int, ...]) -> Any:
    return xp.broadcast_to(xp.asarray(arg.values), shape + arg.shape).reshape(prod(shape), *arg.shape)


def _aligned_start(values: Any, batch: int) -> int:
    """The first pixel on a 64-byte boundary: JAX reads batches that start there in place, without a copy."""
    if not isinstance(values, np.ndarray) or len(values) < 4 * batch:
        return 0
    return next((i for i in range(8) if values[i:].ctypes.data % 64 == 0), 0)


def _take(part: Any, batch: int, dtype: str) -> Any:
    """One batch, filled up with zeros."""
    if isinstance(part, jax.Array):
        return jnp.pad(part.astype(dtype), [(0, batch - len(part))] + [(0, 0)] * (part.ndim - 1))
    with np.errstate(over="ignore"):
        if len(part) == batch:
            return part.astype(dtype, copy=False)
        filled = aligned_zeros((batch, *part.shape[1:]), dtype)
        filled[: len(part)] = part
    return filled


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """JAX on a CPU uses an array where it lies if it starts on a multiple of 64 bytes, and copies it otherwise."""
    size = np.dtype(dtype).itemsize * prod(shape)
    memory = np.zeros(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
