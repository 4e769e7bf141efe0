"""Where the simulated stands, clearings and rivers lie."""

from typing import NamedTuple

import numpy as np

from tomomet._simulation.lattice import Lattice, Values

STAND_SIZE = 2200.0
"""The mean distance between stands, in metres."""
RIVER_DISTANCE = 26_000.0
RIVER_WIDTH = 520.0
CLEARING_SHARE = 0.12
SHORTEST, TALLEST = 5.0, 45.0


class Cover(NamedTuple):
    """What grows at each point. A clearing has height 0 and all its power from the ground."""

    height: Values
    ground_share: Values


def land_cover(lattice: Lattice, seed: int) -> Cover:
    def waves(layer: int, wavelength: float) -> Values:
        return lattice.smooth_field(wavelength, [seed, layer])

    # Bending the coordinates turns straight borders into natural ones.
    y, x = (place + 170 * waves(layer, 2600) for layer, place in enumerate(lattice.points()))
    age, openness, felled = _stand_traits(y / STAND_SIZE, x / STAND_SIZE, seed)
    growth = 0.5 + 0.75 * (age - 0.5) + 0.14 * waves(2, 14_000) + 0.035 * waves(3, 1800)
    height = SHORTEST + (TALLEST - SHORTEST) * np.clip(growth, 0, 1)

    meander = 1500 * np.sin(y / 1900 + seed % 7) + 650 * np.sin(y / 770) + 0.45 * y
    river = np.abs((x - meander - 3000 + RIVER_DISTANCE / 2) % RIVER_DISTANCE - RIVER_DISTANCE / 2) < RIVER_WIDTH / 2
    bare = river | (felled < CLEARING_SHARE)
    return Cover(np.where(bare, 0.0, height), np.where(bare, 1.0, 0.2 + 0.25 * openness))


def _stand_traits(y: Values, x: Values, seed: int) -> Values:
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
