"""What scripts/benchmarks/benchmark.py compares tomomet with."""

import sys
import warnings
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from unittest.mock import MagicMock

import jax
import jax.numpy as jnp
import numpy as np


@cache
def load(name: str) -> ModuleType | None:
    """One module of an installed peer, without its packages' __init__ files, which import GDAL and much else."""
    package, *inner, _ = name.split(".")
    if (spec := find_spec(package)) is None:
        return None
    for depth in range(len(inner) + 1):
        parent = ModuleType(".".join([package, *inner[:depth]]))
        parent.__path__ = ["/".join([spec.submodule_search_locations[0], *inner[:depth]])]
        sys.modules[parent.__name__] = parent
    sys.modules["osgeo"] = MagicMock()
    sys.modules["dolphin.utils"] = MagicMock(compute_out_shape=lambda shape, step: tuple(np.floor_divide(shape, step)))
    with warnings.catch_warnings(action="ignore"):
        return import_module(name)


@jax.jit
def plain_momet(covariance: np.ndarray, kz: np.ndarray, low: float, high: float) -> jax.Array:
    """Heights by the paper's formulas at order 7, written for one pixel and vmapped: 32 points, 4 Newton steps."""

    def one_pixel(sample: jax.Array, kz: jax.Array) -> jax.Array:
        lag = kz[:, None] - kz
        shapes = [(1j * lag / lag.max()) ** degree for degree in (0, 2, 3, 4, 5, 6, 7)]
        columns = jnp.stack([*shapes, jnp.eye(len(kz))]).reshape(8, -1).conj()
        inverse = jnp.linalg.inv((columns @ columns.conj().T).real)

        def criterion(height: jax.Array) -> tuple[jax.Array, jax.Array]:
            phase = jnp.exp(1j * kz * height)
            overlaps = (columns @ (sample * jnp.outer(phase.conj(), phase)).ravel()).real
            return overlaps @ inverse @ overlaps, inverse[0] @ overlaps

        slope = jax.grad(lambda height: criterion(height)[0])
        grid = jnp.linspace(low, high, 32)
        value, power = jax.vmap(criterion)(grid)
        start = grid[jnp.argmax(value * (power > 0))]
        return jax.lax.fori_loop(0, 4, lambda _, z: z - jnp.clip(slope(z) / jax.grad(slope)(z), -2, 2), start)

    return jax.vmap(one_pixel)(covariance, kz)


def numpy_capon(covariance: np.ndarray, kz: np.ndarray, low: float, high: float) -> np.ndarray:
    """The height of the Capon profile's peak, to the metre."""
    heights = np.arange(low, high + 1)
    phases = np.exp(-1j * np.multiply.outer(kz[:, None] - kz, heights)).astype("c8")
    return heights[np.tensordot(np.linalg.inv(covariance), phases).real.argmin(-1)]
