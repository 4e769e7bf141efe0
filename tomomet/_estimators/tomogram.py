"""Beamforming and Capon height profiles of one pixel, and the two biomass proxies."""

from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from tomomet._estimators.arithmetic import Complex, identity, invert, invertible, is_near, phasor
from tomomet._estimators.pixel import Pixel, demodulate, hermitian, make_pixel, with_matrix
from tomomet._jit.batches import Each, map_pixels
from tomomet._jit.batching.pixelwise import pixelwise

LOADING = 0.01
"""Added to the diagonal for Capon, as a share of its mean, so that few looks do not make the matrix singular."""

CANCELLATION_HEIGHT = 30.0
"""Ground cancellation weights a height z by 4 sin^2(pi z / (2 z0)). This z0, in metres, is ESA's."""


def height_profile(pixel: Pixel, heights: Array, method: str) -> tuple[Array, Array]:
    """The profile in the pixel's units, scaled so that a point scatterer shows its power, and whether it can be had."""
    if method == "beamforming":
        return _steered(pixel, heights) / len(pixel.diagonal) ** 2, pixel.valid
    inverse, pivots = invert(hermitian(pixel.pairs, pixel.diagonal + LOADING))
    return 1 / _steered(with_matrix(pixel, inverse), heights), invertible(pivots)


def _steered(pixel: Pixel, heights: Array) -> Array:
    """``a^H R a`` for the steering vector of each height."""
    return pixel.diagonal.sum() + 2 * jax.vmap(partial(demodulate, pixel))(heights).real.sum(1)


def profile_pixel(covariance: Array | Complex, kz: Array, heights: Array, *, method: str) -> Array:
    """One pixel's linear power at these heights in metres, or NaN for a bad pixel. Map it with `jax.vmap`."""
    return _profile_kernel(method)(covariance, kz, heights)["profile"]


def height_profiles(
    covariance: ArrayLike, kz: ArrayLike, heights: ArrayLike, method: str = "capon"
) -> NDArray[np.float32]:
    """`profile_pixel` for arrays (..., M, M) and (..., M)."""
    *shape, _, tracks = np.shape(covariance)
    args = Each(covariance, (tracks, tracks), "c8"), Each(kz, (tracks,)), np.asarray(heights, "f4")
    return map_pixels(_profile_kernel(method), tuple(shape), args, 512)["profile"]


@cache
def _profile_kernel(method: str) -> Callable[..., dict[str, Array]]:
    def in_metres(covariance: Array, kz: Array, heights: Array) -> dict[str, Array]:
        pixel = make_pixel(covariance, kz)
        profile, usable = height_profile(pixel, heights / pixel.height_unit, method)
        return {"profile": jnp.where(pixel.valid & usable, profile * pixel.power_unit, jnp.nan)}

    return pixelwise(in_metres, 64)


@partial(pixelwise, block=64)
def proxies_pixel(covariance: Array | Complex, kz: Array, ground: Array, layer: Array) -> dict[str, Array]:
    """One pixel's biomass proxies, for a ground height and a layer (low, high) above it, in metres."""
    pixel = make_pixel(covariance, kz)
    pixel = pixel._replace(pairs=demodulate(pixel, ground / pixel.height_unit))
    powers = {
        "layer_power": _layer_power(pixel, *(layer / pixel.height_unit)),
        "ground_cancelled_power": _ground_cancelled_power(pixel, kz),
    }
    return {name: jnp.where(pixel.valid, power * pixel.power_unit, jnp.nan) for name, power in powers.items()}


def _layer_power(pixel: Pixel, low: Array, high: Array) -> Array:
    """The mean of the beamforming profile between two heights."""
    angle = pixel.lag * (high - low) / 2
    sinc = jnp.where(abs(angle) > 1e-2, phasor(angle).imag / angle, 1)
    return (pixel.diagonal.sum() + 2 * sinc @ demodulate(pixel, (low + high) / 2).real) / len(pixel.diagonal) ** 2


def _ground_cancelled_power(pixel: Pixel, kz: Array) -> Array:
    """The power of a track less one pi / z0 away in kz, which is interpolated linearly between its neighbours.

    It is averaged over the tracks for which that needs no extrapolation, and NaN if there are none.
    """
    lag, wanted = kz - kz[:, None], np.pi / CANCELLATION_HEIGHT  # (reference, track)
    upwards = (lag.max(1) >= wanted).astype("f4").sum() >= (lag.min(1) <= -wanted).astype("f4").sum()
    sign = jnp.where(upwards, 1.0, -1.0)
    miss = sign * lag - wanted
    below = jnp.where(miss < 0, miss, -jnp.inf).max(1, keepdims=True)
    above = jnp.where(miss >= 0, miss, jnp.inf).min(1, keepdims=True)
    spanned = above[:, 0] < jnp.inf

    def share(nearest: Array) -> Array:
        is_nearest = is_near(miss, nearest, abs(kz).max() + wanted).astype("f4")
        return is_nearest / is_nearest.sum(1, keepdims=True)

    weights = jnp.where(spanned[:, None], (above * share(below) - below * share(above)) / (above - below), 0)
    # The tracks are interpolated with the phase of a scatterer at z0 / 2 taken out.
    turned = phasor(-sign * miss * CANCELLATION_HEIGHT / 2) * weights
    difference = Complex(identity(len(kz)) - turned.real, -turned.imag)
    powers = ((difference @ hermitian(pixel.pairs, pixel.diagonal)) * difference.conj()).real.sum(1)
    return jnp.where(spanned, powers, 0).sum() / spanned.astype("f4").sum()
