"""Writing a map store so that a failure at any moment leaves it fit to resume. docs/store.md gives the format."""

import json
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import StoreError, TomometError
from tomomet._maps import ADJUSTED, FOREST_MAPS, MAPS, PIXELS, Flag, Pair
from tomomet._store import georeferencing
from tomomet._store.arrays import (
    chunk_key,
    count_pixels,
    decode_chunk,
    describe_array,
    encode_chunk,
    encode_json,
    encode_small,
)
from tomomet._store.files import Files, open_files
from tomomet._store.opening import FORMAT_VERSION, read_metadata
from tomomet._store.upgrading import Release, missing_counts, release_of
from tomomet._writing import PARTIAL

RECORD = "run/record.json"
"""Written before anything else, so it tells our folders from others. It is empty while a store is made or cleared."""
DONE = "run/done"
LOCK = "run/lock"
GROUP = {"zarr_format": 2}
FIRST_PASS = "run/calibration"
ARRAYS = (
    *(*MAPS, *FOREST_MAPS, "tomogram", "surface", "ground_elevation", "stack_count", "forest_stack_count"),
    *("latitude", "longitude", "slope", "mask", *PIXELS, "y", "x", "height", "polarization"),
)
PROFILES = "profiles"
GROUPS = ("survey", "calibration", georeferencing.GROUP)
FLAG_MAPS = ("flags", "forest_flags")


@dataclass(frozen=True)
class TileWriter:
    """What a worker needs to write tiles. It pickles small."""

    files: Files
    tile: Pair
    store_id: str

    def write(
        self, index: Pair, maps: dict[str, NDArray[Any]], checksum: str, extra: dict[str, bytes] | None = None
    ) -> None:
        """Write a tile's maps and any `extra` files, then mark it done with the checksum of its input."""
        chunks = dict(extra or {})
        for name, values in maps.items():
            shape = _chunk_shape(name, values.shape, self.tile)
            for place in np.ndindex(*(size // part for size, part in zip(values.shape[:-2], shape, strict=False))):
                part = values[tuple(slice(n * size, (n + 1) * size) for n, size in zip(place, shape, strict=False))]
                chunks[chunk_key(name, (*place, *index))] = encode_chunk(part, shape)
        if read_json(self.files, RECORD).get("id") != self.store_id:
            raise TomometError(
                f"{self.files.path} was removed or replaced during the run, or a worker cannot see it. "
                "On a cluster, output.path must be on storage that all workers share."
            )
        self.files.write(chunks)
        self.files.write({f"{DONE}/{index[0]}.{index[1]}.{checksum}": b""})


class MapStore:
    """A store, or the place for one. Hold its lock while changing it."""

    def __init__(self, path: str) -> None:
        self.files = open_files(path)
        self.path = path
        self.record: dict[str, Any] = {}
        self.metadata: dict[str, Any] = {}
        self._added_attrs: dict[str, Any] = {}

    @property
    def attrs(self) -> dict[str, Any]:
        """Return the attributes, with those added that an earlier release did not store."""
        return self._added_attrs | self.metadata[".zattrs"]

    @property
    def release(self) -> Release:
        """Return the release that made the store."""
        return release_of(self.attrs)

    @property
    def writer(self) -> TileWriter:
        return TileWriter(self.files, tuple(self.record["tile"]), self.record["id"])

    def check_ours(self) -> None:
        """Refuse a place that holds anything but a store that a run made."""
        if self.files.read(RECORD) is not None:
            return
        names = self.files.names()
        if names == ["run"]:  # A run may have been killed between taking the lock and writing the record.
            names = [name for name in self.files.names("run") if name != "lock" and not name.startswith(PARTIAL)]
        if names:
            raise StoreError(
                f"{self.path} exists and is not a store that tomomet run made. Not even --overwrite removes it: "
                "change output.path, or remove it yourself."
            )

    def exists(self) -> bool:
        return bool(read_json(self.files, RECORD))

    def disown(self) -> None:
        """Give up what is here: from now on, any run starts again."""
        self.files.write({RECORD: b"{}"})

    def load(self) -> bool:
        """Read the state of the store. False if there is none yet."""
        self.record = read_json(self.files, RECORD)
        if not self.record:
            return False
        metadata = read_metadata(self.files)
        if metadata is None or "id" not in self.record:
            raise StoreError(f"{self.path} is damaged: its metadata cannot be read. Use --overwrite to start again.")
        self.metadata = metadata
        self._added_attrs = missing_counts(self.files, metadata)
        return True

    def create(self, maps: xr.Dataset, survey: xr.Dataset | None, tile: Pair, record: dict[str, Any]) -> None:
        """Replace whatever a run wrote here by a store with the layout of ``maps`` and no tile done."""
        self.disown()
        arrays = [name for name in self.files.names() if _is_array(name)]
        for key in (".zattrs", ".zmetadata", georeferencing.SIDE_FILE, DONE, FIRST_PASS, PROFILES, *GROUPS, *arrays):
            self.files.remove(key)

        documents, chunks = encode_small({str(name): maps[name].variable for name in maps.coords})
        fills = dict.fromkeys(FLAG_MAPS, int(Flag.NOT_PROCESSED))
        for name in map(str, maps.data_vars):
            shape = _chunk_shape(name, maps[name].shape, tile)
            fill = fills.get(name, np.nan if maps[name].dtype.kind == "f" else None)
            documents |= describe_array(name, maps[name].variable, shape, fill)
        if "x" in maps.dims:
            chunks[georeferencing.SIDE_FILE] = georeferencing.side_file(maps)
        elif (grid := georeferencing.map_grid(maps)) is not None:
            documents |= self.write_group(georeferencing.GROUP, grid)
            chunks[georeferencing.SIDE_FILE] = georeferencing.side_file(maps)
            for name in map(str, maps.data_vars):
                documents[f"{name}/.zarray"] |= georeferencing.dimension_references(maps[name])
        documents |= {".zgroup": GROUP, ".zattrs": {**maps.attrs, "format_version": FORMAT_VERSION, "complete": False}}
        if survey is not None:
            self.write_group("survey", survey)
        self.files.write({**chunks, "run/.zgroup": encode_json(GROUP)})
        self.metadata, self.record, self._added_attrs = {}, {}, {}
        self.update_metadata(documents)
        self.update_record(**record, tile=tile, id=uuid.uuid4().hex)

    def write_group(self, folder: str, dataset: xr.Dataset) -> dict[str, Any]:
        """Write a small dataset as a zarr group of its own, and return its metadata by key."""
        documents, contents = encode_small({str(name): variable for name, variable in dataset.variables.items()})
        documents |= {".zgroup": GROUP, ".zattrs": dataset.attrs}
        contents |= {key: encode_json(document) for key, document in documents.items()}
        contents[".zmetadata"] = _consolidate(documents)
        self.files.write({f"{folder}/{key}": content for key, content in contents.items()})
        return {f"{folder}/{key}": document for key, document in documents.items()}

    def done(self) -> dict[Pair, str]:
        """The finished tiles, each with the checksum of its input."""
        parts = (name.split(".") for name in self.files.names(DONE) if not name.startswith("."))
        return {(int(row), int(column)): checksum for row, column, checksum in parts}

    def finish(self, **attrs: Any) -> None:
        """Read the flags back, count them, and declare the store complete."""
        counts = count_pixels(self.files, self.metadata)
        self.files.remove(FIRST_PASS)
        for folder in ("", "run", DONE, PROFILES, *filter(_is_array, self.files.names())):
            for name in self.files.names(folder):
                if name.startswith(PARTIAL):
                    self.files.remove(f"{folder}/{name}".lstrip("/"))
        # xarray turns integers that have a fill value into floats, and now no chunk is left to fill.
        keys = [key for name in FLAG_MAPS if (key := f"{name}/.zarray") in self.metadata]
        flags = {key: {**self.metadata[key], "fill_value": None} for key in keys}
        self.update_metadata({**flags, ".zattrs": {**self.attrs, **attrs, **counts, "complete": True}})

    def update_attrs(self, **attrs: Any) -> None:
        self.update_metadata({".zattrs": {**self.metadata[".zattrs"], **attrs}})

    def update_record(self, **entries: Any) -> None:
        self.record = {**self.record, **entries}
        self.files.write({RECORD: encode_json(self.record)})

    def update_metadata(self, documents: dict[str, Any]) -> None:
        """Write zarr documents by key. One that is None is taken out of the consolidated metadata."""
        merged = {key: document for key, document in (self.metadata | documents).items() if document is not None}
        self.metadata = json.loads(encode_json(merged))
        contents = {key: encode_json(merged[key]) for key in documents if key in merged and key != ".zattrs"}
        self.files.write({**contents, ".zmetadata": _consolidate(self.metadata)})
        self.files.write({".zattrs": encode_json(self.metadata[".zattrs"])})


def read_json(files: Files, key: str) -> dict[str, Any]:
    """A record of the run: empty if there is none."""
    try:
        record = json.loads(files.read(key) or b"{}")
    except ValueError:
        record = None
    return record if isinstance(record, dict) else {"damaged": True}


def _is_array(name: str) -> bool:
    return name.removesuffix("_adjusted").removesuffix("_disagreement") in ARRAYS


def _chunk_shape(name: str, shape: tuple[int, ...], tile: Pair) -> tuple[int, ...]:
    """One tile of one polarisation. That of the tomogram has all its heights, so that a profile lies in one chunk."""
    heights = shape[-3:-2] if name == "tomogram" else ()
    return (*(1,) * (len(shape) - 2 - len(heights)), *heights, *tile)


def _consolidate(documents: dict[str, Any]) -> bytes:
    return encode_json({"zarr_consolidated_format": 1, "metadata": documents})


Line = tuple[float, float | Callable[..., Any]]
"""A scale, and an offset or a function that gives the offsets at some rows and columns."""


def adjusted_maps(store: MapStore) -> dict[str, dict[str, Any]]:
    """The attributes of each, by its name."""
    keys = (key for key in store.metadata if key.endswith(f"{ADJUSTED}/.zattrs"))
    return {key.partition("/")[0]: store.metadata[key] for key in keys}


def remove_adjusted(store: MapStore) -> None:
    for name in adjusted_maps(store):
        store.update_metadata({f"{name}/.zarray": None, f"{name}/.zattrs": None})
        store.files.remove(name)


def write_adjusted(store: MapStore, original: str, lines: Sequence[Line], attrs: dict[str, Any]) -> None:
    """`lines` holds one for each polarisation. The metadata goes last, so the map appears whole."""
    name, array = original + ADJUSTED, store.metadata[f"{original}/.zarray"]
    shape, chunks = np.array(array["shape"]), tuple(array["chunks"])
    for index in np.ndindex(*-(-shape // chunks)):
        key = ".".join(map(str, index))
        content = store.files.read(f"{original}/{key}")
        if content is None:
            raise StoreError(f"{store.path}: {original}/{key} has gone. Use --overwrite to start again.")
        scale, offset = lines[index[0] if len(index) > 2 else 0]
        if callable(offset):
            offset = offset(*(n * size + np.arange(size) for n, size in zip(index[-2:], chunks[-2:], strict=True)))
        values = scale * decode_chunk(content, array["dtype"], chunks).astype(float) + offset
        store.files.write({f"{name}/{key}": encode_chunk(values.astype(array["dtype"]), chunks)})
    store.update_metadata({f"{name}/.zarray": array, f"{name}/.zattrs": store.metadata[f"{original}/.zattrs"] | attrs})
