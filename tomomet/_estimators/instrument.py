"""How a radar sees one pixel, and the corrections for it: phase screens, terrain slope and the range response.

Angles are in degrees: the incidence t on the ellipsoid, and the range slope s, positive where it faces the radar.
"""

from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from tomomet._estimators.arithmetic import Complex, phasor
from tomomet._units import LIGHT_SPEED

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


def stretch(incidence: Any, slope: Any, xp: ModuleType = np) -> Any:
    """The local kz over that of level ground, ``sin t cos s / sin(t - s)``, held finite in layover and shadow."""
    t, local = xp.radians(incidence), xp.radians(xp.clip(incidence - slope, LAYOVER, SHADOW))
    return xp.sin(t) * (xp.sin(t) + xp.cos(t) / xp.tan(local))


def window_slopes(incidence: NDArray[Any], slopes: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """What the slopes (point, ...) within windows amount to.

    ``mean_slope`` has their mean stretch. ``unevenness`` is the standard deviation of the stretch over its mean, and
    ``hidden`` the share of the points that are in layover or shadow.
    """
    slopes, t = np.asarray(slopes, np.float32), np.radians(incidence)
    local, each = incidence.astype("f4") - slopes, stretch(incidence.astype("f4"), slopes)
    each[np.isnan(each)] = 0
    # A sample on a steeper slope holds more ground, and so more power. Where the slope is only that of the crowns, it
    # does not. The square root lies between the two.
    weight = np.sqrt(each)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = (weight * each).sum(0, dtype="f8") / weight.sum(0, dtype="f8")
        return {
            "mean_slope": incidence - np.degrees(np.arctan2(np.cos(t), mean / np.sin(t) - np.sin(t))),
            "unevenness": np.sqrt((weight * (each - mean) ** 2).sum(0) / weight.sum(0, dtype="f8")) / mean,
            "hidden": ((local < LAYOVER) | (local >= SHADOW)).mean(0),
        }


def view_pixel(kz: Any, terrain: dict[str, Any], instrument: Instrument, xp: ModuleType = jnp) -> View:
    """One pixel's geometry or, in NumPy, that of many. An angle that counts and is NaN makes kz NaN.

    `terrain` has the ``incidence`` and, if they are known, the ``slope`` at the centre and the `window_slopes`.
    """
    incidence = terrain["incidence"]
    centre = terrain.get("slope", 0 * incidence)
    local_incidence = incidence - centre
    hidden = (local_incidence < LAYOVER) | (local_incidence >= SHADOW) | (terrain.get("hidden", 0) > 0.5)
    mean, unevenness = xp.ones_like(incidence), 0
    if instrument.slope:
        mean = stretch(incidence, terrain.get("mean_slope", centre) + 0 * centre, xp)
        unevenness = terrain.get("unevenness", 0)
        kz = kz * (mean / stretch(incidence, centre, xp) if instrument.kz_follows_slope else mean)[..., None]
    if instrument.range_bandwidth is None:
        return View(kz, None, local_incidence, hidden & instrument.slope)

    # A range cell smears each layer over (c / 2B) cos(t - s) / cos s. Two slopes stand for all those of the window.
    t, resolution = xp.radians(incidence), LIGHT_SPEED / (2 * instrument.range_bandwidth)
    smears = [resolution * xp.maximum(1 + side * unevenness - xp.sin(t) ** 2 / mean, 0) / xp.cos(t) for side in (-1, 1)]
    kz = xp.where(xp.isfinite(smears[0])[..., None], kz, np.nan)
    gentler, steeper = (system_coherence(kz, smear, instrument.range_window, xp) for smear in smears)
    return View(kz, (gentler + steeper) / 2, local_incidence, hidden & instrument.slope)


def system_coherence(kz: Any, smear: Any, window: str, xp: ModuleType = jnp) -> Any:
    """The overlap of the tracks' range spectra, where a range cell smears each layer over `smear` metres of height."""
    shift = xp.minimum(abs(kz[..., :, None] - kz[..., None, :]) * (smear / (2 * np.pi))[..., None, None], 1)
    if window == "none":
        return 1 - shift
    first, *others = overlap_polynomial(window)
    centred, weighting = 2 * shift - 1, xp.full_like(shift, first)
    for coefficient in others:
        weighting = weighting * centred + coefficient
    return xp.clip((1 - shift) * (1 + shift * weighting), 0, 1)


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


class Place(NamedTuple):
    """What is known of a pixel besides its covariance."""

    kz: Any
    terrain: dict[str, Any]
    """What is known of the angles, as `view_pixel` takes them, and of the ``ground``."""
    phase: Any
    """(track,): the phase screens, or None."""
    fading: Any = None
    """The rate of fading and then the share of the power that fades, or None. See `for_channel`."""


def correct_pixel(
    covariance: Array | Complex, place: Place, gain: Array | None, days: Array | None, instrument: Instrument
) -> tuple[Complex, View]:
    """The covariance may hold several polarisations, which share each track's screen and amplitude gain."""
    matrix = Complex(covariance.real, covariance.imag)
    if place.phase is not None and gain is not None:
        matrix = remove_screens(matrix, place.phase, gain)
    view = View(place.kz, None, jnp.float32(np.nan), jnp.bool_(False))
    if "incidence" in place.terrain:
        view = view_pixel(place.kz, place.terrain, instrument)
    if place.fading is not None and days is not None:
        kept = 1 - place.fading[1] * (1 - jnp.exp(-place.fading[0] * abs(days[:, None] - days)))
        view = view._replace(system_coherence=kept if view.system_coherence is None else kept * view.system_coherence)
    return matrix, view


def remove_screens(covariance: Complex, phase: Any, gain: Any, xp: ModuleType = jnp) -> Complex:
    """Return one pixel's covariance, or in NumPy those of many, without each track's phase screen and gain."""
    turn = phasor(-phase) if xp is jnp else Complex(xp.cos(phase), -xp.sin(phase))
    polarizations = covariance.real.shape[-1] // len(gain)
    each = Complex(*(xp.concatenate([part] * polarizations, axis=-1) for part in turn * (1 / gain)))
    return covariance * each.at(np.s_[..., :, None]) * each.conj().at(np.s_[..., None, :])


def for_channel(places: Place, polarization: int | None) -> Place:
    """A tile's places hold the share that fades in each polarisation. Keep one, or for the forest maps their mean."""
    if places.fading is None:
        return places
    shares = places.fading[..., 1:]
    share = shares.mean(-1) if polarization is None else shares[..., polarization]
    return places._replace(fading=np.stack([places.fading[..., 0], share], axis=-1))


def mean_coherence(covariance: Complex) -> Array:
    """The mean over all pairs of tracks."""
    tracks = len(covariance.real)
    first, second = np.triu_indices(tracks, 1)

    def take(values: Array, index: np.ndarray) -> Array:
        return jnp.take(values.reshape(-1), index.astype("i4"), mode="clip")

    scale = lax.rsqrt(take(covariance.real, np.arange(tracks) * (tracks + 1)))
    pairs = Complex(*(take(part, first * tracks + second) for part in covariance))
    return jnp.sqrt((pairs * take(scale, first) * take(scale, second)).squared_size()).sum() / len(first)
