"""How a radar sees one pixel: terrain slope stretches its kz, and the range resolution costs it coherence.

Angles are in degrees: the incidence t on the ellipsoid, and the range slope s, positive where it faces the radar.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from tomomet._constants import LIGHT_SPEED
from tomomet._numerics.arithmetic.arrays import phasor

LAYOVER = 5.0
"""Below this local incidence a pixel counts as layover: a slope that is 1 degree off moves its heights by a fifth."""
SHADOW = 90.0
OVERLAP_TERMS = 10
"""The overlap of range spectra is then right to 1e-4, for Hamming windows and Kaiser windows up to a beta of 10."""


@dataclass(frozen=True)
class Instrument:
    """The corrections to make. The default makes none."""

    slope: bool = False
    """Whether the slope counts. If not, the terrain is taken as flat."""
    kz_follows_slope: bool = False
    range_bandwidth: float | None = None
    """In Hz, or None to leave the range response out."""
    range_window: str = "none"


class View(NamedTuple):
    kz: Array
    """(track,), for heights that are vertical and count from the ground beneath."""
    system_coherence: Array | None
    """(track, track): the coherence that a thin layer keeps."""
    local_incidence: Array
    layover_or_shadow: Array
    """Such a pixel has no height. Its other values are finite, and mean nothing."""


def view_pixel(kz: Array, incidence: Array, slope: Array, instrument: Instrument) -> View:
    """One pixel's geometry. Give a slope of 0 if it is not known. An angle that counts and is NaN makes kz NaN."""
    local_incidence = incidence - slope
    hidden = ((local_incidence < LAYOVER) | (local_incidence >= SHADOW)) & instrument.slope
    slope = jnp.where(hidden | (not instrument.slope), 0, slope)
    t, s, local = (phasor(angle * (np.pi / 180)) for angle in (incidence, slope, incidence - slope))
    if instrument.slope and not instrument.kz_follows_slope:
        kz = kz * (t.imag * s.real / local.imag)  # kz sin t cos s / sin(t - s)
    if instrument.range_bandwidth is None:
        return View(kz, None, local_incidence, hidden)
    smear = LIGHT_SPEED / (2 * instrument.range_bandwidth) * local.real / s.real  # (c / 2B) cos(t - s) / cos s
    kz = jnp.where(jnp.isfinite(smear), kz, jnp.nan)
    return View(kz, system_coherence(kz, smear, instrument.range_window), local_incidence, hidden)


def system_coherence(kz: Array, smear: Array, window: str) -> Array:
    """The overlap of the tracks' range spectra, where a range cell smears each layer over `smear` metres of height."""
    shift = jnp.minimum(abs(kz[:, None] - kz[None, :]) * (smear / (2 * np.pi)), 1)
    if window == "none":
        return 1 - shift
    first, *others = overlap_polynomial(window)
    centred, weighting = 2 * shift - 1, jnp.full_like(shift, first)
    for coefficient in others:
        weighting = weighting * centred + coefficient
    return jnp.clip((1 - shift) * (1 + shift * weighting), 0, 1)


@cache
def overlap_polynomial(window: str) -> tuple[float, ...]:
    """p, highest power first, such that the window's autocorrelation is (1 - shift) (1 + shift p(2 shift - 1))."""
    shift, place = np.linspace(0, 1, 201), (np.arange(1000) + 0.5) / 1000
    lower = -0.5 + np.outer(1 - shift, place)  # The frequencies that both spectra hold, in bandwidths.
    overlap = (1 - shift) * (window_weights(window, lower) * window_weights(window, lower + shift[:, None])).mean(1)
    terms = np.vander(2 * shift - 1, OVERLAP_TERMS) * (shift * (1 - shift))[:, None]
    return tuple(np.linalg.lstsq(terms, overlap / overlap[0] - (1 - shift))[0].tolist())


def window_weights(window: str, frequency: NDArray[np.float64]) -> NDArray[np.float64]:
    """The amplitude of "hamming A" or "kaiser B" at frequencies from -1/2 to 1/2 of the bandwidth."""
    name, coefficient = window.split()
    if name == "hamming":
        return float(coefficient) + (1 - float(coefficient)) * np.cos(2 * np.pi * frequency)
    return np.i0(float(coefficient) * np.sqrt(1 - np.minimum(4 * frequency**2, 1))) / np.i0(float(coefficient))
