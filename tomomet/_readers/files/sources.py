"""The files that the name of an area or a reference stands for, and what their endings say that they are."""

import bz2
import glob
import gzip
import lzma
import math
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple
from urllib.parse import urlsplit

from tomomet._errors import TomometError
from tomomet._paths import is_url
from tomomet._readers.files.folders import File, check_expansion, check_limit, stamp, walk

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


ZIPS = (".zip", ".kmz", ".shz")
STREAMS: dict[str, Callable[[IO[bytes]], Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
DEPTH = 3
MOST_FILES = 10_000


class Source(NamedTuple):
    path: str
    """Where it can be read, which for a packed file is a temporary copy."""
    title: str
    """How the user knows it."""

    @property
    def suffix(self) -> str:
        return _suffix(self.path)


def split_options(name: str) -> tuple[str, dict[str, str]]:
    """A path, and what QGIS writes after it, as in ``project.gpkg|layername=site``."""
    if os.path.exists(name):
        return name, {}
    path, *options = re.split(r"\|(?=\w+=)", name)
    return path, {key.lower(): value for key, _, value in (option.partition("=") for option in options)}


def files_on_disk(name: str) -> list[str]:
    """The files that a name covers, as they lie there. There are none if it is a URL or leads nowhere."""
    path = _split_member(split_options(name)[0])[0]
    found: list[str] = []
    for match in [path] if os.path.exists(path) else sorted(glob.glob(path, recursive=True)):
        for file in walk(Path(match), DEPTH) if os.path.isdir(match) else [Path(match)]:
            if len(found) == MOST_FILES:
                raise TomometError(f"{path}: holds over {MOST_FILES:,} files. Give a folder or a pattern with fewer.")
            found += [str(file)] if file.is_file() else []
    return found


def find_sources(name: str, kinds: Sequence[tuple[str, ...]]) -> list[Source]:
    """A file itself, or else those in the folder, pattern or zip that are of the first of `kinds` found there.

    Each kind is some endings. So the notes and pictures that come with a delivery are passed over.
    """
    path, member = _split_member(split_options(name)[0])
    if is_url(path):
        if _suffix(path) in TIFF:
            return [Source(path, path)]
        return [found._replace(title=path) for found in find_sources(_download(path), kinds)]
    if os.path.isfile(os.path.join(path, "hdr.adf")):  # An Esri grid is a folder.
        return [Source(os.path.join(path, "hdr.adf"), path)]
    if os.path.isdir(path) and _suffix(path) == ".zarr":
        return [Source(path, path)]
    if not (paths := files_on_disk(path)):
        raise TomometError(f"{path}: {'is empty' if os.path.isdir(path) else 'does not exist'}. Check the path.")
    with _explained(path):
        files = list(dict.fromkeys(file for found in paths for file in _listed(found)))
        if member:
            files = [file for file in files if member in (file.member, PurePosixPath(file.member).name)]
        if paths != [path] or len(files) != 1:
            files = [file for file in files if not file.path.endswith("_pairs.csv")]  # A report's own table.
            chosen = ([file for file in files if _suffix(_unpacked_name(file)) in kind] for kind in kinds)
            files = _without_unpacked(next(filter(None, chosen), []))
        if not files:
            endings = ", ".join(dict.fromkeys(kind[0] for kind in kinds))
            raise TomometError(f"{name}: holds no file of a kind that is read here, such as {endings}.")
        _check_sizes(files)
        return [Source(_unpack(file, stamp(file.path)), str(file)) for file in files]


def scratch() -> Path:
    """A new folder that lasts as long as the process."""
    return Path(tempfile.mkdtemp(dir=_scratch_root().name))


@cache
def _scratch_root() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(prefix="tomomet-", ignore_cleanup_errors=True)


def _suffix(name: str) -> str:
    return os.path.splitext(urlsplit(name).path if is_url(name) else name)[1].lower()


def _split_member(path: str) -> tuple[str, str]:
    parts = re.fullmatch(r"(.+\.zip)[!/]+(.+)", path, re.IGNORECASE)
    return (parts[1], parts[2]) if parts and not os.path.exists(path) and os.path.isfile(parts[1]) else (path, "")


def _listed(path: str) -> Iterator[File]:
    """A zip's members, or the file itself. A geodatabase is a folder, which stands for the files in it."""
    if _suffix(path) not in ZIPS:
        yield File(re.sub(r"(?i)(?<=\.gdb)[/\\][^/\\]*$", "", path))
        return
    with zipfile.ZipFile(path) as archive:
        for info in archive.infolist()[:MOST_FILES]:
            hidden = any(part.startswith(("._", "__MACOSX")) for part in info.filename.split("/"))
            if not (hidden or info.is_dir()):
                name = re.sub(r"(?i)(?<=\.gdb)/.*", "", info.filename)
                yield File(path, name, info.file_size * (name == info.filename))


def _unpacked_name(file: File) -> str:
    name = str(file)
    return os.path.splitext(name)[0] if not file.member and _suffix(name) in STREAMS else name


def _without_unpacked(files: list[File]) -> list[File]:
    """A packed file that has been unpacked in the same folder counts once."""
    plain = [file for file in files if _unpacked_name(file) == file.path]
    names = {os.path.basename(file.path) for file in plain}
    return plain + [file for file in files if os.path.basename(_unpacked_name(file)) not in names]


def _check_sizes(files: list[File]) -> None:
    for file in files:
        if file.member or _suffix(file.path) not in STREAMS:
            check_bytes(str(file), _suffix(str(file)), file.size if file.member else os.path.getsize(file.path))
    for path in {file.path for file in files if file.member}:
        with zipfile.ZipFile(path) as archive:
            check_expansion(path, sum(info.file_size for info in archive.infolist()), os.path.getsize(path))


@cache
def _unpack(file: File, _stamp: object) -> str:
    if file.member:
        folder, stem = scratch(), os.path.splitext(file.member)[0].lower() + "."
        with zipfile.ZipFile(file.path) as archive:
            # Side files come along. zipfile keeps each inside the folder, whatever its name.
            for name in archive.namelist():
                if name == file.member or name.lower().startswith(stem):
                    archive.extract(name, folder)
        return str(folder.joinpath(*(part for part in file.member.split("/") if part not in ("", ".", ".."))))
    if _suffix(file.path) not in STREAMS:
        return file.path
    target = scratch() / os.path.basename(_unpacked_name(file))
    with open(file.path, "rb") as packed, STREAMS[_suffix(file.path)](packed) as stream:
        _copy(stream, target, file.path, packed.tell)
    return str(target)


def _copy(stream: IO[bytes], target: Path, title: str, packed: Callable[[], int] | None = None) -> None:
    """A stream does not say how long it is, so it is stopped when it passes a limit."""
    with target.open("wb") as copy:
        while block := stream.read(2**22):
            copy.write(block)
            check_expansion(title, copy.tell(), packed() if packed else copy.tell())
            if copy.tell() > most_bytes(_suffix(target.name)):
                check_bytes(f"{title}, as far as it was unpacked", _suffix(target.name), copy.tell())


@cache
def _download(url: str) -> str:
    """Only a URL that the user has typed gets here."""
    from urllib.request import urlopen

    import fsspec

    def fetch(address: str, target: Path) -> None:
        with urlopen(address, timeout=60) if url.startswith("http") else fsspec.open(address) as stream:
            _copy(stream, target, address)

    target = scratch() / (PurePosixPath(urlsplit(url).path).name or "download")
    with _explained(url):
        fetch(url, target)
    for side in (".shx", ".dbf", ".prj", ".cpg") if url.endswith(".shp") else ():
        with suppress(OSError):
            fetch(url.removesuffix(".shp") + side, target.with_suffix(side))
    return str(target)


@contextmanager
def _explained(path: str) -> Iterator[None]:
    try:
        yield
    # zipfile raises RuntimeError for a password, and for a compression that it lacks.
    except (OSError, EOFError, RuntimeError, ImportError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise TomometError(f"{path}: cannot be read ({error}). Copy or download it again, or unpack it.") from error
