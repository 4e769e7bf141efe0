"""Where the simulated stands, clearings, rivers and hills lie.

Everything is a function of position and seed alone, so any part of a scene of any size can be made on its own.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

STAND_SIZE = 2200.0
"""The mean distance between stands, in metres."""
RIVER_DISTANCE = 26_000.0
RIVER_WIDTH = 520.0
CLEARING_SHARE = 0.12
SHORTEST, TALLEST = 5.0, 45.0
STEEPEST = 10.0


class Cover(NamedTuple):
    """What grows in each pixel. A clearing has height 0 and all its power from the ground."""

    height: NDArray[np.float64]
    ground_share: NDArray[np.float64]


class Terrain(NamedTuple):
    ground: NDArray[np.float64]
    """Its height in metres above the terrain model that the stack is flattened to."""
    slope: NDArray[np.float64]
    """In range, in degrees, positive where it faces the radar."""


def terrain_under(along: NDArray[np.float64], across: NDArray[np.float64], seed: int) -> Terrain:
    """Hills a few kilometres across, and a terrain model that is some 5 m off."""
    ground, slope = (smooth_field(along, across, size, [seed, layer]) for layer, size in ((6, 9000), (7, 4000)))
    return Terrain(5 * ground, STEEPEST * np.tanh(0.4 * slope))


def land_cover(along: NDArray[np.float64], across: NDArray[np.float64], seed: int) -> Cover:
    """The cover on the grid of `along` (azimuth,) by `across` (range,), both in metres from the scene's corner."""

    def waves(layer: int, wavelength: float) -> NDArray[np.float64]:
        return smooth_field(along, across, wavelength, [seed, layer])

    # Bending the coordinates turns straight borders into natural ones.
    y = along[:, None] + 170 * waves(0, 2600)
    x = across[None, :] + 170 * waves(1, 2600)
    age, openness, felled = _stand_traits(y / STAND_SIZE, x / STAND_SIZE, seed)
    growth = 0.5 + 0.75 * (age - 0.5) + 0.14 * waves(2, 14_000) + 0.035 * waves(3, 1800)
    height = SHORTEST + (TALLEST - SHORTEST) * np.clip(growth, 0, 1)

    meander = 1500 * np.sin(y / 1900 + seed % 7) + 650 * np.sin(y / 770) + 0.45 * y
    river = np.abs((x - meander - 3000 + RIVER_DISTANCE / 2) % RIVER_DISTANCE - RIVER_DISTANCE / 2) < RIVER_WIDTH / 2
    bare = river | (felled < CLEARING_SHARE)
    return Cover(np.where(bare, 0.0, height), np.where(bare, 1.0, 0.2 + 0.25 * openness))


def smooth_field(
    along: NDArray[np.float64], across: NDArray[np.float64], wavelength: float, seed: list[int]
) -> NDArray[np.float64]:
    """A smooth field of unit variance: a sum of plane waves, each the outer product of two lines."""
    count, random = 12, np.random.default_rng(seed)
    wavenumber = 2 * np.pi / wavelength * 2 ** random.uniform(-1, 1, count)
    direction, phase = random.uniform(0, 2 * np.pi, (2, count))
    a = np.outer(along, wavenumber * np.cos(direction)) + phase
    b = np.outer(across, wavenumber * np.sin(direction))
    return np.sqrt(2 / count) * np.hstack([np.cos(a), -np.sin(a)]) @ np.hstack([np.cos(b), np.sin(b)]).T


def _stand_traits(y: NDArray[np.float64], x: NDArray[np.float64], seed: int) -> NDArray[np.float64]:
    """Three uniform numbers (3, azimuth, range) of the nearest stand. Each unit square holds one stand's centre."""
    rows = range(int(np.floor(y.min())) - 1, int(np.floor(y.max())) + 2)
    columns = range(int(np.floor(x.min())) - 1, int(np.floor(x.max())) + 2)
    stands = np.array(
        [np.random.default_rng([seed, 4, i % 2**32, j % 2**32]).random(5) for i in rows for j in columns]
    ).T
    y, x = y - rows.start, x - columns.start
    cell = y.astype(np.intp) * len(columns) + x.astype(np.intp)
    y, x = (y % 1).astype(np.float32), (x % 1).astype(np.float32)
    centre_y, centre_x = stands[:2].astype(np.float32)

    nearest, shortest = cell, np.full(cell.shape, np.inf, np.float32)
    for i in (-1, 0, 1):
        for j in (-1, 0, 1):
            stand = cell + (i * len(columns) + j)
            distance = (centre_y[stand] + i - y) ** 2 + (centre_x[stand] + j - x) ** 2
            nearest = np.where(distance < shortest, stand, nearest)
            shortest = np.minimum(distance, shortest)
    return stands[2:, nearest]
