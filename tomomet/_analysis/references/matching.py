"""Opening a reference of either kind, and finding the pixels of the maps that it has values for."""

import os
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._analysis.references.columns import ELEVATION, NAME_PLACE, Reference, find, place_columns
from tomomet._analysis.references.points import PointFile
from tomomet._analysis.references.raster import ROLE
from tomomet._errors import InputError, TomometError, with_message
from tomomet._geo.positions import describe_bounds, is_located, on_pixel_axes, scene_bounds
from tomomet._maps import ADJUSTED
from tomomet._readers.files.granules import Granule, Shots, is_granule
from tomomet._readers.files.heights import open_heights
from tomomet._readers.files.netcdf_grids import is_list, open_netcdf
from tomomet._readers.files.rasters import NamesOthersError
from tomomet._readers.files.sources import (
    ARRAYS,
    JSON,
    PARQUET,
    RASTERS,
    TEXT,
    VECTORS,
    WORKBOOKS,
    Source,
    find_sources,
    split_options,
)
from tomomet._readers.files.tables import NoHeaderError, Table, TextTable
from tomomet._readers.files.vector_drivers import is_vector
from tomomet._readers.files.vectors import Bounds, choose_layers, several_layers
from tomomet._store.contents import flat_map_names

if TYPE_CHECKING:
    from tomomet._analysis.references.points import PointFile


IN_FOLDERS = (
    *(RASTERS, ARRAYS, VECTORS, PARQUET),
    *(TEXT[:2], WORKBOOKS, TEXT[2:], (".vrt",), JSON),
)
"""Of the kinds in a folder or a zip, the first is the reference. The others are its notes and indexes."""


def open_files(reference: Reference, name: str, near: Bounds | None = None) -> PointFile | list[Source]:
    """The points to compare with the map `name`, or else the files of a raster. Granules are cut to those `near`."""
    try:
        sources = find_sources(reference.path, IN_FOLDERS)
    except TomometError as error:
        raise with_message(error, f"{ROLE} {error}") from error
    tables = _tables(sources, reference, near)
    return PointFile(tables, reference, name) if tables else sources


def _tables(sources: Sequence[Source], reference: Reference, near: Bounds | None) -> list[Table]:
    """There are none in rasters."""
    first, options = sources[0], split_options(reference.path)[1]

    def is_header(columns: list[str]) -> bool:
        return bool(place_columns(columns, reference.place))

    wanted = " and ".join(reference.place) if reference.place else "longitude and latitude, such as lon,lat,rh98"
    try:
        if first.suffix in TEXT and not _is_map_info(first):
            return _text_tables(sources, is_header, wanted)
        if first.suffix in WORKBOOKS:
            from tomomet._readers.files.binary_tables import open_sheet

            return [open_sheet(source, options.get("layername"), is_header, wanted) for source in sources]
    except NoHeaderError as error:
        if first.suffix in TEXT and _is_raster(sources):  # GDAL has rasters with such endings too.
            return []
        raise with_message(error, f"{error} {NAME_PLACE}") from None
    if first.suffix == ".xls":
        raise TomometError(f"{ROLE} {first.title} is in Excel's old format. Save it as an .xlsx or CSV file.")
    if first.suffix in PARQUET:
        from tomomet._readers.files.binary_tables import ParquetTable

        return [ParquetTable(source) for source in sources]
    if first.suffix in ARRAYS:
        if is_granule(first):
            return [Granule(source, near, "20m" in (reference.column or "")) for source in sources]
        with open_netcdf(first) as file:
            return [Shots(source) for source in sources] if is_list(file) else []
    if first.suffix in (*RASTERS, ".vrt") or (first.suffix == ".gpkg" and _is_raster(sources)):
        return []
    if first.suffix not in (*VECTORS, *JSON, ".tab"):
        if _is_raster(sources):
            return []
        if os.path.isdir(first.path) or not is_vector(first):
            raise TomometError(
                f"{ROLE} {first.title} is of no kind that is read here. Give a raster such as a GeoTIFF, a GEDI or "
                "ATL08 granule, or points as CSV, Parquet, a workbook or a vector file, with its usual ending."
            )
    layers = choose_layers(sources, options, "Point")
    if len({layer.source for layer in layers}) < len(layers):
        raise several_layers(reference.path, layers)
    return list(layers)


def _text_tables(sources: Sequence[Source], is_header: Callable[[list[str]], bool], wanted: str) -> list[Table]:
    notes = re.compile(r"(?i)read_?me|licen[cs]e|citation")
    data = [source for source in sources if not notes.search(os.path.basename(source.path))]
    return [TextTable(source, is_header, wanted) for source in data or sources]


def _is_map_info(source: Source) -> bool:
    with open(source.path, "rb") as file:
        return source.suffix == ".tab" and file.read(6).lower() == b"!table"


def _is_raster(sources: Sequence[Source]) -> bool:
    """Three columns of numbers pass for a raster with GDAL, but only a CRS shows that they are meant as one."""
    try:
        with open_heights(sources[0].title, ROLE, sources[:1]) as raster:
            return raster.driver != "XYZ" or bool(raster.crs)
    except NamesOthersError:
        raise
    except TomometError:
        return False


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
    from tomomet._analysis.references.raster import open_raster

    name = choose_map(maps, reference.map, reference.column)
    files = _open(on_pixel_axes(maps), reference, name, near=False)
    if not isinstance(files, list):
        return files
    with open_raster(reference, name, files):
        return None


def match(maps: xr.Dataset, reference: Reference) -> Matches:
    from tomomet._analysis.references.raster import match_raster

    maps, name = on_pixel_axes(maps), choose_map(maps, reference.map, reference.column)
    files = _open(maps, reference, name, near=True)
    if isinstance(files, list):
        return Matches(reference.path, name, *match_raster(maps, name, reference, files))
    return _match_points(maps, name, files)


def _open(maps: xr.Dataset, reference: Reference, name: str, near: bool) -> "PointFile | list[Source]":
    """Granules are cut to the shots `near` the maps. Before the maps have values, none is known to be."""

    bounds = scene_bounds(maps, margin=0.1) if near else NOWHERE
    files = open_files(reference, name, bounds)
    if not isinstance(files, list) and not is_located(maps):
        raise InputError(
            f"The points in {reference.path} cannot be placed, since the maps have no latitude and longitude. "
            "Give the stack input.latitude and input.longitude."
        )
    return files


def _match_points(maps: xr.Dataset, name: str, file: "PointFile") -> Matches:
    from tomomet._geo.resampling import find_pixels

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
