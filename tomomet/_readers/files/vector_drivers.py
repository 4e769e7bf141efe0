"""Handing GDAL a vector file so that it reads that file, as what its name says, and nothing else.

GDAL picks a driver by content, and some of its drivers open other files and URLs. pyogrio cannot be told which
drivers to use. So a driver is named where GDAL has a prefix for it, and otherwise the content is checked first.
"""

import glob
import json
import os
import re
import shutil
import sqlite3
from contextlib import closing, suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from tomomet._errors import TomometError
from tomomet._readers.files.folders import stamp
from tomomet._readers.files.sources import JSON, Source, check_bytes, scratch

_XML_ROOT = rb"(?s)\s*(<\?[^>]*>\s*|<!--(?>.*?-->)\s*|<!DOCTYPE[^>\[]*>\s*)*+<(\w+:)?%b[\s>]"
STARTS = {
    ".gpkg": ("a GeoPackage", rb"SQLite format 3\0"),
    ".sqlite": ("an SQLite file", rb"SQLite format 3\0"),
    ".shp": ("a shapefile", rb"\0\0\x27\x0a"),
    ".fgb": ("a FlatGeobuf file", rb"fgb.fgb"),
    **dict.fromkeys((".xlsx", ".xlsm", ".ods"), ("a workbook", rb"PK\x03\x04")),
    ".geojson": ("GeoJSON", rb"[\s\x1e]*\{"),
    ".kml": ("KML", _XML_ROOT % b"(kml|Document|Folder|Placemark)"),
    ".gpx": ("GPX", _XML_ROOT % b"gpx"),
    ".gml": ("GML", _XML_ROOT % b"FeatureCollection"),
    ".tab": ("a MapInfo table", rb"(?is)\s*!table(?!.*(seamless|open\s+table))"),
    ".mif": ("a MapInfo file", rb"(?i)\s*version\s"),
    ".dxf": ("DXF", rb"\s*(0|999)\s*\n"),
    ".gmt": ("a GMT file", rb"#\s*@VGMT"),
    ".csv": ("a table", rb"(?!\s*[<{])"),
}
"""For each ending, what the file is called, and how it must start."""
VIRTUAL = re.compile(rb"(?i)<\s*(OGRVRT|OGRWFS|(\w+:)?WFS_Capabilities|VRTDataset|GDALTileIndex)|gdal_streamed_alg")
HEAD = 2**16

# GDAL's parser also takes single quotes, either case and escapes.
_CRS_NAME = "".join(
    rf"(?:{letter}|\\u00[{ord(letter) >> 4}{ord(letter.upper()) >> 4}]{ord(letter) % 16})" for letter in "crs"
)
CRS_MEMBER = re.compile(rf"""(?i)(["']){_CRS_NAME}(?:\\u0000[^"']*)?\1(?!\s*(?:[,\]}}]|:\s*["\d]))""")


class Opening(NamedTuple):
    name: str
    """What to give pyogrio."""
    crs: str | None = None
    """The CRS, if the file states one that GDAL is not shown."""
    is_geojson: bool = False
    """It has one layer and that CRS or else degrees, so GDAL need not parse it to tell."""


def is_vector(source: Source) -> bool:
    """Whether a file whose name says nothing is one, by its start."""
    return _sniff(_head(source.path)) is not None


def for_gdal(source: Source) -> Opening:
    return _for_gdal(source, stamp(source.path))


@lru_cache(maxsize=16)
def _for_gdal(source: Source, _stamp: object) -> Opening:
    suffix = ".geojson" if source.suffix in JSON else source.suffix
    if suffix == ".gdb" and os.path.isdir(source.path):
        return Opening(_plainly_named(source.path, suffix))
    head = _head(source.path)
    if suffix not in STARTS:
        suffix = _sniff(head) or suffix
    is_virtual = VIRTUAL.search(head.partition(b"\0")[0])
    if suffix not in STARTS or is_virtual or not re.match(STARTS[suffix][1], head):
        kind = STARTS[suffix][0] if suffix in STARTS else "a kind of vector file that is read here"
        cause = ", but a virtual file that names other files. Name those instead, or save" if is_virtual else ". Save"
        raise TomometError(f"{source.title}: is not {kind}{cause} the data anew, in the format that its name says.")
    check_bytes(source.title, suffix, os.path.getsize(source.path))
    if suffix == ".geojson":
        return _json_without_crs(source)
    if suffix in (".gpkg", ".sqlite"):
        _check_database(source)
    return Opening("CSV:" * (suffix == ".csv") + _plainly_named(source.path, suffix))


def _head(path: str) -> bytes:
    """The start of a file. Text comes in UTF-8, however it was saved."""
    try:
        with open(path, "rb") as file:
            head = file.read(HEAD)
    except OSError as error:
        raise TomometError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    encoding = json.detect_encoding(head)
    text = head.decode(encoding, "replace")
    return text.encode() if encoding == "utf-8-sig" or text.lstrip().startswith(("{", "<")) else head


def _sniff(head: bytes) -> str | None:
    return next((end for end in (".gpkg", ".fgb", ".geojson", ".kml", ".gml") if re.match(STARTS[end][1], head)), None)


def _plainly_named(path: str, suffix: str) -> str:
    """pyogrio takes ``!`` and ``;`` for parts of a URL. GDAL follows a GML file's schema, and writes beside it."""
    if path.lower().endswith(suffix) and suffix != ".gml" and not re.search(r"[!;?]", path):
        return path
    file, folder = Path(path), scratch()
    beside = file.parent.glob(f"{glob.escape(file.stem)}.*") if suffix in (".shp", ".tab", ".mif") else ()
    for original, end in ({side: side.name[len(file.stem) :] for side in beside} | {file: suffix}).items():
        link = folder / (re.sub(r"[!;?]", "_", file.stem) + end)
        try:
            link.symlink_to(original.absolute())
        except OSError:  # Windows lets few users make links.
            (shutil.copytree if original.is_dir() else shutil.copyfile)(original, link)
    return str(link.with_name(re.sub(r"[!;?]", "_", file.stem) + suffix))


def _json_without_crs(source: Source) -> Opening:
    """A copy in UTF-8 whose ``crs`` members are renamed, since GDAL fetches one that is a link."""
    data = Path(source.path).read_bytes()
    # Another code page spoils only names, except that in Japanese ones a letter can end in a backslash.
    text = data.decode(json.detect_encoding(data), "replace").replace("\ufffd\\", "\ufffd")
    member = CRS_MEMBER.search(text)
    crs = member and _stated_crs(text[member.end() : member.end() + HEAD].lstrip(" \t\r\n:"), source.title)
    copy = scratch() / "shapes"
    copy.write_text(CRS_MEMBER.sub('"crs_"', text) if member else text, encoding="utf-8")
    start = text[:HEAD]
    if re.search(r'"(esriGeometry\w+|rings|spatialReference)"', start):
        driver = "ESRIJSON"
    elif re.search(r'"type"\s*:\s*"Topology"', start + text[-HEAD:]):
        driver = "TopoJSON"
    else:
        driver = "GeoJSONSeq" if re.search(r"^\x1e|\}[ \r]*\n\s*\{", start) else "GeoJSON"
    return Opening(f"{driver}:{copy}", crs, is_geojson=driver.startswith("GeoJSON"))


def _stated_crs(text: str, title: str) -> str | None:
    with suppress(ValueError, RecursionError):
        stated = json.JSONDecoder().raw_decode(text)[0]
        values = stated.get("properties") if isinstance(stated, dict) else None
        if not isinstance(values, dict):
            return None
        if name := values.get("name") or values.get("urn") or (values.get("code") and f"EPSG:{values['code']}"):
            return str(name)
        if code := re.search(r"(?i)epsg[/:]+(?:0/)?(\d+)", str(values)):
            return f"EPSG:{code[1]}"
    raise TomometError(f"{title}: gives its CRS by a link, which is not followed. Name the CRS, as in EPSG:32732.")


def _check_database(source: Source) -> None:
    """SQLite's virtual tables can stand for other files. Those of a spatial index do not."""
    address = f"{Path(source.path).absolute().as_uri()}?immutable=1"
    with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as database:
        for (sql,) in database.execute("SELECT sql FROM sqlite_master WHERE type = 'table' AND NOT rootpage"):
            if re.search(r"(?i)Virtual(OGR|Text|Shape|Dbf|XL|GeoJSON|Postgres)", str(sql)):
                raise TomometError(f"{source.title}: has a virtual table that names another file. Save it anew.")
