"""Map projections: where the pixels of the maps lie in a CRS, and the grid to which they are geocoded."""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from tomomet._errors import TomometError
from tomomet._geo.positions import (
    WGS84,
    Coordinates,
    from_unit_vectors,
    is_located,
    is_on_map_grid,
    read_positions,
    to_unit_vectors,
    unwrap,
)
from tomomet._geo.spacing import median_steps, square_cell_size
from tomomet._maps import PIXELS

Block = tuple[slice, slice]
"""The rows and the columns of a window of the maps."""

SMALL_GRID_CELLS = 20_000_000
"""A grid with no more cells than this is never refused, however wasteful it is."""
MAX_CELLS_PER_PIXEL = 100
"""A larger grid is refused if it repeats each pixel of the maps more often than this."""
MEASURED_BLOCKS = 15
"""The number of blocks in which the size of the pixels is measured."""


class Projection:
    """The projection of a scene's pixel centres into a CRS.

    A scene across the edge of the CRS's world runs on beyond it, in one piece about `centre`, which is a longitude
    and a latitude.
    """

    def __init__(self, maps: xr.Dataset, crs: CRS, centre: tuple[float, float]) -> None:
        self.maps = maps
        self.crs = crs
        self._transformer = Transformer.from_crs(WGS84, crs, always_xy=True, force_over=True)
        longitude, latitude = centre
        self._centre_x, _ = Transformer.from_crs(WGS84, crs, always_xy=True).transform(longitude, latitude)
        # Of the three names of the central meridian, take the one that stays inside the CRS's world.
        self._centre_longitude = min(
            (longitude, longitude - 360, longitude + 360),
            key=lambda candidate: abs(self._transformer.transform(candidate, latitude)[0] - self._centre_x),
        )
        self._full_turn = 2 * np.pi / crs.axis_info[0].unit_conversion_factor if crs.is_geographic else None

    def project_block(self, block: Block) -> Coordinates:
        """Return the x and y (2, row, column) of a block of the maps."""
        return self.project(read_positions(self.maps, *block))

    def project(self, degrees: Coordinates) -> Coordinates:
        """Return the x and y (2, ...) of these longitudes and latitudes, and refuse any that the CRS cannot hold."""
        longitude, latitude = degrees
        longitude = unwrap(longitude, self._centre_longitude)
        position = np.array(self._transformer.transform(longitude, latitude))
        known = np.isfinite(latitude)
        around_pole = self.crs.is_geographic and np.any(np.abs(longitude - self._centre_longitude) > 120)
        if around_pole or not np.isfinite(position[:, known]).all():
            raise TomometError(
                f"The scene does not fit in the CRS {self.crs.name!r}. Set output.crs to one made for this place, "
                "and check that the stack's latitude and longitude are in degrees."
            )
        position[:, ~known] = np.nan
        if self._full_turn:
            position[0] = unwrap(position[0], self._centre_x, self._full_turn)
        return position

    def x_scale(self, position: Coordinates) -> float:
        """Return the length on the ground of a unit of x over that of a unit of y, about these projected positions."""
        if not self._full_turn:
            return 1.0
        return float(np.cos(2 * np.pi * np.nanmean(position[1]) / self._full_turn))


class GeocodingGrid(NamedTuple):
    """Square cells, north up, with their edges on multiples of the spacing. Lengths are in the CRS's units."""

    projection: Projection
    spacing: float
    steps: tuple[float, float]
    """The typical distance between the pixels of the maps: the shorter and the longer of azimuth and range."""

    @property
    def cells_per_pixel(self) -> float:
        """Return about how many cells one pixel of the maps covers."""
        return (self.steps[0] / self.spacing) * (self.steps[1] / self.spacing)


def choose_grid(maps: xr.Dataset, crs: str | None, spacing: float | None) -> GeocodingGrid | None:
    """Return the GeoTIFFs' grid for ``output.crs`` and ``output.spacing``, or None if the maps are not located."""
    centre = _scene_centre(maps)
    if centre is None:
        return None
    if crs is None and is_on_map_grid(maps):
        crs = maps.attrs["crs"]
    projection = Projection(maps, local_crs(*centre) if crs is None else parse_crs(crs), centre)
    steps = _typical_steps(projection)
    if steps is None:
        return None

    default_spacing = float(f"{square_cell_size(steps):.2g}")
    grid = GeocodingGrid(projection, spacing or default_spacing, steps)
    cells = grid.cells_per_pixel * maps.sizes["azimuth"] * maps.sizes["range"]
    if grid.cells_per_pixel > MAX_CELLS_PER_PIXEL and cells > SMALL_GRID_CELLS:
        unit = projection.crs.axis_info[0].unit_name
        raise TomometError(
            f"output.spacing: {spacing:g} would make {cells:.1e} pixels a GeoTIFF, since the maps' pixels measure "
            f"{steps[0]:.3g} by {steps[1]:.3g} in the CRS's unit, the {unit}. Leave it out for {default_spacing:g}."
        )
    return grid


def check_grid(crs: str | None, spacing: float | None) -> None:
    """Refuse a CRS or a spacing that cannot suit any scene."""
    parsed = None if crs is None else parse_crs(crs)
    if spacing is None:
        return
    if not 0 < spacing < math.inf:
        raise TomometError(f"output.spacing must be a positive number, not {spacing}.")
    if parsed is None:
        return
    if parsed.is_geographic and spacing > 1:
        raise TomometError(
            f"output.spacing is in the units of the CRS, so {spacing:g} means {spacing:g} degrees. "
            f"For {spacing:g} m, write {spacing / 111_320:.2g}."
        )
    if parsed.is_projected and spacing < 0.01:
        raise TomometError(
            f"output.spacing is in the units of the CRS, so {spacing:g} means {spacing:g} "
            f"{parsed.axis_info[0].unit_name}. For degrees, set output.crs to EPSG:4326."
        )


def parse_crs(text: str) -> CRS:
    """Return the horizontal CRS that `text` names, and refuse one to which maps cannot be geocoded."""
    try:
        crs = CRS.from_user_input(text).to_2d()
        if crs.is_geographic or crs.is_projected:
            Transformer.from_crs(WGS84, crs)
            return crs
    except ProjError:
        pass
    raise TomometError(
        f"output.crs: {text[:80]!r} is not a geographic or projected CRS of the Earth that PROJ knows. "
        "Give a code such as EPSG:4326 or EPSG:32620, or leave it out for the local UTM zone."
    )


def local_crs(longitude: float, latitude: float) -> CRS:
    """Return the UTM zone of a place, or polar stereographic where UTM ends."""
    if latitude > 84:
        return CRS.from_epsg(3413)
    if latitude < -80:
        return CRS.from_epsg(3031)
    first_zone = 32601 if latitude >= 0 else 32701
    return CRS.from_epsg(first_zone + int((longitude + 180) // 6) % 60)


def split_into_blocks(maps: xr.Dataset, side: int, overlap: int = 0) -> Iterator[Block]:
    """Return square windows that cover the maps. Neighbours share `overlap` lines."""

    def along(size: int) -> list[slice]:
        return [slice(start, min(start + side + overlap, size)) for start in range(0, max(size - overlap, 1), side)]

    rows, columns = (along(maps.sizes[axis]) for axis in PIXELS)
    return product(rows, columns)


def _scene_centre(maps: xr.Dataset) -> tuple[float, float] | None:
    """Return the scene's mean longitude and latitude, or None if no pixel has a position."""
    if not is_located(maps):
        return None
    if "crs" in maps.attrs:
        parse_crs(maps.attrs["crs"])
    total = np.zeros(3)
    for block in split_into_blocks(maps, 512):
        position = read_positions(maps, *block)
        known = position[:, np.isfinite(position[0])]
        total += to_unit_vectors(known[:, ::61]).sum(axis=1)
    if not total.any():
        return None
    longitude, latitude = from_unit_vectors(total).tolist()
    return longitude, latitude


def _typical_steps(projection: Projection) -> tuple[float, float] | None:
    """Return the shorter and the longer median step, or None if no two neighbours have positions.

    They are measured in a few blocks spread over the scene.
    """
    shuffled = list(split_into_blocks(projection.maps, 128, overlap=1))
    np.random.default_rng(0).shuffle(shuffled)  # type: ignore[arg-type]
    by_axis: tuple[list[float], list[float]] = ([], [])
    for block in shuffled:
        position = projection.project_block(block)
        if np.isnan(position).all():
            continue
        centres = position[0] * projection.x_scale(position) + 1j * position[1]
        for medians, step in zip(by_axis, median_steps(centres), strict=True):
            if step is not None:
                medians.append(step)
        if max(map(len, by_axis)) == MEASURED_BLOCKS:
            break
    steps = [float(np.median(medians)) for medians in by_axis if medians]
    return (min(steps), max(steps)) if steps else None
