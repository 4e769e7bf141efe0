"""Where a stack or its maps lie, and which way it was flown, from a coarse lattice of its positions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
import xarray as xr

from tomomet._geo.positions import (
    BOUNDS_NODES,
    Coordinates,
    directions,
    is_located,
    is_on_map_grid,
    longitude_latitude,
    nodes,
    position_of,
    unwrap,
)
from tomomet._geo.spacing import median_length
from tomomet._maps import PIXELS
from tomomet._units import EARTH_RADIUS

METRES_PER_DEGREE = EARTH_RADIUS * np.pi / 180
RELIEF = 0.02
"""How far terrain may push an edge beyond the lattice, as a share of the scene's shorter side."""


class Footprint(NamedTuple):
    points: Coordinates
    """(2, point): longitudes in one piece, and latitudes."""
    steps: tuple[float, float]
    """Metres from one row to the next, and from one column to the next."""
    margin: float
    """Metres by which the scene may reach beyond the points."""
    heading: float | None
    """Of the flight, in degrees east of north. A scene on a map grid does not show it."""

    @property
    def direction(self) -> str | None:
        return None if self.heading is None else "ascending" if abs(self.heading) < 90 else "descending"

    def outline(self, longitude: float) -> shapely.Geometry:
        """The convex hull, within half a turn of `longitude`."""
        turns = unwrap(self.points[0, :1], longitude) - self.points[0, :1]
        return shapely.multipoints(np.stack([self.points[0] + turns, self.points[1]], axis=-1)).convex_hull


def find_footprint(scene: xr.Dataset) -> Footprint | None:
    """None if no two neighbouring nodes have positions."""
    if not is_located(scene):
        return None
    lattice = [nodes(0, scene.sizes[axis], BOUNDS_NODES) for axis in PIXELS]
    position = longitude_latitude(scene, *lattice)
    places, known = directions(position), np.isfinite(position[0])
    moves = [np.diff(places, axis=1) / np.diff(lattice[0])[:, None], np.diff(places, axis=2) / np.diff(lattice[1])]
    lengths = [EARTH_RADIUS * np.linalg.norm(move, axis=0) for move in moves]
    found = [step for step in map(median_length, lengths) if step is not None]
    if not found:
        return None
    steps = found[0], found[-1]
    longitude, latitude = position_of(places[:, known].sum(axis=1))
    sides = [step * scene.sizes[axis] for step, axis in zip(steps, PIXELS, strict=True)]
    # Rows or columns of nodes without a position may hide samples that have one.
    hidden = [side / (BOUNDS_NODES - 1) for axis, side in enumerate(sides) if not known.any(axis=1 - axis).all()]
    heading = None
    if not is_on_map_grid(scene) and (lengths[0] > 0).any():
        flight = np.nansum(moves[0], axis=(1, 2))
        east, north = (directions(np.array(place)) for place in ((longitude + 90, 0), (longitude, latitude + 90)))
        heading = float(np.degrees(np.arctan2(flight @ east, flight @ north)))
    points = np.array([unwrap(position[0, known], longitude), position[1, known]])
    return Footprint(points, steps, max([RELIEF * min(sides), *steps, *hidden]), heading)


def centre_of(points: Sequence[Coordinates]) -> tuple[float, float]:
    """The longitude and latitude amid groups of points."""
    longitude, latitude = position_of(sum(directions(some).mean(axis=1) for some in points)).tolist()  # type: ignore[arg-type]
    return longitude, latitude
