"""One pixel as the estimators get it: with the phase screens and gains removed, and its kz local."""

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
    """Those of the incidence, the slope and the ground height that are known."""
    phase: Any
    """(track,): the phase screens, or None."""


def correct_pixel(
    covariance: Array | Complex, place: Place, gain: Array | None, instrument: Instrument
) -> tuple[Complex, View]:
    """The covariance may hold several polarisations, which share each track's screen and amplitude gain."""
    matrix = Complex(covariance.real, covariance.imag)
    if place.phase is not None and gain is not None:
        each = phasor(-place.phase) * (1 / gain)
        each = Complex(*(jnp.concatenate([part] * (len(matrix.real) // len(gain))) for part in each))
        matrix = matrix * each.at(np.s_[:, None]) * each.conj().at(np.s_[None, :])
    if "incidence" not in place.terrain:
        return matrix, View(place.kz, None, jnp.float32(np.nan), jnp.bool_(False))
    slope = place.terrain.get("slope", jnp.float32(0))
    return matrix, view_pixel(place.kz, place.terrain["incidence"], slope, instrument)


def mean_coherence(covariance: Complex) -> Array:
    """The mean over all pairs of tracks."""
    tracks = len(covariance.real)
    first, second = np.triu_indices(tracks, 1)

    def take(values: Array, index: np.ndarray) -> Array:
        return jnp.take(values.reshape(-1), index.astype("i4"), mode="clip")

    scale = lax.rsqrt(take(covariance.real, np.arange(tracks) * (tracks + 1)))
    pairs = Complex(*(take(part, first * tracks + second) for part in covariance))
    return jnp.sqrt((pairs * take(scale, first) * take(scale, second)).squared_size()).sum() / len(first)
