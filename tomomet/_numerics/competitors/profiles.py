"""Beamforming and Capon height profiles, and the estimators that take their moments."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike, NDArray

from tomomet._maps import Flag
from tomomet._numerics.arithmetic.arrays import total
from tomomet._numerics.arithmetic.linalg import invert, invertible
from tomomet._numerics.options import Options
from tomomet._numerics.pixel import Block, Fit, demodulate, hermitian, make_block, with_matrix
from tomomet._numerics.search import flag

POINTS_A_TRACK = 32
"""Capon's peaks are far narrower than the resolution."""

LOADING = 0.01
"""Added to the diagonal for Capon, as a share of its mean, so that few looks do not make the matrix singular."""


def height_profiles(
    covariance: ArrayLike, kz: ArrayLike, heights: ArrayLike, method: str = "capon"
) -> NDArray[np.float32]:
    """The power (..., height) that covariances (..., M, M) hold at these heights in metres. Bad pixels give NaN."""
    covariance = np.asarray(covariance, "c8")
    shape, tracks = covariance.shape[:-2], covariance.shape[-1]
    kz = np.broadcast_to(np.asarray(kz, "f4"), (*shape, tracks)).reshape(-1, tracks)
    heights = np.asarray(heights, "f4")
    profiles = _in_metres(covariance.reshape(-1, tracks, tracks), kz, heights, method)
    return np.asarray(profiles).reshape(*shape, len(heights))


@jax.jit(static_argnames="method")
def _in_metres(covariance: Array, kz: Array, heights: Array, method: str) -> Array:
    block = make_block(covariance, kz, None, jnp.full(2, jnp.nan))
    profile, usable = _profile(block, heights[:, None] / block.height_unit, method)
    return jnp.where(block.valid & usable, profile * block.power_unit, jnp.nan).T


def _profile(block: Block, heights: Array, method: str) -> tuple[Array, Array]:
    """The profile (height, pixel), scaled so that a point scatterer shows its power, and where it can be had."""
    tracks = len(block.diagonal)
    if method == "beamforming":
        return _steered(block, heights) / tracks**2, block.valid
    inverse, pivots = invert(hermitian(block.pairs, block.diagonal + LOADING))
    return 1 / _steered(with_matrix(block, inverse), heights), invertible(pivots)


def _steered(block: Block, heights: Array) -> Array:
    """``a^H R a`` for the steering vector of each height."""
    return total(block.diagonal) + 2 * lax.map(lambda height: total(demodulate(block, height).real), heights)


def fit(block: Block, options: Options, grid_size: int) -> Fit:
    """The moments of the part of the profile that stands above its floor, as practitioners take them.

    The noise floor is the profile's lower quartile: the median of the empty half of the range, if the layer fills no
    more than half. Its lowest point, least raised by sidelobes, gives the noise power.
    """
    points = POINTS_A_TRACK * len(block.diagonal)
    heights = block.low + (block.high - block.low) * (jnp.arange(points, dtype="f4")[:, None] + 0.5) / points
    heights = jnp.broadcast_to(heights, (points, block.diagonal.shape[-1]))
    profile, usable = _profile(block, heights, options.method)
    excess = jnp.maximum(profile - jnp.quantile(profile, 0.25, axis=0), 0)
    height = (excess * heights).sum(0) / excess.sum(0)
    variance = (excess * (heights - height) ** 2).sum(0) / excess.sum(0)
    noise = len(block.diagonal) * profile.min(0) - (LOADING if options.method == "capon" else 0)
    peak_at_edge = jnp.maximum(profile[0], profile[-1]) == profile.max(0)
    flags = flag(~usable | (abs(block.lag).max(0) == 0), Flag.SINGULAR) | flag(peak_at_edge, Flag.RANGE_EDGE)
    return Fit(height=height, variance=variance, power=1 - noise, flags=flags)
