"""What is drawn over the map: the area, the stacks of a mosaic, the slices and the reference."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from tomomet._errors import TomometError
from tomomet._maps import PIXELS, StackStatus
from tomomet._report.input_lines import Cut
from tomomet._report.reference.matching import Matches
from tomomet._report.sample import spread_out
from tomomet._report.view import View
from tomomet._stack.positions import Coordinates, nodes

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

    from tomomet._stack.outline import read_outline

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
