"""Partly fetched BIOMASS images. A cut is a valid TIFF that holds some of another's tiles, byte for byte.

A tile that is left out has no offset and no length, which GDAL reads as no data. Private tags keep where every tile
lies in the original, so a cut knows what it lacks and where to get it.
"""

import struct
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np
import shapely
import xarray as xr
from numpy.typing import NDArray

from tomomet._config.input import InputSettings
from tomomet._errors import FileError, TomometError, UnreadableError, reading
from tomomet._findings import Code, Finding
from tomomet._geo.positions import scene_bounds, unwrap
from tomomet._lazy import load, renamed
from tomomet._maps import PIXELS
from tomomet._paths import locate
from tomomet._readers.files.folders import File
from tomomet._readers.formats.biomass.pixels import LookUpTables
from tomomet._readers.stack.outline import read_outline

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
        with reading(None):
            stream.seek(start)
            return stream.read(stop - start)

    return read


def directory_of(file: File) -> Directory:
    with file.open() as stream:
        try:
            directory = read_directory(reader_of(stream))
            if directory.spans().max(initial=0) > file.unpacked_size():
                raise NoTiff("its last tiles are missing")
        except (NoTiff, UnreadableError) as error:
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


REACH = 0.0015
"""In degrees of latitude, 170 m. The nodes of the tables are 90 m apart, so even the smallest plot is near one."""
MARGIN = (96, 14)
"""Lines and samples that are fetched around an area for the windows at its edge: about 650 m each way."""
LEAST = (1050, 160)
"""The fewest lines and samples that are fetched, 7 km. However small its area, a run measures fading on 32 windows."""
STRIP = 256


class Coverage(NamedTuple):
    held: NDArray[np.bool_]
    """(row, column): the tiles that every image has."""
    lacking: float
    """The share that has not been fetched, of the samples that the settings ask for."""
    notes: list[Finding]


def windows_under(outline: shapely.Geometry, tables: LookUpTables) -> list[tuple[slice, slice]]:
    """The lines and samples around each separate part of an area. A run calibrates on such rectangles."""
    from scipy import ndimage

    parts = ndimage.find_objects(ndimage.label(_nodes_near(outline, tables, REACH), np.ones((3, 3)))[0])
    return [(_widened(rows, tables, 0), _widened(columns, tables, 1)) for rows, columns in parts]


def _widened(nodes: slice, tables: LookUpTables, axis: int) -> slice:
    first, step, count, _ = tables.grid[axis]
    start, stop, end = (int(first + step * node) for node in (nodes.start, nodes.stop, count))
    least = max(0, min((start + stop - LEAST[axis]) // 2, end - LEAST[axis]))
    return slice(max(0, min(start - MARGIN[axis], least)), max(stop + MARGIN[axis], least + LEAST[axis]))


def find_coverage(
    cuts: Sequence[File], tables: LookUpTables, tile: tuple[int, int], settings: InputSettings
) -> Coverage:
    """How much of what the settings ask for is in the images, of which `cuts` hold only some tiles."""
    places = [(nodes.first + nodes.step * np.arange(nodes.size)).astype(int) for nodes in tables.grid]
    directories = [directory_of(file) for file in cuts]
    corners = [np.arange(0, size, side) for size, side in zip(directories[0].shape, tile, strict=True)]

    def held_at(lines: NDArray[np.intp], samples: NDArray[np.intp]) -> NDArray[np.bool_]:
        held = np.ones((len(lines), len(samples)), bool)
        for one in directories:
            held &= one.held().take(lines // one.tile[0], 0, mode="clip").take(samples // one.tile[1], 1, mode="clip")
        return held

    asked = np.ones([len(place) for place in places], bool)
    if settings.area is not None:
        scene = xr.Dataset({name: renamed(tables[name], PIXELS) for name in ("latitude", "longitude")})
        area = locate(settings.area) if isinstance(settings.area, str) else settings.area
        outline = read_outline(area, scene_bounds(scene))
        asked = _nodes_near(outline, tables, 0)
        asked = asked if asked.any() else _nodes_near(outline, tables, REACH)
    for axis, (ends, place) in enumerate(zip((settings.azimuth, settings.range), places, strict=True)):
        if ends:
            asked &= np.expand_dims((place >= ends[0]) & (place < ends[1]), 1 - axis)
    missing = asked & ~held_at(*places)
    if not missing.any():
        return Coverage(held_at(*corners), 0.0, [])
    share = float(missing.sum() / asked.sum())
    return Coverage(held_at(*corners), share, [Finding(Code.NOT_FETCHED, _describe(missing, share, tables, settings))])


def _describe(missing: NDArray[np.bool_], share: float, tables: LookUpTables, settings: InputSettings) -> str:
    amount = f"{max(1, round(100 * share))} %"
    if settings.area is None:
        return (
            f"{amount} of the images has not been fetched, and counts as no data. Give the area that was fetched as "
            "--area or input.area, or add more with tomomet fetch."
        )
    rows, columns = missing.nonzero()
    some = np.linspace(0, len(rows) - 1, 1000).astype(int)
    rows, where = np.unique(rows[some], return_inverse=True)
    longitude, latitude = (load(tables[name][rows])[where, columns[some]] for name in ("longitude", "latitude"))
    longitude = unwrap(longitude, longitude[0])
    return (
        f"{amount} of the study area in this stack has not been fetched, and counts as no data: "
        f"longitudes {longitude.min():.3f} to {longitude.max():.3f}, latitudes {latitude.min():.3f} to "
        f"{latitude.max():.3f}. To add it, run tomomet fetch again with this area."
    )


def _nodes_near(outline: shapely.Geometry, tables: LookUpTables, reach: float) -> NDArray[np.bool_]:
    """(row, column): the nodes of the tables that lie within `reach` of the outline."""
    near = np.zeros([nodes.size for nodes in tables.grid], bool)
    if reach and not outline.is_empty:
        outline = outline.buffer(reach / np.cos(np.radians(min(85, np.abs(outline.bounds[1::2]).max()))), quad_segs=2)
    shapely.prepare(outline)
    _, south, _, north = outline.bounds
    for top in range(0, len(near), STRIP):
        latitude = load(tables["latitude"][top : top + STRIP])
        if (maybe := (latitude >= south) & (latitude <= north)).any():
            longitude = load(tables["longitude"][top : top + STRIP])
            near[top : top + STRIP][maybe] = shapely.intersects_xy(outline, longitude[maybe], latitude[maybe])
    return near
