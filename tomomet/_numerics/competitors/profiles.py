"""The estimators that take the moments of a beamforming or Capon profile."""

import jax.numpy as jnp
import numpy as np

from tomomet._maps import Flag
from tomomet._numerics.options import Options
from tomomet._numerics.pixel import Fit, Pixel, flag
from tomomet._numerics.tomogram import LOADING, height_profile, height_profiles  # noqa: F401

POINTS_A_TRACK = 32
"""Capon's peaks are far narrower than the resolution."""


def fit(pixel: Pixel, options: Options) -> Fit:
    """The moments of the part of the profile that stands above its floor, as practitioners take them.

    The noise floor is the profile's lower quartile: the median of the empty half of the range, if the layer fills no
    more than half. Its lowest point, least raised by sidelobes, gives the noise power.
    """
    points = POINTS_A_TRACK * len(pixel.diagonal)
    heights = pixel.low + (pixel.high - pixel.low) * (np.arange(points, dtype="f4") + 0.5) / points
    profile, usable = height_profile(pixel, heights, options.method)
    excess = jnp.maximum(profile - jnp.quantile(profile, 0.25, axis=0), 0)
    height = (excess * heights).sum(0) / excess.sum(0)
    variance = (excess * (heights - height) ** 2).sum(0) / excess.sum(0)
    noise = len(pixel.diagonal) * profile.min(0) - (LOADING if options.method == "capon" else 0)
    peak_at_edge = jnp.maximum(profile[0], profile[-1]) == profile.max(0)
    flags = flag(~usable | (abs(pixel.lag).max(0) == 0), Flag.SINGULAR) | flag(peak_at_edge, Flag.RANGE_EDGE)
    return Fit(height=height, variance=variance, power=1 - noise, flags=flags)
