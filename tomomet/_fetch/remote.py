"""A file on a server, and the pieces of it that have arrived.

A piece is a file named by its offset, and only ever grows at its end. So whenever the program stops, the sizes of the
pieces say what has arrived, and no record can be out of step with them.
"""

import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path

import requests

from tomomet._errors import TomometError
from tomomet._fetch.access import Access
from tomomet._fetch.catalogue import Asset
from tomomet._fetch.web import CHUNK, Passing, RefusedError
from tomomet._writing import write_whole

PAGE = 4096
"""A directory is read in pages, to save requests."""
GAP = 256
"""Tiles at most this many bytes apart come in one request."""
SPARE_BYTES = 20_000_000
UNKNOWN = 2**62

Span = tuple[int, int]


class Damaged(Exception):
    """What has arrived is not the file that it should be."""


class Changed(Damaged):
    """The file on the server is no longer the one of which parts have arrived."""


class Remote:
    def __init__(self, access: Access, asset: Asset, name: str, folder: Path, arrived: Callable[[int], None]) -> None:
        self.access, self.asset, self.name, self.folder, self._arrived = access, asset, name, folder, arrived
        self._pieces = {int(piece.name): piece.stat().st_size for piece in folder.glob("[0-9]*")}
        self.size = UNKNOWN
        with suppress(OSError, ValueError):
            self.size = int((folder / "size").read_text())

    @property
    def held(self) -> int:
        return sum(self._pieces.values())

    @property
    def is_whole(self) -> bool:
        return not self.gaps([(0, self.size)])

    def gaps(self, spans: Iterable[Span]) -> list[Span]:
        """What is still missing of some spans of bytes."""
        joined: list[Span] = []
        for start, stop in sorted(span for span in spans if span[1] > span[0]):
            if joined and start <= joined[-1][1] + GAP:
                start, stop = joined[-1][0], max(stop, joined.pop()[1])
            joined.append((start, min(stop, self.size)))
        gaps = []
        for start, stop in joined:
            for first, length in sorted(self._pieces.items()):
                if first < stop and first + length > start:
                    gaps.append((start, first))
                    start = first + length
            gaps.append((start, stop))
        return [(start, stop) for start, stop in gaps if start < stop]

    def download(self, spans: list[Span]) -> None:
        """Get some spans, or all of the file if its server ignores ranges, so that it never has to start over."""
        while gaps := self.gaps([(0, self.size)] if (self.folder / "no-ranges").exists() else spans):
            self.access.web.persist(self.name, lambda: self._request(self.gaps(gaps)[:1]), lambda: self.held)

    def read(self, start: int, stop: int) -> bytes:
        """Bytes that are downloaded if need be. There are fewer at the end of the file."""
        if self.gaps([(start, stop)]):
            self.download([(start - start % PAGE, stop + -stop % PAGE)])
        return b"".join(self._chunks(start, stop))

    def as_file(self) -> Path:
        """The whole file, which must have arrived, in a place from which it can be moved."""
        if self._pieces.get(0) == self.size:
            return self.folder / "0"
        with (self.folder / "joined").open("wb") as file:
            file.writelines(self._chunks(0, self.size))
        return self.folder / "joined"

    def expect(self, size: int) -> None:
        if self.size == UNKNOWN:
            write_whole(self.folder / "size", str(size))
        elif size != self.size:
            raise Changed("it has changed on the server")
        self.size = size

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        self._pieces, self.size = {}, UNKNOWN

    def _chunks(self, start: int, stop: int) -> Iterator[bytes]:
        for first, length in sorted(self._pieces.items()):
            if first <= start < min(first + length, stop):
                with (self.folder / str(first)).open("rb") as file:
                    file.seek(start - first)
                    while start < stop and (chunk := file.read(min(CHUNK, stop - start))):
                        start += len(chunk)
                        yield chunk

    def _request(self, gaps: list[Span]) -> None:
        for start, stop in gaps:
            headers = {"Accept-Encoding": "identity"}  # Offsets count in the file as it is stored.
            if (start, stop) != (0, self.size):
                headers["Range"] = f"bytes={start}-{stop - 1 if stop < UNKNOWN else ''}"
            with self.access.get(self.asset.url, self.name, headers) as response:
                before = self.held, self.size
                self._receive(response, start)
            if (self.held, self.size) == before:
                raise Passing("the server sent nothing new")

    def _receive(self, response: requests.Response, start: int) -> None:
        status, headers = response.status_code, response.headers
        stated = re.fullmatch(r"bytes (?:(\d+)-\d+|\*)/(\d+|\*)", headers.get("Content-Range", "").strip())
        first, total = stated.groups() if stated else ("", "")
        if status == 416 and total.isdigit() and start >= int(total):
            return self.expect(int(total))
        if status not in (200, 206):
            cause = "it is no longer on the server" if status in (404, 410) else "the server does not give it"
            raise RefusedError(f"{self.name}: {cause} ({status}).")
        chunks = self.access.web.chunks(response)
        head = next(chunks, b"")
        is_encoded = headers.get("Content-Encoding", "identity") != "identity"
        if status == 200:  # That is the whole file, whatever was asked for.
            first, total = "0", "" if is_encoded else headers.get("Content-Length", "")
            is_short = total.isdigit() and int(total) < PAGE < (self.asset.size if self.size == UNKNOWN else self.size)
            if not head or is_short or re.match(rb"\s*(<!doctype html|<html|<head|<body|\{)", head, re.IGNORECASE):
                raise Passing("the server sent a page in place of the file")
        elif not first or int(first) > start or is_encoded:
            raise Passing("the server sent another part of the file")
        if total.isdigit():
            self.expect(int(total))
        if status == 200:
            check_space(self.folder, (self.asset.size if self.size == UNKNOWN else self.size) - self.held)
            self.folder.mkdir(parents=True, exist_ok=True)
            (self.folder / "no-ranges").touch()
        end = self._store(int(first), chain([head], chunks))
        if status == 200 and self.size == UNKNOWN:
            if end < self.asset.size:
                raise Passing("the connection was cut")
            self.expect(end)
        return None

    def _store(self, position: int, chunks: Iterable[bytes]) -> int:
        """Keep what is new of the bytes that start at `position`, and return where they end."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for chunk in chunks:
            for start, stop in self.gaps([(position, position + len(chunk))]):
                first = next((first for first, length in self._pieces.items() if first + length == start), start)
                with (self.folder / str(first)).open("ab") as file:
                    file.write(chunk[start - position : stop - position])
                self._pieces[first] = stop - first
                self._arrived(stop - start)
            position += len(chunk)
        return position


def check_space(folder: Path, needed: int) -> None:
    present = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if needed > 0 and (free := shutil.disk_usage(present).free) < needed + SPARE_BYTES:
        raise TomometError(
            f"{present}: its disk has {megabytes(free)} free, and the download needs about "
            f"{megabytes(needed + SPARE_BYTES)}. Make room or choose another folder, or narrow --area or --dates."
        )


def settle(finished: Path, target: Path) -> None:
    """Give a file its name once it is safely on the disk."""
    with finished.open("rb+") as file:
        os.fsync(file.fileno())
    target.parent.mkdir(parents=True, exist_ok=True)
    finished.replace(target)


def megabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.{int(size < 1e7)}f} MB"
