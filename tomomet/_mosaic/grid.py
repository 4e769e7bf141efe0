"""The grid of a mosaic. With a study area, it does not depend on which stacks there are, so periods share it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
import xarray as xr
from numpy.typing import NDArray
from pyproj import CRS, Transformer

from tomomet._errors import InputError, TomometError
from tomomet._exports.projection import Projection, local_crs, parse_crs
from tomomet._mosaic.footprint import METRES_PER_DEGREE, Footprint, centre_of
from tomomet._stack.positions import WGS84, Coordinates, unwrap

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
    # As for a stack's GeoTIFFs: the shorter side of a pixel, unless it is very oblong.
    pixel = float(np.median([max(min(steps), math.sqrt(math.prod(steps)) / 2) for _, steps, *_ in footprints]))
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
