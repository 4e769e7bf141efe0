"""Writes one map as a Cloud-Optimised GeoTIFF, block by block."""

from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from numpy.typing import NDArray
from rasterio.windows import Window

from tomomet._exports.resampling import Placement
from tomomet._maps import MAPS, Flag

FLAGS_NO_DATA = 65535
"""Outside the scene. It cannot be 0, which is a good pixel."""
TILE = 256


def write_cog(layer: xr.DataArray, placement: Placement, path: Path, tags: dict[str, str]) -> None:
    """Write the map `layer` (azimuth, range) to `path`, with a draft beside it. Raises OSError if any of it is lost."""
    # The COG driver can only copy a finished raster. Both files leave out empty tiles, most of a diagonal strip's box.
    draft = path.with_suffix(".draft")
    written = _write_draft(layer, placement, draft, tags)
    rasterio.shutil.copy(
        draft,
        path,
        driver="COG",
        blocksize=TILE,
        compress="deflate",
        level=1,
        sparse_ok=True,
        resampling="nearest",  # so that flags and values agree in the overviews too
        bigtiff="if_safer",
    )
    draft.unlink()
    # GDAL reports no error for tiles that it fails to flush on closing, and they would read as no-data.
    if _count_stored(path) != written:
        raise OSError("some tiles were lost")


def _write_draft(layer: xr.DataArray, placement: Placement, path: Path, tags: dict[str, str]) -> int:
    """Returns the number of pixels that hold a value."""
    info = MAPS[str(layer.name)]
    dtype, no_data = ("uint16", FLAGS_NO_DATA) if layer.name == "flags" else ("float32", np.nan)
    if layer.name == "flags":
        tags = tags | {
            "flag_masks": " ".join(str(flag.value) for flag in Flag),
            "flag_meanings": " ".join(flag.word for flag in Flag),
        }
    written = 0
    with rasterio.open(
        path,
        "w+",
        driver="GTiff",
        height=placement.shape[0],
        width=placement.shape[1],
        count=1,
        dtype=dtype,
        nodata=no_data,
        crs=placement.crs,
        transform=placement.transform,
        tiled=True,
        blockxsize=TILE,
        blockysize=TILE,
        sparse_ok=True,
    ) as raster:
        raster.update_tags(**tags, long_name=info.long_name, units=info.units)
        raster.descriptions, raster.units = (layer.name,), (info.units,)
        for block, patches in placement:
            values = layer[block].to_numpy().astype(dtype, copy=False).ravel()
            for row, column, index in patches:
                window = Window(column, row, index.shape[1], index.shape[0])
                before = raster.read(1, window=window)
                after = np.where(index >= 0, values[index], before)
                raster.write(after, 1, window=window)
                written += _count(after) - _count(before)
    return written


def _count_stored(path: Path) -> int:
    with rasterio.open(path) as raster:
        return sum(
            _count(raster.read(1, window=window))
            for (row, column), window in raster.block_windows(1)
            if raster.get_tag_item(f"BLOCK_OFFSET_{column}_{row}", "TIFF", bidx=1)
        )


def _count(values: NDArray[Any]) -> int:
    return int(np.count_nonzero(values != FLAGS_NO_DATA if values.dtype == np.uint16 else ~np.isnan(values)))
