"""How the simulated radar sees the ground: its phase errors, its footprint and its place on the Earth."""

import numpy as np
from numpy.typing import NDArray

from tomomet._constants import EARTH_RADIUS
from tomomet._simulation.lattice import Lattice

KZ = np.array([-0.155, -0.108, -0.047, 0.0, 0.058, 0.104, 0.165])
"""The plain scene's vertical wavenumbers at mid swath, in rad/m."""
KZ_SLOPE = 0.16
"""The share by which kz falls from near to far range."""
FIRST_PASS, CYCLE = np.datetime64("2026-05-01"), 21
"""The first stack's first day, and the days from one stack to the next."""
SCREEN_WAVELENGTH = 25_000.0
"""In metres, so that a screen changes little within 2 km."""
START = (-4.4, -62.6)
HEADING = -12.0


def swath_kz(columns: NDArray[np.intp], width: int) -> NDArray[np.float64]:
    """kz (range, track) at these columns of a swath."""
    return np.outer(1 - KZ_SLOPE * ((columns + 0.5) / width - 0.5), KZ)


def phase_screens(lattice: Lattice, kz: NDArray[np.float64], seed: list[int]) -> NDArray[np.float64]:
    """Screens (track, azimuth, range) of 1 rad RMS. None of them is a height, so the true maps can be had back."""
    fields = np.array([lattice.smooth_field(SCREEN_WAVELENGTH, [*seed, track]) for track in range(KZ.size)])
    heights = np.stack([np.ones(KZ.size), kz], axis=1)
    rest = np.eye(KZ.size) - heights @ np.linalg.pinv(heights)
    return np.tensordot(rest * np.sqrt(KZ.size / (KZ.size - 2)), fields, 1)


def footprints(rows: NDArray[np.intp], columns: NDArray[np.intp], shape: tuple[int, int]) -> NDArray[np.bool_]:
    """Where each track has data (track, azimuth, range). The tracks are shifted against each other, and drift."""
    length, width = shape
    shift = np.linspace(0, 1, KZ.size)[:, None, None]
    row, column = rows[:, None] + 0.5, columns + 0.5
    end, side = min(0.015 * length, 60), min(0.015 * width, 20)
    drift = 2 * row / length
    along = (row > end * (0.5 + shift)) & (row < length - end * (1.5 - shift))
    return along & (column > side * (0.5 + shift + drift)) & (column < width - side * (3.5 - shift - drift))


def locate(along: NDArray[np.float64], across: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Latitude and longitude of points at these metres along a great circle and to its left.

    The two are broadcast against each other, or else are the two axes of a grid.
    """
    latitude, longitude, heading = np.radians([*START, HEADING])
    up = np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    ahead = np.cos(heading) * np.cross(up, east) + np.sin(heading) * east
    left = np.cross(up, ahead)
    a, c = (along[:, None] if along.ndim == 1 else along) / EARTH_RADIUS, across / EARTH_RADIUS
    up, ahead, left = (vector[:, None, None] for vector in (up, ahead, left))
    x, y, z = (up * np.cos(a) + ahead * np.sin(a)) * np.cos(c) + left * np.sin(c)
    return np.degrees(np.arcsin(np.clip(z, -1, 1))), np.degrees(np.arctan2(y, x))
