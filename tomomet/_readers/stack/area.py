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
    from_unit_vectors,
    is_located,
    read_positions,
    scene_bounds,
    select_positions,
    spread_indices,
    to_unit_vectors,
    unwrap,
)
from tomomet._lazy import Index, index_array, lazy_elementwise, lazy_variable, with_block_sizes
from tomomet._maps import PIXELS, Pair
from tomomet._paths import is_geometry_text
from tomomet._readers.files.sources import files_on_disk
from tomomet._readers.source import add_source_files, name_of_stack
from tomomet._readers.stack.layout import crop
from tomomet._readers.stack.outline import Area, box_outline, describe_area, likely_mistakes, read_outline

LATTICE_NODES = 9
"""A lattice has this many nodes along each side."""
MAX_STRIP_SAMPLES = 2**19
"""The positions of this many samples are searched at once."""
RELIEF_MARGIN = 0.5
"""Terrain and curvature may take a sample this far outside the corners of its cell, in diagonals of the cell."""
MIN_REORDERED_SHRINKAGE = 100
"""A box is taken to be out of order if its limits also give one in the scene that is this many times smaller."""

Rectangle = tuple[range, range]
"""These are the rows and the columns of a rectangle."""


def crop_to_area(stack: xr.Dataset, area: Area) -> xr.Dataset:
    """Return the smallest rectangle of samples that holds the area. Its ``mask`` is false outside the area."""
    part = crop_to_pixels(stack, area, (1, 1), (1, 1))
    masks = [part.variables[name] for name in ("mask", "inside") if name in part]
    part["mask"] = lazy_elementwise(np.logical_and, PIXELS, bool, *masks) if len(masks) > 1 else masks[0]
    return part.drop_vars("inside")


def crop_to_pixels(stack: xr.Dataset, area: Area, window: Pair, stride: Pair) -> xr.Dataset:
    """Return the smallest rectangle of the whole stack's multilook windows that holds all with centres in the area.

    Its variable ``inside`` says so of each window, at the sample ``(window - 1) // 2`` from its start.
    """
    source = name_of_stack(stack)
    if not is_located(stack):
        raise InputError(
            f"{source}: has no latitude and longitude, so input.area cannot be found in it. "
            "Give input.latitude and input.longitude, or choose samples with input.azimuth and input.range."
        )
    scene = select_positions(stack)
    search = _AreaInScene(scene, read_outline(area, _bounds_for_file(scene, area)), window)
    search = _correct_box_order(search, area, source)
    near = _narrow_down(search.scene, search.outline)
    rectangle = _search_edges(search, near, stride) if near else None
    if rectangle is None:
        raise EmptyAreaError(f"{source}: input.area {describe_area(area)} {_explain_miss(search, area, near)}")
    inside = lazy_variable(PIXELS, [stack.sizes[axis] for axis in PIXELS], bool, partial(_AreaInScene.holds, search))
    part = stack.assign(inside=with_block_sizes(inside, {}))
    for axis, pixels, size, step in zip(PIXELS, rectangle, window, stride, strict=True):
        part = crop(part, axis, pixels[0] * step, pixels[-1] * step + size)
    if isinstance(area, str) and not is_geometry_text(area):
        add_source_files(part, files_on_disk(area))
    return part


class _AreaInScene(NamedTuple):
    """An area's outline, with the scene's positions and the multilook window that it is laid over."""

    scene: xr.Dataset
    outline: shapely.Geometry
    window: Pair

    def holds(self, rows: Index, columns: Index) -> NDArray[np.bool_]:
        """Return whether the centres of the windows (row, column) about these samples lie in the area.

        The centre of an even window is half a sample further on.
        """
        before = [index_array(rows), index_array(columns)]
        after = [
            np.minimum(index + 1 - size % 2, self.scene.sizes[axis] - 1)
            for axis, index, size in zip(PIXELS, before, self.window, strict=True)
        ]
        needed = [np.union1d(*pair) for pair in zip(before, after, strict=True)]
        position = read_positions(self.scene, *needed)
        for axis in (0, 1):
            first = position.take(np.searchsorted(needed[axis], before[axis]), axis + 1)
            last = position.take(np.searchsorted(needed[axis], after[axis]), axis + 1)
            last[0] = unwrap(last[0], first[0])
            position = (first + last) / 2
        # A prepared shape is not safe among threads, so each call has its own.
        outline = copy.copy(self.outline)
        shapely.prepare(outline)
        return shapely.intersects_xy(outline, *position)


def _bounds_for_file(scene: xr.Dataset, area: Area) -> Sequence[float] | None:
    """Return bounds that hold the scene, by which most polygons of a regional file are left out. A box needs none."""
    return scene_bounds(scene, margin=RELIEF_MARGIN) if isinstance(area, str) else None


def _correct_box_order(search: _AreaInScene, area: Area, source: str) -> _AreaInScene:
    """Return the search with the box that the user meant, and warn, if its limits are out of order.

    QGIS's west, east, south and north can also be read as a huge box, which holds the scene by chance.
    """
    if isinstance(area, str) or search.outline.is_empty or min((area[2] - area[0]) % 360, area[3] - area[1]) < 1:
        return search
    for cause, outline, box in likely_mistakes(area):
        if (
            box
            and outline.area < search.outline.area / MIN_REORDERED_SHRINKAGE
            and _holds_pixels(search._replace(outline=outline))
        ):
            text = (
                f"input.area {describe_area(area)} would be {area[3] - area[1]:.0f} degrees high. {cause}, "
                f"so it is taken as [west, south, east, north] = {describe_area(box)}."
            )
            warn(Finding(Code.AREA_OUT_OF_ORDER, text), source=source)
            return search._replace(outline=outline)
    return search


def _holds_pixels(search: _AreaInScene) -> bool:
    near = _narrow_down(search.scene, search.outline)
    return near is not None and _search_edges(search, near, search.window) is not None


def _narrow_down(scene: xr.Dataset, outline: shapely.Geometry) -> Rectangle | None:
    """Return a rectangle of samples that holds all that lie in the outline, or None if there can be none."""
    shapely.prepare(outline)
    box = range(scene.sizes["azimuth"]), range(scene.sizes["range"])
    while not outline.is_empty:
        lattice = [spread_indices(part.start, part.stop, LATTICE_NODES) for part in box]
        lattice = [np.resize(index, max(len(index), 2)) for index in lattice]  # A single line has cells too.
        near = _cells_near(read_positions(scene, *lattice), outline)
        if not near.any():
            break
        rows, columns = (
            range(index[cells.min()], index[cells.max() + 1] + 1)
            for index, cells in zip(lattice, near.nonzero(), strict=True)
        )
        previous_size = len(box[0]) * len(box[1])
        box = rows, columns
        size = len(rows) * len(columns)
        if size <= MAX_STRIP_SAMPLES or size > 0.8 * previous_size:
            return box
    return None


def _cells_near(position: NDArray[np.float64], outline: shapely.Geometry) -> NDArray[np.bool_]:
    """Return which cells between the nodes (2, row, column) of a lattice may touch the outline."""
    points = to_unit_vectors(position)
    known = np.isfinite(position[0])
    fit_error = 0.0
    if not known.all():  # A plane through the other nodes stands in for those without a position.
        terms = np.stack([np.ones(known.shape), *np.indices(known.shape)], axis=-1)
        plane, _, rank, _ = np.linalg.lstsq(terms[known], points[:, known].T)
        if rank < 3:
            return np.ones(np.subtract(known.shape, 1), bool)
        fitted = np.moveaxis(terms @ plane, -1, 0)
        fit_error = 2 * np.linalg.norm(fitted - points, axis=0)[known].max()
        points = np.where(known, points, fitted)
    corners = np.array([points[:, :-1, :-1], points[:, :-1, 1:], points[:, 1:, :-1], points[:, 1:, 1:]])
    centre = corners.mean(axis=0)
    reach = (
        np.degrees((1 + 2 * RELIEF_MARGIN) * np.linalg.norm(corners - centre, axis=1).max(axis=0) + fit_error) + 1e-9
    )
    longitude, latitude = from_unit_vectors(centre)
    reach_in_longitude = np.minimum(reach / np.cos(np.radians(np.minimum(np.abs(latitude) + reach, 90))), 180)
    return shapely.intersects(
        outline,
        shapely.box(longitude - reach_in_longitude, latitude - reach, longitude + reach_in_longitude, latitude + reach),
    )


def _search_edges(search: _AreaInScene, near: Rectangle, stride: Pair) -> Rectangle | None:
    """Return the smallest rectangle of pixels that holds all those inside the area, or None if there are none.

    Only the samples in `near` can be inside.
    """
    pixels = []
    centres = []
    for dim, samples, size, step in zip(PIXELS, near, search.window, stride, strict=True):
        centre_samples = (size - 1) // 2 + step * np.arange((search.scene.sizes[dim] - size) // step + 1)
        pixels.append(range(*np.searchsorted(centre_samples, [samples.start - 1, samples.stop])))
        centres.append(centre_samples)
    for axis in (0, 1, 0, 1):
        first_line = _first_line_inside(search, pixels, centres, axis, stride)
        if first_line is None:
            return None
        pixels[axis] = pixels[axis][first_line:][::-1]  # The next turn comes from the other end.
    return pixels[0], pixels[1]


def _first_line_inside(
    search: _AreaInScene, pixels: list[range], centres: list[NDArray[np.intp]], axis: int, stride: Pair
) -> int | None:
    """Return the index in ``pixels[axis]``, which may run backwards, of the first line with a pixel in the area.

    `centres` gives, for each axis, the sample at the centre of every pixel.
    """
    lines = pixels[axis]
    across = pixels[1 - axis]
    if not across:
        return None
    lines_per_strip = max(1, MAX_STRIP_SAMPLES // (len(across) * math.prod(stride)))
    for start in range(0, len(lines), lines_per_strip):
        strip = list(pixels)
        strip[axis] = lines[start : start + lines_per_strip]
        inside = search.holds(centres[0][sorted(strip[0])], centres[1][sorted(strip[1])])
        lines_inside = np.flatnonzero(np.any(inside, axis=1 - axis)[:: lines.step])
        if lines_inside.size:
            return start + int(lines_inside[0])
    return None


def _explain_miss(search: _AreaInScene, area: Area, near: Rectangle | None) -> str:
    """Return the end of the message for an area that holds no pixel: the cause, the scene's bounds and any fix."""
    bounds = describe_bounds(search.scene)
    if near:
        lattice = read_positions(search.scene, *(spread_indices(part.start, part.stop, LATTICE_NODES) for part in near))
        longitude, latitude = lattice[:, np.isfinite(lattice[0])]
        hull = shapely.multipoints(np.stack([unwrap(longitude, longitude[:1]), latitude], axis=-1)).convex_hull
        if hull.intersects(search.outline):
            return f"holds the centre of no pixel. Make it larger than multilook.window is on the ground. {bounds}"
    for mistake in likely_mistakes(area, _bounds_for_file(search.scene, area)):
        if _holds_pixels(search._replace(outline=mistake.outline)):
            return f"misses the scene. {bounds} {mistake.describe()}"
    if not isinstance(area, str) and box_outline(area).is_empty:
        return f"is not [west, south, east, north] in degrees. {bounds}"
    return f"misses the scene. {bounds}"
