"""What the readers of points have in common, and numbers that are written as text."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from tomomet._errors import TomometError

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
