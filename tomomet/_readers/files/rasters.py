"""Rasters that GDAL reads: the one way to open them, and lazy arrays of their bands.

GDAL picks a driver by a file's content, and some of its drivers open whatever the file names, on disk or on a server.
So `open_raster` offers GDAL only the drivers that the file's ending implies, and checks all that a VRT names.
"""

import os
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import rasterio
import xarray as xr
from numpy.typing import NDArray
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from tomomet._errors import FileError, InputError, TomometError, UnreadableError, explain_unreadable, reading
from tomomet._lazy import Index, bounds, joined, lazy, positions, renamed, take, with_blocks
from tomomet._paths import is_url
from tomomet._readers.files.arrays import is_hdf5, rat_image
from tomomet._readers.files.folders import XML_BYTES, File, check_size, check_unchanged, first_bytes, stamp
from tomomet._readers.files.netcdf_grids import check_self_contained
from tomomet._readers.files.sources import ARRAYS, TIFF, Source

RAW_DRIVERS = ("ENVI", "ISCE", "ROI_PAC", "EHdr")
"""These read bare samples, whose number a header beside them gives."""
PLAIN_DRIVERS = (
    *RAW_DRIVERS,
    *("GTiff", "SNAP_TIFF", "HFA", "GPKG", "netCDF", "HDF5", "HDF5Image", "GRIB", "NITF", "RMF"),
    # Elevation models and the grids of a GIS
    *("AAIGrid", "GRASSASCIIGrid", "XYZ", "AIG", "SRTMHGT", "DTED", "USGSDEM", "SAGA", "RST", "RRASTER", "ILWIS"),
    *("GSAG", "GSBG", "GS7BG", "BT", "ZMap", "GXF", "ISG", "SIGDEM", "R"),
    # Radar products and other bare samples
    *("COSAR", "SAR_CEOS", "JAXAPALSAR", "ESAT", "AirSAR", "CPG", "COASP", "GFF", "MFF", "PAux", "GenBin", "LAN"),
    *("CEOS", "MFF2", "EIR", "GSC", "DIPEx", "ELAS", "KRO", "FIT"),
    # Pictures, which serve as masks
    *("JP2OpenJPEG", "PNG", "JPEG", "GIF", "BMP", "PNM", "WEBP", "TGA", "SGI", "XPM"),
)
"""These read only a file and its headers. They serve a file whose ending implies no driver."""
DRIVERS_BY_ENDING = {
    **dict.fromkeys(TIFF, ("GTiff", "SNAP_TIFF")),
    **dict.fromkeys(ARRAYS, ("netCDF", "HDF5", "HDF5Image")),
    **dict.fromkeys((".grib", ".grib2", ".grb", ".grb2"), ("GRIB",)),
    ".vrt": ("VRT",),
    ".gpkg": ("GPKG",),
    ".zarr": ("Zarr",),
    ".gtx": ("GTX",),
    ".hf2": ("HF2",),
    ".bag": ("BAG",),
    ".ers": ("ERS",),
    ".pix": ("PCIDSK",),
    ".map": ("PCRaster", *RAW_DRIVERS),
}
LINKS_BY_ENDING = {".ers": rb"(?i)translated", ".pix": rb"(?s)\A.{360}FILE"}
"""These patterns find the headers of ER Mapper and PCI that may leave their bands to any other file."""
TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
SOURCE_TAGS = ("sourcefilename", "sourcedataset")
"""A VRT names the files that it reads in these elements."""
MAX_VRT_DEPTH = 8

CACHE_BYTES = 32 * 2**20
"""GDAL's block cache while we use it. Its default is 5 % of the machine's memory, for blocks that we need only once."""

STRIP = 256
"""The fewest rows read at once when only some rows are wanted."""


class NamesOthersError(TomometError):
    """A file would have GDAL read something that the user did not name."""


class _VrtSearch(NamedTuple):
    """The state of the search through a VRT, and through the VRTs that it names."""

    opens_sources: bool
    checked: set[str]
    """The real paths of the rasters that have passed."""
    depth: int = 0


def open_raster(source: Source, variable: str | None = None, *, again: bool = False, **options: str) -> DatasetReader:
    """Return an open raster, once it is known to be what its name says, and to read no URL that the user did not give.

    `variable` is one of the subdatasets that the file lists, and `options` are GDAL's. `again` says that the raster has
    been opened before, so that the files which a VRT names need not all be opened for each read.
    """
    # Radar geometry has no map grid. Unlike catch_warnings, a lasting filter is safe among threads.
    warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)
    return _check_and_open(source, _VrtSearch(not again, set()), variable, **options)


def _check_and_open(source: Source, search: _VrtSearch, variable: str | None = None, **options: str) -> DatasetReader:
    drivers = DRIVERS_BY_ENDING.get(source.suffix, PLAIN_DRIVERS)
    vrt = None
    if is_url(source.path):
        with reading_raster(source.title), rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
            raster = rasterio.open(source.path, driver=drivers[0])
    else:
        if source.suffix == ".vrt":
            vrt = _parse_vrt(source)
            _check_vrt(source, vrt, search)
        else:
            _check_no_links(source)
        _check_side_files(source)
        raster = _open_with(drivers, variable or source.path, source.title, **options)
    with ExitStack() as on_refusal:
        on_refusal.callback(raster.close)
        with reading_raster(source.title):
            overview_keys = [key.upper() for key in raster.tags(ns="OVERVIEWS")]
        if "OVERVIEW_FILE" in overview_keys:
            raise NamesOthersError(f"{source.title}: names another file for its overviews. Save it anew as a GeoTIFF.")
        if vrt is not None:
            _check_raw_bands(source, vrt, raster)
        elif raster.driver in RAW_DRIVERS:
            _check_raw_size(source, raster)
        on_refusal.pop_all()
    return raster


def _open_with(drivers: Sequence[str], name: str, title: str, **options: str) -> DatasetReader:
    with reading_raster(title), rasterio.Env():
        return DatasetReader(name, driver=list(drivers), **options)  # rasterio.open takes only one driver.


def _check_no_links(source: Source) -> None:
    """Refuse a file of a format that usually holds its own values, if this one may leave them to other files."""
    if source.suffix in LINKS_BY_ENDING:
        if re.search(LINKS_BY_ENDING[source.suffix], first_bytes(source.path, XML_BYTES)):
            raise NamesOthersError(f"{source.title}: may keep its bands in other files. Save it as a GeoTIFF.")
    elif is_hdf5(source.path):
        check_self_contained(source)


def _check_side_files(source: Source) -> None:
    """Refuse a raster whose overviews or mask are not TIFFs. GDAL opens those with any driver."""
    for side in (source.path + end for end in (".ovr", ".OVR", ".msk", ".MSK")):
        if os.path.isfile(side):
            if not first_bytes(side, 4).startswith(TIFF_STARTS):
                raise NamesOthersError(
                    f"{source.title}: {os.path.basename(side)} beside it is not a TIFF. Remove that."
                )
            _check_side_files(source._replace(path=side))


def _check_raw_size(source: Source, raster: DatasetReader) -> None:
    """Refuse a file of bare samples that is shorter than its header says. GDAL would read zeros without a word."""
    with reading_raster(source.title):
        envi_header = raster.tags(ns="ENVI")
    if envi_header.get("file_compression") != "1":
        offset = _byte_count(envi_header.get("header_offset", "0"), "header offset", source)
        samples = raster.count * raster.height * raster.width
        check_size(source.path, offset + samples * _item_size(raster.dtypes[0]), "its header needs")


def _check_raw_bands(source: Source, vrt: ElementTree.Element, raster: DatasetReader) -> None:
    """Refuse a VRT if a file of bare samples that it describes is too short. GDAL would read zeros here too."""
    for band, dtype in zip(vrt.findall("VRTRasterBand"), raster.dtypes, strict=False):
        name = band.find("SourceFilename")
        if not _is_raw_band(band) or name is None or _IN_ARCHIVE.fullmatch(name.text or ""):
            continue
        step = _byte_count(band.findtext("PixelOffset") or str(_item_size(dtype)), "PixelOffset", source)
        line = _byte_count(band.findtext("LineOffset") or str(step * raster.width), "LineOffset", source)
        first = _byte_count(band.findtext("ImageOffset") or "0", "ImageOffset", source)
        last = first + line * (raster.height - 1) + step * (raster.width - 1)
        path = _folder_of(name, source) / (name.text or "")
        check_size(path, last + _item_size(dtype), f"{Path(source.path).name} needs")


def _byte_count(text: str, field: str, source: Source) -> int:
    """Return an offset that a header gives. GDAL would read a garbled one as some other number."""
    try:
        return int(text)
    except ValueError:
        fault = f"its {field} is {text!r}, not a whole number"
        raise FileError(source.title, fault, "Download or copy it again.") from None


def _item_size(dtype: str) -> int:
    return 4 if dtype == "complex_int16" else np.dtype(dtype).itemsize


_IN_CONTAINER = re.compile(r'(?i)(?:NETCDF|HDF5):"?(?P<file>[^"]+?)"?:[\w/ .-]+')
_IN_ARCHIVE = re.compile(r"(?i)/vsi(?:zip|tar|gzip)/\{?(?P<file>.+?\.(?:zip|tar|tgz|gz))\}?(?:/.+)?")


def _parse_vrt(source: Source) -> ElementTree.Element:
    """Return the root of a VRT, without the descriptions and metadata that GDAL does not act on."""
    with explain_unreadable(source.title, "cannot be read as a VRT", "Build it again."), reading(source.title):
        root = ElementTree.fromstring(File(source.path).read(XML_BYTES))
    if root.tag != "VRTDataset":
        raise NamesOthersError(f"{source.title}: is not a virtual raster. Name the file that holds the data instead.")
    for parent in (root, *root.findall("VRTRasterBand")):
        for notes in (*parent.findall("Metadata"), *parent.findall("Description")):
            if notes.get("domain", "").upper() not in ("GEOLOCATION", "OVERVIEWS", "XML:VRT"):
                parent.remove(notes)
    return root


def _check_vrt(source: Source, vrt: ElementTree.Element, search: _VrtSearch) -> None:
    """Refuse a VRT unless all that it names is a local raster that would be opened if the user had named it."""
    if search.depth > MAX_VRT_DEPTH:
        raise NamesOthersError(f"{source.title}: names itself, or too long a chain of VRTs. Name the rasters directly.")
    for parent in vrt.iter():
        for element in parent:
            tag = element.tag.rpartition("}")[2].lower()
            text = element.text or ""
            if tag in SOURCE_TAGS:
                _check_vrt_source(source, text, _folder_of(element, source), _is_raw_band(parent), search)
                continue
            named = [value for key, value in element.items() if key.lower() in SOURCE_TAGS]
            if named:
                raise _not_local(source, named[0])
            is_remote = re.match(r"(?i)\s*(\w+://|/vsi)", text)
            # A warped VRT opens its geolocation arrays and its DEM, and a processed one any file that a step names.
            # An item of metadata may merely have such a word in a path.
            words = tag if tag == "mdi" else f"{text} {tag}"
            if is_remote or re.search(r"(?i)geoloc|dempath|_filename", words) or tag == "processingsteps":
                raise _not_local(source, text.strip() or tag)


def _check_vrt_source(vrt: Source, name: str, folder: Path, is_raw: bool, search: _VrtSearch) -> None:
    """Refuse one name in a VRT, which may be that of a file, of a variable in it or of a member of an archive."""
    in_archive = _IN_ARCHIVE.fullmatch(name)
    inside = in_archive or _IN_CONTAINER.fullmatch(name)
    file = inside["file"] if inside else name
    path = os.path.join(folder, file)
    # GDAL would take a raster's name with these marks for a connection or a VRT, even if a file had that name.
    is_connection = not is_raw and re.search(r"[<{]|^[A-Za-z_]\w+:", file)
    if re.search(r"^/vsi|://", file) or is_connection or not os.path.isfile(path):
        raise _not_local(vrt, name)
    if is_raw or not search.opens_sources:
        return
    if in_archive:
        try:
            _open_with(["GTiff"], name, vrt.title).close()
        except UnreadableError as error:
            raise _not_local(vrt, name) from error
    elif os.path.realpath(path) not in search.checked:
        source = Source(path, f"{vrt.title}: {name}")
        check_plain(source)
        _check_and_open(source, search._replace(depth=search.depth + 1)).close()
        search.checked.add(os.path.realpath(path))


def check_plain(source: Source) -> None:
    """Refuse a raster that would look like a virtual file to GDAL inside a VRT, which opens it with any driver."""
    if source.suffix != ".vrt":
        text = first_bytes(source.path, 4096).partition(b"\0")[0]
        if re.search(rb'<[A-Za-z_]{8}|\{\s*"\w{4}', text):
            raise NamesOthersError(f"{source.title}: is not the raster that its name says. Leave it out.")


def _is_raw_band(band: ElementTree.Element) -> bool:
    return band.get("subClass") == "VRTRawRasterBand"


def _folder_of(name: ElementTree.Element, vrt: Source) -> Path:
    """Return the folder that a file name in a VRT is relative to."""
    is_relative = any(key.lower() == "relativetovrt" and value != "0" for key, value in name.items())
    return Path(vrt.path).parent if is_relative else Path()


def _not_local(vrt: Source, name: str) -> NamesOthersError:
    return NamesOthersError(
        f"{vrt.title}: refers to {name[:200]}, which is not a local file. A VRT may read only local rasters: "
        "download or restore them, and build it again."
    )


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
def open_dataset(file: File, *, kept: bool = False, again: bool = False) -> Iterator[DatasetReader]:
    """Yield a raster of a stack, opened by `open_raster` for this thread alone. Its damage raises a `FileError`.

    A `kept` GeoTIFF stays open for the next read, and has no georeferencing. Opening costs a third as much as decoding
    a tile, and a new handle on a compressed zip member would inflate it again from its first byte.
    """
    source = Source(f"/vsizip/{{{file.path}}}/{file.member}" if file.member else file.path, str(file))
    try:
        file.check_expansion()
        with small_cache:
            if not kept:
                with open_raster(source, again=again) as dataset:
                    yield dataset
                return
            idle, lock = _handles(file, stamp(file.path))
            with lock if file.deflated else nullcontext():
                try:
                    dataset = idle.pop()
                except IndexError:
                    dataset = open_raster(source, GEOREF_SOURCES="NONE")
                yield dataset
                idle.append(dataset)
    except (UnreadableError, RasterioError) as error:
        cause = error.cause if isinstance(error, UnreadableError) else error.__cause__ or error
        if "not recognized as" in str(cause) and source.suffix not in DRIVERS_BY_ENDING:
            fix = "Plain samples need a GAMMA .par, an ENVI .hdr or a VRT file. Convert other formats to GeoTIFF."
            raise FileError(file, "has no header that GDAL knows", fix) from error
        raise FileError(file, f"cannot be read as a raster ({cause})", "Download or copy it again.") from error


@lru_cache(maxsize=32)
def _handles(file: File, _stamp: object) -> tuple[list[DatasetReader], threading.Lock]:
    return [], threading.Lock()


def check_complete(dataset: DatasetReader, file: File) -> None:
    """Refuse a GeoTIFF whose last block is missing, or a VRT of one. GDAL would fail only halfway through a run."""
    if dataset.driver == "GTiff":
        rows, columns = dataset.block_shapes[0]
        last_block = f"{(dataset.width - 1) // columns}_{(dataset.height - 1) // rows}"
        for band in dataset.indexes:
            with reading_raster(file):
                offset = dataset.get_tag_item(f"BLOCK_OFFSET_{last_block}", "TIFF", band)
                size = dataset.get_tag_item(f"BLOCK_SIZE_{last_block}", "TIFF", band)
            if file.unpacked_size() < int(offset or 0) + int(size or 0):
                raise FileError(file, "is truncated: its last block is missing", "Download or copy it again.")
    elif dataset.driver == "VRT":
        with reading_raster(file):
            paths = dataset.files[1:]
        for path in paths:
            if path.lower().endswith((*TIFF, ".vrt")) and os.path.isfile(path):
                with open_dataset(File(path), again=True) as named:
                    check_complete(named, File(path))


def lazy_raster(path: Path) -> xr.Variable:
    """Return a RAT file, or a raster that GDAL reads, as (band, row, column) with NaN for no data.

    The attrs of a GDAL raster tell of its files, bands and map grid.
    """
    if path.suffix.lower() == ".rat":
        return joined("band", [renamed(rat_image(path), ("row", "column"))])
    file = File(str(path))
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


def read_bands(dataset: DatasetReader, bands: list[int], rows: Index, columns: Index) -> NDArray[Any]:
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
    with open_dataset(file, again=True) as dataset:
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
