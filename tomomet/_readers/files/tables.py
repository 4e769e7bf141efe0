"""Tables of points, and the text files in which spreadsheets, scripts and people save them."""

import codecs
import csv
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import accumulate, islice, product, takewhile
from typing import Any, TextIO
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._readers.files.sources import Source

MISSING = frozenset(("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nodata", "-", "--", "\N{EN DASH}"))
WORDS = {"true": "1", "false": "0"}
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Table(ABC):
    """A file of records. Opening one finds its columns, and reads no record."""

    title: str
    columns: list[str]
    records: int
    """About how many there are."""
    has_shapes = False
    """If not, its columns say where each record lies."""
    crs: str | None = None
    cut_names = False
    """It may have passed through a shapefile, which cuts the names of columns short."""
    units: Mapping[str, str] = {}
    """Of the columns for which the file declares one."""
    remark = ""
    """What the user should know of how it is read."""
    skipped = 0
    """Records far from the scene, which it has passed over."""
    kept: Sequence[str] | None = None
    """The columns that are worth copying beside the pairs, if not all are."""

    @abstractmethod
    def numbers(self, columns: Sequence[int]) -> list[NDArray[np.float64]]:
        """NaN where a cell is empty or says that it has no value."""

    @abstractmethod
    def texts(self, columns: Sequence[int]) -> Iterator[Sequence[Sequence[str]]]:
        """The cells of each column, some records at a time."""

    def centres(self) -> NDArray[np.float64]:
        """(2, record): the centres of its shapes, in its CRS."""
        raise NotImplementedError


class NumberColumn:
    """One column. Its decimal mark may be a point or a comma, but 1,234 is only taken as the other cells explain it."""

    def __init__(self, path: str, name: str) -> None:
        self._path, self._name = path, name
        self._parts: list[NDArray[np.float64]] = [np.empty(0)]
        self._first: dict[str, str] = {}
        self.sure: set[str] = set()
        """The marks that occur where they cannot separate thousands."""

    def add(self, lines: Sequence[int], cells: Sequence[str]) -> None:
        text = "".join(cells)
        for mark in {mark for mark in ".," if mark in text} - self.sure:
            marked = [(line, cell.strip()) for line, cell in zip(lines, cells, strict=True) if mark in cell]
            self._first.setdefault(mark, "line {}: {!r}".format(*marked[0]))
            if not all(MAYBE_THOUSANDS.fullmatch(cell) for _, cell in marked):
                self.sure.add(mark)
        try:
            values = np.array(cells, float)
        except ValueError:
            values = np.array([self._parse(line, cell) for line, cell in zip(lines, cells, strict=True)])
        self._parts.append(values)

    def result(self, sure_in_table: set[str]) -> NDArray[np.float64]:
        if len(self._first) > 1:
            raise TomometError(
                f"{self._path}: the column {self._name} has both points ({self._first['.']}) and commas "
                f"({self._first[',']}). Use one decimal mark, and no separator for thousands."
            )
        for mark, place in self._first.items():
            if mark not in sure_in_table and sure_in_table:
                raise TomometError(
                    f"{self._path}, {place} in the column {self._name} may be thousands or decimals, since other "
                    "columns have the other decimal mark. Use one decimal mark, and no separator for thousands."
                )
        return np.concatenate(self._parts)

    def _parse(self, line: int, cell: str) -> float:
        word = (
            normalize("NFKC", cell)
            .replace(",", ".")
            .replace("\N{MINUS SIGN}", "-")
            .strip()
            .removesuffix("\N{DEGREE SIGN}")
        )
        word = word.lstrip("'").casefold()
        try:
            return np.nan if word in MISSING else float(WORDS.get(word, word))
        except ValueError:
            raise TomometError(
                f"{self._path}, line {line}: {cell[:40]!r} in the column {self._name} is not a plain number. Write "
                "it with no unit, letter or separator for thousands, leave the cell empty, or remove the line."
            ) from None


def as_numbers(title: str, name: str, cells: NDArray[Any]) -> NDArray[np.float64]:
    """A column of numbers, even if its file holds them as text. Its records count as lines."""
    if cells.dtype.kind in "biuf":
        return cells.astype(float)
    column = NumberColumn(title, name)
    if cells.size:
        column.add(range(1, len(cells) + 1), as_text(cells))
    return column.result(set())


def as_text(cells: NDArray[Any]) -> list[str]:
    values = cells if cells.dtype.kind == "M" or cells.dtype == np.float32 else cells.tolist()  # It would gain digits.
    texts = (value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values)
    return ["" if value is None or text in ("nan", "NaT") else text for value, text in zip(values, texts, strict=True)]


SEPARATORS = (",", ";", "\t", "|", " ")
TITLE_LINES = 100
"""The header is looked for in this many lines."""
BLOCK = 2 * 10**6
BATCH = 500
"""Rows. With more alive at once, Python's garbage collector takes longer than the parsing."""

Batch = tuple[Sequence[int], list[Sequence[str]]]
"""The numbers of some lines, and the cells on them of each column asked for."""


class NoHeaderError(TomometError):
    """No line at the top of the file names the columns that are needed."""


class TextTable(Table):
    """A table whose header is the first line that `is_header`, with whichever separator makes it so."""

    def __init__(self, source: Source, is_header: Callable[[list[str]], bool], wanted: str) -> None:
        self._path, self.title = source
        self._encoding, lines = _scan(source)
        self.records = lines - 1
        if self._encoding == "cp1252":
            self.remark = "The file is not Unicode, so its text is read as Western European. No number depends on that."
        with self._open() as file:
            top = [file.readline(2**20) for _ in range(TITLE_LINES)]
        # Spaces come last, since the words of a title might pass for a header.
        for separator, (number, line) in product(SEPARATORS, enumerate(top, 1)):
            # A header that a script wrote as a comment starts with #.
            names = [name.strip() for name in _split(line.lstrip("#"), separator)]
            if is_header(names):
                self.columns, self._separator, self._header = names, separator, number
                self._named = max(count for count, name in enumerate(names, 1) if name)
                return
        filled = [line.strip() for line in top if line.strip()]
        # A header is the last line before the numbers begin.
        above = list(takewhile(lambda line: line[0] == "#" or not re.search(r"\d[.,]\d{3}", line), filled))
        shown = (above if 0 < len(above) < len(filled) else filled[:1])[-1:]
        found = f"Its header seems to be {shown[0][:200]!r}." if shown else "It is empty."
        raise NoHeaderError(f"{self.title}: has no header that names {wanted}. {found}")

    def read(self, columns: Sequence[int]) -> Iterator[Batch]:
        """Empty rows, comments and repeats of the header, as in joined files, are left out."""
        width, suspect = len(self.columns), {"", self.columns[0], "\ufeff" + self.columns[0]}
        for lines, rows in self._batches():
            cells = list(zip(*rows, strict=False))
            is_plain = isinstance(lines, range) and set(map(len, rows)) == {width} and suspect.isdisjoint(cells[0])
            if not is_plain or (not self.columns[-1] and any(map(any, cells[self._named :]))):
                kept = [(line, row) for line, row in zip(lines, rows, strict=True) if self._is_record(line, row)]
                lines = [line for line, _ in kept]
                cells = list(zip(*(row[: self._named] + [""] * (width - self._named) for _, row in kept), strict=True))
            if lines:
                yield lines, [cells[column] for column in columns]

    def numbers(self, columns: Sequence[int]) -> list[NDArray[np.float64]]:
        parsers = [NumberColumn(self.title, self.columns[column]) for column in columns]
        for lines, cells in self.read(columns):
            for parser, column in zip(parsers, cells, strict=True):
                parser.add(lines, column)
        sure = {mark for parser in parsers for mark in parser.sure}
        return [parser.result(sure) for parser in parsers]

    def texts(self, columns: Sequence[int]) -> Iterator[Sequence[Sequence[str]]]:
        return (cells for _, cells in self.read(columns))

    def _batches(self) -> Iterator[tuple[Sequence[int], list[list[str]]]]:
        """Rows, and the lines on which they start: a range, unless a quoted cell has a line break."""
        with self._open() as file:
            text: Iterator[str] = islice(file, self._header, None)
            if self._separator == " ":
                text = (line.strip().replace("\t", " ") + "\n" for line in text)
            reader = csv.reader(text, delimiter=self._separator, skipinitialspace=True)
            first = self._header + 1
            try:
                while rows := list(islice(reader, BATCH)):
                    stop = self._header + 1 + reader.line_num
                    if stop - first == len(rows):
                        yield range(first, stop), rows
                    else:
                        yield list(accumulate((1 + "".join(row).count("\n") for row in rows[:-1]), initial=first)), rows
                    first = stop
            except csv.Error as error:
                line = self._header + reader.line_num
                raise TomometError(f"{self.title}, line {line}: {error}. Is a quote left open above?") from error

    def _is_record(self, line: int, row: list[str]) -> bool:
        named = self._named
        if not "".join(row).strip(" \t\x1a\0") or [cell.strip(" \ufeff") for cell in row] == self.columns:
            return False
        if row[0].startswith("#") and len(row) < named:
            return False
        if any(text.count(self._separator) >= named - 1 for cell in row for text in cell.splitlines()[1:]):
            raise TomometError(f"{self.title}, line {line}: a quote opens there and runs over other rows. Close it.")
        if len(row) < named or "".join(row[named:]).strip():
            many = len(row) > named and self._separator == ","
            fix = "With decimal commas, separate the columns by semicolons." if many else "Mend or remove the line."
            raise TomometError(f"{self.title}, line {line}: has {len(row)} cells, but the header has {named}. {fix}")
        return True

    @contextmanager
    def _open(self) -> Iterator[TextIO]:
        with open(self._path, encoding=self._encoding, errors="replace") as file:
            yield file


def _split(line: str, separator: str) -> list[str]:
    try:
        line = (line.replace("\t", " ") if separator == " " else line).strip(" \r\n")
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def _scan(source: Source) -> tuple[str, int]:
    """The file's encoding, and about how many lines it has.

    What is not Unicode is taken as Windows-1252. Another code page would change some letters, but no number.
    """
    try:
        with open(source.path, "rb") as file:
            encoding: str = json.detect_encoding(file.read(4))
            decoder, feeds, returns = codecs.getincrementaldecoder(encoding)(), 0, 0
            file.seek(0)
            while block := file.read(BLOCK):
                if len(block) == BLOCK and b"\n" not in block and b"\r" not in block:
                    raise NoHeaderError(f"{source.title}: has a line of over {BLOCK // 10**6} MB, so it is no table.")
                feeds, returns = feeds + block.count(b"\n"), returns + (0 if feeds else block.count(b"\r"))
                try:
                    decoder.decode(block if encoding == "utf-8" else b"")
                except UnicodeDecodeError:
                    encoding = "cp1252"
    except OSError as error:
        raise TomometError(f"{source.title}: cannot be read ({error.strerror}). Check the path.") from error
    return encoding, feeds or returns
