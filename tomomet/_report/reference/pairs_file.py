"""The matched points and pixels as a CSV file."""

import re
from collections.abc import Iterator, Sequence
from itertools import repeat
from pathlib import Path
from typing import TextIO

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._exports.catalogue import error_of, flags_of
from tomomet._files.writing import whole_file
from tomomet._report.reference.matching import Matches
from tomomet._report.sample import read_pixels
from tomomet._stack.positions import on_pixel_axes

FIRST_COLUMNS = ("record", "longitude", "latitude", "azimuth_pixel", "range_pixel", "reference")
FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r]")
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
PLAIN = re.compile(r"[\w. ]*")
QUOTED = re.compile(r'[,;"\t\r\n]')
FORMS = {"float64": "%.10g", "float32": "%.6g"}
AT_ONCE = 20_000


def pairs_path(report: Path) -> Path:
    return report.with_name(f"{report.stem}_pairs.csv")


def is_pairs_file(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(256).startswith(",".join(FIRST_COLUMNS).encode("utf-8-sig"))


def write_pairs(path: Path, layers: dict[str, xr.Dataset], matches: Matches) -> None:
    """One row for each point in the maps. `layers` are the polarisations in which the map is compared."""
    # Without the byte-order mark, Excel misreads the letters that are not ASCII.
    with whole_file(path) as partial, partial.open("w", encoding="utf-8-sig", errors="replace") as target:
        _write_rows(target, {key: on_pixel_axes(maps) for key, maps in layers.items()}, matches)


def _write_rows(target: TextIO, layers: dict[str, xr.Dataset], matches: Matches) -> None:
    file, records, position = matches.file, matches.records, matches.position
    assert file is not None and records is not None and position is not None  # noqa: PT018
    columns = dict(zip(FIRST_COLUMNS, (records + 1, *position, *matches.pixels.T, matches.values), strict=True))
    for key, maps in layers.items():
        for name in (matches.name, error_of(matches.name), flags_of(matches.name), "slope"):
            title = f"{name}_{key}" if len(layers) > 1 and name != "slope" else name
            if name in maps and title not in columns:
                columns[title] = read_pixels(maps[name], matches.pixels)
    own = [f"{name}_given" if name in columns else name for name in file.copied]
    target.write(",".join(_as_cells([*columns, *own])) + "\n")
    form = ",".join(FORMS.get(values.dtype.name, "%d") for values in columns.values())
    for part, texts in _batches(records, file.read_copied() if own else None):
        numbers = zip(*(values[part].tolist() for values in columns.values()), strict=True)
        lines = [(form % row).replace("nan", "") for row in numbers]
        target.writelines(",".join(row) + "\n" for row in zip(lines, *map(_as_cells, texts), strict=True))


def _as_cells(texts: list[str]) -> list[str]:
    """A spreadsheet would run what starts like a formula. After an apostrophe it is text."""
    if PLAIN.fullmatch("".join(texts)):
        return texts
    texts = [f"'{text}" if FORMULA.match(text) and not NUMBER.fullmatch(text) else text for text in texts]
    return ['"' + text.replace('"', '""') + '"' if QUOTED.search(text) else text for text in texts]


def _batches(
    records: NDArray[np.intp], copied: Iterator[Sequence[Sequence[str]]] | None
) -> Iterator[tuple[slice, list[list[str]]]]:
    """Runs of the matches, each with the user's own cells."""
    first = 0
    for cells in copied or repeat([]):
        stop = first + (len(cells[0]) if cells else AT_ONCE)
        part = slice(*np.searchsorted(records, [first, stop]))
        wanted = (records[part] - first).tolist()
        yield part, [[column[index] for index in wanted] for column in cells]
        if (first := stop) > records[-1]:
            return
