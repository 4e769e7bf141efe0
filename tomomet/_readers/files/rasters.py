"""Rasters that GDAL opens, as lazy arrays. A raster may read no other kind of file and no URL.

GDAL picks a driver by content, and some of its drivers open whatever the file names.
"""

import os
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import rasterio
import xarray as xr
from numpy.typing import NDArray
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from tomomet._errors import FileError, InputError, TomometError, UnreadableError, explain_unreadable, reading
from tomomet._lazy import Index, bounds, lazy, positions, take, with_blocks
from tomomet._paths import is_url
from tomomet._readers.files.arrays import is_hdf5
from tomomet._readers.files.folders import XML_BYTES, File, check_size, check_unchanged, first_bytes, read_xml, stamp
from tomomet._readers.files.netcdf_grids import check_self_contained
from tomomet._readers.files.sources import ARRAYS, TIFF, Source

CACHE_BYTES = 32 * 2**20
"""GDAL's block cache while we use it. Its default is 5 % of the machine's memory, for blocks that we need only once."""

STRIP = 256
"""The fewest rows read at once when only some rows are wanted."""


class _SmallCache:
    """Holds GDAL's cache, which is one for the process, small for as long as any thread is inside."""

    def __init__(self) -> None:
        self.lock, self.users, self.before = threading.Lock(), 0, CACHE_BYTES

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.before = get_gdal_config("GDAL_CACHEMAX")
                set_gdal_config("GDAL_CACHEMAX", min(CACHE_BYTES, self.before))
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                set_gdal_config("GDAL_CACHEMAX", self.before)


small_cache = _SmallCache()


@contextmanager
def reading_raster(file: object) -> Iterator[None]:
    """Guard calls to rasterio as `reading` does. Its own errors only point to GDAL's, which are quoted instead."""
    with reading(file):
        try:
            yield
        except RasterioError as error:
            raise UnreadableError(str(error.__cause__ or error), file) from error


@contextmanager
def open_dataset(file: File, *, kept: bool = False) -> Iterator[rasterio.DatasetReader]:
    """A handle for this thread alone.

    A `kept` GeoTIFF stays open for the next read, and has no georeferencing. Opening costs a third as much as decoding
    a tile, and a new handle on a compressed zip member would inflate it again from its first byte.
    """
    try:
        with small_cache:
            if not kept:
                with _open(file) as dataset:
                    yield dataset
                return
            idle, lock = _handles(file, stamp(file.path))
            with lock if file.deflated else nullcontext():
                try:
                    dataset = idle.pop()
                except IndexError:
                    dataset = _open(file, driver="GTiff", GEOREF_SOURCES="NONE")
                yield dataset
                idle.append(dataset)
    except (UnreadableError, RasterioError) as error:
        cause = error.cause if isinstance(error, UnreadableError) else error.__cause__ or error
        if "not recognized as" in str(cause) and not str(file).lower().endswith((".tif", ".tiff", ".vrt")):
            raise FileError(
                file, "has no header that GDAL knows", "Plain samples need a GAMMA .par, an ENVI .hdr or a VRT file."
            ) from error
        raise FileError(file, f"cannot be read as a raster ({cause})", "Download or copy it again.") from error


@lru_cache(maxsize=32)
def _handles(file: File, _stamp: object) -> tuple[list[rasterio.DatasetReader], threading.Lock]:
    return [], threading.Lock()


def _open(file: File, **options: str) -> rasterio.DatasetReader:
    # Radar geometry has no map grid. Unlike catch_warnings, a lasting filter is safe among threads.
    warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)
    file.check_expansion()
    with reading_raster(file):
        return rasterio.open(f"/vsizip/{{{file.path}}}/{file.member}" if file.member else file.path, **options)


def lazy_raster(file: File) -> xr.Variable:
    """A raster as (band, row, column), with NaN for no data. Its attrs tell of its files, bands and map grid."""
    with open_dataset(file) as dataset:
        if not dataset.count:
            raise InputError(f"{file}: has no bands. Name a single raster, or use input.format: netcdf.")
        check_complete(dataset, file)
        stored = dataset.dtypes[0].replace("complex_int16", "complex64")
        dtype = np.result_type(stored, np.float32)
        shape = (dataset.count, *dataset.shape)
        variable = lazy(("band", "row", "column"), shape, dtype, partial(_read, file, shape, dtype))
        with reading_raster(file):
            variable.attrs = {"files": dataset.files, "shape": dataset.shape, "descriptions": dataset.descriptions}
            if dataset.units[0]:
                variable.attrs["units"] = dataset.units[0]
            if dataset.crs and not dataset.transform.is_identity:
                variable.attrs |= {"crs": dataset.crs.to_wkt(), "transform": list(dataset.transform)[:6]}
        return with_blocks(variable, dict(zip(("row", "column"), dataset.block_shapes[0], strict=True)))


def read_bands(dataset: rasterio.DatasetReader, bands: list[int], rows: Index, columns: Index) -> NDArray[Any]:
    """Stored values of some bands, counted from 0. Scattered rows are read a strip at a time, to bound the memory."""
    (left_right, some_columns), lines = bounds(columns), positions(rows)
    if lines[-1] - lines[0] < max(len(lines), STRIP):
        groups = [rows]
    else:
        block = dataset.block_shapes[0][0]
        strips = lines // (block * -(-STRIP // block))
        groups = list(np.split(lines, np.flatnonzero(np.diff(strips)) + 1))
    parts = []
    for group in groups:
        top_bottom, some_rows = bounds(group)
        window = ((top_bottom.start, top_bottom.stop), (left_right.start, left_right.stop))
        with reading_raster(dataset.name):
            box = dataset.read([band + 1 for band in bands], window=window)
        parts.append(np.ascontiguousarray(take(box, slice(None), some_rows, some_columns)))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _read(
    file: File, shape: tuple[int, ...], dtype: np.dtype, bands: Index, rows: Index, columns: Index
) -> NDArray[Any]:
    wanted = positions(bands).tolist()
    with open_dataset(file) as dataset:
        check_unchanged(file, (dataset.count, *dataset.shape), shape)
        values = read_bands(dataset, wanted, rows, columns).astype(dtype, copy=False)
        for plane, band in zip(values, wanted, strict=True):
            missing, scale, offset = dataset.nodatavals[band], dataset.scales[band], dataset.offsets[band]
            # A no-data value of 0 is taken at its word only for a whole complex sample, which the multilook does:
            # 0 is also an ordinary real part, phase or kz.
            if missing and not np.isnan(missing):
                plane[plane.real == missing] = np.nan
            if (scale, offset) != (1, 0):
                plane[...] = plane * scale + offset
    return values


def check_complete(dataset: rasterio.DatasetReader, file: File) -> None:
    """Refuse a truncated file now. GDAL would fail halfway through a run, or read zeros without a word."""
    if dataset.driver == "GTiff":
        across, down = (
            (size - 1) // block for size, block in zip(dataset.shape[::-1], dataset.block_shapes[0][::-1], strict=True)
        )
        needed = max(
            sum(
                int(dataset.get_tag_item(f"BLOCK_{item}_{across}_{down}", "TIFF", band) or 0)
                for item in ("OFFSET", "SIZE")
            )
            for band in dataset.indexes
        )
        if file.unpacked_size() < needed:
            raise FileError(file, "is truncated: its last block is missing", "Download or copy it again.")
    elif dataset.driver in ("ENVI", "ISCE", "ROI_PAC", "EHdr"):
        header = _byte_count(dataset.tags(ns="ENVI").get("header_offset", "0"), "header offset", file)
        needed = header + dataset.count * dataset.height * dataset.width * _item_size(dataset.dtypes[0])
        check_size(file.path, needed, "its header needs")
    elif dataset.driver == "VRT":
        _check_sources(dataset, Path(file.path))


def _byte_count(text: str, field: str, file: object) -> int:
    """Return an offset that a header gives. GDAL would read a garbled one as some other number."""
    try:
        return int(text)
    except ValueError:
        raise FileError(file, f"its {field} is {text!r}, not a whole number", "Download or copy it again.") from None


def _item_size(dtype: str) -> int:
    return 4 if dtype == "complex_int16" else np.dtype(dtype).itemsize


def _check_sources(dataset: rasterio.DatasetReader, path: Path) -> None:
    root = read_xml(File(str(path)), "Build it again.")
    for band, dtype in zip(root.findall("VRTRasterBand"), dataset.dtypes, strict=False):
        for name in band.iter("SourceFilename"):
            relative = "1" in (name.get("relativeToVRT"), name.get("relativetoVRT"))
            source = (path.parent if relative else Path()) / (name.text or "")
            if ":" in (name.text or "") or (name.text or "").startswith("/vsi"):
                continue
            if not source.is_file():
                raise FileError(path, f"refers to {source}, which does not exist", "Restore it, or mend the VRT.")
            if band.get("subClass") != "VRTRawRasterBand":
                lazy_raster(File(str(source)))
                continue
            step = _byte_count(band.findtext("PixelOffset") or str(_item_size(dtype)), "PixelOffset", path)
            line = _byte_count(band.findtext("LineOffset") or str(step * dataset.width), "LineOffset", path)
            first = _byte_count(band.findtext("ImageOffset") or "0", "ImageOffset", path)
            last = first + line * (dataset.height - 1) + step * (dataset.width - 1)
            check_size(source, last + _item_size(dtype), f"{path.name} needs")


PLAIN = (
    *("GTiff", "HFA", "ENVI", "EHdr", "AAIGrid", "GRASSASCIIGrid", "XYZ", "AIG", "JP2OpenJPEG", "PNG", "GPKG"),
    *("SRTMHGT", "DTED", "USGSDEM", "SAGA", "RST", "RRASTER", "GSAG", "GSBG", "GS7BG", "BT"),
    *("ISCE", "ROI_PAC", "netCDF"),
)
"""Drivers that read only a file and its headers. They serve a name that implies no driver of its own."""
DRIVERS = {
    **dict.fromkeys(TIFF, ("GTiff",)),
    **dict.fromkeys(ARRAYS, ("netCDF", "HDF5", "HDF5Image")),
    ".vrt": ("VRT",),
    ".gpkg": ("GPKG",),
    **dict.fromkeys((".grib", ".grib2", ".grb", ".grb2"), ("GRIB",)),
    **{".zarr": ("Zarr",), ".map": ("PCRaster",), ".gtx": ("GTX",), ".hf2": ("HF2",), ".bag": ("BAG",)},
}
TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
NAMING = ("sourcefilename", "sourcedataset")
DEEPEST = 8


class NamesOthersError(TomometError):
    """A file would have GDAL read something that the user did not name."""


def open_raster(source: Source, variable: str | None = None) -> DatasetReader:
    """`variable` is one of the subdatasets that the file lists."""
    # Unlike catch_warnings, a lasting filter is safe among threads.
    warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)
    return _open_by_name(source, variable, set(), 0)


def check_plain(source: Source) -> None:
    """A VRT opens its rasters with any driver, so none may look like a virtual file to GDAL."""
    if source.suffix != ".vrt" and re.search(
        rb'<[A-Za-z_]{8}|\{\s*"\w{4}', first_bytes(source.path, 4096).partition(b"\0")[0]
    ):
        raise NamesOthersError(f"{source.title}: is not the raster that its name says. Leave it out.")


def _open_by_name(source: Source, variable: str | None, checked: set[str], depth: int) -> DatasetReader:
    if not is_url(source.path):
        if source.suffix == ".vrt":
            _check_virtual(source, checked, depth)
        elif is_hdf5(source.path):
            check_self_contained(source)
        _check_side_files(source)
    drivers = list(DRIVERS.get(source.suffix, PLAIN))
    if is_url(source.path):
        with reading_raster(source.title), rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
            raster = rasterio.open(source.path, driver=drivers[0])
    else:
        with reading_raster(source.title), rasterio.Env():  # rasterio.open takes only one driver.
            raster = DatasetReader(variable or source.path, driver=drivers)
    if "OVERVIEW_FILE" in map(str.upper, raster.tags(ns="OVERVIEWS")):
        raster.close()
        raise NamesOthersError(f"{source.title}: names another file for its overviews. Save it anew as a GeoTIFF.")
    return raster


def _check_side_files(source: Source) -> None:
    """GDAL opens a raster's overviews and its mask with any driver."""
    for side in (source.path + end for end in (".ovr", ".OVR", ".msk", ".MSK")):
        if os.path.isfile(side):
            if not first_bytes(side, 4).startswith(TIFF_STARTS):
                raise NamesOthersError(
                    f"{source.title}: {os.path.basename(side)} beside it is not a TIFF. Remove that."
                )
            _check_side_files(source._replace(path=side))


def _check_virtual(source: Source, checked: set[str], depth: int) -> None:
    """All that a VRT names must be a local raster that would be opened if the user had named it."""
    with explain_unreadable(source.title, "cannot be read as a VRT", "Build it again."), reading(source.title):
        root = ElementTree.fromstring(File(source.path).read(XML_BYTES))
    if root.tag != "VRTDataset":
        raise NamesOthersError(f"{source.title}: is not a virtual raster. Name the file that holds the data instead.")
    if depth > DEEPEST:
        raise NamesOthersError(f"{source.title}: names itself, or too long a chain of VRTs. Name the rasters directly.")
    for parent in (root, *root.findall("VRTRasterBand")):
        for notes in (*parent.findall("Metadata"), *parent.findall("Description")):
            if notes.get("domain", "").upper() not in ("GEOLOCATION", "OVERVIEWS", "XML:VRT"):
                parent.remove(notes)
    for parent in root.iter():
        for element in parent:
            tag, text = element.tag.rpartition("}")[2].lower(), element.text or ""
            others = [value for key, value in element.attrib.items() if key.lower() in NAMING]
            is_elsewhere = re.search(r"(?i)^\s*(\w+://|/vsi)|geoloc|dempath|_filename", f"{text} {tag}")
            if tag in NAMING:
                relative = any(key.lower() == "relativetovrt" and value != "0" for key, value in element.items())
                folder = Path(source.path).parent if relative else Path()
                _check_named(source, text, folder, parent.get("subClass") == "VRTRawRasterBand", checked, depth)
            elif others or is_elsewhere or tag == "processingsteps":
                raise _not_local(source, next(iter(others), text.strip() or tag))


def _check_named(vrt: Source, name: str, folder: Path, is_raw: bool, checked: set[str], depth: int) -> None:
    variable = re.fullmatch(r'(?i)(?:NETCDF|HDF5):"?([^"]+?)"?:[\w/ .-]+', name)
    zipped = re.fullmatch(r"(?i)/vsizip/(.+?\.zip)/(.+\.tiff?)", name)
    file = (variable or zipped or (None, name))[1]
    path = os.path.join(folder, file)
    # GDAL would take other text with these marks for a connection or a VRT, even if a file had that name.
    if re.search(r"^/vsi|://|[<{]|^[A-Za-z_]\w+:", file) or not os.path.isfile(path):
        raise _not_local(vrt, name)
    if zipped:
        with suppress(UnreadableError), File(path, zipped[2]).open() as member, reading(name):
            if member.read(4) in TIFF_STARTS:
                return
        raise _not_local(vrt, name)
    if is_raw or (real := os.path.realpath(path)) in checked:
        return
    source = Source(path, f"{vrt.title}: {name}")
    check_plain(source)
    _open_by_name(source, None, checked, depth + 1).close()
    checked.add(real)


def _not_local(vrt: Source, name: str) -> NamesOthersError:
    return NamesOthersError(
        f"{vrt.title}: refers to {name[:200]}, which is not a local file. A VRT may read only local rasters: "
        "download or restore them, and build it again."
    )
