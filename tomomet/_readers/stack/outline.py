"""The outline of a study area, from a box, text or a vector file, as one shape in longitude and latitude."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from tomomet._config.text import read_text
from tomomet._errors import TomometError
from tomomet._paths import is_shape, locate
from tomomet._readers.files.sources import (
    JSON,
    MOST_MARKUP_BYTES,
    VECTORS,
    Source,
    find_sources,
    scratch,
    split_options,
)
from tomomet._readers.files.vectors import Layer, choose_layers, polygons_in_degrees, polygons_of, several_layers

IN_FOLDERS = ((*VECTORS, ".tab"), JSON, (".wkt",))


def read_polygons(area: str, title: str, near: Sequence[float] | None, most: int) -> NDArray[np.object_]:
    """Of a file with over `most` features, only those `near` some bounds may come back."""
    if is_shape(area) and not area.lstrip().startswith("{"):
        return _from_wkt(area, title)
    if is_shape(area):
        (path := scratch() / "area.geojson").write_text(area, encoding="utf-8")
        sources = [Source(str(path), title)]
    else:
        sources = find_sources(area, IN_FOLDERS)
    if sources[0].suffix in (".wkt", ".txt"):
        text = read_text(Path(sources[0].path), limit=MOST_MARKUP_BYTES)
        if not text.lstrip().startswith("{"):
            return _from_wkt(text, title)
    layers = choose_layers(sources, split_options(area)[1], "Polygon")
    if len(layers) > 1:
        raise several_layers(title, layers)
    return _from_layer(layers[0], near, most)


def _from_layer(layer: Layer, near: Sequence[float] | None, most: int) -> NDArray[np.object_]:
    polygons, crs, is_part = layer.polygons(near, most)
    if not polygons.size and not is_part:
        raise _no_polygon(layer.title)
    return polygons_in_degrees(polygons, crs, layer.title)


def _from_wkt(text: str, title: str) -> NDArray[np.object_]:
    """One shape, or one on each line."""
    code = re.match(r"(?i)\s*SRID=(\d+);", text)
    try:
        parts = re.split(r"(?<=\))\s*[\r\n]\s*(?=[A-Za-z])", re.sub(r"(?i)SRID=\d+;", "", text).strip())
        polygons = polygons_of(shapely.from_wkt(parts, on_invalid="fix"))
        if not polygons.size:
            shapely.from_wkt(parts)  # for the cause
    except shapely.errors.GEOSException as error:
        raise TomometError(
            f"{title}: is not valid WKT ({str(error).strip()[:200]}). Write it as POLYGON ((lon lat, lon lat, ...))."
        ) from error
    if not polygons.size:
        raise _no_polygon(title)
    return polygons_in_degrees(shapely.force_2d(polygons), code and f"EPSG:{code[1]}", title)


def _no_polygon(title: str) -> TomometError:
    return TomometError(f"{title}: has no polygon. An area needs one: buffer points or lines first.")


Area = str | Sequence[float]
"""The path of a vector file, a shape as text, or west, south, east and north in degrees."""

MOST_POLYGONS, MOST_CORNERS = 30_000, 1_000_000
"""Of those near the scene. Joining so many takes a few seconds."""
TANGLED = 100
"""An outline that crosses itself and is this many times as long as it is wide would take minutes to mend."""


def read_outline(area: Area, near: Sequence[float] | None = None) -> shapely.Geometry:
    """The area, repeated a turn to the east and to the west, so that it holds its places under any longitude.

    Polygons that are not `near` some bounds may be left out.
    """
    return _joined(_read_polygons(area, near), area, near) if isinstance(area, str) else box_outline(area)


def box_outline(box: Sequence[float]) -> shapely.Geometry:
    """A box whose west is larger than its east crosses the date line. One that is no box on Earth is empty."""
    west, south, east, north = box
    width = east - west + 360 * (west > east)
    farthest = max(abs(west), abs(east))  # Web maps go on counting longitudes when they are dragged round the world.
    # A crossing box over half the world is two limits in the wrong order, and would hold all but the place meant.
    if not (-90 <= south < north <= 90 and farthest <= 1080 and 0 < width <= 360 - 180 * (west > east)):
        return shapely.Polygon()
    return _around_the_world(_in_one_piece(np.array([shapely.box(west, south, west + width, north)]), is_box=True))


class Mistake(NamedTuple):
    """A slip that the user may have made in an area, and the area that was then meant."""

    cause: str
    outline: shapely.Geometry
    box: Area | None = None
    """None if the area is a file or a shape."""

    def describe(self) -> str:
        """Return a sentence with the cause and the fix."""
        if self.box is None:
            return f"{self.cause}: the longitude must come first."
        return f"{self.cause}: try {describe_area(self.box)}."


def likely_mistakes(area: Area, near: Sequence[float] | None = None) -> list[Mistake]:
    """Return what the user may have meant, the smallest area first."""
    if isinstance(area, str):
        polygons = _read_polygons(area, near and [near[number] for number in (1, 0, 3, 2)])
        turned = shapely.transform(polygons, lambda points: points[:, ::-1])
        return [Mistake("Latitude and longitude look swapped in the file", _joined(turned, area, near))]
    a, b, c, d = area
    boxes = [
        ("Latitude and longitude look swapped", (b, a, d, c)),
        ("Latitude and longitude look swapped", (min(b, d), min(a, c), max(b, d), max(a, c))),
        ("The limits look out of order", (min(a, c), min(b, d), max(a, c), max(b, d))),
        ("The limits look out of order", (a, c, b, d)),
        ("The limits look out of order", (c, a, d, b)),
        ("The limits look out of order", (c, min(a, b), d, max(a, b))),
    ]
    boxes.sort(key=lambda entry: box_outline(entry[1]).area)  # A huge box holds the scene by chance.
    return [Mistake(cause, box_outline(box), box) for cause, box in boxes]


def describe_area(area: Area) -> str:
    if isinstance(area, str):
        return f"{area[:40]}..." if is_shape(area) else area
    return f"[{', '.join(f'{limit:.10g}' for limit in area)}]"


def parse_area(text: str) -> Area:
    """``--area``: four numbers, a shape, or else a file."""
    if is_shape(text):
        return text
    words = text.strip("[]() ").replace(",", " ").replace("\N{MINUS SIGN}", "-").split()
    try:
        limits = tuple(float(word) for word in words)
    except ValueError:
        return locate(text)
    if len(limits) != 4:
        raise TomometError(
            f"--area {text}: needs a vector file, or four numbers with points for decimals: west,south,east,north."
        )
    return limits


def _read_polygons(area: str, near: Sequence[float] | None) -> NDArray[np.object_]:

    return read_polygons(area, describe_area(area), near, MOST_POLYGONS)


def _joined(polygons: NDArray[np.object_], area: str, near: Sequence[float] | None) -> shapely.Geometry:
    polygons = _in_one_piece(polygons)
    if near:
        polygons = polygons[shapely.intersects(shapely.envelope(polygons), box_outline(near))]
    corners = shapely.get_num_coordinates(polygons).sum()
    if len(polygons) > MOST_POLYGONS or corners > MOST_CORNERS:
        raise TomometError(
            f"{describe_area(area)}: has {len(polygons):,} polygons with {corners:,} corners"
            f"{' near the scene' * bool(near)}, and the limits are {MOST_POLYGONS:,} and {MOST_CORNERS:,}. "
            "Dissolve or simplify them in a GIS."
        )
    long = polygons[shapely.length(polygons) > TANGLED * shapely.length(shapely.envelope(polygons)) / 4]
    if not all(shapely.is_simple(shapely.get_exterior_ring(long))):
        raise TomometError(
            f"{describe_area(area)}: an outline is a tangle of crossing lines. Are its corners in order?"
        )
    # An outline drawn with the mouse often crosses itself, and neighbouring plots overlap.
    return _around_the_world(shapely.make_valid(polygons))


def _in_one_piece(polygons: NDArray[np.object_], is_box: bool = False) -> NDArray[np.object_]:
    """The polygons unbroken at the date line, and each within a turn of Greenwich."""
    west, _, east, _ = shapely.bounds(polygons).T
    polygons = polygons.copy()
    for number in np.flatnonzero(east - west > 180) if not is_box else ():
        shell = _continuous(shapely.get_coordinates(polygons[number].exterior))
        holes = [_continuous(shapely.get_coordinates(ring)) for ring in polygons[number].interiors]
        for hole in holes:
            hole[:, 0] -= 360 * np.rint((hole[0, 0] - (shell[:, 0].min() + shell[:, 0].max()) / 2) / 360)
        polygons[number] = shapely.Polygon(shell, holes)
    turns = np.rint(shapely.bounds(polygons)[:, ::2].mean(axis=1) / 360)
    for turn in np.unique(turns[turns != 0]):
        polygons[turns == turn] = shapely.transform(polygons[turns == turn], partial(np.add, (-360 * turn, 0)))
    return polygons


def _continuous(ring: NDArray[np.float64]) -> NDArray[np.float64]:
    """An edge from 179 to -179 degrees takes the short way. One from -180 to 180 spans the world."""
    steps = np.diff(ring[:, 0], prepend=ring[0, 0])
    ring[:, 0] -= 360 * np.cumsum(np.where((np.abs(steps) > 180) & (np.abs(steps) != 360), np.sign(steps), 0))
    if abs(ring[-1, 0] - ring[0, 0]) > 180:  # It goes round a pole.
        pole = np.copysign(90, ring[:, 1].mean())
        ring = np.vstack([ring, [ring[-1, 0], pole], [ring[0, 0], pole]])
    return ring


def _around_the_world(polygons: NDArray[np.object_]) -> shapely.Geometry:
    whole = shapely.disjoint_subset_union_all(polygons)
    if whole.is_empty:
        return shapely.Polygon()
    copies = [shapely.transform(whole, partial(np.add, (turn, 0))) for turn in (-360, 0, 360)]
    if whole.geom_type.endswith("Polygon") and whole.bounds[2] - whole.bounds[0] < 360:
        return shapely.multipolygons(shapely.get_parts(copies))
    return shapely.union_all(copies)
