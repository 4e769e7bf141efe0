"""From a reference of either kind to the pixels of the maps that it has values for."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import InputError, TomometError
from tomomet._exports.catalogue import flat_map_names
from tomomet._files.sources import Source
from tomomet._report.reference.columns import ELEVATION, find
from tomomet._report.reference.request import Reference as Reference
from tomomet._stack.positions import describe_bounds, is_located, on_pixel_axes, scene_bounds
from tomomet._store.adjusted import ADJUSTED

if TYPE_CHECKING:
    from tomomet._report.reference.points import PointFile

SWAP_SAMPLE = 10_000
NOWHERE = (0.0, 91.0, 0.0, 91.0)


class Matches(NamedTuple):
    """Values of a reference, each with its pixel."""

    path: str
    name: str
    """Of the map that they are compared with."""
    values: NDArray[np.float64]
    pixels: NDArray[np.intp]
    """(match, 2): row and column."""
    method: str
    """How the two were brought together, in sentences."""
    cells: NDArray[np.intp] | None = None
    """For a raster coarser than the maps, which of its pixels each value is from."""
    file: "PointFile | None" = None
    records: NDArray[np.intp] | None = None
    """Which record of that file each value is from, in rising order."""
    position: NDArray[np.float64] | None = None

    @property
    def files(self) -> list[str]:
        return Reference(self.path).files


def choose_map(maps: xr.Dataset, asked: str | None, column: str | None = None) -> str:
    """By default the map of the canopy, unless the reference's `column` holds elevations of the ground."""
    offered = [name for name in flat_map_names(on_pixel_axes(maps)) if not name.endswith(("flags", "_std", ADJUSTED))]
    if not asked and column and "ground_elevation" in offered and find([column], ELEVATION) is not None:
        return "ground_elevation"
    asked = asked or ("canopy_height" if "canopy_height" in offered else "mean_height")
    if asked not in offered:
        hint = " The forest maps need a forest section." if asked.startswith(("canopy", "ground_height")) else ""
        hint = " It needs a forest section, and input.surface." if asked == "ground_elevation" else hint
        raise TomometError(
            f"There is no map {asked!r} to compare with the reference.{hint} Set output.reference_map to one of: "
            f"{', '.join(offered)}."
        )
    return asked


def open_reference(maps: xr.Dataset, reference: Reference) -> "PointFile | None":
    """Refuse what can be refused without the values of the maps. Gives the file of points, if it is one."""
    from tomomet._report.reference.raster import open_raster

    name = choose_map(maps, reference.map, reference.column)
    files = _open(on_pixel_axes(maps), reference, name, near=False)
    if not isinstance(files, list):
        return files
    with open_raster(reference, name, files):
        return None


def match(maps: xr.Dataset, reference: Reference) -> Matches:
    from tomomet._report.reference.raster import match_raster

    maps, name = on_pixel_axes(maps), choose_map(maps, reference.map, reference.column)
    files = _open(maps, reference, name, near=True)
    if isinstance(files, list):
        return Matches(reference.path, name, *match_raster(maps, name, reference, files))
    return _match_points(maps, name, files)


def _open(maps: xr.Dataset, reference: Reference, name: str, near: bool) -> "PointFile | list[Source]":
    """Granules are cut to the shots `near` the maps. Before the maps have values, none is known to be."""
    from tomomet._report.reference.opening import open_files

    bounds = scene_bounds(maps, margin=0.1) if near else NOWHERE
    files = open_files(reference, name, bounds)
    if not isinstance(files, list) and not is_located(maps):
        raise InputError(
            f"The points in {reference.path} cannot be placed, since the maps have no latitude and longitude. "
            "Give the stack input.latitude and input.longitude."
        )
    return files


def _match_points(maps: xr.Dataset, name: str, file: "PointFile") -> Matches:
    from tomomet._report.reference.locating import find_pixels

    points = file.read()
    kept, counts = np.ones(points.value.shape, bool), {}
    for reason, rejected in points.rejected.items():
        counts[reason], kept = np.count_nonzero(kept & rejected), kept & ~rejected
    records = np.flatnonzero(kept)
    pixels = find_pixels(maps, points.position[:, records])
    inside = pixels[:, 0] >= 0
    counts["outside the maps"] = np.count_nonzero(~inside) + file.skipped
    left_out = ", ".join(f"{count:,} {reason}" for reason, count in counts.items() if count)
    tally = f"Of its {kept.size + file.skipped:,} points, these are left out: {left_out}." if left_out else ""
    if not inside.any():
        turned = points.position[::-1, records[:: records.size // SWAP_SAMPLE + 1]]
        swapped = " Their latitude and longitude look swapped." * bool((find_pixels(maps, turned) >= 0).any())
        raise TomometError(f"{file.path} has no usable point in the maps. {tally} {describe_bounds(maps)}{swapped}")
    method = (
        f"The column {file.column} of each point is paired with the pixel that it lies in. {file.describe()} {tally}"
    )
    records = records[inside]
    return Matches(
        file.path,
        name,
        points.value[records],
        pixels[inside],
        method.strip(),
        None,
        file,
        records,
        points.position[:, records],
    )
