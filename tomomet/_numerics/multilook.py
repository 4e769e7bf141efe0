"""Covariances from SLC samples, by averaging over windows on the device."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

Pair = tuple[int, int]


def multilook(slc: ArrayLike, window: Pair, stride: Pair) -> tuple[NDArray[np.complex64], NDArray[np.int32]]:
    """Covariances (azimuth, range, track, track) and valid samples (azimuth, range) of (track, azimuth, range)."""
    covariance, count = multilook_kernel(np.asarray(slc, np.complex64), tuple(window), tuple(stride))
    return np.asarray(covariance), np.asarray(count)


@partial(jax.jit, static_argnums=(1, 2))
def multilook_kernel(slc: jax.Array, window: Pair, stride: Pair) -> tuple[jax.Array, jax.Array]:
    valid = (jnp.isfinite(slc) & (slc != 0)).all(axis=0)
    slc = jnp.where(valid, slc, 0)
    products = slc[:, None] * slc[None].conj()
    sums = jax.lax.reduce_window(products, 0j, jax.lax.add, (1, 1, *window), (1, 1, *stride), "VALID")
    count = jax.lax.reduce_window(valid.astype(jnp.int32), 0, jax.lax.add, window, stride, "VALID")
    return (sums / count).transpose(2, 3, 0, 1), count


def average_covariances(cube: ArrayLike, window: Pair, stride: Pair) -> tuple[NDArray[np.complex64], NDArray[np.int32]]:
    covariance, count = average_kernel(np.asarray(cube, np.complex64), tuple(window), tuple(stride))
    return np.asarray(covariance), np.asarray(count)


@partial(jax.jit, static_argnums=(1, 2))
def average_kernel(cube: jax.Array, window: Pair, stride: Pair) -> tuple[jax.Array, jax.Array]:
    valid = jnp.isfinite(cube).all(axis=(2, 3)) & (jnp.diagonal(cube, axis1=2, axis2=3).real > 0).all(axis=2)
    cube = jnp.where(valid[..., None, None], cube, 0)
    sums = jax.lax.reduce_window(cube, 0j, jax.lax.add, (*window, 1, 1), (*stride, 1, 1), "VALID")
    count = jax.lax.reduce_window(valid.astype(jnp.int32), 0, jax.lax.add, window, stride, "VALID")
    return sums / count[..., None, None], count
