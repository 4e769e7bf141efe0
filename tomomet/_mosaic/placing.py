"""Which pixels of a stack's maps go into which cells of the mosaic. It is worked out once, and kept on disk by tile.

A cell takes every pixel whose centre lies in it, and the pixel that covers its own centre. So a coarse grid averages
all pixels, a fine one has no holes, and one like the maps' own keeps their resolution.
"""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from tomomet._exports.map_grid import Grid
from tomomet._exports.projection import Block, Projection, blocks
from tomomet._exports.resampling import BLOCK, OVERLAP, covering
from tomomet._maps import PIXELS, Flag, Pair
from tomomet._mosaic.footprint import find_footprint
from tomomet._mosaic.grid import SiteGrid
from tomomet._stack.positions import Coordinates

LINK = np.dtype([("cell", "i4"), ("pixel", "i4", 2), ("towards_centre", "f2", 2), ("taper", "f2")])
"""A pixel's part in a cell: the cell's flat index in its tile, the pixel's row and column, the way from the pixel's
centre to the cell's in rows and columns of pixels, and a weight that falls from 1 to near 0 at the stack's edge."""
TAPER = 16
"""The pixels over which a stack fades out."""


class Placed(NamedTuple):
    tiles: frozenset[Pair]
    cells: int
    """About how many it touches."""
    pixels_per_cell: float


def place(maps: xr.Dataset, grid: SiteGrid, tile: Pair, folder: Path) -> Placed:
    """Write a stack's links into `folder`, a file for each tile that it touches."""
    folder.mkdir(parents=True)
    if (footprint := find_footprint(maps)) is None:
        return Placed(frozenset(), 0, 1.0)
    projection = Projection(maps, grid.crs, grid.centre)
    shorter, longer = sorted(step / grid.metres * grid.spacing for step in footprint.steps)
    lookup = Grid(projection, grid.spacing, (shorter, longer))
    tiles, areas, count = set(), [], 0
    for block in blocks(maps, int(np.clip(BLOCK / math.sqrt(lookup.repeats), 8, BLOCK)), OVERLAP):
        position = projection.project(block)
        cells, pixels = _pair_up(lookup, position)
        cells -= [[grid.top], [grid.left]]
        kept = np.logical_and(*((axis >= 0) & (axis < size) for axis, size in zip(cells, grid.shape, strict=True)))
        if not kept.any():
            continue
        cells, pixels = cells.compress(kept, axis=1), pixels[kept]
        (tile_row, row), (tile_column, column) = map(np.divmod, cells, tile)
        in_cells = np.array([-position[1] / grid.spacing - grid.top, position[0] / grid.spacing - grid.left])
        links = np.empty(len(pixels), LINK)
        links["cell"] = row * tile[1] + column
        links["pixel"] = np.add(np.transpose(np.divmod(pixels, position.shape[2])), (block[0].start, block[1].start))
        links["towards_centre"], area = _towards(in_cells, pixels, cells + 0.5)
        links["taper"] = _taper(maps, block).ravel()[pixels]
        areas.append(area)
        numbers = tile_row * 2**32 + tile_column
        for number in np.unique(numbers[np.diff(numbers, prepend=-1) != 0]).tolist():
            tiles.add(index := divmod(number, 2**32))
            with _file(folder, index).open("ab") as file:
                file.write((some := links.compress(numbers == number)).tobytes())
            count += int(np.count_nonzero(np.bincount(some["cell"])))
    known = [area for area in areas if area > 0]
    return Placed(frozenset(tiles), count, 1 / float(np.median(known)) if known else 1.0)


def read_links(folder: Path, tile: Pair) -> NDArray[Any]:
    """In order of their cells. Blocks share lines, so some were written twice."""
    links = np.fromfile(_file(folder, tile), LINK)
    rows, columns = (axis.astype(np.int64) - axis.min() for axis in links["pixel"].T)
    key = (links["cell"] * (rows.max() + 1) + rows) * (columns.max() + 1) + columns
    return links.take(np.unique(key, return_index=True)[1])


def _file(folder: Path, tile: Pair) -> Path:
    return folder / f"{tile[0]}.{tile[1]}"


def _pair_up(lookup: Grid, position: Coordinates) -> tuple[NDArray[np.int64], NDArray[np.intp]]:
    """Cells (2, link), counted from the CRS's origin, and the flat index of each one's pixel."""
    own = np.floor(np.array([-position[1].ravel(), position[0].ravel()]) / lookup.spacing)
    pixels = [np.flatnonzero(np.isfinite(own[0]))]
    cells = [own[:, pixels[0]].astype(np.int64)]
    for top, left, sources in covering(lookup, position):
        found = np.add(np.nonzero(sources >= 0), [[top], [left]])
        covers = sources[sources >= 0]
        is_new = (own[:, covers] != found).any(axis=0)
        cells.append(found[:, is_new])
        pixels.append(covers[is_new])
    return np.concatenate(cells, axis=1), np.concatenate(pixels)


@np.errstate(all="ignore")
def _towards(centres: Coordinates, pixels: NDArray[np.intp], targets: NDArray[Any]) -> tuple[NDArray[Any], float]:
    """The way (link, 2) from pixels to their targets in rows and columns, and a pixel's typical area, in cells."""
    if min(centres.shape[1:]) < 2:
        return np.zeros((len(pixels), 2)), 0.0
    points = centres[0] + 1j * centres[1]
    down, across = (steps.ravel()[pixels] for steps in np.gradient(points))
    way, area = targets[0] + 1j * targets[1] - points.ravel()[pixels], (down.conj() * across).imag
    steps = np.stack([(way.conj() * across).imag / area, (down.conj() * way).imag / area], axis=-1)
    known = np.abs(area[np.isfinite(area)])
    return np.clip(np.nan_to_num(steps), -1e4, 1e4), float(np.median(known)) if known.size else 0.0


def _taper(maps: xr.Dataset, block: Block) -> NDArray[np.float32]:
    """From the share of the pixels around that have data. The edge of the study area is no edge of the stack."""
    wider = [slice(max(part.start - TAPER, 0), part.stop + TAPER) for part in block]
    window = dict(zip(PIXELS, wider, strict=True))
    seen = maps.variables["flags"].isel(window | {"polarization": 0}, missing_dims="ignore").values & Flag.NO_DATA == 0
    if "mask" in maps:
        seen |= maps.variables["mask"].isel(window).values == 0
    share = np.ones(seen.shape, np.float32) * seen
    share = uniform_filter(share, 2 * TAPER + 1, mode="constant")
    inner = tuple(
        slice(part.start - wide.start, part.stop - wide.start) for part, wide in zip(block, wider, strict=True)
    )
    return np.clip(2 * share[inner] - 1, 1 / (2 * TAPER + 1), 1)
