"""From a reference of either kind to the pixels of the maps that it has values for."""

import os
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._exports.catalogue import flat_map_names
from tomomet._files.tables import NoHeader
from tomomet._report.reference.raster import ROLE, match_raster
from tomomet._stack.height_raster import open_heights
from tomomet._stack.positions import describe_bounds, is_located, on_pixel_axes
from tomomet._store.adjusted import ADJUSTED

if TYPE_CHECKING:
    from tomomet._report.reference.points import PointFile

VECTOR = (".geojson", ".json", ".shp", ".kml", ".fgb")
UNREAD = (".xlsx", ".xls", ".ods", ".parquet")
SWAP_SAMPLE = 10_000


class Reference(NamedTuple):
    """What the user asked for. The map and the column have defaults."""

    path: str
    column: str | None = None
    map: str | None = None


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


def choose_map(maps: xr.Dataset, asked: str | None) -> str:
    offered = [name for name in flat_map_names(on_pixel_axes(maps)) if not name.endswith(("flags", "_std", ADJUSTED))]
    asked = asked or ("canopy_height" if "canopy_height" in offered else "mean_height")
    if asked not in offered:
        hint = " The forest maps need a forest section." if asked.startswith(("canopy", "ground_height")) else ""
        raise TomometError(
            f"There is no map {asked!r} to compare with the reference.{hint} Set output.reference_map to one of: "
            f"{', '.join(offered)}."
        )
    return asked


def open_reference(maps: xr.Dataset, reference: Reference) -> "PointFile | None":
    """Refuse what can be refused without the values of the maps. Gives the file of points, if it is one."""
    maps = on_pixel_axes(maps)
    path, name = reference.path, choose_map(maps, reference.map)
    if path.lower().endswith(UNREAD):
        raise TomometError(f"{ROLE} {path} is of a kind that tomomet does not read. Save it as a CSV file.")
    file = _open_points(path, reference.column, name)
    if file is None and reference.column:
        raise TomometError(f"{ROLE} {path} is a raster, which has no columns. Leave out the reference column.")
    if file is not None and not is_located(maps):
        raise TomometError(
            f"The points in {path} cannot be placed, since the maps have no latitude and longitude. "
            "Give the stack input.latitude and input.longitude."
        )
    return file


def match(maps: xr.Dataset, reference: Reference) -> Matches:
    maps = on_pixel_axes(maps)
    file, name = open_reference(maps, reference), choose_map(maps, reference.map)
    if file is None:
        return Matches(reference.path, name, *match_raster(maps, name, reference.path))
    return _match_points(maps, name, file)


def _open_points(path: str, column: str | None, name: str) -> "PointFile | None":
    from tomomet._files.vectors import is_vector_file
    from tomomet._report.reference.points import TEXT, PointFile

    no_table = None
    if path.lower().endswith(TEXT + VECTOR):
        try:
            return PointFile(path, column, name)
        except NoHeader as error:  # GDAL has rasters with such endings too.
            no_table = error
    try:
        with open_heights(path, ROLE) as raster:
            if no_table and raster.driver == "XYZ" and not raster.crs:
                raise no_table
            return None
    except TomometError:
        if no_table:
            raise no_table from None
        if path.lower().endswith(".h5") and os.path.basename(path).upper().startswith(("GEDI", "PROCESSED_GEDI")):
            raise TomometError(f"{path} is a GEDI granule. Export its footprints as CSV or GeoPackage.") from None
        if is_vector_file(path):
            return PointFile(path, column, name)
        raise


def _match_points(maps: xr.Dataset, name: str, file: "PointFile") -> Matches:
    from tomomet._report.reference.locating import find_pixels

    points = file.read()
    kept, counts = np.ones(points.value.shape, bool), {}
    for reason, rejected in points.rejected.items():
        counts[reason], kept = np.count_nonzero(kept & rejected), kept & ~rejected
    records = np.flatnonzero(kept)
    pixels = find_pixels(maps, points.position[:, records])
    inside = pixels[:, 0] >= 0
    counts["outside the maps"] = np.count_nonzero(~inside)
    left_out = ", ".join(f"{count:,} {reason}" for reason, count in counts.items() if count)
    tally = f"Of its {kept.size:,} points, these are left out: {left_out}." if left_out else ""
    if not inside.any():
        turned = points.position[::-1, records[:: records.size // SWAP_SAMPLE + 1]]
        swapped = " Their latitude and longitude look swapped." * bool((find_pixels(maps, turned) >= 0).any())
        raise TomometError(f"{file.path} has no usable point in the maps. {tally} {describe_bounds(maps)}{swapped}")
    method = f"The column {file.column} of each point is paired with the pixel that it lies in. {tally}"
    if file.encoding == "cp1252":
        method += " The file is not Unicode, so its text is read as Western European. Numbers do not depend on that."
    records = records[inside]
    return Matches(
        file.path, name, points.value[records], pixels[inside], method, None, file, records, points.position[:, records]
    )
