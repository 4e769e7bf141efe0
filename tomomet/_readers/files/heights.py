"""Heights in metres from a raster, a netCDF grid or many tiles, with NaN for no data."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import lru_cache
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import pyproj
import rasterio
from numpy.typing import NDArray
from rasterio.crs import CRS
from rasterio.enums import MaskFlags
from rasterio.io import DatasetReader
from rasterio.windows import Window

from tomomet._errors import TomometError, UnreadableError
from tomomet._readers.files.folders import stamp
from tomomet._readers.files.netcdf_grids import Grid, is_grid, open_netcdf
from tomomet._readers.files.rasters import check_plain, open_raster, reading_raster, small_cache
from tomomet._readers.files.sources import ARRAYS, RASTERS, Source, find_sources
from tomomet._readers.no_data import without_codes
from tomomet._units import metres_in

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
    text = _virtual(tuple(sources), tuple(stamp(source.path) for source in sources))
    with reading_raster(None):
        return rasterio.open(text, driver="VRT")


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
        with reading_raster(source.title):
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


KINDS = (RASTERS, (".vrt",), ARRAYS)


class Bands(NamedTuple):
    """Numbers from 0."""

    value: int = 0
    flags: Sequence[tuple[int, int]] = ()
    """Bands of quality, each with the value that a good pixel has."""


Choose = Callable[[list[str]], Bands]
"""Takes the names of the bands."""


class Heights:
    def __init__(self, raster: Any, name: str, role: str, choose: Choose, crs: str | None, of_canopy: bool) -> None:
        self._raster, self.name, self._role, self._of_canopy = raster, name, role, of_canopy
        with reading_raster(name):
            descriptions = raster.descriptions
        self.names = [text or f"band {number}" for number, text in enumerate(descriptions, 1)]
        self.bands = choose(self.names)
        self.shape, self.transform, self.block_shape = raster.shape, raster.transform, raster.block_shapes[0]
        self.crs: Any = raster.crs or (CRS.from_user_input(crs) if crs and not raster.transform.is_identity else None)
        self.driver = raster.driver
        with reading_raster(name):
            self.unit = band_unit(raster, self.bands.value)
        self.codes: set[float] = set()
        """The values read so far that were taken for no data, though the file does not say so."""

    @property
    def vertical_datum(self) -> str | None:
        parts = pyproj.CRS(self.crs.to_wkt()).sub_crs_list if self.crs else ()
        return next((part.datum.name for part in parts if part.is_vertical and part.datum), None)

    def read(self, window: Window, shape: tuple[int, int] | None = None) -> NDArray[np.float32]:
        band, raster = self.bands.value, self._raster
        with np.errstate(over="ignore"):
            values = self._read(band, window, shape) * np.float32(raster.scales[band]) + np.float32(
                raster.offsets[band]
            )
        for flag, good in self.bands.flags:
            values[self._read(flag, window, shape) != good] = np.nan
        return without_codes(values, metres_in(self.unit) or 1, self._of_canopy, self.codes)

    def _read(self, band: int, window: Window, shape: tuple[int, int] | None) -> NDArray[np.float32]:
        guard = nullcontext() if isinstance(self._raster, Grid) else reading_raster(self.name)  # A grid has its own.
        with _explained(self._role, self.name), guard:
            values = self._raster.read(band + 1, window=window, out_shape=shape, masked=True, out_dtype="float32")
        return values.filled(np.nan)


def first_band(names: list[str]) -> Bands:
    return Bands()


@contextmanager
def open_heights(
    name: str,
    role: str,
    sources: Sequence[Source] = (),
    *,
    choose: Choose = first_band,
    crs: str | None = None,
    of_canopy: bool = False,
) -> Iterator[Heights]:
    """`role` is how messages call the raster, such as "The reference". `crs` serves one that has none."""
    with small_cache, ExitStack() as files:
        with _explained(role, name):
            sources = sources or find_sources(name, KINDS)
            raster = _open(sources, files, choose)
            if not raster.count or raster.dtypes[0].startswith("complex"):
                raise TomometError(f"{role} {name} has no band of heights. Give a raster with one real band.")
            heights = Heights(raster, name, role, choose, crs, of_canopy)
        yield heights


@contextmanager
def _explained(role: str, name: str) -> Iterator[None]:
    """Say what an unreadable raster was wanted for, and what would serve."""
    try:
        yield
    except UnreadableError as error:
        raise TomometError(
            f"{role} {name} cannot be read ({error.cause}). "
            "Give a height raster, such as a GeoTIFF, with the ending of its format."
        ) from error


def _open(sources: Sequence[Source], files: ExitStack, choose: Choose) -> Any:
    if len(sources) > 1:
        return files.enter_context(join_tiles(sources))
    (source,) = sources
    if source.suffix in ARRAYS and is_grid(file := files.enter_context(open_netcdf(source))):
        return Grid(file, source.title)
    raster = files.enter_context(open_raster(source))
    if raster.count or not raster.subdatasets:
        return raster
    variables = [name for key, name in raster.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
    chosen = variables[choose([name.rpartition(":")[2].strip("/") for name in variables]).value]
    return _Named(files.enter_context(open_raster(source, chosen)), chosen.rpartition(":")[2].strip("/"))


class _Named:
    """A variable of a netCDF file, whose first band has the variable's name."""

    def __init__(self, raster: Any, name: str) -> None:
        self._raster, self.descriptions = raster, (name, *raster.descriptions[1:])

    def __getattr__(self, name: str) -> Any:
        return getattr(self._raster, name)


def band_unit(raster: Any, band: int) -> str:
    """The unit of length that a raster declares for a band, counted from 0, or else for its vertical CRS."""
    tags = {key.lower(): value for key, value in (raster.tags() | raster.tags(band + 1)).items()}
    if stated := raster.units[band] or tags.get("units") or tags.get("unit"):
        return stated if metres_in(stated) else ""
    axes = pyproj.CRS(raster.crs.to_wkt()).axis_info if raster.crs else ()
    return next((axis.unit_name for axis in axes if axis.direction == "up" and metres_in(axis.unit_name)), "")
