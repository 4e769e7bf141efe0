"""Footprints or plots, from one file or many."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from tomomet._analysis.references import columns as known
from tomomet._analysis.references.columns import NAME_PLACE, Reference, describe_values, is_in_metres, is_of_canopy
from tomomet._errors import TomometError
from tomomet._geo.positions import Coordinates
from tomomet._readers.files.sources import TOO_MANY
from tomomet._readers.files.tables import Table, as_numbers
from tomomet._readers.files.vectors import cannot_place, centres_of, in_degrees, to_wgs84
from tomomet._readers.no_data import FILLS, without_codes
from tomomet._units import metres_in

MOST_POINTS = 3_000_000
NO_VALUE = "without a position or a value"


class Points(NamedTuple):
    """One entry for each record."""

    position: Coordinates
    value: NDArray[np.float64]
    rejected: dict[str, NDArray[np.bool_]]
    """The records that are not to be used, under the reason."""


class PointFile:
    """The tables of a reference, one after another. Opening finds the columns, and reads no point."""

    def __init__(self, tables: Sequence[Table], reference: Reference, name: str) -> None:
        """`name` is the map that the points are compared with."""
        self.path = reference.path
        self._parts = [_Part(table, reference, name) for table in tables]
        first = self._parts[0]
        for part in self._parts:
            if known.find([part.column], [first.column]) is None:
                raise TomometError(
                    f"{part.table.title}: has {part.column} where {first.table.title} has {first.column}. "
                    "Name the files of one kind by a pattern, or set output.reference_column."
                )
        if (count := sum(table.records for table in tables)) > MOST_POINTS:
            raise TomometError(f"{self.path}: has {count:,} records, and the limit is {MOST_POINTS:,}. {TOO_MANY}")
        self.column, self.copied = first.column, first.copied
        self.skipped = sum(table.skipped for table in tables)

    def read(self) -> Points:
        parts = [part.read() for part in self._parts]
        if not self.skipped and not any(part.value.size for part in parts):
            raise TomometError(f"{self.path}: has no points. Check the export that made it.")
        rejected = {
            reason: np.concatenate([part.rejected.get(reason, np.zeros(part.value.size, bool)) for part in parts])
            for reason in dict.fromkeys(reason for part in parts for reason in part.rejected)
        }
        position = np.concatenate([part.position for part in parts], axis=1)
        return Points(position, np.concatenate([part.value for part in parts]), rejected)

    def describe(self) -> str:
        """How the points have been read, in sentences."""
        files = [f"The points come from {len(self._parts):,} files."] * (len(self._parts) > 1)
        return " ".join(dict.fromkeys([*files, *(text for part in self._parts for text in part.describe() if text)]))

    def read_copied(self) -> Iterator[Sequence[Sequence[str]]]:
        """The user's own columns as text, some records at a time."""
        for part in self._parts:
            own = [name for name in self.copied if name in part.table.columns]
            numbers = part.copied_numbers if part.copied == self.copied else list(map(part.table.columns.index, own))
            for cells in part.table.texts(numbers or [part.value]):
                found = iter(cells)
                yield [next(found) if name in own else [""] * len(cells[0]) for name in self.copied]


class _Part:
    """What the columns of one table mean."""

    def __init__(self, table: Table, reference: Reference, name: str) -> None:
        self.table, self._name, self._crs = table, name, table.crs or reference.crs
        columns, title, asked = table.columns, table.title, reference.column
        self._flags = known.quality_columns(columns, table.cut_names)
        self._place: list[int] = []
        if reference.place or not table.has_shapes:
            self._crs, fine = reference.crs, "20m" in (asked or "")
            self._place = known.place_columns(columns, reference.place, title, projected=bool(self._crs), fine=fine)
            if not self._place:
                raise TomometError(
                    f"{title}: has no longitude and latitude among {', '.join(columns[:30])}. {NAME_PLACE}"
                )
        taken = {*self._place, *self._flags}

        # NASA's subsetter keeps GEDI's relative heights as one list of 101.
        wanted, lists = asked or "rh98" * ("rh98" in known.usual_names(name)), known.find(columns, ["rh"])
        self._share = (
            known.percentile_of(wanted) if lists is not None and known.find(columns, [wanted]) is None else None
        )
        if lists is not None and self._share is not None:
            self.value, self.column = lists, wanted
        else:
            self.value = known.value_column(columns, asked, name, taken, title)
            self.column = columns[self.value]
        self._unit = (known.unit_of(self.column) or table.units.get(self.column, "")) * is_in_metres(name)
        self._codes: set[float] = set()
        self.copied_numbers = known.copied_columns(columns, {*taken, self.value})
        if table.kept is not None:
            self.copied_numbers = [columns.index(name) for name in table.kept if name in columns]
        self.copied = [columns[number] for number in self.copied_numbers]

    def describe(self) -> list[str]:
        return [
            known.describe_filters(self.table.columns, self._flags, "points"),
            describe_values(self._unit, self._codes),
            self.table.remark,
        ]

    def read(self) -> Points:
        table, pair = self.table, self._place if len(self._place) == 2 else []
        wanted = [*pair, *self._flags, *([self.value] if self._share is None else [])]
        numbers = dict(zip(wanted, table.numbers(wanted) if wanted else (), strict=True))
        value = numbers[self.value] if self._share is None else self._from_lists()
        position = self._in_degrees(np.array([numbers[number] for number in pair]) if pair else self._centres())
        flagged = {f"whose {table.columns[n]} is not {good}": numbers[n] != good for n, good in self._flags.items()}
        value = np.where((np.abs(value) < 1e30) & ~np.isin(value, FILLS), value, np.nan)
        good = ~np.any([np.isnan(value), *flagged.values()], axis=0)
        # A height may be adjusted to another quantity, such as biomass in kg, which has no codes that are known here.
        is_other = is_of_canopy(self._name) and not self._unit and good.any() and np.median(value[good]) > 1000
        if is_in_metres(self._name) and not is_other:
            value[good] = without_codes(value[good], metres_in(self._unit) or 1, is_of_canopy(self._name), self._codes)
        return Points(position, value, {NO_VALUE: np.isnan(position[0] + value), **flagged})

    def _in_degrees(self, stored: Coordinates) -> Coordinates:
        placed = np.isfinite(stored).all(axis=0) & ~np.isin(stored, FILLS).any(axis=0) & (np.abs(stored) < 1e30).all(0)
        position = np.array(to_wgs84(self._crs, self.table.title).transform(*stored)) if self._crs else stored
        if (far := placed & ~in_degrees(position)).any():
            if not self._place:
                raise cannot_place(self.table.title, self._crs)
            x, y = stored[:, far.argmax()]
            raise TomometError(
                f"{self.table.title}, record {far.argmax() + 1}: the position {x:.10g}, {y:.10g} is not in "
                f"{self._crs or 'degrees'}. Give its CRS in output.reference_crs or --reference-crs, as in EPSG:32732."
            )
        return np.where(placed, position, np.nan)

    def _centres(self) -> Coordinates:
        """GeoPandas and QGIS write shapes into tables as WKT, and Earth Engine as GeoJSON."""
        if not self._place:
            return self.table.centres()
        parts, table, before = [np.empty((2, 0))], self.table, 0
        for (cells,) in table.texts(self._place):
            parse = shapely.from_geojson if any(cell.startswith("{") for cell in cells) else shapely.from_wkt
            shapes = parse(cells, on_invalid="ignore")
            for index in np.flatnonzero(shapely.is_missing(shapes)).tolist():
                if cells[index].strip():
                    raise TomometError(
                        f"{table.title}, record {before + index + 1}: {cells[index][:40]!r} is not a shape in WKT or "
                        "GeoJSON. Give columns of longitude and latitude."
                    )
            parts.append(centres_of(shapes))
            before += len(cells)
        return np.concatenate(parts, axis=1)

    def _from_lists(self) -> NDArray[np.float64]:
        """Each cell is spelled as ``[0.1, 0.2]``, ``[0.1 0.2]`` or ``(101:0.1,0.2)``."""
        chosen = []
        for (cells,) in self.table.texts([self.value]):
            for cell in cells:
                heights = re.findall(r"[^\s,;\[\](){}]+", cell.rpartition(":")[2])
                if len(heights) not in (0, 101):
                    raise TomometError(
                        f"{self.table.title}: rh does not hold 101 heights, so {self.column} is not known."
                    )
                chosen.append(heights[self._share or 0] if heights else "")
        return as_numbers(self.table.title, self.column, np.array(chosen, object))
