"""Traces of files that should be there: unfinished downloads, links to nothing, and headers without their raster."""

import glob
import os
import re
from collections.abc import Collection, Iterator
from difflib import SequenceMatcher
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from tomomet._files.dates import without_dates
from tomomet._files.folders import UNFINISHED, walk

LOOKED_AT = 20_000
"""The files looked through. This search only adds advice, so it may stop early."""
_HEADER = re.compile(r"(.+\.(?:r?slc|rat|img))\.(?:par|hdr|xml)")


class Leftover(NamedTuple):
    path: Path
    stands_for: str
    """The name of the file that should be there."""
    what: str

    def __str__(self) -> str:
        return f"{self.path.name} is {self.what}"

    def is_like(self, names: Collection[str], least: float) -> bool:
        """Whether the missing file's name is like one of these, dates and numbers apart. 1 asks for the same."""
        own = _outline(self.stands_for)
        # Chrome does not keep the name of a download that waits for an answer.
        nameless = least < 1 and own.startswith("unconfirmed")
        return nameless or any(
            SequenceMatcher(None, own, other).ratio() >= least for other in set(map(_outline, names))
        )


def find_leftovers(folder: Path, depth: int) -> Iterator[Leftover]:
    for path in islice(walk(folder, depth), LOOKED_AT):
        name = path.name
        if suffix := next((suffix for suffix in UNFINISHED if name.lower().endswith(suffix)), None):
            whole = path.with_name(name[: -len(suffix)])
            # aria2 keeps its notes beside a file that has its full size from the start.
            if suffix == ".aria2" or not (_has_content(whole) or whole.with_suffix("").is_dir()):
                yield Leftover(path, whole.name, "an unfinished download")
        elif not os.path.exists(path):
            yield Leftover(path, name, f"a link to {os.readlink(path)}, which does not exist")
        elif raster := _described(path):
            yield Leftover(path, raster, "a header without its raster")


def _described(header: Path) -> str | None:
    """The raster that a header is for, if there is no trace of it."""
    if match := _HEADER.fullmatch(header.name):
        name = match[1]
    elif header.suffix == ".hdr":
        name = f"{header.stem}.img"
        if (
            os.path.lexists(header.with_name(name))
            or len(list(header.parent.glob(f"{glob.escape(header.stem)}.*"))) > 1
        ):
            return None
    else:
        return None
    names = (
        name,
        header.stem,
        name.replace(".slc", ".rslc"),
        f"{name}.full",
        f"{name}.vrt",
        *(name + end for end in UNFINISHED),
    )
    return None if any(os.path.lexists(header.with_name(other)) for other in names) else name


def _has_content(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def _outline(name: str) -> str:
    return re.sub(r"mst|slv|[0-9*]", "", without_dates(name).lower())
