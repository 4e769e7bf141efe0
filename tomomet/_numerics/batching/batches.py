"""Feed any number of pixels to the kernel in batches of one size, so that memory is bounded and nothing recompiles."""

from collections import deque
from dataclasses import replace
from itertools import pairwise
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from tomomet._numerics.arithmetic.arrays import aligned_zeros
from tomomet._numerics.kernel import compiled_kernel, estimator, map_names
from tomomet._numerics.options import Options
from tomomet._numerics.search import grid_step

MOST_POINTS = 4096


def default_batch(tracks: int, options: Options, platform: str) -> int:
    """Pixels in one call of the kernel.

    On a GPU it is a default tile for 7 tracks. By `scripts/compile_for_gpu.py`, that takes 0.2 to 2.1 GB, which leaves
    room for the batches of other threads. Inverse weighting holds a matrix for each parameter, so it takes fewer.
    """
    if platform == "cpu":
        return _power_of_two(2**19 // tracks**2)
    return _power_of_two(2**22 // tracks**2 // (max(tracks // 8, 1) if options.weighting == "inverse" else 1))


def block_size(tracks: int, options: Options, platform: str, shared_kz: bool, batch: int) -> int:
    """Pixels worked on at once: what fits a CPU core's cache, or the whole batch on a GPU."""
    if platform != "cpu":
        return batch
    if tracks > 8:
        return min(batch, 64 if tracks <= 12 else 32)
    return min(batch, 256 if shared_kz else 64 if estimator(options).uses_grid else 128)


def grid_size(kz: NDArray[np.float32], options: Options) -> int:
    """Enough grid points for the pixel with the finest resolution, rounded up so that few sizes are compiled."""
    if options.height_range is None:
        width = 2 * np.pi * (kz.shape[-1] - 1)
    else:
        by_track = kz.T.copy()
        with np.errstate(invalid="ignore", over="ignore"):
            spans = by_track.max(0) - by_track.min(0)
        width = np.ptp(options.height_range) * spans.max(initial=0, where=np.isfinite(spans))
    points = int(min(width / grid_step(options) + 2, MOST_POINTS))
    unit = max(4, _power_of_two(points) // 8)
    return -(-points // unit) * unit


def estimate_maps(
    covariance: Any, kz: Any, looks: Any, options: Options, *, batch: int | None = None
) -> dict[str, NDArray[Any]]:
    """The maps for covariances (..., M, M), with kz and looks (or None) broadcast to them. Nothing is checked."""
    shape, tracks = covariance.shape[:-2], covariance.shape[-1]
    platform = _platform()
    if platform == "cpu" or not isinstance(covariance, jax.Array):
        covariance = np.asarray(covariance)
    pixels = prod(shape)
    covariance = covariance.reshape(pixels, tracks, tracks)
    kz = np.asarray(kz)
    if kz.dtype != np.float32:
        with np.errstate(invalid="ignore"):
            kz = (kz.astype(float) - kz[..., :1]).astype("f4")
    shared = kz.size == tracks and estimator(options).shares_kz
    kz = (kz if shared else np.broadcast_to(kz, (*shape, tracks))).reshape(-1, tracks)
    if looks is not None:
        looks = np.broadcast_to(np.asarray(looks, "f4"), shape).reshape(-1)
    height_range = np.array(options.height_range or (np.nan, np.nan), "f4")

    batch = max(2, _power_of_two(batch or default_batch(tracks, options, platform)))
    block = block_size(tracks, options, platform, shared, batch)
    points = grid_size(kz, options) if estimator(options).uses_grid else 0
    kernel = compiled_kernel(replace(options, height_range=None), points, block, platform)
    names = map_names(options, looks is not None)
    results = np.empty((len(names), pixels), "f4")
    running: deque[tuple[int, int, jax.Array]] = deque()
    edges = sorted({0, *range(_aligned_start(covariance, batch), pixels, batch), pixels})
    for start, stop in pairwise(edges):
        arrays = (
            _take(covariance[start:stop], batch, "c8"),
            kz if shared else _take(kz[start:stop], batch, "f4"),
            None if looks is None else _take(looks[start:stop], batch, "f4"),
        )
        running.append((start, stop, kernel(*arrays, height_range, np.int32(stop - start))))
        # One batch stays in flight, so that the next one's upload overlaps it.
        while len(running) > (stop < pixels):
            first, last, values = running.popleft()
            results[:, first:last] = np.asarray(values)[:, : last - first]
    maps = {name: values.reshape(shape) for name, values in zip(names, results, strict=True)}
    return maps | {"flags": maps["flags"].astype("u2")}


def _aligned_start(covariance: Any, batch: int) -> int:
    """The first pixel on a 64-byte boundary: JAX reads batches that start there in place, without a copy."""
    if not isinstance(covariance, np.ndarray) or len(covariance) < 4 * batch:
        return 0
    return next((i for i in range(8) if covariance[i:].ctypes.data % 64 == 0), 0)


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


def _platform() -> str:
    device = jax.default_device.value
    return jax.default_backend() if device is None else str(getattr(device, "platform", device))


def _power_of_two(limit: int) -> int:
    return 1 << max(limit.bit_length() - 1, 0)
