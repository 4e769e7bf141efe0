"""Which samples of a BIOMASS frame lie under a study area, and whether they have been fetched."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
import xarray as xr
from numpy.typing import NDArray

from tomomet._files.folders import File
from tomomet._files.lazy import renamed
from tomomet._findings import Code, Finding
from tomomet._formats.biomass.cuts import directory_of
from tomomet._formats.biomass.tables import Tables
from tomomet._maps import PIXELS
from tomomet._paths import locate
from tomomet._settings.input import InputSettings
from tomomet._stack.outline import read_outline
from tomomet._stack.positions import scene_bounds, unwrap

REACH = 0.0015
"""In degrees of latitude, 170 m. The nodes of the tables are 90 m apart, so even the smallest plot is near one."""
MARGIN = (96, 14)
"""Lines and samples that are fetched around an area for the windows at its edge: about 650 m each way."""
LEAST = (1050, 160)
"""The fewest lines and samples that are fetched, 7 km. However small its area, a run measures fading on 32 windows."""
STRIP = 256


class Coverage(NamedTuple):
    held: NDArray[np.bool_]
    """(row, column): the tiles that every image has."""
    lacking: float
    """The share that has not been fetched, of the samples that the settings ask for."""
    notes: list[Finding]


def windows_under(outline: shapely.Geometry, tables: Tables) -> list[tuple[slice, slice]]:
    """The lines and samples around each separate part of an area. A run calibrates on such rectangles."""
    from scipy import ndimage

    parts = ndimage.find_objects(ndimage.label(_nodes_near(outline, tables, REACH), np.ones((3, 3)))[0])
    return [(_widened(rows, tables, 0), _widened(columns, tables, 1)) for rows, columns in parts]


def _widened(nodes: slice, tables: Tables, axis: int) -> slice:
    first, step, count, _ = tables.grid[axis]
    start, stop, end = (int(first + step * node) for node in (nodes.start, nodes.stop, count))
    least = max(0, min((start + stop - LEAST[axis]) // 2, end - LEAST[axis]))
    return slice(max(0, min(start - MARGIN[axis], least)), max(stop + MARGIN[axis], least + LEAST[axis]))


def find_coverage(cuts: Sequence[File], tables: Tables, tile: tuple[int, int], settings: InputSettings) -> Coverage:
    """How much of what the settings ask for is in the images, of which `cuts` hold only some tiles."""
    places = [(nodes.first + nodes.step * np.arange(nodes.size)).astype(int) for nodes in tables.grid]
    directories = [directory_of(file) for file in cuts]
    corners = [np.arange(0, size, side) for size, side in zip(directories[0].shape, tile, strict=True)]

    def held_at(lines: NDArray[np.intp], samples: NDArray[np.intp]) -> NDArray[np.bool_]:
        held = np.ones((len(lines), len(samples)), bool)
        for one in directories:
            held &= one.held().take(lines // one.tile[0], 0, mode="clip").take(samples // one.tile[1], 1, mode="clip")
        return held

    asked = np.ones([len(place) for place in places], bool)
    if settings.area is not None:
        scene = xr.Dataset({name: renamed(tables[name], PIXELS) for name in ("latitude", "longitude")})
        area = locate(settings.area) if isinstance(settings.area, str) else settings.area
        outline = read_outline(area, scene_bounds(scene))
        asked = _nodes_near(outline, tables, 0)
        asked = asked if asked.any() else _nodes_near(outline, tables, REACH)
    for axis, (ends, place) in enumerate(zip((settings.azimuth, settings.range), places, strict=True)):
        if ends:
            asked &= np.expand_dims((place >= ends[0]) & (place < ends[1]), 1 - axis)
    missing = asked & ~held_at(*places)
    if not missing.any():
        return Coverage(held_at(*corners), 0.0, [])
    share = float(missing.sum() / asked.sum())
    return Coverage(held_at(*corners), share, [Finding(Code.NOT_FETCHED, _describe(missing, share, tables, settings))])


def _describe(missing: NDArray[np.bool_], share: float, tables: Tables, settings: InputSettings) -> str:
    amount = f"{max(1, round(100 * share))} %"
    if settings.area is None:
        return (
            f"{amount} of the images has not been fetched, and counts as no data. Give the area that was fetched as "
            "--area or input.area, or add more with tomomet fetch."
        )
    rows, columns = missing.nonzero()
    some = np.linspace(0, len(rows) - 1, 1000).astype(int)
    rows, where = np.unique(rows[some], return_inverse=True)
    longitude, latitude = (tables[name][rows].values[where, columns[some]] for name in ("longitude", "latitude"))
    longitude = unwrap(longitude, longitude[0])
    return (
        f"{amount} of the study area in this stack has not been fetched, and counts as no data: "
        f"longitudes {longitude.min():.3f} to {longitude.max():.3f}, latitudes {latitude.min():.3f} to "
        f"{latitude.max():.3f}. To add it, run tomomet fetch again with this area."
    )


def _nodes_near(outline: shapely.Geometry, tables: Tables, reach: float) -> NDArray[np.bool_]:
    """(row, column): the nodes of the tables that lie within `reach` of the outline."""
    near = np.zeros([nodes.size for nodes in tables.grid], bool)
    if reach and not outline.is_empty:
        outline = outline.buffer(reach / np.cos(np.radians(min(85, np.abs(outline.bounds[1::2]).max()))), quad_segs=2)
    shapely.prepare(outline)
    _, south, _, north = outline.bounds
    for top in range(0, len(near), STRIP):
        latitude = tables["latitude"][top : top + STRIP].values
        if (maybe := (latitude >= south) & (latitude <= north)).any():
            longitude = tables["longitude"][top : top + STRIP].values
            near[top : top + STRIP][maybe] = shapely.intersects_xy(outline, longitude[maybe], latitude[maybe])
    return near
