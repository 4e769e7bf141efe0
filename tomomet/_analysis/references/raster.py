"""A reference raster, such as a lidar height model, brought to the pixels of the maps."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from rasterio.windows import Window

from tomomet._analysis.references import columns as known
from tomomet._analysis.references.columns import Reference, describe_values, is_of_canopy
from tomomet._analysis.sample import read_sample
from tomomet._errors import InputError, TomometError
from tomomet._geo.positions import WGS84, apply_affine, is_located, is_on_map_grid, longitude_latitude
from tomomet._geo.spacing import pixel_sides
from tomomet._maps import PIXELS
from tomomet._readers.files.heights import Bands, Heights, open_heights
from tomomet._readers.files.sources import Source
from tomomet._readers.stack.height_raster import raster_cells
from tomomet._store.contents import is_mosaic

ROLE = "The reference"
TILE = 128
"""The side of the squares in which the maps are searched for the raster."""
BY_GEOLOCATION = "by latitude and longitude"

Locate = Callable[[xr.Dataset], NDArray[np.float64]]
"""From loaded maps, with pixel indices as coordinates, to (azimuth, range, 2) columns and rows of the raster."""


def choose_placement(maps: xr.Dataset, raster: Heights, path: str) -> tuple[Locate, str]:
    def indices(part: xr.Dataset, transform: Sequence[float]) -> tuple[NDArray, NDArray]:
        return apply_affine(transform, part["range"].values + 0.5, part["azimuth"].values[:, None] + 0.5)

    if raster.crs and is_on_map_grid(maps):
        crs, transform = maps.attrs["crs"], maps.attrs["transform"]
        return lambda part: raster_cells(raster, crs, *indices(part, transform), ROLE), "by the grid of the maps"
    if raster.crs and is_located(maps):
        return lambda part: raster_cells(
            raster, WGS84, *longitude_latitude(part, slice(None), slice(None)), role=ROLE
        ), BY_GEOLOCATION

    shape = tuple(maps.sizes[axis] for axis in PIXELS)
    if raster.shape == shape:
        return lambda part: np.stack(indices(part, (1, 0, 0, 0, 1, 0)), axis=-1), "pixel for pixel"
    multilook = {} if is_mosaic(maps) else maps.attrs["settings"].get("multilook", {})
    window, stride = (np.array(multilook.get(key, (1, 1))) for key in ("window", "stride"))
    if tuple((raster.shape - window) // stride + 1) == shape:
        row, column = (window - stride) / 2
        to_input = (stride[1], 0, column, 0, stride[0], row)
        return lambda part: np.stack(indices(part, to_input), axis=-1), "on the samples of the input"
    cause = "the maps have no latitude and longitude" if raster.crs else "it has no CRS"
    raise InputError(
        f"{ROLE} {path} cannot be placed: {cause}, and its size, {raster.shape[0]} x {raster.shape[1]}, is not "
        f"that of the maps ({shape[0]} x {shape[1]}) or of the input. "
        "Georeference both, set output.reference_crs, or resample it to either size."
    )


def find_tiles(maps: xr.Dataset, locate: Locate, raster: Heights) -> NDArray[np.intp]:
    """The corners (tile, 2) of the tiles that may touch the raster, the likeliest first and otherwise shuffled.

    A lidar survey may cover a thousandth of a scene, which no sample would find. So a smooth surface is fitted through
    a sample of the geolocation, and tells where each tile lies.
    """
    shape = np.array([maps.sizes[axis] for axis in PIXELS])
    corners = all_pairs(*(np.arange(0, size, TILE) for size in shape))
    corners = corners[np.random.default_rng(0).permutation(len(corners))]
    if len(corners) <= 16:
        return corners
    lattice = read_sample(maps, [str(name) for name in maps.variables], effort=0.5).maps.thin(3)
    pixels, places = all_pairs(*(lattice[axis].values for axis in PIXELS)), locate(lattice).reshape(-1, 2)
    known = np.isfinite(places).all(axis=-1)
    if not known.any():
        return corners

    def terms(points: NDArray) -> NDArray:
        row, column = (2 * points / shape - 1).T
        return np.polynomial.legendre.legvander2d(row, column, [3, 2] if shape[0] > shape[1] else [2, 3])

    surface = np.linalg.lstsq(terms(pixels[known]), places[known])[0]
    error = np.abs(terms(pixels[known]) @ surface - places[known]).max(axis=0)
    outline = np.array(
        [terms(np.minimum(corners + step, shape - 1)) @ surface for step in all_pairs([0, TILE], [0, TILE])]
    )
    gap = np.maximum(outline.min(axis=0) - raster.shape[::-1], -outline.max(axis=0))
    near = (gap <= 2 * error + 0.05 * np.ptp(outline, axis=0)).all(axis=-1)
    return corners[near][np.argsort(np.maximum(gap[near], 0).sum(axis=-1), kind="stable")]


def all_pairs(first: NDArray | list[int], second: NDArray | list[int]) -> NDArray:
    """All pairs (pair, 2) of a value from each."""
    return np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)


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
    sides = pixel_sides(centres)
    own = tuple(slice(int(start > 0), None) for start in corner)
    centres, filled = centres[own], np.isfinite(tile[name].values).reshape(-1, *centres.shape[:2]).any(axis=0)[own]
    usable = filled & ((centres >= 0) & (centres < raster.shape[::-1])).all(axis=-1)
    side = int(np.clip(math.sqrt(PATCH / np.abs(sides).sum(axis=0).prod()), 1, TILE))
    for row, column in np.unique(np.argwhere(usable) // side, axis=0) * side:
        part = np.s_[row : row + side, column : column + side]
        yield _Patch(np.argwhere(usable[part]) + corner + (row, column), centres[part][usable[part]], sides)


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
