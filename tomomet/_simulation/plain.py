"""The plain scene, whose answers have a closed form: a thin ground at 0 m under a Gaussian canopy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomomet._simulation.stands import TALLEST, Cover

GROUND_SPREAD = 0.3
CANOPY_CENTRE, CANOPY_SPREAD = 0.65, 0.16
"""As shares of the forest's height."""
SIGNAL_TO_NOISE = 10.0


class Truth(NamedTuple):
    mean_height: NDArray[np.float64]
    spread: NDArray[np.float64]
    power: NDArray[np.float64]


def true_moments(cover: Cover) -> Truth:
    """The moments of the height profile: what a perfect estimator would give."""
    height, ground = cover
    mean = (1 - ground) * CANOPY_CENTRE * height
    mean_square = ground * GROUND_SPREAD**2 + (1 - ground) * (CANOPY_CENTRE**2 + CANOPY_SPREAD**2) * height**2
    decibels = np.where(height > 0, -15 + 7 * np.sqrt(height / TALLEST) + 6 * (ground - 0.3), -19)
    return Truth(mean, np.sqrt(mean_square - mean**2), 10 ** (decibels / 10))


def true_covariance(cover: Cover, kz: NDArray[np.float64]) -> NDArray[np.complex128]:
    """The covariance (pixel, track, track), noise included, of `cover` (pixel,) seen with `kz` (pixel, track)."""
    height, ground, power = (values[:, None, None] for values in (*cover, true_moments(cover).power))
    lag = kz[:, :, None] - kz[:, None, :]
    floor = np.exp(-0.5 * (GROUND_SPREAD * lag) ** 2)
    canopy = np.exp(1j * CANOPY_CENTRE * height * lag - 0.5 * (CANOPY_SPREAD * height * lag) ** 2)
    noise = np.eye(kz.shape[-1]) / SIGNAL_TO_NOISE
    return np.asarray(power * (ground * floor + (1 - ground) * canopy + noise), complex)
