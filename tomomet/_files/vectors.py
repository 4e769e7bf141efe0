"""Polygons and points from any vector file that GDAL opens, in longitude and latitude."""

import codecs
import json
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio
import shapely
from numpy.typing import NDArray
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import Transformer
from pyproj.exceptions import ProjError

from tomomet._errors import TomometError

BATCH = 100_000
"""The features whose shapes are in memory at once."""
PIECES = 200
"""A polygon's edges are cut to this share of its size, since a straight line in one CRS is a curve in another."""


def is_vector_file(path: str) -> bool:
    try:
        return bool(len(pyogrio.list_layers(_source(path))))
    except (DataSourceError, DataLayerError, OSError, UnicodeError):
        return False


def centres_of(shapes: NDArray[np.object_]) -> NDArray[np.float64]:
    """(shape, 2), NaN for a shape that is missing or empty."""
    extended = shapely.get_type_id(shapes) > shapely.GeometryType.POINT
    shapes[extended] = shapely.centroid(shapes[extended])
    return shapely.bounds(shapes)[:, :2]


class Layer:
    """The one layer of a file that has shapes. Of several, the one with the `preferred` kind, such as Polygon."""

    def __init__(self, path: str, preferred: str) -> None:
        self.path = path
        with self._reading():
            self._source = _source(path)
            layers = pyogrio.list_layers(self._source)
            shaped = [number for number, (_, kind) in enumerate(layers) if kind]
            numbers = [number for number in shaped if preferred in layers[number, 1]] or shaped
            names = [layers[number, 0] for number in numbers]
            if not names:
                raise TomometError(f"{path}: has no shapes. Give a GeoJSON, GeoPackage or shapefile that has.")
            if len(names) > 1:
                raise TomometError(
                    f"{path}: has several layers ({', '.join(names)}). Save the one to use in a file of its own."
                )
            self._number = numbers[0]
            info = pyogrio.read_info(self._source, self._number, force_feature_count=True)
        self.columns: list[str] = list(info["fields"])
        self._whole = {name for name, kind in zip(self.columns, info["dtypes"], strict=True) if "int" in kind}
        self.features: int = info["features"]
        self._crs: str | None = info["crs"]
        # Other formats can only reach a feature by parsing all before it.
        self._batch = BATCH if info["capabilities"]["fast_set_next_by_index"] else max(self.features, 1)

    def polygons(self) -> list[shapely.Polygon]:
        parts = np.concatenate([shapes for shapes, _ in self._read([])])
        for _ in range(2):  # A collection may hold multi-polygons.
            parts = shapely.get_parts(parts)
        parts = parts[(shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)]
        parts = parts[shapely.length(parts) > 0]
        if not parts.size:
            raise TomometError(f"{self.path}: has no polygon. An area needs one: buffer points or lines first.")
        if self._crs and self._transformer().source_crs.is_projected:  # type: ignore[union-attr]
            parts = shapely.segmentize(parts, shapely.length(parts) / PIECES)
        return list(shapely.transform(parts, self._to_degrees))

    def points(self, columns: Sequence[str]) -> tuple[NDArray[np.float64], dict[str, NDArray[Any]]]:
        """The centre (feature, 2) of each feature, NaN for one without a shape, and some of the columns."""
        centres, tables = [], []
        for shapes, table in self._read(columns):
            centres.append(centres_of(shapes))
            tables.append(table)
        joined = {name: np.concatenate([table[name] for table in tables]) for name in columns}
        return self._to_degrees(np.concatenate(centres)), joined

    def texts(self, columns: Sequence[str]) -> Iterator[list[list[str]]]:
        """Some columns as text, a batch of features at a time."""
        for _, table in self._read(columns, shapes=False):
            yield [self._as_text(name, table[name]) for name in columns]

    def _as_text(self, name: str, column: NDArray[Any]) -> list[str]:
        if name in self._whole and column.dtype.kind == "f":
            # Integers with gaps come as floats, which round a shot number. No number is better than a wrong one.
            return [f"{value:.0f}" if abs(value) < 2**53 else "" for value in column.tolist()]
        values = column if column.dtype == np.float32 else column.tolist()  # As a Python float, it would gain digits.
        return ["" if value is None or value != value else str(value) for value in values]

    def _read(self, columns: Sequence[str], shapes: bool = True) -> Iterator[tuple[Any, dict[str, NDArray[Any]]]]:
        for first in range(0, max(self.features, 1), self._batch):
            with self._reading():
                about, _, binary, values = pyogrio.raw.read(
                    self._source,
                    self._number,
                    columns=list(columns),
                    read_geometry=shapes,
                    force_2d=True,
                    skip_features=first,
                    max_features=self._batch,
                    datetime_as_string=True,
                )
            for start in range(0, max(len(binary if shapes else values[0]), 1), BATCH):
                part = slice(start, start + BATCH)
                table = {name: column[part] for name, column in zip(about["fields"], values, strict=True)}
                with self._reading():
                    found = shapely.from_wkb(binary[part]) if shapes else None
                yield found, table

    def _to_degrees(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        known = np.isfinite(points).all(axis=-1)
        if self._crs:
            points = np.stack(self._transformer().transform(*points.T), axis=-1)
        # GeoJSON is in degrees unless it says otherwise, whatever its numbers are.
        if not (np.abs(points[known]) <= 360).all():
            cause = "its coordinates do not fit its CRS" if self._crs else "it has no CRS, and is not in degrees"
            raise TomometError(
                f"{self.path}: cannot be placed, since {cause}. Assign the right CRS in a GIS and save it again. "
                "A shapefile needs its .prj file beside it."
            )
        return points

    def _transformer(self) -> Transformer:
        try:
            return Transformer.from_crs(self._crs, "EPSG:4326", always_xy=True)
        except ProjError as error:
            raise TomometError(f"{self.path}: its CRS is not tied to Earth. Assign it a real one.") from error

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):  # GDAL's remarks on files that it reads all the same
                yield
        except (DataSourceError, DataLayerError, shapely.errors.GEOSException, OSError, UnicodeError) as error:
            if not os.path.exists(self.path) and "://" not in self.path:
                raise TomometError(f"{self.path}: does not exist. Check the path.") from error
            raise TomometError(
                f"{self.path}: cannot be read as a vector file ({str(error).partition('; ')[0].rstrip('.')}). "
                "Give a GeoJSON, a GeoPackage, or a shapefile with its .shx, .dbf and .prj files beside it."
            ) from error


def _source(path: str) -> str | bytes:
    """GDAL reads JSON as UTF-8 only, and some editors save it as UTF-16."""
    if path.lower().endswith("json") and os.path.isfile(path):
        with open(path, "rb") as file:
            encoding = json.detect_encoding(file.read(4))
        if not encoding.startswith("utf-8"):
            return codecs.decode(Path(path).read_bytes(), encoding).encode()
    return path
