"""How the simulated radar sees the ground: its baselines, range response, phase errors, footprint and place."""

import numpy as np
from numpy.typing import NDArray

from tomomet._simulation.landscape import smooth_field

KZ = np.array([-0.155, -0.108, -0.047, 0.0, 0.058, 0.104, 0.165])
"""The vertical wavenumbers at mid swath, in rad/m."""
KZ_SLOPE = 0.16
"""The share by which kz falls from near to far range."""
NEAR, FAR = 25.0, 28.5
"""The incidence, in degrees."""
BANDWIDTH, HAMMING = 6e6, 0.8555
RANGE_RESOLUTION = 299_792_458 / (2 * BANDWIDTH)
FIRST_PASS, DAYS = "2026-05-01", 3.0 * np.arange(KZ.size)
SCREEN_WAVELENGTH = 25_000.0
"""In metres, so that a screen changes little within 2 km."""
START = (-4.4, -62.6)
HEADING = -12.0
EARTH_RADIUS = 6_371_000.0


def swath_kz(columns: NDArray[np.intp], width: int) -> NDArray[np.float64]:
    """kz (range, track) at these columns of a swath."""
    return np.outer(1 - KZ_SLOPE * ((columns + 0.5) / width - 0.5), KZ)


def swath_incidence(columns: NDArray[np.intp], width: int) -> NDArray[np.float64]:
    return NEAR + (FAR - NEAR) * (columns + 0.5) / width


def range_overlap(shift: NDArray[np.float32]) -> NDArray[np.float32]:
    """The coherence of two Hamming-weighted range spectra that are this share of the band apart."""
    shift, a, b = np.minimum(shift, 1), HAMMING, 1 - HAMMING
    overlap = (1 - shift) * (a**2 + b**2 / 2 * np.cos(2 * np.pi * shift))
    return (overlap + (2 * a * b - b**2 / 2) * np.sin(2 * np.pi * shift) / (2 * np.pi)) / (a**2 + b**2 / 2)


def phase_screens(along: NDArray[np.float64], across: NDArray[np.float64], seed: int) -> NDArray[np.float64]:
    """Screens (track, azimuth, range) of 1 rad RMS. None of them is a height, so the true maps can be had back."""
    fields = np.array([smooth_field(along, across, SCREEN_WAVELENGTH, [seed, 8, track]) for track in range(KZ.size)])
    heights = np.stack([np.ones(KZ.size), KZ], axis=1)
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
    """Latitude and longitude (azimuth, range) in a swath to the left of a great circle, from distances in metres."""
    latitude, longitude, heading = np.radians([*START, HEADING])
    up = np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0])
    ahead = np.cos(heading) * np.cross(up, east) + np.sin(heading) * east
    left = np.cross(up, ahead)
    a, c = along / EARTH_RADIUS, across / EARTH_RADIUS
    track = np.outer(up, np.cos(a)) + np.outer(ahead, np.sin(a))
    x, y, z = track[:, :, None] * np.cos(c) + np.outer(left, np.sin(c))[:, None, :]
    return np.degrees(np.arcsin(np.clip(z, -1, 1))), np.degrees(np.arctan2(y, x))
