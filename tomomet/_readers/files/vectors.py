"""Polygons and points from vector files, in longitude and latitude."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pyogrio
import shapely
from numpy.typing import NDArray
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from tomomet._errors import TomometError
from tomomet._findings import Code, Finding, warn
from tomomet._readers.files.sources import MOST_MARKUP_BYTES, XML, Source
from tomomet._readers.files.tables import Table, as_numbers, as_text
from tomomet._readers.files.vector_drivers import for_gdal

BATCH = 100_000
"""The features whose shapes are in memory at once."""
PIECES = 200
"""A polygon's edges are cut to this share of its size, since a straight line in one CRS is a curve in another."""
SPARE = 5
"""So many times the polygons that an area may have are read, since most may yet lie off the scene."""
FEATURE_BYTES = 130
"""The least that a polygon takes in GeoJSON."""
TURNS = 3
"""Web maps go on counting longitudes when they are dragged round the world."""

Bounds = tuple[float, float, float, float]
"""West, south, east and north. Across the date line, west is larger."""


def centres_of(shapes: NDArray[np.object_]) -> NDArray[np.float64]:
    """(2, shape), NaN for a shape that is missing or empty."""
    extended = shapely.get_type_id(shapes) > shapely.GeometryType.POINT
    shapes[extended] = shapely.centroid(shapes[extended])
    return shapely.bounds(shapes)[:, :2].T


def polygons_of(shapes: NDArray[np.object_]) -> NDArray[np.object_]:
    for _ in range(2):  # A collection may hold multi-polygons.
        shapes = shapely.get_parts(shapes)
    return shapes[(shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON) & (shapely.length(shapes) > 0)]


def in_degrees(position: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which of the positions (2, point) can be longitudes and latitudes, even if swapped."""
    x, y = np.abs(position)
    return (y <= 360) & (x <= np.where(y <= 90, TURNS * 360, 360))


def to_wgs84(crs: str, title: str) -> Transformer:
    try:
        return Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except ProjError as error:
        raise TomometError(f"{title}: its CRS is not known, or not tied to Earth. Assign it a real one.") from error


def polygons_in_degrees(polygons: NDArray[np.object_], crs: str | None, title: str) -> NDArray[np.object_]:
    transformer = to_wgs84(crs, title) if crs else None
    if crs and CRS(crs).is_projected:
        polygons = shapely.segmentize(polygons, np.maximum(shapely.length(polygons) / PIECES, 100))

    def convert(points: NDArray[np.float64]) -> NDArray[np.float64]:
        position = np.array(transformer.transform(*points.T)) if transformer else points.T
        if not in_degrees(position).all():  # GeoJSON is in degrees unless it says otherwise, whatever its numbers are.
            raise cannot_place(title, crs)
        return position.T

    return shapely.transform(polygons, convert)


def cannot_place(title: str, crs: str | None) -> TomometError:
    cause = "its coordinates do not fit its CRS" if crs else "it has no CRS, and is not in degrees"
    return TomometError(
        f"{title}: cannot be placed, since {cause}. Assign the right CRS in a GIS and save it again. "
        "A shapefile needs its .prj file beside it."
    )


def choose_layers(sources: Sequence[Source], options: dict[str, str], preferred: str) -> list["Layer"]:
    """The layers that QGIS's `options` name, or else all with the `preferred` kind of shape, or else with any."""
    layers = [layer for source in sources for layer in _layers(source, options.get("subset"))]
    if name := options.get("layername") or options.get("layerid"):
        named = [layer for layer in layers if layer.name == name]
        named = named or [layer for layer in layers if layer.name.casefold() == name.casefold()]
        if not (named := named or [layer for layer in layers if "layerid" in options and str(layer.number) == name]):
            offered = ", ".join(layer.name for layer in layers)
            raise TomometError(f"{sources[0].title}: has no layer {name!r}. Its layers: {offered}.")
        return named
    if not (shaped := [layer for layer in layers if layer.kind]):
        raise TomometError(f"{sources[0].title}: has no shapes. Give a GeoJSON, GeoPackage or shapefile that has.")
    if len(shaped) == 1:
        return shaped
    # Looking into a layer of such a file parses all of it.
    if (
        sum(os.path.getsize(layer.source.path) for layer in shaped if layer.source.suffix in XML)
        > 2 * MOST_MARKUP_BYTES
    ):
        raise several_layers(sources[0].title, shaped)
    return (
        [layer for layer in shaped if layer.holds(preferred)] or [one for one in shaped if one.holds("")] or shaped[:1]
    )


def several_layers(name: str, layers: Sequence["Layer"]) -> TomometError:
    names = [layer.name for layer in layers]
    return TomometError(
        f"{name}: has several layers ({', '.join(names[:20])}). "
        f"Choose one, as in '{os.path.basename(name)}|layername={names[0]}'."
    )


def _layers(source: Source, where: str | None) -> list["Layer"]:
    with reading(source):
        opening = for_gdal(source)
        stem = os.path.splitext(os.path.basename(source.path))[0]
        found = [(stem, "Unknown")] if opening.is_geojson else pyogrio.list_layers(opening.name)
    return [Layer(source, number, name, kind, where) for number, (name, kind) in enumerate(found)]


class Layer(Table):
    def __init__(self, source: Source, number: int, name: str, kind: str | None, where: str | None) -> None:
        self.source, self.title, self.number, self.name, self.kind = source, source.title, number, name, kind
        self._opening, self._where = for_gdal(source), where
        self.has_shapes, self.cut_names = True, True

    @cached_property
    def _info(self) -> dict[str, Any]:
        with reading(self.source):
            return pyogrio.read_info(self._opening.name, self.number, force_feature_count=True)

    @cached_property
    def columns(self) -> list[str]:  # type: ignore[override]
        return list(self._info["fields"])

    @property
    def records(self) -> int:  # type: ignore[override]
        return self._info["features"]

    @property
    def crs(self) -> str | None:  # type: ignore[override]
        return self._opening.crs or self._info["crs"]

    def holds(self, kind: str) -> bool:
        """KML has a layer for each folder, and does not say what is in them."""
        if self.kind and not self.kind.startswith(("Unknown", "Geometry")):
            return kind in self.kind and self.records > 0
        _, shapes, _ = self._read([], max_features=1000)
        parts = shapely.get_parts(self._shapes(shapes))
        return any(kind in part.geom_type for part in parts)

    def polygons(self, near: Sequence[float] | None, most: int) -> tuple[NDArray[np.object_], str | None, bool]:
        """Its polygons as stored, their CRS, and whether a layer of over `most` was cut to those `near` a scene."""
        is_geojson, limit = self._opening.is_geojson, SPARE * most + 1
        count = os.path.getsize(self.source.path) / FEATURE_BYTES if is_geojson else self.records
        box = self._box(near) if near and count > most else None
        about, shapes, _ = self._read([], bbox=box, max_features=limit)
        if len(shapes) == limit:
            raise TomometError(f"{self.title}: has over {most:,} features to go through. Dissolve them in a GIS.")
        shapes = self._shapes(shapes)
        if is_geojson and (lost := np.count_nonzero(shapely.is_missing(shapes))):
            message = (
                f"{self.title}: {lost} of its {len(shapes)} features have no shape, or a faulty type or coordinate."
            )
            if lost == len(shapes):
                raise TomometError(f"{message} Mend them, or export the area again.")
            warn(Finding(Code.SKIPPED_FEATURES, f"{message} They are left out."))
        return polygons_of(shapes), self._opening.crs or about["crs"], bool(box)

    def centres(self) -> NDArray[np.float64]:
        return np.concatenate([centres_of(self._shapes(shapes)) for shapes, _ in self._batches([], True)], axis=1)

    def numbers(self, columns: Sequence[int]) -> list[NDArray[np.float64]]:
        names = [self.columns[number] for number in columns]
        tables = [table for _, table in self._batches(names, False)]
        return [as_numbers(self.title, name, np.concatenate([table[name] for table in tables])) for name in names]

    def texts(self, columns: Sequence[int]) -> Iterator[Sequence[Sequence[str]]]:
        names = [self.columns[number] for number in columns]
        for _, table in self._batches(names, False):
            yield [self._as_text(number, table[name]) for number, name in zip(columns, names, strict=True)]

    def _as_text(self, number: int, column: NDArray[Any]) -> list[str]:
        if "int" in self._info["dtypes"][number] and column.dtype.kind == "f":
            # Integers with gaps come as floats, which round a shot number. No number is better than a wrong one.
            return [f"{value:.0f}" if abs(value) < 2**53 else "" for value in column.tolist()]
        return as_text(column)

    def _box(self, near: Sequence[float]) -> Bounds:
        west, south, east, north = near
        crs = self._opening.crs if self._opening.is_geojson else self.crs
        if not crs or to_wgs84(crs, self.title).source_crs.is_geographic:  # type: ignore[union-attr]
            stored = not self._opening.is_geojson and self._info["total_bounds"]
            if west < east and stored and stored[0] >= -180 and stored[2] <= 180:
                return west, south, east, north
            return -360 * TURNS, south, 360 * TURNS, north
        return to_wgs84(crs, self.title).transform_bounds(west, south, east, north, direction="INVERSE")

    def _batches(self, names: Sequence[str], shapes: bool) -> Iterator[tuple[Any, dict[str, NDArray[Any]]]]:
        # Other formats can only reach a feature by parsing all before it.
        is_fast = self._info["capabilities"]["fast_set_next_by_index"] and not self._where
        step = BATCH if is_fast else max(self.records, 1)
        for first in range(0, max(self.records, 1), step):
            _, binary, table = self._read(names, read_geometry=shapes, skip_features=first, max_features=step)
            for start in range(0, max(len(binary if shapes else table[names[0]]), 1), BATCH):
                part = slice(start, start + BATCH)
                yield binary[part] if shapes else None, {name: column[part] for name, column in table.items()}

    def _read(self, names: Sequence[str], **options: Any) -> tuple[dict[str, Any], Any, dict[str, NDArray[Any]]]:
        with reading(self.source):
            about, _, binary, values = pyogrio.raw.read(
                self._opening.name,
                self.number,
                columns=None if self._where else list(dict.fromkeys(names)),  # The filter may need any of them.
                where=self._where,
                force_2d=True,
                datetime_as_string=True,
                **options,
            )
        return about, binary, dict(zip(about["fields"], values, strict=True))

    def _shapes(self, binary: NDArray[np.object_]) -> NDArray[np.object_]:
        with reading(self.source):
            return shapely.from_wkb(binary, on_invalid="fix")  # This closes an open ring.


@contextmanager
def reading(source: Source) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # GDAL's remarks on files that it reads all the same
            yield
    except TomometError:
        raise
    except (DataSourceError, DataLayerError, shapely.errors.GEOSException, OSError, ValueError) as error:
        cause = str(error).partition("; ")[0].rstrip(".")
        raise TomometError(
            f"{source.title}: cannot be read as a vector file ({cause}). "
            "Give a GeoJSON, a GeoPackage, or a shapefile with its .shx, .dbf and .prj files beside it."
        ) from error
