"""Tables in Parquet and GeoParquet files."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import shapely
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._files import kinds
from tomomet._files.folders import check_limit
from tomomet._files.sources import Source
from tomomet._files.tables import Table, as_numbers, as_text
from tomomet._files.vectors import centres_of

BATCH = 50_000


class ParquetTable(Table):
    """A column ``rh`` of lists is offered as ``rh0`` to ``rh100`` too."""

    def __init__(self, source: Source) -> None:
        self._path, self.title = source
        with self._opened() as file:
            schema, self.records = file.schema_arrow, file.metadata.num_rows
            size = sum(file.metadata.row_group(number).total_byte_size for number in range(file.num_row_groups))
            check_limit(f"{self.title}, unpacked", size, kinds.MOST_TABLE_BYTES, kinds.TOO_MANY)
            geo = json.loads((schema.metadata or {}).get(b"geo", "{}"))
            binary = [field.name for field in schema if "binary" in str(field.type) and "geom" in field.name.lower()]
            self._shape = geo.get("primary_column") or next(iter(binary), "")
            crs = geo.get("columns", {}).get(self._shape, {}).get("crs")
        self.has_shapes, self.crs = bool(self._shape), json.dumps(crs) if isinstance(crs, dict) else crs
        self.columns = [
            field.name for field in schema if field.name != self._shape and not pa.types.is_nested(field.type)
        ]
        self._lists = {}
        if "rh" in schema.names and "rh" not in self.columns:
            self._lists = {f"rh{share}": share for share in range(101) if f"rh{share}" not in self.columns}
            self.columns += self._lists

    def numbers(self, columns: Sequence[int]) -> list[NDArray[np.float64]]:
        names = [self.columns[number] for number in columns]
        parts = [[np.empty(0)] for _ in names]
        for batch in self._batches(names):
            for name, part, cells in zip(names, parts, batch, strict=True):
                part.append(as_numbers(self.title, name, cells.to_numpy(zero_copy_only=False)))
        return [np.concatenate(part) for part in parts]

    def texts(self, columns: Sequence[int]) -> Iterator[Sequence[Sequence[str]]]:
        for batch in self._batches([self.columns[number] for number in columns]):
            # Integers with gaps would come as floats, which round a shot number.
            exact = (cells.cast(pa.string()) if pa.types.is_integer(cells.type) else cells for cells in batch)
            yield [as_text(cells.to_numpy(zero_copy_only=False)) for cells in exact]

    def centres(self) -> NDArray[np.float64]:
        parts = [np.empty((2, 0))]
        for (cells,) in self._batches([self._shape]):
            if pa.types.is_struct(cells.type):  # GeoArrow's points
                parts.append(np.array([axis.to_numpy(zero_copy_only=False) for axis in cells.flatten()[:2]]))
            elif pa.types.is_nested(cells.type):
                raise TomometError(f"{self.title}: its shapes are neither points nor WKB. Save them as WKB.")
            else:
                parts.append(centres_of(shapely.from_wkb(cells.to_numpy(zero_copy_only=False), on_invalid="fix")))
        return np.concatenate(parts, axis=1)

    def _batches(self, names: Sequence[str]) -> Iterator[list[pa.Array]]:
        stored = list(dict.fromkeys("rh" if name in self._lists else name for name in names))
        with self._opened() as file:
            for batch in file.iter_batches(BATCH, columns=stored, use_threads=False):
                yield [self._element(batch["rh"], name) if name in self._lists else batch[name] for name in names]

    def _element(self, lists: pa.Array, name: str) -> pa.Array:
        if pc.any(pc.not_equal(pc.list_value_length(lists), 101)).as_py():
            raise TomometError(f"{self.title}: its lists rh do not hold 101 heights, so {name} is not known.")
        return pc.list_element(lists, self._lists[name])

    @contextmanager
    def _opened(self) -> Iterator[pq.ParquetFile]:
        try:
            with open(self._path, "rb") as stream:
                yield pq.ParquetFile(stream)
        except (pa.ArrowException, OSError, json.JSONDecodeError) as error:
            raise TomometError(f"{self.title}: cannot be read as Parquet ({error}). Export it again.") from error
