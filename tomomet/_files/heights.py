"""Heights in metres from a raster, a netCDF grid or many tiles, with NaN for whatever stands for no data."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyproj
from numpy.typing import NDArray
from rasterio.crs import CRS
from rasterio.errors import RasterioError
from rasterio.windows import Window

from tomomet._errors import TomometError
from tomomet._files.codes import without_codes
from tomomet._files.gdal import small_cache
from tomomet._files.grids import Grid, is_grid, open_netcdf
from tomomet._files.kinds import ARRAYS, RASTERS
from tomomet._files.raster_drivers import open_raster
from tomomet._files.sources import Source, find_sources
from tomomet._files.tiles import join_tiles
from tomomet._files.units import band_unit, metres_in

KINDS = (RASTERS, (".vrt",), ARRAYS)


class Bands(NamedTuple):
    """Numbers from 0."""

    value: int = 0
    flags: Sequence[tuple[int, int]] = ()
    """Bands of quality, each with the value that a good pixel has."""


Choose = Callable[[list[str]], Bands]
"""Takes the names of the bands."""


class Heights:
    def __init__(self, raster: Any, name: str, choose: Choose, crs: str | None, of_canopy: bool) -> None:
        self._raster, self.name, self._of_canopy = raster, name, of_canopy
        self.names = [text or f"band {number}" for number, text in enumerate(raster.descriptions, 1)]
        self.bands = choose(self.names)
        self.shape, self.transform, self.block_shape = raster.shape, raster.transform, raster.block_shapes[0]
        self.crs: Any = raster.crs or (CRS.from_user_input(crs) if crs and not raster.transform.is_identity else None)
        self.driver = raster.driver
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
    try:
        with small_cache, ExitStack() as files:
            sources = sources or find_sources(name, KINDS)
            raster = _open(sources, files, choose)
            if not raster.count or raster.dtypes[0].startswith("complex"):
                raise TomometError(f"{role} {name} has no band of heights. Give a raster with one real band.")
            yield Heights(raster, name, choose, crs, of_canopy)
    except RasterioError as error:
        raise TomometError(
            f"{role} {name} cannot be read ({error.__cause__ or error}). "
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
