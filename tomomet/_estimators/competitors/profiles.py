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
from tomomet._estimators.pixel import Fit, Pixel, flag
from tomomet._estimators.search import within_range
from tomomet._estimators.tomogram import LOADING, height_profile
from tomomet._maps import Flag

REACH = 0.4
"""How far from the peak the profile counts, in heights of ambiguity."""
CUT = 0.1
"""Where the profile is cut, as a share of the way from its floor to its peak."""
STRETCH = 1.1
"""What the spread is multiplied by, to make up for the tails under the cut."""

POINTS_A_TRACK = 24
"""Capon's peaks are far narrower than the resolution."""


def fit(pixel: Pixel, options: Options) -> Fit:
    tracks = len(pixel.diagonal)
    points = ceil(POINTS_A_TRACK * tracks * options.ambiguities)
    heights = pixel.low + (pixel.high - pixel.low) * np.linspace(0, 1, points, dtype="f4")
    in_range, usable = height_profile(pixel, heights, options.method)
    best = lax.argmax(in_range, 0, np.int32)
    peak = jnp.where(np.arange(points, dtype="i4") == best, heights, pixel.low).max()

    offsets = 2 * np.pi * pixel.steps * np.linspace(-REACH, REACH, POINTS_A_TRACK * tracks, dtype="f4")
    around, _ = height_profile(pixel, peak + offsets, options.method)
    # The lowest point is the one least raised by sidelobes, so it gives the noise.
    noise = tracks * jnp.minimum(in_range.min(), around.min()) - (LOADING if options.method == "capon" else 0)
    signal = jnp.clip(1 - noise, 0, 1) * pixel.response
    thin_layer = pixel._replace(pairs=Complex(signal, 0 * signal), diagonal=jnp.ones_like(pixel.diagonal))
    shift, variance = _moments(offsets, around)
    _, blur = _moments(offsets, height_profile(thin_layer, offsets, options.method)[0])

    height, flags = within_range(pixel, peak + shift)
    flags |= flag((best == 0) | (best == points - 1), Flag.RANGE_EDGE)
    flags |= flag(~usable | (abs(pixel.lag).max() == 0), Flag.SINGULAR)
    return Fit(height=height, variance=STRETCH**2 * (variance - blur), power=1 - noise, flags=flags)


def _moments(heights: Array, profile: Array) -> tuple[Array, Array]:
    floor = profile.min()
    excess = jnp.maximum(profile - floor - CUT * (profile.max() - floor), 0)
    mean = excess @ heights / excess.sum()
    return mean, excess @ (heights - mean) ** 2 / excess.sum()
