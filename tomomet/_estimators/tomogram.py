"""Beamforming and Capon height profiles of one pixel, and the two biomass proxies."""

from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from tomomet._estimators.arithmetic import Complex, identity, invert, is_invertible, is_near, phasor
from tomomet._estimators.pixel import Pixel, demodulate, hermitian, make_pixel, with_covariance
from tomomet._jit.batches import PerPixel, map_pixels
from tomomet._jit.batching.pixelwise import pixelwise

CAPON_LOADING = 0.01
"""This fraction of the mean diagonal is added to it for Capon, so that few looks do not make the matrix singular."""

CANCELLATION_HEIGHT = 30.0
"""Ground cancellation weights a height z by 4 sin^2(pi z / (2 z0)). This z0, in metres, is ESA's."""


def height_profile(pixel: Pixel, heights: Array, method: str) -> tuple[Array, Array]:
    """Return the profile (height) in the pixel's units, and whether it can be computed.

    It is scaled so that a point scatterer shows its power. The method is "beamforming" or "capon".
    """
    if method == "beamforming":
        return _beam_power(pixel, heights) / len(pixel.diagonal) ** 2, pixel.valid
    inverse, pivots = invert(hermitian(pixel.pairs, pixel.diagonal + CAPON_LOADING))
    return 1 / _beam_power(with_covariance(pixel, inverse), heights), is_invertible(pivots)


def _beam_power(pixel: Pixel, heights: Array) -> Array:
    """Return ``a^H R a`` for the steering vector a of each height."""
    return pixel.diagonal.sum() + 2 * jax.vmap(partial(demodulate, pixel))(heights).real.sum(1)


def profile_pixel(covariance: Array | Complex, kz: Array, heights: Array, *, method: str) -> Array:
    """Return one pixel's linear power at these heights in metres, or NaN for a bad pixel. Map it with `jax.vmap`."""
    return _profile_kernel(method)(covariance, kz, heights)["profile"]


def height_profiles(
    covariance: ArrayLike, kz: ArrayLike, heights: ArrayLike, method: str = "capon"
) -> NDArray[np.float32]:
    """Return `profile_pixel` (..., height) for covariances (..., M, M) and their kz (..., M)."""
    *shape, _, tracks = np.shape(covariance)
    args = PerPixel(covariance, (tracks, tracks), "c8"), PerPixel(kz, (tracks,)), np.asarray(heights, "f4")
    return map_pixels(_profile_kernel(method), tuple(shape), args, batch=512)["profile"]


@cache
def _profile_kernel(method: str) -> Callable[..., dict[str, Array]]:
    """Return the function from one pixel's covariance, kz and heights in metres to its profile by this method."""

    def in_metres(covariance: Array, kz: Array, heights: Array) -> dict[str, Array]:
        pixel = make_pixel(covariance, kz)
        profile, usable = height_profile(pixel, heights / pixel.height_unit, method)
        return {"profile": jnp.where(pixel.valid & usable, profile * pixel.power_unit, jnp.nan)}

    return pixelwise(in_metres, block=64)


@partial(pixelwise, block=64)
def proxies_pixel(covariance: Array | Complex, kz: Array, ground: Array, layer: Array) -> dict[str, Array]:
    """Return one pixel's biomass proxies by name, for a ground height and a layer (low, high) above it, in metres."""
    pixel = make_pixel(covariance, kz)
    pixel = pixel._replace(pairs=demodulate(pixel, ground / pixel.height_unit))
    powers = {
        "layer_power": _layer_power(pixel, *(layer / pixel.height_unit)),
        "ground_cancelled_power": _ground_cancelled_power(pixel, kz),
    }
    return {name: jnp.where(pixel.valid, power * pixel.power_unit, jnp.nan) for name, power in powers.items()}


def _layer_power(pixel: Pixel, low: Array, high: Array) -> Array:
    """Return the mean of the beamforming profile between two heights."""
    angle = pixel.lag * (high - low) / 2
    sinc = jnp.where(abs(angle) > 1e-2, phasor(angle).imag / angle, 1)
    return (pixel.diagonal.sum() + 2 * sinc @ demodulate(pixel, (low + high) / 2).real) / len(pixel.diagonal) ** 2


def _ground_cancelled_power(pixel: Pixel, kz: Array) -> Array:
    """Return the power of a track less one pi / z0 away in kz, which is interpolated linearly between its neighbours.

    It is averaged over the tracks for which that needs no extrapolation, and NaN if there are none.
    """
    lag, target_lag = kz - kz[:, None], np.pi / CANCELLATION_HEIGHT  # (reference, track)
    upwards = (lag.max(1) >= target_lag).astype("f4").sum() >= (lag.min(1) <= -target_lag).astype("f4").sum()
    sign = jnp.where(upwards, 1.0, -1.0)
    kz_error = sign * lag - target_lag
    below = jnp.where(kz_error < 0, kz_error, -jnp.inf).max(1, keepdims=True)
    above = jnp.where(kz_error >= 0, kz_error, jnp.inf).min(1, keepdims=True)
    is_spanned = above[:, 0] < jnp.inf

    def nearest_weights(nearest: Array) -> Array:
        is_nearest = is_near(kz_error, nearest, abs(kz).max() + target_lag).astype("f4")
        return is_nearest / is_nearest.sum(1, keepdims=True)

    weights = jnp.where(
        is_spanned[:, None], (above * nearest_weights(below) - below * nearest_weights(above)) / (above - below), 0
    )
    # The tracks are interpolated with the phase of a scatterer at z0 / 2 taken out.
    interpolation = phasor(-sign * kz_error * CANCELLATION_HEIGHT / 2) * weights
    difference = Complex(identity(len(kz)) - interpolation.real, -interpolation.imag)
    powers = ((difference @ hermitian(pixel.pairs, pixel.diagonal)) * difference.conj()).real.sum(1)
    return jnp.where(is_spanned, powers, 0).sum() / is_spanned.astype("f4").sum()
