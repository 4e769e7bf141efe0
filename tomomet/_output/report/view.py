"""The scene as the page shows it, north up if it has positions, and what is drawn over it.

The maps keep their own pixels, thinned if they are many. One raster of cells says which pixel lies where.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._analysis.references.matching import Matches
from tomomet._analysis.sample import positions_at
from tomomet._analysis.slices import Cut
from tomomet._errors import TomometError
from tomomet._geo.mesh import GROUP, Mesh
from tomomet._geo.positions import Coordinates, directions, is_located, longitude_latitude, nodes, position_of, unwrap
from tomomet._geo.resampling import LONGEST_STEP
from tomomet._geo.spacing import median_steps
from tomomet._lazy import spread_out
from tomomet._maps import PIXELS, StackStatus

DEGREE = 111_195.0
"""Of latitude, in metres."""
MOST_CELLS, FEWEST_CELLS, LONGEST_SIDE = 900_000, 250_000, 4000
CELLS_PER_PIXEL = 2
SLIMMEST = 8
"""A scene in radar geometry is stretched until it is no more times as long as it is wide."""
NEAR_POLE = 89.5


class View(NamedTuple):
    """x and y are longitude and latitude, or range and minus azimuth in pixels of the whole maps."""

    thinning: dict[str, slice]
    cells: NDArray[np.int32]
    """(row from the top, column): the flat index of a pixel of the thinned maps, or -1."""
    box: tuple[float, float, float, float]
    """Left, bottom, right and top."""
    x_scale: float
    """How much longer a unit of x is drawn than a unit of y."""
    metres: float | None
    """In a unit of y, if the picture is to scale."""
    located: bool

    @property
    def tallness(self) -> float:
        left, bottom, right, top = self.box
        return (top - bottom) / ((right - left) * self.x_scale)

    def place(self, maps: xr.Dataset, pixels: NDArray[np.intp]) -> Coordinates:
        """x and y of the rows and columns (pixel, 2) of the whole maps."""
        return (
            self.nearby(positions_at(maps, pixels)) if self.located else np.array([pixels[:, 1], -pixels[:, 0]], float)
        )

    def nearby(self, position: Coordinates) -> Coordinates:
        """Across the date line, the view's longitudes run on."""
        return np.array([unwrap(position[0], (self.box[0] + self.box[2]) / 2), position[1]])


def make_view(maps: xr.Dataset, most_pixels: int) -> View:
    known = all(maps.attrs.get(f"{axis}_spacing") for axis in PIXELS)
    spacing = np.array([maps.attrs[f"{axis}_spacing"] if known else 1 for axis in PIXELS], float)
    shape, steps = np.array([maps.sizes[axis] for axis in PIXELS]), np.ones(2, int)
    while np.ceil(shape / steps).prod() > most_pixels:  # The axis whose pixels are shorter on the ground goes first.
        axis = np.argmin(np.where(steps < shape, steps * spacing, np.inf))
        steps[axis] += 1 + steps[axis] // 16
    thinning = {
        axis: slice((size - 1) % step // 2, None, step)
        for axis, size, step in zip(PIXELS, shape.tolist(), steps.tolist(), strict=True)
    }
    if is_located(maps) and (view := _north_up(longitude_latitude(maps, *thinning.values()), thinning)):
        return view
    rows, columns = shape.tolist()
    tallness = rows * spacing[0] / (columns * spacing[1])
    shown = float(np.clip(tallness, 1 / SLIMMEST, SLIMMEST))
    thinned = np.ceil(shape / steps).astype(int)
    index = np.arange(thinned.prod(), dtype=np.int32).reshape(thinned)
    metres = float(spacing[0]) if known and shown == tallness else None
    return View(thinning, index, (-0.5, 0.5 - rows, columns - 0.5, 0.5), rows / (columns * shown), metres, False)


def _north_up(position: Coordinates, thinning: dict[str, slice]) -> View | None:
    """None if no two neighbours have positions, or if the scene is at a pole, where north is everywhere."""
    known = position[:, np.isfinite(position[0])]
    if not known.size:
        return None
    longitude, latitude = position_of(directions(known[:, :: known.shape[1] // 1000 + 1]).sum(axis=1))
    if np.percentile(np.abs(known[1]), 99.9) > NEAR_POLE:
        return None
    x_scale = math.cos(math.radians(latitude))
    centres = unwrap(position[0], longitude) * x_scale + 1j * position[1]
    steps = [step for step in median_steps(centres) if step is not None]
    if not steps:
        return None
    # A single line gets a width that can be seen.
    mesh = Mesh(
        centres, LONGEST_STEP * max(steps), least_width=max(steps) * max(centres.shape) / 60 * (len(steps) == 1)
    )
    inside, reach = centres[mesh.known], mesh.reach[mesh.known]
    left, right = float((inside.real - reach).min()), float((inside.real + reach).max())
    bottom, top = float((inside.imag - reach).min()), float((inside.imag + reach).max())
    area = (right - left) * (top - bottom)
    cells = np.clip(CELLS_PER_PIXEL * area / (min(steps) * max(steps)), FEWEST_CELLS, MOST_CELLS)
    cell = max(math.sqrt(area / cells), max(right - left, top - bottom) / LONGEST_SIDE)
    rows, columns = (GROUP * math.ceil(side / cell / GROUP) for side in (top - bottom, right - left))
    x, y = left + cell * (np.arange(columns) + 0.5), top - cell * (np.arange(rows) + 0.5)
    # Bands of rows stay in the processor's cache.
    index = np.concatenate([mesh.find(x + 1j * y[first : first + 64, None]) for first in range(0, rows, 64)])
    box = left / x_scale, top - rows * cell, (left + columns * cell) / x_scale, top
    return View(thinning, index.astype(np.int32), box, x_scale, DEGREE, True)


def name_degrees(degrees: float, sides: str, digits: int) -> str:
    """Such as 11.60° E. `sides` is "EW" or "NS"."""
    degrees = (degrees + 180) % 360 - 180
    return f"{abs(degrees):.{digits}f}\N{DEGREE SIGN}\N{NO-BREAK SPACE}{sides[int(degrees < 0)]}"


MOST_FOOTPRINTS = 20_000
COLOURS = {"Study area": "#e4002b", "Stacks": "#1d2630", "Slices": "#0057d9", "Reference": "#ff7a00"}


class Overlay(NamedTuple):
    name: str
    places: Coordinates
    """x and y of the view. NaN parts one line from the next."""
    dots: bool = False
    labels: tuple[tuple[float, float, str], ...] = ()

    @property
    def colour(self) -> str:
        return COLOURS[self.name]


def find_overlays(maps: xr.Dataset, view: View, cuts: list[Cut], matches: Matches | None) -> list[Overlay]:
    found = [*_area(maps, view)] if view.located else []
    if outlines := [stack["outline"] for stack in maps.attrs.get("stacks", ()) if stack["status"] == StackStatus.USED]:
        rings = [view.nearby(np.array([*outline, outline[0]]).T) for outline in outlines if outline and view.located]
        found.append(Overlay("Stacks", _joined(rings)))
    if cuts and min(maps.sizes[axis] for axis in PIXELS) > 1:
        lines = [view.place(maps, cut.pixels(nodes(0, maps.sizes[cut.along], 200))) for cut in cuts]
        starts = [(line[:, np.isfinite(line[0])], str(cut.line)) for line, cut in zip(lines, cuts, strict=True)]
        labels = tuple((float(line[0, 0]), float(line[1, 0]), label) for line, label in starts if line.size)
        found.append(Overlay("Slices", _joined(lines), labels=labels))
    if matches:
        found.append(_reference(maps, view, matches))
    return [overlay for overlay in found if np.isfinite(overlay.places).any()]


def _area(maps: xr.Dataset, view: View) -> Iterator[Overlay]:
    if not (area := maps.attrs["settings"]["input"].get("area")):
        return
    import shapely

    from tomomet._readers.stack.outline import read_outline

    try:
        edges = read_outline(area).boundary
    except TomometError:  # The file has gone. The maps still end where the area does.
        return
    left, bottom, right, top = view.box
    width, height = right - left, top - bottom
    near = shapely.clip_by_rect(edges, left - width, bottom - height, right + width, top + height)
    parts = shapely.get_parts(near.simplify(min(width, height) / 1000))
    yield Overlay("Study area", _joined([shapely.get_coordinates(part).T for part in parts]))


def _reference(maps: xr.Dataset, view: View, matches: Matches) -> Overlay:
    """Points as dots, and a raster as a line around the pixels that it covers."""
    chosen = spread_out(len(matches.pixels), MOST_FOOTPRINTS)
    if matches.position is not None and view.located:
        return Overlay("Reference", view.nearby(matches.position[:, chosen]), dots=True)
    import shapely

    places = view.place(maps, matches.pixels[chosen])
    hull = shapely.linestrings(np.tile(places[:, np.isfinite(places[0])].T, (2, 1))).convex_hull
    return Overlay("Reference", shapely.get_coordinates(hull).T)


def _joined(lines: list[Coordinates]) -> Coordinates:
    gap = np.full((2, 1), np.nan)
    return np.concatenate([gap, *(part for line in lines for part in (line, gap))], axis=1)
