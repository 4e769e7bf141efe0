"""A simulated radar: where it flies, what it resolves, and how the forest changes between its passes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tomomet._constants import LIGHT_SPEED
from tomomet._simulation.lattice import Values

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
