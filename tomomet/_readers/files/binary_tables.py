"""Tables in workbooks, and in Parquet and GeoParquet files."""

import csv
import json
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pyogrio
import shapely
from numpy.typing import NDArray
from pyogrio.errors import DataLayerError, DataSourceError

from tomomet._errors import TomometError
from tomomet._readers.files.folders import check_limit
from tomomet._readers.files.sources import MOST_TABLE_BYTES, TOO_MANY, Source, check_bytes, scratch
from tomomet._readers.files.tables import NoHeaderError, Table, TextTable, as_numbers, as_text
from tomomet._readers.files.vector_drivers import for_gdal
from tomomet._readers.files.vectors import centres_of


def open_sheet(source: Source, sheet: str | None, is_header: Callable[[list[str]], bool], wanted: str) -> TextTable:
    """The sheet that is named, or else the only one with such a header."""
    tables, problems = {}, []
    try:
        book = for_gdal(source).name
        with zipfile.ZipFile(source.path) as archive:
            parts = (info for info in archive.infolist() if "media/" not in info.filename)
            check_bytes(f"{source.title}, unpacked", source.suffix, sum(info.file_size for info in parts))
        names = [name for name, _ in pyogrio.list_layers(book)]
        for name in (name for name in names if sheet is None or name.casefold() == sheet.casefold()):
            try:
                tables[name] = TextTable(_as_csv(book, name, f"{source.title}, sheet {name}"), is_header, wanted)
            except NoHeaderError as error:
                problems.append(error)
    except (DataSourceError, DataLayerError, zipfile.BadZipFile) as error:
        raise TomometError(f"{source.title}: cannot be read as a workbook ({error}). Save it as a CSV file.") from error
    if len(tables) == 1:
        return next(iter(tables.values()))
    if problems and not tables:
        raise problems[0]
    problem = "has several sheets of points" if tables else f"has no sheet {sheet!r}" if sheet else "is empty"
    raise TomometError(f"{source.title}: {problem}. Add |layername=NAME to its path: {', '.join(tables or names)}.")


def _as_csv(book: str, sheet: str, title: str) -> Source:
    about, *_, columns = pyogrio.raw.read(book, sheet, HEADERS="DISABLE", FIELD_TYPES="STRING")
    path = scratch() / "sheet.csv"
    with path.open("w", encoding="utf-8", newline="") as file:
        cells = ([" ".join(cell.splitlines()) for cell in as_text(column)] for column in columns)
        # Despite the option, GDAL takes the first row of some sheets for their header.
        header = ["" if re.fullmatch(r"Field\d+", name) else name for name in about["fields"]]
        csv.writer(file).writerows([*[header] * any(header), *zip(*cells, strict=True)])
    return Source(str(path), title)


BATCH = 50_000


class ParquetTable(Table):
    """A column ``rh`` of lists is offered as ``rh0`` to ``rh100`` too."""

    def __init__(self, source: Source) -> None:
        self._path, self.title = source
        with self._opened() as file:
            schema, self.records = file.schema_arrow, file.metadata.num_rows
            size = sum(file.metadata.row_group(number).total_byte_size for number in range(file.num_row_groups))
            check_limit(f"{self.title}, unpacked", size, MOST_TABLE_BYTES, TOO_MANY)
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
