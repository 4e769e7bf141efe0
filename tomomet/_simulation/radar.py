"""The simulated radar: where it flies, what it resolves, its phase errors and its footprint."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomomet._simulation.landscape import Lattice, Values
from tomomet._units import EARTH_RADIUS, LIGHT_SPEED

HAMMING = 0.8555


@dataclass(frozen=True)
class Radar:
    """Over a flat Earth. The default is like BIOMASS. Lengths are in metres."""

    kz: tuple[float, ...] = (-0.167, -0.117, -0.051, 0.0, 0.063, 0.112, 0.178)
    incidence: float = 25.0
    """These two are at the first range sample, in rad/m and degrees."""
    altitude: float = 666e3
    bandwidth: float = 6e6
    spacing: tuple[float, float] = (6.7, 17.5)
    """Between samples, in azimuth and in slant range."""
    noise: float = 10 ** (-27 / 10)
    revisit: float = 3.0
    """The days between passes, 0 for one flight."""
    fading: float = 120.0
    """The days in which the canopy's coherence falls to 1 / e. The ground's does not fall."""
    sway: float | tuple[float, ...] = 0.25
    """The RMS phase, in radians, by which each branch is out of place in every pass, or in each."""

    @property
    def days(self) -> Values:
        return self.revisit * np.arange(len(self.kz), dtype=np.float64)

    @property
    def ground_spacing(self) -> float:
        return float(self.spacing[1] / np.sin(np.radians(self.incidence)))

    @property
    def band(self) -> float:
        """The bandwidth over the sampling rate."""
        return 2 * self.bandwidth * self.spacing[1] / LIGHT_SPEED

    @property
    def baselines(self) -> Values:
        """Each track's phase per radian of look angle."""
        return np.array(self.kz) * self._ground_range

    @property
    def _ground_range(self) -> float:
        return float(self.altitude * np.tan(np.radians(self.incidence)))

    def slant_range(self, sample: Any) -> Any:
        return np.hypot(self.altitude, self._ground_range) + self.spacing[1] * sample

    def sees(self, across: Values, elevation: Values) -> tuple[Values, Values]:
        """The range sample, with its fraction, and the look angle of points that lie `across` from the first sample."""
        out, down = self._ground_range + across, self.altitude - elevation
        return (np.sqrt(out**2 + down**2) - self.slant_range(0)) / self.spacing[1], np.arctan2(out, down)

    def level(self, sample: Any) -> tuple[Any, Any]:
        """How far across a sample lies at an elevation of zero, and its look angle there."""
        angle = np.arccos(self.altitude / self.slant_range(sample))
        return self.altitude * np.tan(angle) - self._ground_range, angle

    def kz_at(self, sample: Any, angle: Any) -> Values:
        """(track, ...), for level ground."""
        return np.multiply.outer(self.baselines, 1 / (self.slant_range(sample) * np.sin(angle)))

    def canopy_coherence(self) -> Values:
        """(track, track): what the canopy keeps between passes."""
        swayed = np.broadcast_to(np.square(self.sway), len(self.kz))
        loss = (swayed[:, None] + swayed) / 2 + abs(self.days[:, None] - self.days) / self.fading
        return np.where(np.eye(len(self.kz)), 1, np.exp(-loss))

    def canopy_phases(self, count: int, random: np.random.Generator) -> Any:
        """(track, scatterer): phases that have that coherence, as a random walk and a sway about it."""
        steps, sway = random.standard_normal((2, len(self.kz), count), np.float32)
        sway *= np.reshape(self.sway, (-1, 1)).astype(np.float32)
        return steps.cumsum(0) * np.float32(np.sqrt(2 * self.revisit / self.fading)) + sway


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
