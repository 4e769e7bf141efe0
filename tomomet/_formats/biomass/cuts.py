"""A cut: a valid TIFF that holds some of another's tiles, byte for byte, and no overviews.

A tile that is left out has no offset and no length, which GDAL reads as no data. Private tags keep where every tile
lies in the original, so a cut knows what it lacks and where to get it.
"""

import os
import struct
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomomet._errors import FileError, TomometError
from tomomet._files.folders import File

WIDTH, HEIGHT, BANDS, STRIP_HEIGHT, TILE_WIDTH, TILE_HEIGHT, NO_DATA = 256, 257, 277, 278, 322, 323, 42113
TILES, STRIPS = (324, 325), (273, 279)
"""The tags of the offsets and the lengths."""
ORIGINAL, ORIGINAL_SIZE = (65000, 65001), 65002
POINTERS = (288, 289, 330, 513, 514, 34665, 34853)
"""Tags that point to other parts of the file, which a cut does not have."""

TEXT, LONG8 = 2, 16
ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 16: 8, 17: 8}
LARGEST_DIRECTORY = 2**24

Read = Callable[[int, int], bytes]
"""The bytes of a file from one offset up to another."""


class NoTiff(Exception):
    pass


class Tag(NamedTuple):
    kind: int
    content: bytes


@dataclass(frozen=True)
class Directory:
    """The tags of a TIFF's first image."""

    order: str
    tags: dict[int, Tag]

    def numbers(self, code: int) -> NDArray[np.int64]:
        kind, content = self.tags[code]
        return np.frombuffer(content, f"{self.order}u{ITEM_BYTES[kind]}").astype(np.int64)

    def number(self, code: int, default: int = 0) -> int:
        return int(self.numbers(code)[0]) if code in self.tags else default

    @property
    def shape(self) -> tuple[int, int]:
        return self.number(HEIGHT), self.number(WIDTH)

    @property
    def tile(self) -> tuple[int, int]:
        height, width = self.shape
        return self.number(TILE_HEIGHT) or self.number(STRIP_HEIGHT, height), self.number(TILE_WIDTH, width)

    def spans(self, *, original: bool = False) -> NDArray[np.int64]:
        """(plane, row, column, 2): where each tile starts and stops, in this file or in the one it was cut from."""
        starts, lengths = map(self.numbers, ORIGINAL if original and ORIGINAL_SIZE in self.tags else self.tile_tags)
        counts = [-(-size // side) for size, side in zip(self.shape, self.tile, strict=True)]
        return np.stack([starts, starts + lengths], axis=-1).reshape(-1, *counts, 2)

    @property
    def tile_tags(self) -> tuple[int, int]:
        return TILES if TILE_WIDTH in self.tags else STRIPS

    def held(self) -> NDArray[np.bool_]:
        """(row, column): the tiles that are here in every band. One that the original leaves empty counts."""
        return (np.diff(self.spans()) == np.diff(self.spans(original=True))).all(axis=(0, 3))

    def touching(self, windows: Iterable[tuple[slice, slice]]) -> NDArray[np.bool_]:
        """(row, column): the tiles under some windows of lines and samples."""
        tiles = np.zeros(self.spans().shape[1:3], bool)
        for window in windows:
            rows, columns = (slice(w.start // n, -(-w.stop // n)) for w, n in zip(window, self.tile, strict=True))
            tiles[rows, columns] = True
        return tiles


def read_directory(read: Read) -> Directory:
    try:
        header = read(0, 16)
        order = {b"II": "<", b"MM": ">"}[header[:2]]
        count, pointer = {42: ("H", "I"), 43: ("Q", "Q")}[struct.unpack_from(f"{order}H", header, 2)[0]]
        wide, entry = struct.calcsize(order + pointer), struct.Struct(f"{order}HH{pointer}{pointer}")
        (start,) = struct.unpack_from(order + pointer, header, wide)
        first = start + struct.calcsize(order + count)
        (entries,) = struct.unpack(order + count, read(start, first))
        table = read(first, first + min(entries, 1000) * entry.size)
        tags, room = {}, LARGEST_DIRECTORY
        for end in range(entry.size, (entries + 1) * entry.size, entry.size):
            code, kind, items, offset = entry.unpack(table[end - entry.size : end])
            if kind in ITEM_BYTES and code not in POINTERS:
                size = items * ITEM_BYTES[kind]
                if (room := room - size) < 0:
                    raise ValueError
                content = table[end - wide : end][:size] if size <= wide else read(offset, offset + size)
                tags[code] = Tag(kind, struct.unpack(f"{size}s", content)[0])
        directory = Directory(order, tags)
        directory.held()
    except TomometError:
        raise
    except (KeyError, IndexError, OverflowError, ValueError, ZeroDivisionError, struct.error) as error:
        raise NoTiff("it has no sound TIFF directory") from error
    return directory


def reader_of(stream: IO[bytes]) -> Read:
    def read(start: int, stop: int) -> bytes:
        stream.seek(start)
        return stream.read(stop - start)

    return read


def directory_of(file: File) -> Directory:
    with file.open() as stream:
        try:
            directory = read_directory(reader_of(stream))
            if directory.spans().max() > (file.size if file.member else os.path.getsize(file.path)):
                raise NoTiff("its last tiles are missing")
        except NoTiff as error:
            raise FileError(file, f"is truncated or damaged: {error}", "Run tomomet fetch again.") from error
    return directory


def write_cut(
    out: IO[bytes], directory: Directory, size: int, tiles: Iterable[tuple[int, bytes]], no_data: float
) -> None:
    """Write a BigTIFF of `tiles`, each with its number, out of an original of `size` bytes."""
    order, spans = directory.order, directory.spans(original=True).reshape(-1, 2)
    starts, lengths = np.zeros((2, len(spans)), np.int64)
    out.write(bytes(16))
    for number, content in tiles:
        starts[number], lengths[number] = out.tell(), len(content)
        out.write(content)
    codes = (*directory.tile_tags, *ORIGINAL, ORIGINAL_SIZE)
    lists = (starts, lengths, spans[:, 0], spans[:, 1] - spans[:, 0], np.array([size]))
    tags = {code: Tag(LONG8, values.astype(f"{order}u8").tobytes()) for code, values in zip(codes, lists, strict=True)}
    # Without this tag a missing tile would read as 0, which is a valid phase.
    tags[NO_DATA] = Tag(TEXT, f"{no_data:.17g}\0".encode())
    entries = []
    for code, (kind, content) in sorted((directory.tags | tags).items()):
        out.write(bytes(out.tell() % 2))
        value = struct.pack(f"{order}Q", out.tell()) if len(content) > 8 else content
        entries.append(struct.pack(f"{order}HHQ8s", code, kind, len(content) // ITEM_BYTES[kind], value))
        out.write(content if len(content) > 8 else b"")
    out.write(bytes(out.tell() % 2))
    start = out.tell()
    out.write(b"".join([struct.pack(f"{order}Q", len(entries)), *entries, bytes(8)]))
    out.seek(0)
    out.write({"<": b"II", ">": b"MM"}[order] + struct.pack(f"{order}HHHQ", 43, 8, 0, start))
