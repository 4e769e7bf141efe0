"""Where a stack or its maps lie, and which way it was flown, from a coarse lattice of its positions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
import xarray as xr
from numpy.typing import NDArray

from tomomet._geo.positions import (
    LATTICE_NODES,
    Coordinates,
    from_unit_vectors,
    is_located,
    is_on_map_grid,
    read_positions,
    scene_lattice,
    to_unit_vectors,
    unwrap,
)
from tomomet._geo.spacing import median_length
from tomomet._maps import PIXELS
from tomomet._units import EARTH_RADIUS

METRES_PER_DEGREE = EARTH_RADIUS * np.pi / 180
RELIEF_MARGIN = 0.02
"""How far terrain may push an edge beyond the lattice, as a share of the scene's shorter side."""


class Footprint(NamedTuple):
    """The ground that a scene covers, and the size of its pixels."""

    points: Coordinates
    """The longitudes and latitudes (2, point) of its lattice. The longitudes run on across the date line."""
    steps: tuple[float, float]
    """The metres from one row to the next, and from one column to the next."""
    margin: float
    """The metres by which the scene may reach beyond the points."""
    heading: float | None
    """The direction of flight, in degrees east of north. A scene on a map grid does not show it."""

    @property
    def direction(self) -> str | None:
        """Return "ascending" or "descending", or None if the heading is unknown."""
        if self.heading is None:
            return None
        return "ascending" if abs(self.heading) < 90 else "descending"

    def outline(self, longitude: float) -> shapely.Geometry:
        """Return the convex hull of the points, within half a turn of `longitude`."""
        whole_turns = unwrap(self.points[0, :1], longitude) - self.points[0, :1]
        return shapely.multipoints(np.stack([self.points[0] + whole_turns, self.points[1]], axis=-1)).convex_hull


def find_footprint(scene: xr.Dataset) -> Footprint | None:
    """Return the scene's footprint, or None if no two neighbouring nodes of its lattice have positions."""
    if not is_located(scene):
        return None
    rows, columns = scene_lattice(scene)
    position = read_positions(scene, rows, columns)
    known = np.isfinite(position[0])
    vectors = to_unit_vectors(position)
    per_row = np.diff(vectors, axis=1) / np.diff(rows)[:, None]
    per_column = np.diff(vectors, axis=2) / np.diff(columns)
    row_step, column_step = (
        median_length(EARTH_RADIUS * np.linalg.norm(change, axis=0)) for change in (per_row, per_column)
    )
    measured = [step for step in (row_step, column_step) if step is not None]
    if not measured:
        return None
    steps = measured[0], measured[-1]  # A transect gets square pixels.

    longitude, latitude = from_unit_vectors(vectors[:, known].sum(axis=1))
    heading = None
    if row_step is not None and not is_on_map_grid(scene):
        heading = _heading(np.nansum(per_row, axis=(1, 2)), longitude, latitude)
    points = np.array([unwrap(position[0, known], longitude), position[1, known]])
    return Footprint(points, steps, _margin(scene, steps, known), heading)


def mean_position(groups: Sequence[Coordinates]) -> tuple[float, float]:
    """Return the mean longitude and latitude of groups of points (2, point). Each group has the same weight."""
    total = sum((to_unit_vectors(points).mean(axis=1) for points in groups), np.zeros(3))
    longitude, latitude = from_unit_vectors(total).tolist()
    return longitude, latitude


def _heading(flight: NDArray[np.float64], longitude: float, latitude: float) -> float:
    """Return the degrees east of north of a vector (3) at this place."""
    east = to_unit_vectors(np.array([longitude + 90, 0]))
    north = to_unit_vectors(np.array([longitude, latitude + 90]))
    return float(np.degrees(np.arctan2(flight @ east, flight @ north)))


def _margin(scene: xr.Dataset, steps: tuple[float, float], known: NDArray[np.bool_]) -> float:
    """Return the metres by which the scene may reach beyond the `known` nodes (row, column) of its lattice."""
    sides = [step * scene.sizes[axis] for step, axis in zip(steps, PIXELS, strict=True)]
    margin = max(RELIEF_MARGIN * min(sides), *steps)
    for axis, side in enumerate(sides):
        # A row or a column of nodes without a position may hide samples that have one.
        if not known.any(axis=1 - axis).all():
            margin = max(margin, side / (LATTICE_NODES - 1))
    return margin
