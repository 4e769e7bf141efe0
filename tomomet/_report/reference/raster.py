"""A reference raster, such as a lidar height model, brought to the pixels of the maps."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from rasterio.windows import Window

from tomomet._errors import TomometError
from tomomet._files.heights import Bands, Heights, open_heights
from tomomet._files.sources import Source
from tomomet._maps import PIXELS
from tomomet._report.reference import columns as known
from tomomet._report.reference.raster_positions import (
    BY_GEOLOCATION,
    ROLE,
    TILE,
    Locate,
    all_pairs,
    choose_placement,
    find_tiles,
)
from tomomet._report.reference.request import Reference, describe_values, is_of_canopy

TILES = 64
"""The most tiles of the maps that are read."""
PATCH = 1_000_000
WORK = 50_000_000
"""The reference pixels read at once, and in all."""
POINTS = 12
"""The most points along each side of a map pixel at which the reference, averaged in boxes, is taken."""
SPARSE = 0.25
"""If a smaller share of the map pixels that have any data are half covered, the raster is one of footprints."""


class _Patch(NamedTuple):
    """Neighbouring map pixels that fall on the raster."""

    pixels: NDArray[np.intp]
    centres: NDArray[np.float64]
    sides: NDArray[np.float64]
    """(2, 2): the steps in the raster from one map pixel to the next, in azimuth and in range."""


def open_raster(reference: Reference, name: str, sources: list[Source]) -> AbstractContextManager[Heights]:
    """With the band that the user named, by name or number, or else the one for the map `name`, or the first."""

    def choose(bands: list[str]) -> Bands:
        flags, asked = known.quality_columns(bands), reference.column
        if asked and asked not in bands and asked.isdecimal() and 0 < int(asked) <= len(bands):
            value = int(asked) - 1
        elif asked:
            value = known.named(bands, asked, f"{ROLE} {reference.path}", "band")
        elif (usual := known.find(bands, known.usual_names(name))) is not None:
            value = usual
        else:
            value = next((number for number in range(len(bands)) if number not in flags), 0)
        return Bands(value, [flag for flag in flags.items() if flag[0] != value])

    return open_heights(reference.path, ROLE, sources, choose=choose, crs=reference.crs, of_canopy=is_of_canopy(name))


def match_raster(
    maps: xr.Dataset, name: str, reference: Reference, sources: list[Source]
) -> tuple[NDArray[np.float64], NDArray[np.intp], str, NDArray[np.intp] | None]:
    """A band's values, their pixels, the method and the cells, as `Matches` holds them.

    Pixels where the map `name` has no value are left out. Of a large overlap, a sample is taken.
    """
    path = reference.path
    with open_raster(reference, name, sources) as raster:
        locate, placed = choose_placement(maps, raster, path)
        maps = maps[[name, *(("latitude", "longitude") if placed == BY_GEOLOCATION else ())]]
        tiles = find_tiles(maps.isel(polarization=0, missing_dims="ignore"), locate, raster)
        patches = [patch for corner in tiles[:TILES] for patch in _cut_tile(maps, name, corner, locate, raster)]
        if not patches:
            raise TomometError(
                f"{ROLE} {path} does not overlap any pixel of the maps that has a height, when placed {placed}. "
                "Check that it covers this scene, and its CRS."
            )
        coarser = np.median([abs(np.linalg.det(patch.sides)) for patch in patches]) < 0.5
        parts, work = [], 0.0
        for index in np.random.default_rng(0).permutation(len(patches)):
            patch = patches[index]
            values, cover, cost = _average(raster, patch, coarser)
            parts.append((values, cover, patch.pixels, patch.centres.astype(np.int64) @ [1, raster.shape[1]]))
            if (work := work + cost) > WORK:
                break
    values, cover, pixels, cells = (np.concatenate(part) for part in zip(*parts, strict=True))
    sparse = np.count_nonzero(cover >= 0.5) < SPARSE * np.count_nonzero(cover)
    kept = cover > 0 if sparse else cover >= 0.5
    sampled = len(parts) < len(patches) or len(tiles) > TILES
    if not kept.any():
        where = "in the sampled part of its overlap with the maps" if sampled else "where it overlaps the maps"
        raise TomometError(f"{ROLE} {path} has only no-data {where}. Crop it to its data, and check its CRS.")
    averaged = (
        ". It is the coarser grid, so the map is averaged over its pixels"
        if coarser
        else " and averaged over each map pixel"
    )
    sentences = (
        f"It is placed {placed}{averaged}.",
        f"It is joined from {len(sources):,} tiles." * (len(sources) > 1),
        f"Of its {len(raster.names)} bands, {raster.names[raster.bands.value]} is compared." * (len(raster.names) > 1),
        known.describe_filters(raster.names, dict(raster.bands.flags), "pixels"),
        describe_values(raster.unit, raster.codes),
        "Its data are sparse, so a map pixel counts however little of it they cover." * bool(sparse),
        "The overlap is large, so these figures are from a sample of it." * sampled,
    )
    return values[kept], pixels[kept], " ".join(filter(None, sentences)), cells[kept] if coarser else None


def _cut_tile(
    maps: xr.Dataset, name: str, corner: NDArray[np.intp], locate: Locate, raster: Heights
) -> Iterator[_Patch]:
    """The pixels of a tile that have a height and lie on the raster, in patches that are small enough to read."""
    # One pixel of the tile before gives the pixel's size even in a tile that is one pixel wide.
    indices = {
        axis: np.arange(max(start - 1, 0), min(start + TILE, maps.sizes[axis]))
        for axis, start in zip(PIXELS, corner, strict=True)
    }
    tile = maps.isel({axis: slice(index[0], index[-1] + 1) for axis, index in indices.items()}).load()
    centres = locate(tile.assign_coords(indices))
    sides = _pixel_sides(centres)
    own = tuple(slice(int(start > 0), None) for start in corner)
    centres, filled = centres[own], np.isfinite(tile[name].values).reshape(-1, *centres.shape[:2]).any(axis=0)[own]
    usable = filled & ((centres >= 0) & (centres < raster.shape[::-1])).all(axis=-1)
    side = int(np.clip(math.sqrt(PATCH / np.abs(sides).sum(axis=0).prod()), 1, TILE))
    for row, column in np.unique(np.argwhere(usable) // side, axis=0) * side:
        part = np.s_[row : row + side, column : column + side]
        yield _Patch(np.argwhere(usable[part]) + corner + (row, column), centres[part][usable[part]], sides)


def _pixel_sides(centres: NDArray[np.float64]) -> NDArray[np.float64]:
    sides = np.zeros((2, 2))
    for axis in (0, 1):
        steps = np.diff(centres, axis=axis).reshape(-1, 2)
        if (steps := steps[np.isfinite(steps).all(axis=-1)]).size:
            sides[axis] = np.median(steps, axis=0)
    for axis in (0, 1):
        if not sides[axis].any():  # a transect: its pixels are taken to be square
            sides[axis] = sides[1 - axis, ::-1] * [1, -1]
    return sides if np.linalg.det(sides) else np.eye(2)


def _average(
    raster: Heights, patch: _Patch, centres_only: bool
) -> tuple[NDArray[np.float64], NDArray[np.float64], float]:
    """The raster's mean over each pixel of a patch, the share of each that has data, and the work that took."""
    lengths = np.hypot(*patch.sides.T)
    box = max(1, math.ceil(lengths.min() / POINTS - 1e-6))
    counts = (1, 1) if centres_only else np.clip(np.ceil(lengths / box - 1e-6), 1, 8 * POINTS).astype(int)
    offsets = all_pairs(*((np.arange(count) + 0.5) / count - 0.5 for count in counts)) @ patch.sides
    low = np.maximum(np.floor(patch.centres.min(axis=0) + offsets.min(axis=0) - box / 2 + 0.5), 0).astype(int)
    high = np.minimum(patch.centres.max(axis=0) + offsets.max(axis=0) + box / 2 + 1, raster.shape[::-1]).astype(int)
    size = high - low
    # A map pixel that alone holds too many reference pixels is read at a lower resolution.
    thinning = math.ceil(math.sqrt(size.prod() / (8 * PATCH)))
    shape = -(-size // thinning)
    values = raster.read(Window(*low, *size), tuple(shape[::-1]))
    valid = np.isfinite(values)
    box = max(box // thinning, 1)
    total, count = _sum_boxes(np.where(valid, values, 0), box), _sum_boxes(valid.astype(np.float32), box)

    # The boxes have an empty border, where the points off the raster land.
    points = (patch.centres[:, None] - low + offsets) * (shape / size / box) + 1
    column, row = (np.clip(points[..., axis], 0, total.shape[1 - axis] - 1).astype(np.intp) for axis in (0, 1))
    total, count = (boxes[row, column].sum(axis=-1, dtype=float) for boxes in (total, count))
    mean = np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0)
    decoded = np.minimum(size + np.array(raster.block_shape[::-1]), raster.shape[::-1]).prod()
    return mean, count / (len(offsets) * box**2), decoded + 2 * row.size


def _sum_boxes(values: NDArray[np.float32], box: int) -> NDArray[np.float32]:
    if box > 1:
        values = np.pad(values, [(0, -size % box) for size in values.shape])
        values = values.reshape(-1, box, values.shape[1]).sum(axis=1)
        values = values.reshape(len(values), -1, box).sum(axis=2)
    return np.pad(values, 1)
