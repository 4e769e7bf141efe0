"""Many tiles as one raster, through a VRT that is built in memory."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import rasterio
from rasterio.enums import MaskFlags
from rasterio.io import DatasetReader

from tomomet._errors import TomometError
from tomomet._files.folders import stamp
from tomomet._files.raster_drivers import check_plain, open_raster
from tomomet._files.sources import Source
from tomomet._files.units import band_unit

BUILD = "Name the right ones by a pattern, or join them in a GIS or with gdalbuildvrt."


class _Tile(NamedTuple):
    source: Source
    transform: Any
    shape: tuple[int, int]
    kind: dict[str, Any]
    """What all tiles must share."""
    bands: list[tuple[float | None, float, float]]
    """The no-data value, the scale and the offset of each."""
    has_mask: bool

    @property
    def edges(self) -> np.ndarray:
        """Left, top, right and bottom."""
        a, _, c, _, e, f = tuple(self.transform)[:6]
        return np.array([c, f, c + a * self.shape[1], f + e * self.shape[0]])


def join_tiles(sources: Sequence[Source]) -> DatasetReader:
    """On the grid of the finest, with NaN in the gaps."""
    return rasterio.open(_virtual(tuple(sources), tuple(stamp(source.path) for source in sources)), driver="VRT")


@lru_cache(maxsize=4)
def _virtual(sources: tuple[Source, ...], _stamps: object) -> str:
    tiles = [_describe(source) for source in sources]
    first = tiles[0]
    _check_alike(tiles)
    edges = np.array([tile.edges for tile in tiles])
    across, down = np.abs([(tile.transform.a, tile.transform.e) for tile in tiles]).min(axis=0).tolist()
    left, top = edges[:, 0].min(), edges[:, 1].max()
    places = ((edges - (left, top, left, top)) / (across, -down, across, -down)).round(6)
    width, height = (str(math.ceil(size)) for size in places[:, 2:].max(axis=0))
    root = Element("VRTDataset", rasterXSize=width, rasterYSize=height)
    _add(root, SRS=first.kind["CRS"] and first.kind["CRS"].to_wkt(), GeoTransform=f"{left},{across},0,{top},0,{-down}")
    for number, (name, unit) in enumerate(zip(first.kind["bands"], first.kind["units"], strict=True)):
        band = SubElement(root, "VRTRasterBand", dataType="Float32", band=str(number + 1))
        _add(band, Description=name, UnitType=unit, NoDataValue="nan")
        for tile, (x, y, right, bottom) in zip(tiles, places.tolist(), strict=True):
            part, (missing, scale, offset) = SubElement(band, "ComplexSource"), tile.bands[number]
            _add(part, SourceFilename=tile.source.path, SourceBand=number + 1, ScaleRatio=scale, ScaleOffset=offset)
            _add(
                part,
                **({"UseMaskBand": "true"} if tile.has_mask else {"NODATA": "nan" if missing is None else missing}),
            )
            for tag, box in (("SrcRect", (0, 0, *tile.shape[::-1])), ("DstRect", (x, y, right - x, bottom - y))):
                SubElement(part, tag, dict(zip(("xOff", "yOff", "xSize", "ySize"), map(str, box), strict=True)))
    return tostring(root, "unicode")


def _add(parent: Element, **texts: Any) -> None:
    for tag, text in texts.items():
        if text is not None:
            SubElement(parent, tag).text = str(text)


def _describe(source: Source) -> _Tile:
    check_plain(source)
    with open_raster(source) as raster:
        grid = raster.transform
        if grid.is_identity or grid.b or grid.d or grid.a < 0 or grid.e > 0:
            raise TomometError(f"{source.title}: is not on a map grid with north up, as a tile must be. {BUILD}")
        units = [band_unit(raster, band) for band in range(raster.count)]
        kind = {"CRS": raster.crs, "bands": raster.descriptions, "units": units}
        bands = list(zip(raster.nodatavals, raster.scales, raster.offsets, strict=True))
        return _Tile(source, grid, raster.shape, kind, bands, MaskFlags.per_dataset in raster.mask_flag_enums[0])


def _check_alike(tiles: list[_Tile]) -> None:
    """A delivery often has a terrain, a surface and a canopy model of each place, which must not be mixed."""
    first, places = tiles[0], dict[tuple[float, ...], _Tile]()
    for tile in tiles:
        for key, value in tile.kind.items():
            if value != first.kind[key] and not (key == "bands" and len(value) == len(first.kind[key]) == 1):
                raise TomometError(f"{tile.source.title}: differs in its {key} from {first.source.title}. {BUILD}")
        if (other := places.setdefault(tuple(tile.edges.round(6)), tile)) is not tile:
            raise TomometError(f"{tile.source.title}: covers the same place as {other.source.title}. {BUILD}")
