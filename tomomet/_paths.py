"""Telling local paths from URLs, and writing a local file so that it appears whole."""

import os
import re
import uuid
from pathlib import Path

PARTIAL = ".partial-"
"""The start of the name of a file that is still being written."""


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


def write_whole(target: Path, text: str) -> None:
    """Write or replace a text file. A full disk leaves neither half a file nor a lost one."""
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(PARTIAL + uuid.uuid4().hex)
    try:
        partial.write_text(text, encoding="utf-8", errors="replace")  # File names in it need not be valid Unicode.
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
