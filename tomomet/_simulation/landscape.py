"""The simulated land: its stands, clearings and rivers, its hills and crowns, and its terrain model.

Every field is a function of position and seed alone. So any part of a scene can be made on its own, from any direction.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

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


WAVELENGTHS = np.geomspace(15, 9000, 96)
"""Of the terrain, in metres."""
CROWN, EMERGENT, GAP = 12.0, 45.0, 38.0
"""The metres between crowns, and between the places where an emergent tree or a gap may be."""


class Land(NamedTuple):
    """Each is (azimuth, range), in metres unless it is a ratio."""

    terrain: Values
    surface: Values
    """The terrain model that the images are flattened to."""
    top: Values
    """Of the tree at this point, above the terrain."""
    stand: Values
    """The height of the stand around it, 0 in a clearing."""
    depth: Values
    """The share of a tree's height that scatters."""
    ground_ratio: Values
    """The ground's power in HV, over that of a closed canopy."""


@dataclass(frozen=True)
class Landscape:
    """The default is ordinary forest on gentle hills."""

    seed: int = 0
    slope: float = 4.0
    """The terrain's RMS slope in any one direction, in degrees."""
    hills: float = 1500.0
    """The wavelength at which it is steepest. Shorter waves are a little less steep, down to 15 m."""
    heights: tuple[float, float] = (SHORTEST, TALLEST)
    """Of the shortest and the tallest stands."""
    stand_size: float = STAND_SIZE
    clearings: bool = True
    uneven: float = 1.0
    """How many emergent trees and gaps there are, over the usual. A plantation has none."""
    cover: float = 1.0
    """The share of the crowns that are there. Open woodland has about 0.4."""
    ground_db: float = 0.0
    """Added to the ground's power, which in HH is about that of a closed canopy."""
    surface_share: float = 0.7
    """How far up the trees the terrain model lies."""
    surface_blur: float = 30.0
    """The standard deviation of the Gaussian that smooths the terrain model, in metres."""

    @property
    def reach(self) -> float:
        """Metres from zero that the land and its trees hardly ever pass."""
        return float(2.5 * np.linalg.norm(self._amplitudes()) + 1.5 * self.heights[1])

    def on(self, lattice: Lattice) -> Land:
        """The lattice must be even. It is widened for the smoothing, so that the parts of a scene fit together."""
        steps = [line[1] - line[0] if len(line) > 1 else self.surface_blur for line in lattice[:2]]
        margins = [int(3 * self.surface_blur / step) + 1 for step in steps]
        along, across = (
            line[0] + step * np.arange(-margin, len(line) + margin)
            for line, step, margin in zip(lattice[:2], steps, margins, strict=True)
        )
        wide = lattice._replace(along=along, across=across)
        terrain = wide.waves(WAVELENGTHS, self._amplitudes(), np.random.default_rng([self.seed, 6]))
        top, *traits = self._trees(wide)
        blur = [self.surface_blur / step for step in steps]
        surface = gaussian_filter(terrain + self.surface_share * top, blur, truncate=3)
        inner = tuple(slice(margin, -margin) for margin in margins)
        return Land(*(values[inner] for values in (terrain, surface, top, *traits)))

    def _amplitudes(self) -> Values:
        relative = WAVELENGTHS / self.hills
        slopes = np.minimum(relative**0.3, 1 / relative)
        return slopes / np.linalg.norm(slopes) * np.tan(np.radians(self.slope)) * WAVELENGTHS / np.pi

    def _trees(self, lattice: Lattice) -> tuple[Values, ...]:
        zoom = STAND_SIZE / self.stand_size
        origin = lattice.origin[0] * zoom, lattice.origin[1] * zoom
        stands = Lattice(lattice.along * zoom, lattice.across * zoom, origin, lattice.turn)
        height, ground_share = land_cover(stands, self.seed)
        stand = np.interp(height, (SHORTEST, TALLEST), self.heights) * ((height > 0) | (not self.clearings))

        def trait(layer: int, low: float, high: float) -> Values:
            """What differs from one part of the forest to another."""
            return (low + high + (high - low) * np.tanh(stands.smooth_field(5000, [self.seed, layer]))) / 2

        y, x = lattice.points()
        patchy = lattice.smooth_field(130, [self.seed, 10])
        closed = self.cover + 2 * self.cover * (1 - self.cover) * lattice.smooth_field(250, [self.seed, 11])
        dome, size, luck = _crowns(y, x, CROWN, 0.7, [self.seed, 12])
        top = (1 - trait(13, 0.15, 0.6) * (0.3 + 0.7 * self.uneven) * size) * (0.7 + 0.2 * dome) * (luck < closed)
        dome, size, luck = _crowns(y, x, GAP, 0.35, [self.seed, 14])
        top *= np.where((dome > 0) & (luck < trait(15, 0.05, 0.7) * self.uneven), 0.5 * size, 1)
        dome, size, luck = _crowns(y, x, EMERGENT, 0.25, [self.seed, 16])
        emerges = (dome > 0) & (luck < trait(17, 0, 0.7) * self.uneven * self.cover)
        top = np.where(emerges, (0.9 + 0.32 * size) * (0.8 + 0.2 * dome), top)
        ratio = 0.7 * np.where(height > 0, ground_share, 0.5) * 10 ** (self.ground_db / 10)
        return stand * top * (1 + 0.07 * patchy), stand, trait(18, 0.5, 1), ratio


def _crowns(y: Values, x: Values, cell: float, radius: float, seed: list[int]) -> tuple[NDArray[np.float32], ...]:
    """One dome in each square cell: its height from 0 to 1 at these points, and two uniform numbers of its own."""
    table = np.random.default_rng(seed).random((4, 128 * 128), np.float32)
    row = np.floor(y / cell)
    y, x = y / cell - row, x / cell + 0.382 * row  # The rows are shifted, so that the cells make no grid.
    column = np.floor(x)
    centre_y, centre_x, size, luck = table.take(((row.astype(int) & 127) << 7) + (column.astype(int) & 127), axis=1)
    room = max(1 - 2 * radius, 0.2)
    dy, dx = (v.astype(np.float32) - 0.5 - room * (c - 0.5) for v, c in ((y, centre_y), (x - column, centre_x)))
    return np.sqrt(np.maximum(1 - (dy**2 + dx**2) / radius**2, 0)), size, luck
