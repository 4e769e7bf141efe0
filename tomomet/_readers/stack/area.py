"""The part of a stack that lies under a study area.

A coarse lattice of positions rules out most of the scene, and finer ones most of the rest. The edges of what is left
are then searched pixel by pixel, from the outside in. So little of the geolocation is read.
"""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import shapely
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import EmptyAreaError, InputError
from tomomet._findings import Code, Finding, warn
from tomomet._geo.positions import (
    describe_bounds,
    directions,
    is_located,
    longitude_latitude,
    nodes,
    only_positions,
    position_of,
    scene_bounds,
    unwrap,
)
from tomomet._lazy import Index, combined, lazy, positions, with_blocks
from tomomet._maps import PIXELS, Pair
from tomomet._paths import is_shape
from tomomet._readers.files.sources import files_on_disk
from tomomet._readers.source import add_source_files, name_of_stack
from tomomet._readers.stack.layout import crop
from tomomet._readers.stack.outline import Area, box_outline, describe_area, likely_mistakes, parse_area, read_outline

__all__ = ["crop_to_area", "crop_to_pixels", "parse_area"]

NODES = 9
"""Along each side of a lattice."""
STRIP = 2**19
"""The samples whose positions are searched at once."""
RELIEF = 0.5
"""How far terrain and curvature may take a sample outside the corners of its cell, in diagonals of the cell."""
HUGE = 100
"""A box is taken to be out of order if its limits also give one in the scene that is this many times smaller."""

Box = tuple[range, range]
"""Some rows and columns."""


def crop_to_area(stack: xr.Dataset, area: Area) -> xr.Dataset:
    """The least rectangle of samples that holds the area. Its ``mask`` is false outside the area."""
    part = crop_to_pixels(stack, area, (1, 1), (1, 1))
    masks = [part.variables[name] for name in ("mask", "inside") if name in part]
    part["mask"] = combined(np.logical_and, PIXELS, bool, *masks) if len(masks) > 1 else masks[0]
    return part.drop_vars("inside")


def crop_to_pixels(stack: xr.Dataset, area: Area, window: Pair, stride: Pair) -> xr.Dataset:
    """The least rectangle of the whole stack's multilook windows that holds all whose centres lie in the area.

    Its variable ``inside`` says so of each window, at the sample ``(window - 1) // 2`` from its start.
    """
    source = name_of_stack(stack)
    if not is_located(stack):
        raise InputError(
            f"{source}: has no latitude and longitude, so input.area cannot be found in it. "
            "Give input.latitude and input.longitude, or choose samples with input.azimuth and input.range."
        )
    scene = only_positions(stack)
    place = _Place(scene, read_outline(area, _surroundings(scene, area)), window)
    place = _in_order_meant(place, area, source)
    near = _narrow_down(place.scene, place.outline)
    found = near and _search_edges(place, near, stride)
    if not found:
        raise EmptyAreaError(f"{source}: input.area {describe_area(area)} {_explain_miss(place, area, near)}")
    inside = lazy(PIXELS, [stack.sizes[axis] for axis in PIXELS], bool, partial(_Place.holds, place))
    part = stack.assign(inside=with_blocks(inside, {}))
    for axis, pixels, size, step in zip(PIXELS, found, window, stride, strict=True):
        part = crop(part, axis, pixels[0] * step, pixels[-1] * step + size)
    if isinstance(area, str) and not is_shape(area):
        add_source_files(part, files_on_disk(area))
    return part


class _Place(NamedTuple):
    scene: xr.Dataset
    outline: shapely.Geometry
    window: Pair

    def holds(self, rows: Index, columns: Index) -> NDArray[np.bool_]:
        """Whether the centres of windows lie in the area. That of an even window is half a sample further on."""
        before = positions(rows), positions(columns)
        after = [
            np.minimum(index + 1 - size % 2, self.scene.sizes[axis] - 1)
            for axis, index, size in zip(PIXELS, before, self.window, strict=True)
        ]
        needed = [np.union1d(*pair) for pair in zip(before, after, strict=True)]
        position = longitude_latitude(self.scene, *needed)
        for axis in (0, 1):
            first, last = (position.take(np.searchsorted(needed[axis], s[axis]), axis + 1) for s in (before, after))
            last[0] = unwrap(last[0], first[0])
            position = (first + last) / 2
        # A prepared shape is not safe among threads, so each call has its own.
        outline = copy.copy(self.outline)
        shapely.prepare(outline)
        return shapely.intersects_xy(outline, *position)


def _surroundings(scene: xr.Dataset, area: Area) -> Sequence[float] | None:
    """Bounds that hold the scene, by which most polygons of a regional file are left out."""
    return scene_bounds(scene, margin=RELIEF) if isinstance(area, str) else None


def _in_order_meant(place: _Place, area: Area, source: str) -> _Place:
    """QGIS's west, east, south and north can also be read as a huge box, which holds the scene by chance."""
    if isinstance(area, str) or place.outline.is_empty or min((area[2] - area[0]) % 360, area[3] - area[1]) < 1:
        return place
    for cause, outline, box in likely_mistakes(area):
        if box and outline.area < place.outline.area / HUGE and _holds_pixels(place._replace(outline=outline)):
            text = (
                f"input.area {describe_area(area)} would be {area[3] - area[1]:.0f} degrees high. {cause}, "
                f"so it is taken as [west, south, east, north] = {describe_area(box)}."
            )
            warn(Finding(Code.AREA_OUT_OF_ORDER, text), source=source)
            return place._replace(outline=outline)
    return place


def _holds_pixels(place: _Place) -> bool:
    near = _narrow_down(place.scene, place.outline)
    return bool(near and _search_edges(place, near, place.window))


def _narrow_down(scene: xr.Dataset, outline: shapely.Geometry) -> Box | None:
    """Samples among which are all that lie in the outline, or None if there can be none."""
    shapely.prepare(outline)
    box = range(scene.sizes["azimuth"]), range(scene.sizes["range"])
    while not outline.is_empty:
        lattice = [nodes(part.start, part.stop, NODES) for part in box]
        lattice = [np.resize(index, max(len(index), 2)) for index in lattice]  # A single line has cells too.
        near = _cells_near(longitude_latitude(scene, *lattice), outline)
        if not near.any():
            break
        rows, columns = (
            range(index[cells.min()], index[cells.max() + 1] + 1)
            for index, cells in zip(lattice, near.nonzero(), strict=True)
        )
        size, before = len(rows) * len(columns), math.prod(map(len, box))
        box = rows, columns
        if size <= STRIP or size > 0.8 * before:
            return box
    return None


def _cells_near(position: NDArray[np.float64], outline: shapely.Geometry) -> NDArray[np.bool_]:
    """Which cells between the nodes (2, row, column) of a lattice may touch the outline."""
    points, known = directions(position), np.isfinite(position[0])
    doubt = 0.0
    if not known.all():  # A plane through the other nodes stands in for those without a position.
        terms = np.stack([np.ones(known.shape), *np.indices(known.shape)], axis=-1)
        plane, _, rank, _ = np.linalg.lstsq(terms[known], points[:, known].T)
        if rank < 3:
            return np.ones(np.subtract(known.shape, 1), bool)
        fitted = np.moveaxis(terms @ plane, -1, 0)
        doubt = 2 * np.linalg.norm(fitted - points, axis=0)[known].max()
        points = np.where(known, points, fitted)
    corners = np.array([points[:, :-1, :-1], points[:, :-1, 1:], points[:, 1:, :-1], points[:, 1:, 1:]])
    centre = corners.mean(axis=0)
    reach = np.degrees((1 + 2 * RELIEF) * np.linalg.norm(corners - centre, axis=1).max(axis=0) + doubt) + 1e-9
    longitude, latitude = position_of(centre)
    wide = np.minimum(reach / np.cos(np.radians(np.minimum(np.abs(latitude) + reach, 90))), 180)
    return shapely.intersects(
        outline, shapely.box(longitude - wide, latitude - reach, longitude + wide, latitude + reach)
    )


def _search_edges(place: _Place, near: Box, stride: Pair) -> Box | None:
    """The least rectangle of pixels that holds all those inside the area, given the samples that may be."""
    pixels, centres = [], []
    for dim, samples, size, step in zip(PIXELS, near, place.window, stride, strict=True):
        every = (size - 1) // 2 + step * np.arange((place.scene.sizes[dim] - size) // step + 1)
        pixels.append(range(*np.searchsorted(every, [samples.start - 1, samples.stop])))
        centres.append(every)
    for axis in (0, 1, 0, 1):
        lines = pixels[axis]
        count = max(1, STRIP // max(len(pixels[1 - axis]) * math.prod(stride), 1))
        for start in range(0, len(lines), count):
            strip = [lines[start : start + count] if number == axis else pixels[number] for number in (0, 1)]
            if not all(strip):
                return None
            inside = place.holds(*(every[sorted(part)] for every, part in zip(centres, strip, strict=True)))
            if (hits := np.flatnonzero(inside.sum(axis=1 - axis)[:: lines.step])).size:
                pixels[axis] = lines[start + hits[0] :][::-1]  # The next turn comes from the other end.
                break
        else:
            return None
    return pixels[0], pixels[1]


def _explain_miss(place: _Place, area: Area, near: Box | None) -> str:
    bounds = describe_bounds(place.scene)
    if near:
        lattice = longitude_latitude(place.scene, *(nodes(part.start, part.stop, NODES) for part in near))
        longitude, latitude = lattice[:, np.isfinite(lattice[0])]
        hull = shapely.multipoints(np.stack([unwrap(longitude, longitude[:1]), latitude], axis=-1)).convex_hull
        if hull.intersects(place.outline):
            return f"holds the centre of no pixel. Make it larger than multilook.window is on the ground. {bounds}"
    for mistake in likely_mistakes(area, _surroundings(place.scene, area)):
        if _holds_pixels(place._replace(outline=mistake.outline)):
            return f"misses the scene. {bounds} {mistake.describe()}"
    if not isinstance(area, str) and box_outline(area).is_empty:
        return f"is not [west, south, east, north] in degrees. {bounds}"
    return f"misses the scene. {bounds}"
