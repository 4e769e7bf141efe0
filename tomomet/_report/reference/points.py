"""Footprints or plots, from a CSV file or a vector file."""

import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._files.tables import TextTable, parse_numbers
from tomomet._files.vectors import Layer, centres_of
from tomomet._report.reference import columns as known
from tomomet._stack.positions import Coordinates

TEXT = (".csv", ".tsv", ".txt", ".tab", ".dat")
MOST_POINTS = 3_000_000
MOST_BYTES = 2 * 10**9
MOST_MARKUP_BYTES = 50 * 10**6
"""GDAL parses a whole GeoJSON or KML file each time that it is asked anything."""
FILL_VALUES = (-999, -9999, -99999, -999999, -32768, 65535)
TOO_MANY = "Keep only the points in the scene, and the columns that you need."


class Points(NamedTuple):
    """One entry for each record of the file."""

    position: Coordinates
    value: NDArray[np.float64]
    rejected: dict[str, NDArray[np.bool_]]
    """The records that are not to be used, under the reason."""


class PointFile:
    """Opening finds the columns and refuses a file that is too large. It reads no point."""

    def __init__(self, path: str, column: str | None, name: str) -> None:
        """`column` holds the values to compare with the map `name`."""
        self.path = path
        is_markup = path.lower().endswith(("json", ".kml", ".gml"))
        size, limit = (
            os.path.getsize(path) if os.path.isfile(path) else 0,
            MOST_MARKUP_BYTES if is_markup else MOST_BYTES,
        )
        if size > limit:
            fix = "Save it as a GeoPackage or CSV file." if is_markup else TOO_MANY
            raise TomometError(f"{path}: has {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB. {fix}")
        self._table: TextTable | Layer
        self._place: list[int] = []
        if path.lower().endswith(TEXT):
            self._table = TextTable(path, known.places_points, "longitude and latitude, such as lon,lat,rh98")
            count, self.columns = self._table.lines - 1, self._table.columns
            pair = [known.find(self.columns, names, path) for names in (known.LONGITUDE, known.LATITUDE)]
            place = [known.find(self.columns, known.SHAPE, path)] if None in pair else pair
            self._place = [number for number in place if number is not None]
        else:
            self._table = Layer(path, "Point")
            count, self.columns = self._table.features, self._table.columns
        if count > MOST_POINTS:
            raise TomometError(f"{path}: has {count:,} records, and the limit is {MOST_POINTS:,}. {TOO_MANY}")
        cut = None if self._place else known.SHAPEFILE_NAME
        flags = (
            (known.find(self.columns, names, path, cut), good)
            for names, good in ((known.QUALITY, 1), (known.DEGRADED, 0))
        )
        self._flags = {number: good for number, good in flags if number is not None}
        taken = {*self._place, *self._flags}
        self._value = known.value_column(self.columns, column, name, taken, path)
        if "height" in name and known.OTHER_UNIT.search(self.column):
            raise TomometError(f"{path}: the column {self.column!r} is not in metres. Convert and rename it.")
        self._copied = known.copied_columns(self.columns, {*taken, self._value})

    @property
    def column(self) -> str:
        return self.columns[self._value]

    @property
    def copied(self) -> list[str]:
        return [self.columns[number] for number in self._copied]

    @property
    def encoding(self) -> str:
        return self._table.encoding if isinstance(self._table, TextTable) else "utf-8"

    def read(self) -> Points:
        table, wanted = self._table, [self._value, *self._flags]
        if isinstance(table, Layer):
            centres, cells = table.points([self.columns[number] for number in wanted])
            position, numbers = centres.T, [self._as_numbers(number, cells) for number in wanted]
        elif len(self._place) == 2:
            longitude, latitude, *numbers = table.numbers([*self._place, *wanted])
            position = np.array([longitude, latitude])
        else:
            position, numbers = self._shapes(table), table.numbers(wanted)
        value, *flags = numbers
        if not value.size:
            raise TomometError(f"{self.path}: has no points. Check the export that made it.")
        placed = np.isfinite(position).all(axis=0) & ~np.isin(position, FILL_VALUES).any(axis=0)
        if (far := placed & (np.abs(position) > 360).any(axis=0)).any():
            x, y = position[:, far.argmax()]
            raise TomometError(
                f"{self.path}, record {far.argmax() + 1}: the position {x:.10g}, {y:.10g} is not in degrees. Give "
                "longitude and latitude, or save the points as a GeoPackage, which keeps their CRS."
            )
        rejected = {"without a position or a value": ~placed | ~(np.abs(value) < 1e30) | np.isin(value, FILL_VALUES)}
        for (number, good), flag in zip(self._flags.items(), flags, strict=True):
            rejected[f"whose {self.columns[number]} is not {good}"] = flag != good
        return Points(position, value, rejected)

    def read_copied(self) -> Iterator[Sequence[Sequence[str]]]:
        """The user's own columns as text, some records at a time."""
        if isinstance(self._table, TextTable):
            yield from (cells for _, cells in self._table.read(self._copied))
        else:
            yield from self._table.texts(self.copied)

    def _as_numbers(self, number: int, cells: dict[str, NDArray]) -> NDArray[np.float64]:
        name = self.columns[number]
        if cells[name].dtype.kind in "biuf":
            return cells[name].astype(float)
        return parse_numbers(self.path, name, ["" if cell is None else str(cell) for cell in cells[name]])

    def _shapes(self, table: TextTable) -> Coordinates:
        """GeoPandas and QGIS write shapes as WKT, and Earth Engine as GeoJSON."""
        parts = [np.empty((2, 0))]
        for lines, (cells,) in table.read(self._place):
            parse = shapely.from_geojson if any(cell.startswith("{") for cell in cells) else shapely.from_wkt
            shapes = parse(cells, on_invalid="ignore")
            for index in np.flatnonzero(shapely.is_missing(shapes)).tolist():
                if cells[index].strip():
                    raise TomometError(
                        f"{self.path}, line {lines[index]}: {cells[index][:40]!r} is not a shape in WKT or GeoJSON. "
                        "Give columns of longitude and latitude."
                    )
            parts.append(centres_of(shapes).T)
        return np.concatenate(parts, axis=1)
