"""Telling what kind of reference some files are, and opening them."""

import os
import re
from collections.abc import Callable, Sequence

from tomomet._errors import TomometError, with_message
from tomomet._files import kinds
from tomomet._files.granules import Granule, Shots, is_granule
from tomomet._files.grids import is_list, open_netcdf
from tomomet._files.heights import open_heights
from tomomet._files.raster_drivers import NamesOthersError
from tomomet._files.sources import Source, find_sources, split_options
from tomomet._files.tables import Table
from tomomet._files.text_tables import NoHeaderError, TextTable
from tomomet._files.vector_drivers import is_vector
from tomomet._files.vectors import Bounds, choose_layers, several_layers
from tomomet._report.reference.columns import place_columns
from tomomet._report.reference.points import PointFile
from tomomet._report.reference.raster_positions import ROLE
from tomomet._report.reference.request import NAME_PLACE, Reference

IN_FOLDERS = (
    *(kinds.RASTERS, kinds.ARRAYS, kinds.VECTORS, kinds.PARQUET),
    *(kinds.TEXT[:2], kinds.WORKBOOKS, kinds.TEXT[2:], (".vrt",), kinds.JSON),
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
        if first.suffix in kinds.TEXT and not _is_map_info(first):
            return _text_tables(sources, is_header, wanted)
        if first.suffix in kinds.WORKBOOKS:
            from tomomet._files.workbooks import open_sheet

            return [open_sheet(source, options.get("layername"), is_header, wanted) for source in sources]
    except NoHeaderError as error:
        if first.suffix in kinds.TEXT and _is_raster(sources):  # GDAL has rasters with such endings too.
            return []
        raise with_message(error, f"{error} {NAME_PLACE}") from None
    if first.suffix == ".xls":
        raise TomometError(f"{ROLE} {first.title} is in Excel's old format. Save it as an .xlsx or CSV file.")
    if first.suffix in kinds.PARQUET:
        from tomomet._files.parquet import ParquetTable

        return [ParquetTable(source) for source in sources]
    if first.suffix in kinds.ARRAYS:
        if is_granule(first):
            return [Granule(source, near, "20m" in (reference.column or "")) for source in sources]
        with open_netcdf(first) as file:
            return [Shots(source) for source in sources] if is_list(file) else []
    if first.suffix in (*kinds.RASTERS, ".vrt") or (first.suffix == ".gpkg" and _is_raster(sources)):
        return []
    if first.suffix not in (*kinds.VECTORS, *kinds.JSON, ".tab"):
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
