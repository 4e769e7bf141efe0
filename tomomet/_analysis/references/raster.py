"""A reference raster, such as a lidar height model, brought to the pixels of the maps.

Positions in the raster are columns and rows, in that order, and its first pixel spans 0 to 1.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from rasterio.windows import Window

from tomomet._analysis.references import columns
from tomomet._analysis.references.columns import Reference, describe_values, is_canopy_map
from tomomet._analysis.sample import read_sample
from tomomet._errors import InputError, TomometError
from tomomet._geo.positions import WGS84, apply_affine, is_located, is_on_map_grid, read_positions
from tomomet._geo.spacing import pixel_sides
from tomomet._maps import PIXELS
from tomomet._readers.files.heights import Bands, Heights, open_heights
from tomomet._readers.files.sources import Source
from tomomet._readers.stack.height_raster import locate_in_raster
from tomomet._store.contents import is_mosaic

ROLE = "The reference"
"""How messages name the raster."""
TILE_SIDE = 128
"""The side of the squares in which the maps are searched for the raster."""
MAX_TILES = 64
"""At most this many tiles of the maps are read."""
PIXELS_AT_ONCE = 1_000_000
"""About this many pixels of the raster are read at once."""
MAX_WORK = 50_000_000
"""No more of the overlap is read once this many pixels of the raster have been decoded or looked up."""
POINTS_PER_SIDE = 12
"""The raster, averaged in boxes, is taken at up to this many points along the shorter side of a map pixel."""
MIN_COVER = 0.5
"""A map pixel is compared if the raster has data in this share of it."""
SPARSE_SHARE = 0.25
"""If a smaller share of the map pixels with any data reach `MIN_COVER`, the raster is one of lidar footprints."""


class _Alignment(NamedTuple):
    """How the pixels of the maps are found in the raster."""

    locate: Callable[[xr.Dataset], NDArray[np.float64]]
    """It takes loaded maps with pixel indices as coordinates, and returns positions (azimuth, range, 2)."""
    description: str
    """The words that follow "It is placed"."""
    variables: tuple[str, ...] = ()
    """The variables of the maps that `locate` needs."""


class _PixelGroup(NamedTuple):
    """Neighbouring map pixels that fall on the raster."""

    pixels: NDArray[np.intp]
    """Their rows and columns (pixel, 2) in the maps."""
    centres: NDArray[np.float64]
    """Their positions (pixel, 2) in the raster."""
    sides: NDArray[np.float64]
    """The steps (axis, 2) in the raster from one map pixel to the next, in azimuth and in range."""


def open_reference_raster(reference: Reference, name: str, sources: list[Source]) -> AbstractContextManager[Heights]:
    """Return the opened reference raster, for a comparison with the map `name`."""
    choose = partial(_choose_bands, reference, name)
    return open_heights(reference.path, ROLE, sources, choose=choose, crs=reference.crs, of_canopy=is_canopy_map(name))


def match_raster(
    maps: xr.Dataset, name: str, reference: Reference, sources: list[Source]
) -> tuple[NDArray[np.float64], NDArray[np.intp], str, NDArray[np.intp] | None]:
    """Return the raster's values, their pixels in the maps, the method and the cells, as `Matches` holds them.

    Pixels where the map `name` has no value are left out. Of a large overlap, a sample is taken.
    """
    path = reference.path
    with open_reference_raster(reference, name, sources) as raster:
        alignment = _choose_alignment(maps, raster, path)
        maps = maps[[name, *alignment.variables]]
        tiles = _find_tiles(maps.isel(polarization=0, missing_dims="ignore"), alignment, raster)
        groups = [group for corner in tiles[:MAX_TILES] for group in _split_tile(maps, name, corner, alignment, raster)]
        if not groups:
            raise TomometError(
                f"{ROLE} {path} does not overlap any pixel of the maps that has a height, when placed "
                f"{alignment.description}. Check that it covers this scene, and its CRS."
            )
        is_coarser = bool(np.median([abs(np.linalg.det(group.sides)) for group in groups]) < 0.5)
        parts = []
        work = 0.0
        for index in np.random.default_rng(0).permutation(len(groups)):
            group = groups[index]
            values, cover, cost = _average_over_pixels(raster, group, centres_only=is_coarser)
            cells = group.centres.astype(np.int64) @ [1, raster.shape[1]]
            parts.append((values, cover, group.pixels, cells))
            work += cost
            if work > MAX_WORK:
                break

    values, cover, pixels, cells = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    is_sparse = np.count_nonzero(cover >= MIN_COVER) < SPARSE_SHARE * np.count_nonzero(cover)
    is_sampled = len(parts) < len(groups) or len(tiles) > MAX_TILES
    compared = cover > 0 if is_sparse else cover >= MIN_COVER
    if not compared.any():
        where = "in the sampled part of its overlap with the maps" if is_sampled else "where it overlaps the maps"
        raise TomometError(f"{ROLE} {path} has only no-data {where}. Crop it to its data, and check its CRS.")

    if is_coarser:
        method = [
            f"It is placed {alignment.description}. It is the coarser grid, so the map is averaged over its pixels."
        ]
    else:
        method = [f"It is placed {alignment.description} and averaged over each map pixel."]
    method += _describe_raster(raster, len(sources))
    if is_sparse:
        method.append("Its data are sparse, so a map pixel counts however little of it they cover.")
    if is_sampled:
        method.append("The overlap is large, so these figures are from a sample of it.")
    return values[compared], pixels[compared], " ".join(method), cells[compared] if is_coarser else None


def _describe_raster(raster: Heights, file_count: int) -> list[str]:
    """Return sentences on the raster's files, its bands and the values that were read from it."""
    sentences = []
    if file_count > 1:
        sentences.append(f"It is joined from {file_count:,} tiles.")
    if len(raster.names) > 1:
        sentences.append(f"Of its {len(raster.names)} bands, {raster.names[raster.bands.value]} is compared.")
    sentences.append(columns.describe_filters(raster.names, dict(raster.bands.flags), "pixels"))
    sentences.append(describe_values(raster.unit, raster.codes))
    return [sentence for sentence in sentences if sentence]


def _choose_bands(reference: Reference, map_name: str, bands: list[str]) -> Bands:
    """Return the bands of quality flags, and that of heights.

    That is the one which the user gave by name or number, or else the usual one for the map, or else the first.
    """
    flags = columns.find_quality_flags(bands)
    asked = reference.column
    if asked and asked not in bands and asked.isdecimal() and 0 < int(asked) <= len(bands):
        heights = int(asked) - 1
    elif asked:
        heights = columns.require_column(bands, asked, f"{ROLE} {reference.path}", "band")
    elif (usual := columns.find_column(bands, columns.usual_column_names(map_name))) is not None:
        heights = usual
    else:
        heights = next((band for band in range(len(bands)) if band not in flags), 0)
    return Bands(heights, [(band, good_value) for band, good_value in flags.items() if band != heights])


def _choose_alignment(maps: xr.Dataset, raster: Heights, path: str) -> _Alignment:
    """Return how to place the raster: by its CRS if both are located, else by having the maps' or the input's size."""
    if raster.crs and is_on_map_grid(maps):
        locate = partial(_locate_by_map_grid, raster, maps.attrs["crs"], maps.attrs["transform"])
        return _Alignment(locate, "by the grid of the maps")
    if raster.crs and is_located(maps):
        return _Alignment(partial(_locate_by_positions, raster), "by latitude and longitude", ("latitude", "longitude"))

    shape = tuple(maps.sizes[axis] for axis in PIXELS)
    if raster.shape == shape:
        return _Alignment(partial(_transformed_centres, (1, 0, 0, 0, 1, 0)), "pixel for pixel")
    multilook = {} if is_mosaic(maps) else maps.attrs["settings"].get("multilook", {})
    window, stride = (np.array(multilook.get(key, (1, 1))) for key in ("window", "stride"))
    if tuple((raster.shape - window) // stride + 1) == shape:
        row, column = (window - stride) / 2
        to_input = (stride[1], 0, column, 0, stride[0], row)
        return _Alignment(partial(_transformed_centres, to_input), "on the samples of the input")
    cause = "the maps have no latitude and longitude" if raster.crs else "it has no CRS"
    raise InputError(
        f"{ROLE} {path} cannot be placed: {cause}, and its size, {raster.shape[0]} x {raster.shape[1]}, is not "
        f"that of the maps ({shape[0]} x {shape[1]}) or of the input. "
        "Georeference both, set output.reference_crs, or resample it to either size."
    )


def _transformed_centres(transform: Sequence[float], part: xr.Dataset) -> NDArray[np.float64]:
    """Return the x and y (azimuth, range, 2) to which an affine transform takes the centres of these pixels."""
    return np.stack(apply_affine(transform, part["range"].values + 0.5, part["azimuth"].values[:, None] + 0.5), axis=-1)


def _locate_by_map_grid(raster: Heights, crs: str, transform: Sequence[float], part: xr.Dataset) -> NDArray[np.float64]:
    centres = _transformed_centres(transform, part)
    return locate_in_raster(raster, crs, centres[..., 0], centres[..., 1], ROLE)


def _locate_by_positions(raster: Heights, part: xr.Dataset) -> NDArray[np.float64]:
    longitude, latitude = read_positions(part, slice(None), slice(None))
    return locate_in_raster(raster, WGS84, longitude, latitude, ROLE)


def _find_tiles(maps: xr.Dataset, alignment: _Alignment, raster: Heights) -> NDArray[np.intp]:
    """Return the corners (tile, 2) of the tiles that may touch the raster, the likeliest first and otherwise shuffled.

    A lidar survey may cover a thousandth of a scene, which no sample would find. So a polynomial is fitted through a
    sample of the geolocation, and tells where each tile lies.
    """
    shape = np.array([maps.sizes[axis] for axis in PIXELS])
    corners = _all_pairs(*(np.arange(0, size, TILE_SIDE) for size in shape))
    corners = corners[np.random.default_rng(0).permutation(len(corners))]
    if len(corners) <= 16:
        return corners
    sample = read_sample(maps, [str(name) for name in maps.variables], effort=0.5).maps.thin(3)
    pixels = _all_pairs(*(sample[axis].values for axis in PIXELS))
    in_raster = alignment.locate(sample).reshape(-1, 2)
    known = np.isfinite(in_raster).all(axis=-1)
    if not known.any():
        return corners

    def polynomial_terms(points: NDArray) -> NDArray:
        row, column = (2 * points / shape - 1).T
        return np.polynomial.legendre.legvander2d(row, column, [3, 2] if shape[0] > shape[1] else [2, 3])

    terms = polynomial_terms(pixels[known])
    coefficients = np.linalg.lstsq(terms, in_raster[known])[0]
    max_residual = np.abs(terms @ coefficients - in_raster[known]).max(axis=0)
    four_corners = [np.minimum(corners + step, shape - 1) for step in _all_pairs([0, TILE_SIDE], [0, TILE_SIDE])]
    outline = np.array([polynomial_terms(corner) @ coefficients for corner in four_corners])
    gap = np.maximum(outline.min(axis=0) - raster.shape[::-1], -outline.max(axis=0))  # Negative if they overlap.
    near = (gap <= 2 * max_residual + 0.05 * np.ptp(outline, axis=0)).all(axis=-1)
    return corners[near][np.argsort(np.maximum(gap[near], 0).sum(axis=-1), kind="stable")]


def _split_tile(
    maps: xr.Dataset, name: str, corner: NDArray[np.intp], alignment: _Alignment, raster: Heights
) -> Iterator[_PixelGroup]:
    """Yield the pixels of a tile that have a height and lie on the raster, in groups that are small enough to read."""
    # One pixel of the tile before gives the pixel's size even in a tile that is one pixel wide.
    indices = {
        axis: np.arange(max(start - 1, 0), min(start + TILE_SIDE, maps.sizes[axis]))
        for axis, start in zip(PIXELS, corner, strict=True)
    }
    tile = maps.isel({axis: slice(index[0], index[-1] + 1) for axis, index in indices.items()}).load()
    centres = alignment.locate(tile.assign_coords(indices))
    sides = pixel_sides(centres)
    has_height = np.isfinite(tile[name].values).reshape(-1, *centres.shape[:2]).any(axis=0)
    is_on_raster = ((centres >= 0) & (centres < raster.shape[::-1])).all(axis=-1)

    without_border = tuple(slice(1 if start > 0 else 0, None) for start in corner)
    centres = centres[without_border]
    usable = (has_height & is_on_raster)[without_border]
    raster_pixels_per_pixel = np.abs(sides).sum(axis=0).prod()
    group_side = int(np.clip(math.sqrt(PIXELS_AT_ONCE / raster_pixels_per_pixel), 1, TILE_SIDE))
    for row, column in np.unique(np.argwhere(usable) // group_side, axis=0) * group_side:
        group = np.s_[row : row + group_side, column : column + group_side]
        yield _PixelGroup(np.argwhere(usable[group]) + corner + (row, column), centres[group][usable[group]], sides)


def _average_over_pixels(
    raster: Heights, group: _PixelGroup, *, centres_only: bool
) -> tuple[NDArray[np.float64], NDArray[np.float64], float]:
    """Return the raster's mean over each pixel of a group, the share of each that has data, and the work that took.

    The raster is summed in square boxes, and these are taken at a lattice of points in each pixel.
    """
    lengths = np.hypot(*group.sides.T)
    box = max(1, math.ceil(lengths.min() / POINTS_PER_SIDE - 1e-6))
    point_counts = np.clip(np.ceil(lengths / box - 1e-6), 1, 1 if centres_only else 8 * POINTS_PER_SIDE).astype(int)
    offsets = _all_pairs(*((np.arange(count) + 0.5) / count - 0.5 for count in point_counts)) @ group.sides

    start = np.maximum(np.floor(group.centres.min(axis=0) + offsets.min(axis=0) - box / 2 + 0.5), 0).astype(int)
    stop = np.minimum(group.centres.max(axis=0) + offsets.max(axis=0) + box / 2 + 1, raster.shape[::-1]).astype(int)
    size = stop - start
    # A map pixel that alone holds too many pixels of the raster is read at a lower resolution.
    thinning = math.ceil(math.sqrt(size.prod() / (8 * PIXELS_AT_ONCE)))
    thinned_size = np.ceil(size / thinning).astype(int)
    box = max(box // thinning, 1)
    values = raster.read(Window(*start, *size), tuple(thinned_size[::-1]))
    valid = np.isfinite(values)
    box_totals = _sum_boxes(np.where(valid, values, 0), box)
    box_counts = _sum_boxes(valid.astype(np.float32), box)

    # The boxes have an empty border, where the points off the raster land.
    points = (group.centres[:, None] - start + offsets) * (thinned_size / size / box) + 1
    column = np.clip(points[..., 0], 0, box_totals.shape[1] - 1).astype(np.intp)
    row = np.clip(points[..., 1], 0, box_totals.shape[0] - 1).astype(np.intp)
    total = box_totals[row, column].sum(axis=-1, dtype=float)
    count = box_counts[row, column].sum(axis=-1, dtype=float)
    mean = np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0)
    decoded = np.minimum(size + np.array(raster.block_shape[::-1]), raster.shape[::-1]).prod()
    return mean, count / (len(offsets) * box**2), decoded + 2 * row.size


def _sum_boxes(values: NDArray[np.float32], box: int) -> NDArray[np.float32]:
    """Return the sums over squares of this side, with a border of zeros."""
    if box > 1:
        values = np.pad(values, [(0, -size % box) for size in values.shape])
        values = values.reshape(-1, box, values.shape[1]).sum(axis=1)
        values = values.reshape(len(values), -1, box).sum(axis=2)
    return np.pad(values, 1)


def _all_pairs(first: NDArray | list[int], second: NDArray | list[int]) -> NDArray:
    """Return all pairs (pair, 2) of a value from each."""
    return np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)
