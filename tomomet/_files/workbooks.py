"""Tables in workbooks. A sheet is read as if it had been saved as CSV, so a title above it is passed over."""

import csv
import re
import zipfile
from collections.abc import Callable

import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from tomomet._errors import TomometError
from tomomet._files.kinds import check_bytes
from tomomet._files.sources import Source, scratch
from tomomet._files.tables import as_text
from tomomet._files.text_tables import NoHeaderError, TextTable
from tomomet._files.vector_drivers import for_gdal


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
