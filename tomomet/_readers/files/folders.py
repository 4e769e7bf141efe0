"""Looking through a user's folder: its files, its zip members, and the traces of files that should be there."""

import glob
import os
import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from difflib import SequenceMatcher
from itertools import islice
from pathlib import Path
from typing import IO, NamedTuple
from xml.etree import ElementTree

from tomomet._errors import FileError, TomometError, explain_unreadable, reading
from tomomet._readers.files.dates import without_dates

MAX_FILES = 200_000
"""A search gives up here, so that pointing at a home folder by mistake fails fast."""
MAX_HEADER_BYTES = 10 * 10**6
"""No larger XML or JSON header is parsed, since that takes 25 times its size in memory. Real ones have 0.1 MB."""
MAX_EXPANSION_RATIO = 300
"""A file may unpack to this many times its size. One byte repeated reaches 1,000."""
FREE_EXPANSION_BYTES = 200 * 10**6
"""Any file may unpack to this many bytes."""
UNFINISHED_SUFFIXES = (
    ".part",
    ".partial",
    ".crdownload",
    ".download",
    ".opdownload",
    ".filepart",
    ".incomplete",
    ".tmp",
    ".aria2",
)
"""Browsers and other programs add these to the name of a file that they are still fetching."""


MAX_LEFTOVER_SEARCH_FILES = 20_000
"""The search for leftovers only adds advice, so it stops after this many files."""
_HEADER_NAME = re.compile(r"(.+\.(?:r?slc|rat|img))\.(?:par|hdr|xml)")


def find_files(folder: Path, depth: int) -> Iterator[Path]:
    """Yield the files in a folder and up to `depth` folders below it, without hidden ones and zarr stores."""
    for count, path in enumerate(walk(folder, depth) if folder.is_dir() else [folder]):
        if count == MAX_FILES:
            raise TomometError(
                f"{folder}: holds over {MAX_FILES:,} files, too many to search for a stack. "
                "Give the folder of the stack itself, or move the other files away."
            )
        if os.path.isfile(path):
            yield path


def walk(folder: Path, depth: int) -> Iterator[Path]:
    """Yield what `find_files` does, but without a limit, and with the links that lead nowhere."""
    for parent, folders, files in os.walk(folder, followlinks=True):
        goes_deeper = len(Path(parent).relative_to(folder).parts) < depth
        folders[:] = sorted(name for name in folders if goes_deeper and name[0] != "." and not name.endswith(".zarr"))
        # Safari downloads into a folder.
        files += [name for name in folders if name.endswith(".download")]
        folders[:] = [name for name in folders if not name.endswith(".download")]
        yield from (Path(parent, name) for name in sorted(files) if name[0] != ".")


def file_stamp(path: str) -> tuple[int, int]:
    """Return a file's time of change and size. Every cache key holds them, so that no cache serves a replaced file."""
    with reading(path):
        status = os.stat(path)
    return status.st_mtime_ns, status.st_size


def size_on_disk(path: str | Path) -> int:
    """Return the size of a file in bytes."""
    with reading(path):
        return os.path.getsize(path)


def check_size(path: str | Path, needed: int, basis: str) -> None:
    """Refuse a file of fewer than `needed` bytes. `basis` says what needs them, such as "its header needs"."""
    size = size_on_disk(path)
    if size < needed:
        raise FileError(path, f"is truncated: {size:,} bytes, but {basis} {needed:,}", "Download or copy it again.")


def check_unchanged(file: object, layout: object, layout_at_opening: object) -> None:
    """Refuse to read an array whose layout, such as its shape and type, is not what it was when it was opened."""
    if layout != layout_at_opening:
        raise FileError(file, "has changed since the stack was opened", "Check that it is complete, and run again.")


def check_expansion(title: object, unpacked: int, packed: int) -> None:
    """Refuse a file of `packed` bytes that unpacks to far more."""
    if unpacked > max(MAX_EXPANSION_RATIO * packed, FREE_EXPANSION_BYTES):
        raise TomometError(
            f"{title}: unpacks to {unpacked / 1e6:,.0f} MB or more from {packed / 1e6:,.1f} MB, and the limit is "
            f"{MAX_EXPANSION_RATIO} times a file's size. If it is sound, unpack it yourself."
        )


def check_limit(title: object, size: int, limit: float, fix: str = "Is it the right file?") -> None:
    """Refuse a file whose size in bytes is over the limit."""
    if size > limit:
        raise TomometError(f"{title}: has {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB. {fix}")


class File(NamedTuple):
    """A file on disk, or a member of a zip."""

    path: str
    member: str = ""
    size: int = 0
    """A member unpacks to this many bytes."""
    deflated: bool = False

    def __str__(self) -> str:
        return f"{self.path}/{self.member}" if self.member else self.path

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Yield a stream of the file's unpacked bytes. Whoever reads from it does so inside `reading`."""
        self.check_expansion()
        with ExitStack() as handles:
            with reading(self):
                if self.member:
                    archive = handles.enter_context(zipfile.ZipFile(self.path))
                    stream = handles.enter_context(archive.open(self.member))
                else:
                    stream = handles.enter_context(open(self.path, "rb"))
            yield stream

    def check_expansion(self) -> None:
        """Refuse a member that unpacks to far more than the size of its zip."""
        if self.member:
            check_expansion(self, self.size, size_on_disk(self.path))

    def unpacked_size(self) -> int:
        """Return the number of bytes that the file holds."""
        return self.size if self.member else size_on_disk(self.path)

    def read(self, limit: int) -> bytes:
        """Return the whole file, unless its unpacked size in bytes is over the limit."""
        check_limit(self, self.unpacked_size(), limit)
        with self.open() as stream, reading(self):
            return stream.read(limit)


def read_xml(file: File, fix: str) -> ElementTree.Element:
    """Return the root element of an XML header. `fix` says what to do if it is damaged."""
    with explain_unreadable(file, "is truncated or damaged", fix), reading(file):
        return ElementTree.fromstring(file.read(MAX_HEADER_BYTES))


def first_bytes(path: str | Path, count: int) -> bytes:
    """Return the start of a file, which is shorter than `count` bytes if the file is."""
    with reading(path), open(path, "rb") as stream:
        return stream.read(count)


def zip_members(path: Path) -> list[File]:
    """Return the files and folders in a zip."""
    with reading(path), zipfile.ZipFile(path) as archive:
        entries = archive.infolist()
    return [
        File(str(path), entry.filename, entry.file_size, entry.compress_type != zipfile.ZIP_STORED) for entry in entries
    ]


class Leftover(NamedTuple):
    """A trace of a file that should be there: an unfinished download, a broken link or a header without its raster."""

    path: Path
    missing_name: str
    """The file that should be there has this name."""
    description: str

    def __str__(self) -> str:
        return f"{self.path.name} is {self.description}"

    def is_like(self, names: Collection[str], min_similarity: float) -> bool:
        """Return whether the missing file's name is like one of these, dates and numbers apart.

        A `min_similarity` of 1 asks for the same name.
        """
        skeleton = _name_skeleton(self.missing_name)
        # Chrome does not keep the name of a download that waits for an answer.
        if min_similarity < 1 and skeleton.startswith("unconfirmed"):
            return True
        others = {_name_skeleton(name) for name in names}
        return any(SequenceMatcher(None, skeleton, other).ratio() >= min_similarity for other in others)


def find_leftovers(folder: Path, depth: int) -> Iterator[Leftover]:
    """Yield the leftovers in a folder and up to `depth` folders below it."""
    for path in islice(walk(folder, depth), MAX_LEFTOVER_SEARCH_FILES):
        suffix = next((suffix for suffix in UNFINISHED_SUFFIXES if path.name.lower().endswith(suffix)), None)
        if suffix:
            finished = path.with_name(path.name[: -len(suffix)])
            # aria2 keeps its notes beside a file that has its full size from the start.
            if suffix == ".aria2" or not (_has_content(finished) or finished.with_suffix("").is_dir()):
                yield Leftover(path, finished.name, "an unfinished download")
        elif not os.path.exists(path):
            yield Leftover(path, path.name, f"a link to {os.readlink(path)}, which does not exist")
        elif raster := _missing_raster(path):
            yield Leftover(path, raster, "a header without its raster")


def _missing_raster(header: Path) -> str | None:
    """Return the name of the raster that a header is for, if there is no trace of that raster."""
    if match := _HEADER_NAME.fullmatch(header.name):
        name = match[1]
    elif header.suffix == ".hdr":
        name = f"{header.stem}.img"
        same_stem = list(header.parent.glob(f"{glob.escape(header.stem)}.*"))
        if len(same_stem) > 1:
            return None
    else:
        return None
    traces = [name, header.stem, name.replace(".slc", ".rslc")]
    traces += [name + suffix for suffix in (".full", ".vrt", *UNFINISHED_SUFFIXES)]
    return None if any(os.path.lexists(header.with_name(trace)) for trace in traces) else name


def _has_content(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def _name_skeleton(name: str) -> str:
    """Return a name without what differs from track to track: dates, numbers, and SNAP's mst and slv."""
    return re.sub(r"mst|slv|[0-9*]", "", without_dates(name).lower())
