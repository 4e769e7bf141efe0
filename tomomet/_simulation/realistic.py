"""A forest as a real radar sees it: three polarisations, on slopes, through the range response, over 18 days.

Its covariance is Cg (x) Rg + Cv (x) Rv + noise, where C is between polarisations and R between tracks.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomomet._simulation.acquisition import DAYS, RANGE_RESOLUTION, range_overlap
from tomomet._simulation.forest import GROUND_SPREAD
from tomomet._simulation.landscape import TALLEST, Cover, Terrain
from tomomet._simulation.speckle import Complex, draw_covariance, draw_speckle

POLARIZATIONS = ("HH", "HV", "VV")
GROUND_SIGNATURE = np.array([[20, 0, -7], [0, 1, 0], [-7, 0, 10]])
CANOPY_SIGNATURE = np.array([[3, 0, 1], [0, 1, 0], [1, 0, 3]])
"""A double bounce and random dipoles, for a power of 1 in HV."""
NOISE = 10 ** (-27 / 10)

STOREYS = ((0.75, 0.72, 0.13), (0.25, 0.38, 0.15))
"""The crowns and the understorey: each one's share of the canopy's power, and its centre and spread over its height."""
TOP = 0.9712
"""98 % of their power lies below this share of the forest's height."""
GROUND_COHERENCE, CANOPY_COHERENCE, CANOPY_DAYS = 0.98, 0.94, 200.0
"""What is left between any two passes, and the days in which the canopy's then falls to 1 / e."""


class Layers(NamedTuple):
    """The covariances (..., track, track) of the ground and the canopy in HV."""

    ground: NDArray[np.complex64]
    canopy: NDArray[np.complex64]


def true_maps(cover: Cover, terrain: Terrain) -> dict[str, NDArray[np.float64]]:
    """The moments have the polarisations on their first axis."""
    ground, canopy = (
        np.multiply.outer(np.diag(signature), power)
        for signature, power in zip((GROUND_SIGNATURE, CANOPY_SIGNATURE), _powers(cover), strict=True)
    )
    centre = cover.height * sum(share * middle for share, middle, _ in STOREYS)
    square = cover.height**2 * sum(share * (middle**2 + spread**2) for share, middle, spread in STOREYS)
    power = ground + canopy
    mean = canopy * centre / power
    return {
        "mean_height": terrain.ground + mean,
        "spread": np.sqrt((ground * GROUND_SPREAD**2 + canopy * square) / power - mean**2),
        "power": power,
        "ground_height": terrain.ground,
        "canopy_height": TOP * cover.height,
        "canopy_mean_height": centre,
    }


def true_layers(cover: Cover, terrain: Terrain, kz: NDArray[np.float64], incidence: NDArray[np.float64]) -> Layers:
    """For cover and terrain (azimuth, range), seen with flat-ground `kz` (range, track) and `incidence` (range,)."""

    def matrix(values: NDArray[np.float64]) -> NDArray[np.float32]:
        return values.astype(np.float32)[..., None, None]

    t, s, height = matrix(np.radians(incidence)), matrix(np.radians(terrain.slope)), matrix(cover.height)
    lag = (kz[:, :, None] - kz[:, None, :]).astype(np.float32) * (np.sin(t) * np.cos(s) / np.sin(t - s))
    response = range_overlap(abs(lag) * (RANGE_RESOLUTION * np.cos(t - s) / np.cos(s) / (2 * np.pi)))

    def layer(centre: Any, spread: Any) -> Complex:
        angle = lag * (matrix(terrain.ground) + centre)
        return (np.cos(angle) + 1j * np.sin(angle)) * np.exp(-0.5 * (spread * lag) ** 2)

    wait = abs(DAYS[:, None] - DAYS)
    ground = layer(0, GROUND_SPREAD) * np.where(wait, GROUND_COHERENCE, 1).astype("f4")
    canopy = sum(share * layer(middle * height, spread * height) for share, middle, spread in STOREYS)
    canopy *= np.where(wait, CANOPY_COHERENCE * np.exp(-wait / CANOPY_DAYS), 1).astype("f4")
    powers = map(matrix, _powers(cover))
    return Layers(*(part * (response * power) for part, power in zip((ground, canopy), powers, strict=True)))


def draw_polarimetric_slc(layers: Layers, lines: int, oversampling: float, random: np.random.Generator) -> Complex:
    """Samples (polarization, track, azimuth, range), `lines` of them in azimuth for each row of the layers."""
    rows, columns, tracks = layers.ground.shape[:3]

    def speckle() -> Complex:
        """(row, range, track, line, polarization)"""
        white = draw_speckle((rows * lines, columns, tracks * 3), oversampling, random)
        return white.reshape(rows, lines, columns, tracks, 3).transpose(0, 2, 3, 1, 4)

    slc = np.ascontiguousarray(speckle()) * np.float32(np.sqrt(NOISE))
    for layer, signature in zip(layers, (GROUND_SIGNATURE, CANOPY_SIGNATURE), strict=True):
        mixed = speckle().reshape(-1, 3) @ np.linalg.cholesky(signature).T.astype(np.complex64)
        factor = np.linalg.cholesky(layer + np.float32(1e-9) * np.eye(tracks, dtype="f4"))  # A clearing has no canopy.
        slc += (factor @ mixed.reshape(rows, columns, tracks, -1)).reshape(slc.shape)
    return slc.transpose(4, 2, 0, 3, 1).reshape(3, tracks, rows * lines, columns)


def draw_polarimetric_covariance(layers: Layers, looks: int, random: np.random.Generator) -> Complex:
    """Sample covariances (polarization, azimuth, range, track, track), each polarisation with speckle of its own."""
    noise = NOISE * np.eye(layers.ground.shape[-1])
    powers = zip(np.diag(GROUND_SIGNATURE), np.diag(CANOPY_SIGNATURE), strict=True)
    factors = (np.linalg.cholesky(ground * layers.ground + canopy * layers.canopy + noise) for ground, canopy in powers)
    return np.stack([draw_covariance(factor.astype(np.complex64), looks, random) for factor in factors])


def _powers(cover: Cover) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Of the ground and of the canopy, in HV."""
    canopy = np.where(cover.height > 0, 10 ** ((-16 + 5 * np.sqrt(cover.height / TALLEST)) / 10), 0)
    return np.where(cover.height > 0, 0.7 * cover.ground_share * canopy, 10 ** (-20 / 10)), canopy
