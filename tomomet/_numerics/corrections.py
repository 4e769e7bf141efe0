"""One pixel as the estimators get it: with screens and gains removed, its kz local, and its fading known."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tomomet._numerics.arithmetic.arrays import Complex, phasor
from tomomet._numerics.instrument import Instrument, View, view_pixel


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
        each = phasor(-place.phase) * (1 / gain)
        each = Complex(*(jnp.concatenate([part] * (len(matrix.real) // len(gain))) for part in each))
        matrix = matrix * each.at(np.s_[:, None]) * each.conj().at(np.s_[None, :])
    view = View(place.kz, None, jnp.float32(np.nan), jnp.bool_(False))
    if "incidence" in place.terrain:
        view = view_pixel(place.kz, place.terrain, instrument)
    if place.fading is not None and days is not None:
        kept = 1 - place.fading[1] * (1 - jnp.exp(-place.fading[0] * abs(days[:, None] - days)))
        view = view._replace(system_coherence=kept if view.system_coherence is None else kept * view.system_coherence)
    return matrix, view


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
