"""What the ending of an area's or a reference's name says that it is, and how large it may be."""

import math

from tomomet._files.folders import check_limit

JSON = (".geojson", ".json", ".topojson", ".geojsonl", ".geojsons", ".ndjson", ".jsonl")
XML = (".kml", ".gml", ".gpx")
VECTORS = (".gpkg", ".shp", ".fgb", ".gdb", ".sqlite", *XML, *JSON[:1], *JSON[2:5], ".mif", ".dxf", ".gmt")
TEXT = (".csv", ".tsv", ".txt", ".tab", ".dat")
PARQUET = (".parquet", ".geoparquet", ".pq")
WORKBOOKS = (".xlsx", ".xlsm", ".ods")
ARRAYS = (".h5", ".hdf5", ".he5", ".nc", ".nc4")
TIFF = (".tif", ".tiff")
RASTERS = (*TIFF, ".img", ".asc", ".bil", ".flt", ".jp2", ".hgt", ".dt1", ".dt2", ".sdat", ".rst", ".dem", ".grd")

MOST_MARKUP_BYTES = 50 * 10**6
"""GDAL parses the whole of such a file each time that it is asked anything."""
MOST_TABLE_BYTES = 2 * 10**9
TOO_MANY = "Keep only what lies in the scene, and the columns that you need."


def most_bytes(suffix: str) -> float:
    """Unpacked. Rasters and granules have no limit, since only a part of them is read."""
    if suffix in (*JSON, *XML, *WORKBOOKS, ".wkt", ".dxf", ".gmt", ".mif"):
        return MOST_MARKUP_BYTES
    return MOST_TABLE_BYTES if suffix in (*VECTORS, *TEXT, *PARQUET) and suffix != ".gpkg" else math.inf


def check_bytes(title: str, suffix: str, size: int) -> None:
    limit = most_bytes(suffix)
    fix = "Save it as a GeoPackage or CSV file." if limit == MOST_MARKUP_BYTES else TOO_MANY
    check_limit(title, size, limit, fix)
