"""A grid of points on the simulated land, and random fields on it.

Every field is a function of position and seed alone. So any part of a scene can be made on its own, from any direction.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]


class Lattice(NamedTuple):
    """The points `along` (azimuth,) by `across` (range,), in metres. The land's own axes are y and x."""

    along: Values
    across: Values
    origin: tuple[float, float] = (0.0, 0.0)
    """The y and x of the point (0, 0)."""
    turn: float = 0.0
    """The degrees by which `along` is turned from y towards x."""

    def place(self, along: Values, across: Values) -> tuple[Values, Values]:
        """The y and x of any points."""
        cos, sin = np.cos(np.radians(self.turn)), np.sin(np.radians(self.turn))
        return self.origin[0] + along * cos - across * sin, self.origin[1] + along * sin + across * cos

    def points(self) -> tuple[Values, Values]:
        return self.place(self.along[:, None], self.across)

    def smooth_field(self, wavelength: float, seed: list[int]) -> Values:
        """Of unit variance, with wavelengths within a factor of two of this one."""
        count, random = 12, np.random.default_rng(seed)
        wavelengths = wavelength / 2 ** random.uniform(-1, 1, count)
        return self.waves(wavelengths, np.full(count, np.sqrt(2 / count)), random)

    def waves(self, wavelengths: Values, amplitudes: Values, random: np.random.Generator) -> Values:
        """A sum of plane waves in random directions. Each is the outer product of two lines."""
        wavenumber = 2 * np.pi / wavelengths
        direction, phase = random.uniform(0, 2 * np.pi, (2, len(wavelengths)))
        phase += wavenumber * (self.origin[0] * np.cos(direction) + self.origin[1] * np.sin(direction))
        direction -= np.radians(self.turn)
        a = np.outer(self.along, wavenumber * np.cos(direction)) + phase
        b = np.outer(self.across, wavenumber * np.sin(direction))
        return np.hstack([amplitudes * np.cos(a), -amplitudes * np.sin(a)]) @ np.hstack([np.cos(b), np.sin(b)]).T
