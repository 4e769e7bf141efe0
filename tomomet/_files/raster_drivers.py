"""Opening a raster as what its name says, so that it reads no other kind of file and no URL.

GDAL picks a driver by content, and some of its drivers open whatever the file names.
"""

import os
import re
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import h5py
import rasterio
from rasterio.errors import NotGeoreferencedWarning
from rasterio.io import DatasetReader

from tomomet._errors import TomometError
from tomomet._files.folders import XML_BYTES, File
from tomomet._files.grids import check_self_contained
from tomomet._files.kinds import ARRAYS, TIFF
from tomomet._files.sources import Source
from tomomet._paths import is_url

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
    return _open(source, variable, set(), 0)


def check_plain(source: Source) -> None:
    """A VRT opens its rasters with any driver, so none may look like a virtual file to GDAL."""
    if source.suffix != ".vrt" and re.search(rb'<[A-Za-z_]{8}|\{\s*"\w{4}', _start(source.path).partition(b"\0")[0]):
        raise NamesOthersError(f"{source.title}: is not the raster that its name says. Leave it out.")


def _open(source: Source, variable: str | None, checked: set[str], depth: int) -> DatasetReader:
    if not is_url(source.path):
        if source.suffix == ".vrt":
            _check_virtual(source, checked, depth)
        elif h5py.is_hdf5(source.path):
            check_self_contained(source)
        _check_side_files(source)
    drivers = list(DRIVERS.get(source.suffix, PLAIN))
    if is_url(source.path):
        with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
            raster = rasterio.open(source.path, driver=drivers[0])
    else:
        with rasterio.Env():  # rasterio.open takes only one driver.
            raster = DatasetReader(variable or source.path, driver=drivers)
    if "OVERVIEW_FILE" in map(str.upper, raster.tags(ns="OVERVIEWS")):
        raster.close()
        raise NamesOthersError(f"{source.title}: names another file for its overviews. Save it anew as a GeoTIFF.")
    return raster


def _check_side_files(source: Source) -> None:
    """GDAL opens a raster's overviews and its mask with any driver."""
    for side in (source.path + end for end in (".ovr", ".OVR", ".msk", ".MSK")):
        if os.path.isfile(side):
            if not _start(side).startswith(TIFF_STARTS):
                raise NamesOthersError(
                    f"{source.title}: {os.path.basename(side)} beside it is not a TIFF. Remove that."
                )
            _check_side_files(source._replace(path=side))


def _check_virtual(source: Source, checked: set[str], depth: int) -> None:
    """All that a VRT names must be a local raster that would be opened if the user had named it."""
    try:
        root = ElementTree.fromstring(File(source.path).read(XML_BYTES))
    except ElementTree.ParseError as error:
        raise TomometError(f"{source.title}: cannot be read as a VRT ({error}). Build it again.") from error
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
        with suppress(KeyError, zipfile.BadZipFile), File(path, zipped[2]).open() as member:
            if member.read(4) in TIFF_STARTS:
                return
        raise _not_local(vrt, name)
    if is_raw or (real := os.path.realpath(path)) in checked:
        return
    source = Source(path, f"{vrt.title}: {name}")
    check_plain(source)
    _open(source, None, checked, depth + 1).close()
    checked.add(real)


def _not_local(vrt: Source, name: str) -> NamesOthersError:
    return NamesOthersError(
        f"{vrt.title}: refers to {name[:200]}, which is not a local file. A VRT may read only local rasters: "
        "download or restore them, and build it again."
    )


def _start(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read(4096)
