"""Writing a map store so that a failure at any moment leaves it fit to resume. docs/store.md gives the format."""

import json
import uuid
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._maps import MAPS, Flag, Pair
from tomomet._paths import PARTIAL
from tomomet._store.arrays import decode_chunk, describe_array, encode_chunk, encode_json, encode_small
from tomomet._store.files import Files, open_files
from tomomet._store.opening import FORMAT_VERSION, read_metadata

RECORD = "run/record.json"
"""Written before anything else, so it tells our folders from others. It is empty while a store is made or cleared."""
DONE = "run/done"
LOCK = "run/lock"
GROUP = {"zarr_format": 2}
ARRAYS = (*MAPS, "latitude", "longitude", "mask", "azimuth", "range", "polarization")


@dataclass(frozen=True)
class TileWriter:
    """What a worker needs to write tiles. It pickles small."""

    files: Files
    tile: Pair
    store_id: str

    def write(self, index: Pair, maps: dict[str, NDArray[Any]], checksum: str) -> None:
        """Write a tile's maps, then mark it done with the checksum of its input."""
        chunks = {}
        for name, values in maps.items():
            for leading in np.ndindex(values.shape[:-2]):
                chunks[_chunk_key(name, (*leading, *index))] = encode_chunk(values[leading], self.tile)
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

    @property
    def attrs(self) -> dict[str, Any]:
        return self.metadata[".zattrs"]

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
            raise TomometError(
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
            raise TomometError(f"{self.path} is damaged: its metadata cannot be read. Use --overwrite to start again.")
        self.metadata = metadata
        return True

    def create(self, maps: xr.Dataset, survey: xr.Dataset, tile: Pair, record: dict[str, Any]) -> None:
        """Replace whatever a run wrote here by a store with the layout of ``maps`` and no tile done."""
        self.disown()
        arrays = (name for name in self.files.names() if name.removesuffix("_adjusted") in ARRAYS)
        for key in (".zattrs", ".zmetadata", DONE, "survey", *arrays):
            self.files.remove(key)

        documents, chunks = encode_small({str(name): maps[name].variable for name in maps.coords})
        for name, array in maps.data_vars.items():
            fill = {"flags": int(Flag.NOT_PROCESSED), "mask": None}.get(str(name), np.nan)
            documents |= describe_array(str(name), array.variable, (1,) * (array.ndim - 2) + tile, fill)
        documents |= {".zgroup": GROUP, ".zattrs": {**maps.attrs, "format_version": FORMAT_VERSION, "complete": False}}
        self.files.write({**chunks, **_encode_group(survey, "survey"), "run/.zgroup": encode_json(GROUP)})
        self.metadata, self.record = {}, {}
        self.update_metadata(documents)
        self.update_record(**record, tile=tile, id=uuid.uuid4().hex)

    def done(self) -> dict[Pair, str]:
        """The finished tiles, each with the checksum of its input."""
        parts = (name.split(".") for name in self.files.names(DONE) if not name.startswith("."))
        return {(int(row), int(column)): checksum for row, column, checksum in parts}

    def finish(self, **attrs: Any) -> None:
        """Read the flags back, count them, and declare the store complete."""
        flagged = self._count_flagged()
        for folder in ("", "run", DONE, *(name for name in ARRAYS if f"{name}/.zarray" in self.metadata)):
            for name in self.files.names(folder):
                if name.startswith(PARTIAL):
                    self.files.remove(f"{folder}/{name}".lstrip("/"))
        # xarray turns integers that have a fill value into floats, and now no chunk is left to fill.
        flags = {**self.metadata["flags/.zarray"], "fill_value": None}
        attrs = {**self.attrs, **attrs, "flagged_pixels": flagged, "complete": True}
        self.update_metadata({"flags/.zarray": flags, ".zattrs": attrs})

    def update_attrs(self, **attrs: Any) -> None:
        self.update_metadata({".zattrs": {**self.attrs, **attrs}})

    def update_record(self, **entries: Any) -> None:
        self.record = {**self.record, **entries}
        self.files.write({RECORD: encode_json(self.record)})

    def update_metadata(self, documents: dict[str, Any]) -> None:
        """Write zarr documents by key. One that is None is taken out of the consolidated metadata."""
        merged = {key: document for key, document in (self.metadata | documents).items() if document is not None}
        self.metadata = json.loads(encode_json(merged))
        contents = {key: encode_json(merged[key]) for key in documents if key in merged and key != ".zattrs"}
        self.files.write({**contents, ".zmetadata": _consolidate(self.metadata)})
        self.files.write({".zattrs": encode_json(self.attrs)})

    def _count_flagged(self) -> int:
        array = self.metadata["flags/.zarray"]
        shape, chunks = np.array(array["shape"]), np.array(array["chunks"])
        flagged = 0
        for index in np.ndindex(*-(-shape // chunks)):
            key = _chunk_key("flags", index)
            content = self.files.read(key)
            if content is None:
                raise TomometError(f"{self.path}: {key} was written but has gone. Use --overwrite to start again.")
            flagged += int(np.count_nonzero(decode_chunk(content, array["dtype"], tuple(chunks))))  # Padding is 0.
        return flagged


def read_json(files: Files, key: str) -> dict[str, Any]:
    """A record of the run: empty if there is none."""
    try:
        return json.loads(files.read(key) or b"{}")
    except json.JSONDecodeError:
        return {"damaged": True}


def _chunk_key(name: str, index: tuple[int, ...]) -> str:
    return f"{name}/{'.'.join(map(str, index))}"


def _consolidate(documents: dict[str, Any]) -> bytes:
    return encode_json({"zarr_consolidated_format": 1, "metadata": documents})


def _encode_group(dataset: xr.Dataset, folder: str) -> dict[str, bytes]:
    documents, contents = encode_small({str(name): variable for name, variable in dataset.variables.items()})
    documents |= {".zgroup": GROUP, ".zattrs": dataset.attrs}
    contents |= {key: encode_json(document) for key, document in documents.items()}
    contents[".zmetadata"] = _consolidate(documents)
    return {f"{folder}/{key}": content for key, content in contents.items()}
