"""Lazy arrays in any raster file that GDAL opens."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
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

from tomomet._errors import FileError, InputError
from tomomet._files.folders import File, check_expansion, check_size, stamp
from tomomet._files.lazy import Index, bounds, lazy, positions, take, with_blocks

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
def opened(file: File, *, kept: bool = False) -> Iterator[rasterio.DatasetReader]:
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
    except RasterioError as error:
        cause = error.__cause__ or error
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
    if file.member:
        check_expansion(file, file.size, os.path.getsize(file.path))
    return rasterio.open(f"/vsizip/{{{file.path}}}/{file.member}" if file.member else file.path, **options)


def raster(file: File) -> xr.Variable:
    """A raster as (band, row, column), with NaN for no data. Its attrs tell of its files, bands and map grid."""
    with opened(file) as dataset:
        if not dataset.count:
            raise InputError(f"{file}: has no bands. Name a single raster, or use input.format: netcdf.")
        check_complete(dataset, file)
        stored = dataset.dtypes[0].replace("complex_int16", "complex64")
        dtype = np.result_type(stored, np.float32)
        variable = lazy(("band", "row", "column"), (dataset.count, *dataset.shape), dtype, partial(_read, file, dtype))
        variable.attrs = {"files": dataset.files, "shape": dataset.shape, "descriptions": dataset.descriptions}
        variable.attrs |= {"units": dataset.units[0]} if dataset.units[0] else {}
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
        box = dataset.read([band + 1 for band in bands], window=window)
        parts.append(np.ascontiguousarray(take(box, slice(None), some_rows, some_columns)))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _read(file: File, dtype: np.dtype, bands: Index, rows: Index, columns: Index) -> NDArray[Any]:
    wanted = positions(bands).tolist()
    with opened(file) as dataset:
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
        if (file.size if file.member else os.path.getsize(file.path)) < needed:
            raise FileError(file, "is truncated: its last block is missing", "Download or copy it again.")
    elif dataset.driver in ("ENVI", "ISCE", "ROI_PAC", "EHdr"):
        header = int(dataset.tags(ns="ENVI").get("header_offset", 0))
        needed = header + dataset.count * dataset.height * dataset.width * _item_size(dataset.dtypes[0])
        check_size(file.path, needed, "its header needs")
    elif dataset.driver == "VRT":
        _check_sources(dataset, Path(file.path))


def _item_size(dtype: str) -> int:
    return 4 if dtype == "complex_int16" else np.dtype(dtype).itemsize


def _check_sources(dataset: rasterio.DatasetReader, path: Path) -> None:
    for band, dtype in zip(ElementTree.parse(path).findall("VRTRasterBand"), dataset.dtypes, strict=False):
        for name in band.iter("SourceFilename"):
            relative = "1" in (name.get("relativeToVRT"), name.get("relativetoVRT"))
            source = (path.parent if relative else Path()) / (name.text or "")
            if ":" in (name.text or "") or (name.text or "").startswith("/vsi"):
                continue
            if not source.is_file():
                raise FileError(path, f"refers to {source}, which does not exist", "Restore it, or mend the VRT.")
            if band.get("subClass") != "VRTRawRasterBand":
                raster(File(str(source)))
                continue
            step = int(band.findtext("PixelOffset") or _item_size(dtype))
            line = int(band.findtext("LineOffset") or step * dataset.width)
            last = int(band.findtext("ImageOffset") or 0) + line * (dataset.height - 1) + step * (dataset.width - 1)
            check_size(source, last + _item_size(dtype), f"{path.name} needs")
