"""The outline of a study area, from a box or a vector file, as one shape in longitude and latitude."""

from collections.abc import Sequence

import numpy as np
import shapely
import shapely.affinity
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._paths import locate

Area = str | Sequence[float]
"""The path of a vector file, or west, south, east and north in degrees."""


def read_outline(area: Area) -> shapely.Geometry:
    """The area, repeated a turn to the east and to the west, so that it holds its places under any longitude."""
    if isinstance(area, str):
        from tomomet._files.vectors import Layer

        return _around_the_world([_in_one_piece(polygon) for polygon in Layer(area, "Polygon").polygons()])
    return box_outline(area)


def box_outline(box: Sequence[float]) -> shapely.Geometry:
    """A box whose west is larger than its east crosses the date line. One that is no box on Earth is empty."""
    west, south, east, north = box
    width = east - west + 360 * (west > east)
    # A crossing box over half the world is two limits in the wrong order, and would hold all but the place meant.
    if not (-90 <= south < north <= 90 and max(abs(west), abs(east)) <= 360 and 0 < width <= 360 - 180 * (west > east)):
        return shapely.Polygon()
    return _around_the_world([shapely.box(west, south, west + width, north)])


def likely_mistakes(area: Area) -> dict[str, shapely.Geometry]:
    """What the user may have meant, each under a sentence that says so."""
    if isinstance(area, str):
        from tomomet._files.vectors import Layer

        turned = shapely.transform(Layer(area, "Polygon").polygons(), lambda points: points[:, ::-1])
        sentence = "Latitude and longitude look swapped in the file: the longitude must come first."
        return {sentence: _around_the_world(list(turned))}
    a, b, c, d = area
    boxes = [
        ("Latitude and longitude look swapped", (b, a, d, c)),
        ("Latitude and longitude look swapped", (min(b, d), min(a, c), max(b, d), max(a, c))),
        ("The limits look out of order", (min(a, c), min(b, d), max(a, c), max(b, d))),
        ("The limits look out of order", (a, c, b, d)),
        ("The limits look out of order", (c, a, d, b)),
    ]
    boxes.sort(key=lambda entry: box_outline(entry[1]).area)  # A huge box holds the scene by chance.
    return {f"{cause}: try {describe_area(box)}.": box_outline(box) for cause, box in boxes}


def describe_area(area: Area) -> str:
    return area if isinstance(area, str) else f"[{', '.join(f'{limit:.10g}' for limit in area)}]"


def parse_area(text: str) -> Area:
    """``--area``: four numbers, or else a file."""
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


def _in_one_piece(polygon: shapely.Polygon) -> shapely.Polygon:
    shell = _continuous(shapely.get_coordinates(polygon.exterior))
    holes = [_continuous(shapely.get_coordinates(ring)) for ring in polygon.interiors]
    for hole in holes:
        hole[:, 0] -= 360 * np.rint((hole[0, 0] - (shell[:, 0].min() + shell[:, 0].max()) / 2) / 360)
    return shapely.Polygon(shell, holes)


def _continuous(ring: NDArray[np.float64]) -> NDArray[np.float64]:
    """An edge from 179 to -179 degrees takes the short way. One from -180 to 180 spans the world."""
    steps = np.diff(ring[:, 0], prepend=ring[0, 0])
    ring[:, 0] -= 360 * np.cumsum(np.where((np.abs(steps) > 180) & (np.abs(steps) != 360), np.sign(steps), 0))
    if abs(ring[-1, 0] - ring[0, 0]) > 180:  # It goes round a pole.
        pole = np.copysign(90, ring[:, 1].mean())
        ring = np.vstack([ring, [ring[-1, 0], pole], [ring[0, 0], pole]])
    return ring


def _around_the_world(polygons: list[shapely.Polygon]) -> shapely.Geometry:
    # An outline drawn with the mouse often crosses itself, and neighbouring plots overlap.
    whole = shapely.union_all(shapely.make_valid(polygons))
    return shapely.union_all([shapely.affinity.translate(whole, turn) for turn in (-360, 0, 360)])
