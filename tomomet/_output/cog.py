"""Writes one map, or one cube with a band for each height, as a Cloud-Optimised GeoTIFF."""

import math
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from numpy.typing import NDArray
from rasterio.enums import Resampling
from rasterio.io import DatasetWriter, MemoryFile
from rasterio.windows import Window

from tomomet._geo.projection import Block
from tomomet._geo.resampling import Patch, Placement
from tomomet._maps import PIXELS
from tomomet._store.contents import FLAG_TABLES, info_of

FLAGS_NO_DATA = 65535
"""Outside the scene. It cannot be 0, which is a good pixel."""
TILE = 256
UNTAGGED = ("recipe", "grid_mapping", "coordinates", "_CRS")
"""Attributes that make sense in the store alone."""
CUBE = ("height", *PIXELS)
BANDS = 48
"""The bands of a cube that are in memory at once."""
IN_MEMORY = 2_500_000
"""A GeoTIFF of no more values is put together in memory, which takes half the time."""


def write_cog(layer: xr.DataArray, placement: Placement, path: Path, tags: dict[str, str]) -> None:
    """Write `layer` ([height,] azimuth, range) to `path`, with a draft beside it if it is large.

    Raises OSError if any of it is lost.
    """
    # The COG driver can only copy a finished raster. Both files leave out empty tiles, most of a diagonal strip's box.
    shape = layer.sizes.get("height", 1), *placement.shape
    if math.prod(shape) <= IN_MEMORY:
        with _create(layer, placement, tags, "", driver="MEM") as raster, MemoryFile() as file:
            canvas = np.full(shape, raster.nodata, raster.dtypes[0])
            for band, values, patches in _pieces(layer, placement):
                for row, column, index in patches:
                    part = canvas[band - 1, row : row + index.shape[0], column : column + index.shape[1]]
                    np.copyto(part, values.take(index), "unsafe", index >= 0)
            raster.write(canvas)
            _copy_as_cog(raster, file.name)
            path.write_bytes(file.getbuffer())
        return
    draft, tiles = path.with_suffix(".draft"), {"tiled": True, "blockxsize": TILE, "blockysize": TILE}
    with _create(layer, placement, tags, draft, driver="GTiff", interleave="band", sparse_ok=True, **tiles) as raster:
        written = sum(_paste(raster, *piece) for piece in _pieces(layer, placement))
    _copy_as_cog(_with_overviews(draft, placement.shape) if "height" in layer.dims else draft, path)
    draft.unlink()
    # GDAL reports no error for tiles that it fails to flush on closing, and they would read as no-data.
    if _count_stored(path) != written:
        raise OSError("some tiles were lost")


def _copy_as_cog(source: Path | DatasetWriter, target: Path | str) -> None:
    with rasterio.Env(COG_TMP_COMPRESSION="NONE" if isinstance(source, DatasetWriter) else "ZSTD"):
        rasterio.shutil.copy(
            source,
            target,
            driver="COG",
            blocksize=TILE,
            compress="deflate",
            level=1,
            sparse_ok=True,
            resampling="nearest",  # so that flags and values agree in the overviews too
            bigtiff="if_safer",
        )


def _create(
    layer: xr.DataArray, placement: Placement, tags: dict[str, str], path: Path | str, **options: Any
) -> DatasetWriter:
    """An empty raster with the layer's metadata."""
    info, flags = info_of(layer), FLAG_TABLES.get(str(layer.name))
    dtype, no_data = ("uint16", FLAGS_NO_DATA) if flags else ("float32", np.nan)
    heights = layer["height"].values.tolist() if "height" in layer.dims else []
    names = [f"{height:g} m" for height in heights] or [str(layer.name)]
    tags = tags | {key: _as_tag(value) for key, value in layer.attrs.items() if key not in UNTAGGED} | info._asdict()
    if flags:
        tags["flag_masks"] = " ".join(str(flag.value) for flag in flags)
        tags["flag_meanings"] = " ".join(flag.word for flag in flags)
    options |= {"height": placement.shape[0], "width": placement.shape[1]}
    options |= {"crs": placement.crs, "transform": placement.transform}
    raster = rasterio.open(path, "w+", count=len(names), dtype=dtype, nodata=no_data, **options)
    raster.update_tags(**tags)
    raster.descriptions, raster.units = names, [info.units] * len(names)
    for band, height in enumerate(heights, 1):
        raster.update_tags(band, height=f"{height:g}")
    return raster


def _pieces(layer: xr.DataArray, placement: Placement) -> Iterator[tuple[int, NDArray[Any], list[Patch]]]:
    """For each block and band: the band's number, its values in a row, and where they go."""
    for block, patches in placement:
        for band, values in enumerate(_read_bands(layer, block), 1):
            yield band, values.ravel(), patches


def _read_bands(layer: xr.DataArray, block: Block) -> Iterator[NDArray[Any]]:
    part = layer.variable.isel(dict(zip(PIXELS, block, strict=True)))
    if "height" not in part.dims:
        yield part.compute().transpose(*PIXELS).values
        return
    # A chunk holds all heights. Decoded several at once, each leaves its memory with another of zarr's threads.
    sizes = [layer.encoding.get("preferred_chunks", {}).get(axis, layer.sizes[axis]) for axis in PIXELS]
    rows, columns = (
        [slice(max(start, 0), start + size) for start in range(-(side.start % size), side.stop - side.start, size)]
        for side, size in zip(block, sizes, strict=True)
    )
    for first in range(0, part.sizes["height"], BANDS):
        some = part.isel(height=slice(first, first + BANDS))
        values = np.empty([some.sizes[dim] for dim in CUBE], some.dtype)
        for row, column in product(rows, columns):
            values[:, row, column] = some.isel(azimuth=row, range=column).compute().transpose(*CUBE).values
        yield from values


def _paste(raster: DatasetWriter, band: int, values: NDArray[Any], patches: list[Patch]) -> int:
    """Returns the number of pixels that have gained a value."""
    gained, values = 0, values.astype(raster.dtypes[0], copy=False)
    for row, column, index in patches:
        window = Window(column, row, index.shape[1], index.shape[0])
        before = raster.read(band, window=window)
        after = np.where(index >= 0, values[index], before)
        raster.write(after, band, window=window)
        gained += _count(after) - _count(before)
    return gained


def _as_tag(value: Any) -> str:
    return " ".join(map(str, np.ravel(value)))


def _with_overviews(draft: Path, shape: tuple[int, int]) -> Path:
    """A view of a cube whose overviews are picked from it tile by tile, as they are copied.

    GDAL would otherwise compute them in memory that grows with the scene, and take minutes for a long one.
    """
    view = draft.with_suffix(".vrt")
    rasterio.shutil.copy(draft, view, driver="VRT")
    if (levels := math.ceil(math.log2(max(shape) / TILE))) > 0:
        with rasterio.Env(VRT_VIRTUAL_OVERVIEWS=True), rasterio.open(view, "r+") as raster:
            raster.build_overviews([2 ** (level + 1) for level in range(levels)], Resampling.nearest)
    return view


def _count_stored(path: Path) -> int:
    with rasterio.open(path) as raster:
        return sum(
            _count(raster.read(window=window))
            for (row, column), window in raster.block_windows(1)
            if raster.get_tag_item(f"BLOCK_OFFSET_{column}_{row}", "TIFF", bidx=1)
        )


def _count(values: NDArray[Any]) -> int:
    return int(np.count_nonzero(values != FLAGS_NO_DATA if values.dtype == np.uint16 else ~np.isnan(values)))
