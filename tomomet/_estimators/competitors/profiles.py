"""The moments of a beamforming or Capon profile, as a careful user takes them.

Only what lies near the peak and stands well above the floor counts, which leaves out noise and most sidelobes. The
width that a thin layer would show, through the same tracks, system coherence and noise, is then taken off.
`scripts/fits/fit_profiles.py` chooses the three constants, which come within 2 % of the best for both methods.
"""

from math import ceil

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tomomet._estimators.arithmetic import Complex
from tomomet._estimators.options import Options
from tomomet._estimators.pixel import Fit, Pixel, flag_if
from tomomet._estimators.search import clip_to_range
from tomomet._estimators.tomogram import CAPON_LOADING, height_profile
from tomomet._maps import Flag

HALF_WINDOW = 0.4
"""The profile counts up to this many heights of ambiguity from its peak."""
CUT_LEVEL = 0.1
"""The profile is cut at this fraction of the way from its floor to its peak."""
SPREAD_FACTOR = 1.1
"""The spread is multiplied by this, to make up for the tails under the cut."""

POINTS_PER_TRACK = 24
"""The grid is this fine because Capon's peaks are far narrower than the resolution."""


def fit(pixel: Pixel, options: Options) -> Fit:
    """Return the moments of the profile of ``options.method`` about its peak."""
    tracks = len(pixel.diagonal)
    points = ceil(POINTS_PER_TRACK * tracks * options.ambiguities)
    heights = pixel.low + (pixel.high - pixel.low) * np.linspace(0, 1, points, dtype="f4")
    in_range, usable = height_profile(pixel, heights, options.method)
    best = lax.argmax(in_range, 0, np.int32)
    peak = jnp.where(np.arange(points, dtype="i4") == best, heights, pixel.low).max()

    offsets = 2 * np.pi * pixel.kz_steps * np.linspace(-HALF_WINDOW, HALF_WINDOW, POINTS_PER_TRACK * tracks, dtype="f4")
    around, _ = height_profile(pixel, peak + offsets, options.method)
    # The lowest point is the one least raised by sidelobes, so it gives the noise.
    loading = CAPON_LOADING if options.method == "capon" else 0
    noise = tracks * jnp.minimum(in_range.min(), around.min()) - loading
    signal = jnp.clip(1 - noise, 0, 1) * pixel.response
    thin_layer = pixel._replace(pairs=Complex(signal, 0 * signal), diagonal=jnp.ones_like(pixel.diagonal))
    shift, variance = _mean_and_variance(offsets, around)
    _, thin_layer_variance = _mean_and_variance(offsets, height_profile(thin_layer, offsets, options.method)[0])

    height, flags = clip_to_range(pixel, peak + shift)
    flags |= flag_if((best == 0) | (best == points - 1), Flag.RANGE_EDGE)
    flags |= flag_if(~usable | (abs(pixel.lag).max() == 0), Flag.SINGULAR)
    return Fit(
        height=height, variance=SPREAD_FACTOR**2 * (variance - thin_layer_variance), power=1 - noise, flags=flags
    )


def _mean_and_variance(heights: Array, profile: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of the part of the profile above the cut."""
    floor = profile.min()
    excess = jnp.maximum(profile - floor - CUT_LEVEL * (profile.max() - floor), 0)
    mean = excess @ heights / excess.sum()
    return mean, excess @ (heights - mean) ** 2 / excess.sum()
