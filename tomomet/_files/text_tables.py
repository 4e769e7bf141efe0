"""Tables in text files, as spreadsheets, scripts and people save them."""

import codecs
import csv
import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, islice, product, takewhile
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._files.sources import Source
from tomomet._files.tables import NumberColumn, Table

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
