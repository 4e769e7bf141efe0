"""Telling local paths from URLs and from geometries that are written out, and making local paths absolute."""

import os
import re
from pathlib import Path


def is_url(path: str | os.PathLike[str]) -> bool:
    """Return whether a path is a URL. One that starts with ``file://`` counts as a local path."""
    return "://" in str(path) and not str(path).startswith("file://")


def is_geometry_text(text: str) -> bool:
    """Return whether text that stands in place of a path is itself a geometry, in WKT or GeoJSON."""
    kind = "((MULTI)?(POLYGON|POINT|LINESTRING)|GEOMETRYCOLLECTION)"
    wkt = rf"(SRID=\d+;\s*)?{kind}\s*[ZM]*\s*\(\s*([-+(]|\d+[ .]|{kind})"  # A file may be called Polygon (2).kml.
    geojson = r'\{\s*"'
    return bool(re.match(rf"\s*({wkt}|{geojson})", text, re.IGNORECASE))


def absolute_path(path: str | os.PathLike[str], folder: Path = Path()) -> str:
    """Return a local path made absolute, where it is relative to `folder`. A URL or a geometry comes back unchanged."""
    if is_url(path) or is_geometry_text(str(path)):
        return str(path)
    return os.path.abspath(folder / os.path.expanduser(str(path).removeprefix("file://")))
