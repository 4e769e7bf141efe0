"""The polygons of a study area, from WKT or GeoJSON text or from a vector file, in longitude and latitude."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import shapely
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._files import kinds
from tomomet._files.sources import Source, find_sources, scratch, split_options
from tomomet._files.vectors import Layer, choose_layers, polygons_in_degrees, polygons_of, several_layers
from tomomet._paths import is_shape
from tomomet._settings.text import read_text

IN_FOLDERS = ((*kinds.VECTORS, ".tab"), kinds.JSON, (".wkt",))


def read_polygons(area: str, title: str, near: Sequence[float] | None, most: int) -> NDArray[np.object_]:
    """Of a file with over `most` features, only those `near` some bounds may come back."""
    if is_shape(area) and not area.lstrip().startswith("{"):
        return _from_wkt(area, title)
    if is_shape(area):
        (path := scratch() / "area.geojson").write_text(area, encoding="utf-8")
        sources = [Source(str(path), title)]
    else:
        sources = find_sources(area, IN_FOLDERS)
    if sources[0].suffix in (".wkt", ".txt"):
        text = read_text(Path(sources[0].path), limit=kinds.MOST_MARKUP_BYTES)
        if not text.lstrip().startswith("{"):
            return _from_wkt(text, title)
    layers = choose_layers(sources, split_options(area)[1], "Polygon")
    if len(layers) > 1:
        raise several_layers(title, layers)
    return _from_layer(layers[0], near, most)


def _from_layer(layer: Layer, near: Sequence[float] | None, most: int) -> NDArray[np.object_]:
    polygons, crs, is_part = layer.polygons(near, most)
    if not polygons.size and not is_part:
        raise _no_polygon(layer.title)
    return polygons_in_degrees(polygons, crs, layer.title)


def _from_wkt(text: str, title: str) -> NDArray[np.object_]:
    """One shape, or one on each line."""
    code = re.match(r"(?i)\s*SRID=(\d+);", text)
    try:
        parts = re.split(r"(?<=\))\s*[\r\n]\s*(?=[A-Za-z])", re.sub(r"(?i)SRID=\d+;", "", text).strip())
        polygons = polygons_of(shapely.from_wkt(parts, on_invalid="fix"))
        if not polygons.size:
            shapely.from_wkt(parts)  # for the cause
    except shapely.errors.GEOSException as error:
        raise TomometError(
            f"{title}: is not valid WKT ({str(error).strip()[:200]}). Write it as POLYGON ((lon lat, lon lat, ...))."
        ) from error
    if not polygons.size:
        raise _no_polygon(title)
    return polygons_in_degrees(shapely.force_2d(polygons), code and f"EPSG:{code[1]}", title)


def _no_polygon(title: str) -> TomometError:
    return TomometError(f"{title}: has no polygon. An area needs one: buffer points or lines first.")
