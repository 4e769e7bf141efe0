"""The grid of a mosaic, and which pixels of each stack go into which of its cells.

A cell takes every pixel whose centre lies in it, and the pixel that covers its own centre. So a coarse grid averages
all pixels, a fine one has no holes, and one like the maps' own keeps their resolution.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
import xarray as xr
from numpy.typing import NDArray
from pyproj import CRS, Transformer
from scipy.ndimage import uniform_filter

from tomomet._errors import InputError, TomometError
from tomomet._geo.footprint import METRES_PER_DEGREE, Footprint, centre_of, find_footprint
from tomomet._geo.positions import WGS84, Coordinates, unwrap
from tomomet._geo.projection import Block, Grid, Projection, blocks, local_crs, parse_crs
from tomomet._geo.resampling import BLOCK, OVERLAP, covering
from tomomet._geo.spacing import square_cell_size
from tomomet._maps import PIXELS, Flag, Pair
from tomomet._mosaic.layer import Layer
from tomomet._store.opening import open_maps

ROUND_SPACINGS = np.array([1, 1.5, 2, 3, 5, 7.5, 10])
"""Times a power of ten. They lie far apart, so that stacks with slightly other pixels get the same one."""
WIDEST_FOR_UTM = 1_000_000
"""Metres east or west of the centre. There, UTM stretches lengths by 1 to 2 %."""
ALWAYS_ALLOWED, EMPTIEST, FINEST = 20_000_000, 16, 100
"""A grid with more cells than the first may have this many for each cell under the stacks, and for each pixel."""
MOST_CELLS = 2e10


class SiteGrid(NamedTuple):
    """Square cells, north up, with their edges on multiples of the spacing."""

    crs: CRS
    centre: tuple[float, float]
    """A longitude and latitude in the site, which keeps it in one piece across the date line."""
    spacing: float
    top: int
    left: int
    """The first row and column, counted south and east from the CRS's origin."""
    shape: tuple[int, int]

    @property
    def transform(self) -> list[float]:
        return [self.spacing, 0.0, self.left * self.spacing, 0.0, -self.spacing, -self.top * self.spacing]

    @property
    def metres(self) -> float:
        """The side of a cell, from north to south."""
        return self.spacing * _metres_per_unit(self.crs)

    @property
    def y(self) -> NDArray[np.float64]:
        return -(self.top + np.arange(self.shape[0]) + 0.5) * self.spacing

    @property
    def x(self) -> NDArray[np.float64]:
        return (self.left + np.arange(self.shape[1]) + 0.5) * self.spacing

    def inside(self, area: shapely.Geometry, rows: slice, columns: slice) -> NDArray[np.bool_]:
        """Whether the centres of some cells lie in an area that is given in longitude and latitude."""
        longitude, latitude = Transformer.from_crs(self.crs, WGS84, always_xy=True).transform(
            *np.meshgrid(self.x[columns], self.y[rows])
        )
        area = shapely.from_wkb(shapely.to_wkb(area))  # A prepared shape is not safe among threads.
        shapely.prepare(area)
        return shapely.intersects_xy(area, longitude, latitude)


def choose_site_grid(
    footprints: Sequence[Footprint], area: shapely.Geometry | None, crs: str | None, spacing: float | None
) -> SiteGrid:
    """`footprints` have the steps of the maps' pixels. `area` is in one piece, in longitude and latitude."""
    around_stacks = [footprint.points for footprint in footprints]
    margin = max(footprint.margin for footprint in footprints)
    pixel = float(np.median([square_cell_size(footprint.steps) for footprint in footprints]))
    pixel = min(ROUND_SPACINGS * 10 ** math.floor(math.log10(pixel)), key=lambda side: abs(math.log(side / pixel)))
    grid = None
    if area is not None and not _is_vast(area, footprints, pixel):
        outline = shapely.get_coordinates(shapely.segmentize(area.convex_hull, 0.05)).T
        grid = _grid_around([outline], 0, crs, spacing, pixel)
    grid = grid or _grid_around(around_stacks, margin, crs, spacing, pixel)
    cells = math.prod(grid.shape)
    if cells > ALWAYS_ALLOWED and (pixel / grid.metres) ** 2 > FINEST:
        raise TomometError(
            f"output.spacing: {grid.spacing:g} would make a mosaic of {cells:.1e} cells from pixels of about "
            f"{pixel:g} m. It is in the unit of the CRS, the {grid.crs.axis_info[0].unit_name}. Raise it."
        )
    if cells > MOST_CELLS or (cells > ALWAYS_ALLOWED and _share_covered(grid, footprints) < 1 / EMPTIEST**2):
        raise InputError(
            f"The stacks lie too far apart for one mosaic: it would have {grid.shape[0]:,} by {grid.shape[1]:,} cells, "
            "nearly all empty. Choose one site with input.area."
        )
    return grid


def name_of(crs: CRS) -> str:
    """Its code, such as EPSG:32620, if it has one."""
    code = crs.to_authority(min_confidence=100)
    return ":".join(code) if code else crs.to_wkt()


def _grid_around(
    points: list[Coordinates], margin: float, crs: str | None, spacing: float | None, pixel: float
) -> SiteGrid:
    centre = centre_of(points)
    longitude, latitude = np.concatenate(points, axis=1)
    longitude = unwrap(longitude, centre[0])
    centre = float(unwrap((longitude.min() + longitude.max()) / 2, 0)), float(latitude.min() + latitude.max()) / 2
    reach = np.abs(unwrap(longitude - centre[0], 0)) * np.cos(np.radians(latitude)) * METRES_PER_DEGREE
    if crs:
        system = parse_crs(crs)
    elif reach.max() < WIDEST_FOR_UTM:
        system = local_crs(*centre)
    else:
        system = CRS.from_dict({"proj": "laea", "lon_0": round(centre[0]), "lat_0": round(centre[1]), "datum": "WGS84"})
    unit = _metres_per_unit(system)
    spacing = spacing or float(f"{pixel / unit:.2g}")
    x, y = Projection(xr.Dataset(), system, centre).transform(np.array([longitude, latitude])) / spacing
    extra = margin / unit / spacing
    wider = extra / math.cos(math.radians(np.abs(latitude).max())) if system.is_geographic else extra
    # A limit that lies on a cell's edge but for rounding adds no cell.
    top, left = (math.floor(limit + 1e-6) for limit in (-y.max() - extra, x.min() - wider))
    bottom, right = (math.ceil(limit - 1e-6) for limit in (-y.min() + extra, x.max() + wider))
    return SiteGrid(system, centre, spacing, top, left, (max(bottom - top, 1), max(right - left, 1)))


def _is_vast(area: shapely.Geometry, footprints: Sequence[Footprint], pixel: float) -> bool:
    """Whether a grid around the whole area would be large and nearly empty, as for one flight in a country."""
    box = _square_metres(area.envelope)
    return box / pixel**2 > ALWAYS_ALLOWED and box > EMPTIEST * _covered(footprints)


def _share_covered(grid: SiteGrid, footprints: Sequence[Footprint]) -> float:
    return _covered(footprints) / (math.prod(grid.shape) * grid.metres**2)


def _covered(footprints: Sequence[Footprint]) -> float:
    return sum(_square_metres(footprint.outline(0)) for footprint in footprints)


def _square_metres(shape: shapely.Geometry) -> float:
    return shape.area * METRES_PER_DEGREE**2 * math.cos(math.radians(shape.centroid.y))


def _metres_per_unit(crs: CRS) -> float:
    factor = crs.axis_info[0].unit_conversion_factor
    return math.degrees(factor) * METRES_PER_DEGREE if crs.is_geographic else factor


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


KEPT_OPEN = 32


class Member(NamedTuple):
    """A stack whose maps are complete."""

    name: str
    path: str
    heading: float | None = None
    passes: str | None = None
    """Stacks that have the same are cut from the same passes, and share their speckle where they overlap."""
    made: float = 0.0
    """Of two copies, the one with the larger is used."""


class Sources:
    def __init__(self, members: Sequence[Member], grid: SiteGrid, tile: Pair, scratch: Path) -> None:
        self.members, self.grid, self.tile, self._scratch = members, grid, tile, scratch
        self.maps: Callable[[int], xr.Dataset] = lru_cache(KEPT_OPEN)(lambda number: open_maps(members[number].path))
        self.in_tile: dict[Pair, list[int]] = defaultdict(list)
        self.placed: list[Placed] = []

    def place(self, pool: Executor) -> Iterator[int]:
        """Yields the number of each stack when it is done."""
        numbers = range(len(self.members))
        found = pool.map(lambda n: place(self.maps(n), self.grid, self.tile, self._scratch / str(n)), numbers)
        for number, placed in enumerate(found):
            self.placed.append(placed)
            for tile in placed.tiles:
                self.in_tile[tile].append(number)
            yield number

    def layers(
        self, tile: Pair, choose: Callable[[NDArray[Any]], NDArray[Any]] = lambda links: links
    ) -> Iterable[tuple[int, Layer]]:
        """Each stack that has any of the chosen links in a tile, by its number."""
        for number in self.in_tile.get(tile, ()):
            if len(links := choose(read_links(self._scratch / str(number), tile))):
                yield number, Layer(self.maps(number), links, self.placed[number].pixels_per_cell)
