"""Telling local paths from URLs and from shapes."""

import os
import re
from pathlib import Path


def is_url(path: str | os.PathLike[str]) -> bool:
    return "://" in str(path) and not str(path).startswith("file://")


def is_shape(text: str) -> bool:
    """Whether text that stands for a path is a shape itself, in WKT or GeoJSON."""
    kind = "((MULTI)?(POLYGON|POINT|LINESTRING)|GEOMETRYCOLLECTION)"
    wkt = rf"(SRID=\d+;\s*)?{kind}\s*[ZM]*\s*\(\s*([-+(]|\d+[ .]|{kind})"  # A file may be called Polygon (2).kml.
    return bool(re.match(rf'\s*({wkt}|\{{\s*")', text, re.IGNORECASE))


def locate(path: str | os.PathLike[str], folder: Path = Path()) -> str:
    """A URL or a shape as it is, or a local path made absolute, counting from `folder`."""
    if is_url(path) or is_shape(str(path)):
        return str(path)
    return os.path.abspath(folder / os.path.expanduser(str(path).removeprefix("file://")))
