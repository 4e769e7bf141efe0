"""Map projections: where the pixels of the maps lie in a CRS, and the grid of the GeoTIFFs."""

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
    directions,
    is_located,
    is_on_map_grid,
    longitude_latitude,
    position_of,
    unwrap,
)
from tomomet._geo.spacing import median_steps, square_cell_size

Block = tuple[slice, slice]


def blocks(maps: xr.Dataset, side: int, overlap: int = 0) -> Iterator[Block]:
    """Square windows that cover the maps. Neighbours share `overlap` lines."""
    rows, columns = (
        [slice(start, min(start + side + overlap, size)) for start in range(0, max(size - overlap, 1), side)]
        for size in (maps.sizes["azimuth"], maps.sizes["range"])
    )
    return product(rows, columns)


def parse_crs(text: str) -> CRS:
    """The horizontal CRS that `text` names, if maps can be geocoded to it."""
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


def scene_centre(maps: xr.Dataset) -> tuple[float, float] | None:
    """The scene's mean longitude and latitude, or None if no pixel has a position."""
    if not is_located(maps):
        return None
    if "crs" in maps.attrs:
        parse_crs(maps.attrs["crs"])
    total = np.zeros(3)
    for block in blocks(maps, 512):
        position = longitude_latitude(maps, *block)
        total += directions(position[:, np.isfinite(position[0])][:, ::61]).sum(axis=1)
    if not total.any():
        return None
    longitude, latitude = position_of(total).tolist()
    return longitude, latitude


def local_crs(longitude: float, latitude: float) -> CRS:
    """The UTM zone of a place, or polar stereographic where UTM ends."""
    if latitude > 84:
        return CRS.from_epsg(3413)
    if latitude < -80:
        return CRS.from_epsg(3031)
    return CRS.from_epsg((32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6) % 60)


class Projection:
    """Projects pixel centres. A scene across the edge of the CRS's world runs on beyond it, in one piece."""

    def __init__(self, maps: xr.Dataset, crs: CRS, centre: tuple[float, float]) -> None:
        self.maps, self.crs = maps, crs
        self._transformer = Transformer.from_crs(WGS84, crs, always_xy=True, force_over=True)
        longitude, latitude = centre
        self._x, _ = Transformer.from_crs(WGS84, crs, always_xy=True).transform(longitude, latitude)
        # Of the three names of the central meridian, take the one that stays inside the CRS's world.
        self._longitude = min(
            (longitude, longitude - 360, longitude + 360),
            key=lambda candidate: abs(self._transformer.transform(candidate, latitude)[0] - self._x),
        )
        self._turn = 2 * np.pi / crs.axis_info[0].unit_conversion_factor if crs.is_geographic else None

    def project(self, block: Block) -> Coordinates:
        return self.transform(longitude_latitude(self.maps, *block))

    def transform(self, degrees: Coordinates) -> Coordinates:
        longitude, latitude = degrees
        longitude = unwrap(longitude, self._longitude)
        position = np.array(self._transformer.transform(longitude, latitude))
        known = np.isfinite(latitude)
        around_pole = self._turn and np.any(np.abs(longitude - self._longitude) > 120)
        if around_pole or not np.isfinite(position[:, known]).all():
            raise TomometError(
                f"The scene does not fit in the CRS {self.crs.name!r}. Set output.crs to one made for this place, "
                "and check that the stack's latitude and longitude are in degrees."
            )
        position[:, ~known] = np.nan
        if self._turn:
            position[0] = unwrap(position[0], self._x, self._turn)
        return position

    def x_scale(self, position: Coordinates) -> float:
        """How much shorter a unit of x is on the ground than a unit of y, about these positions."""
        return float(np.cos(2 * np.pi * np.nanmean(position[1]) / self._turn)) if self._turn else 1.0


MOST_REPEATS, ALWAYS_ALLOWED = 100, 20_000_000
"""A spacing is refused if it repeats each map pixel more often than the first and makes more pixels than the second."""


class Grid(NamedTuple):
    """Square pixels, north up, with their edges on multiples of the spacing. Lengths are in the CRS's units."""

    projection: Projection
    spacing: float
    steps: tuple[float, float]
    """The typical distance between map pixels: the shorter and the longer of azimuth and range."""

    @property
    def repeats(self) -> float:
        """About how many GeoTIFF pixels one map pixel covers."""
        return (self.steps[0] / self.spacing) * (self.steps[1] / self.spacing)


def check_grid(crs: str | None, spacing: float | None) -> None:
    """Refuse a CRS or a spacing that cannot suit any scene."""
    parsed = None if crs is None else parse_crs(crs)
    if spacing is None:
        return
    if not 0 < spacing < math.inf:
        raise TomometError(f"output.spacing must be a positive number, not {spacing}.")
    if parsed is not None and parsed.is_geographic and spacing > 1:
        raise TomometError(
            f"output.spacing is in the units of the CRS, so {spacing:g} means {spacing:g} degrees. "
            f"For {spacing:g} m, write {spacing / 111_320:.2g}."
        )
    if parsed is not None and parsed.is_projected and spacing < 0.01:
        raise TomometError(
            f"output.spacing is in the units of the CRS, so {spacing:g} means {spacing:g} "
            f"{parsed.axis_info[0].unit_name}. For degrees, set output.crs to EPSG:4326."
        )


def choose_grid(maps: xr.Dataset, crs: str | None, spacing: float | None) -> Grid | None:
    """The grid for these settings, or None if the maps do not say where they lie."""
    centre = scene_centre(maps)
    if centre is None:
        return None
    if crs is None and is_on_map_grid(maps):
        crs = maps.attrs["crs"]
    projection = Projection(maps, local_crs(*centre) if crs is None else parse_crs(crs), centre)
    steps = _typical_steps(projection)
    if steps is None:
        return None

    default = float(f"{square_cell_size(steps):.2g}")
    grid = Grid(projection, spacing or default, steps)
    pixels = grid.repeats * maps.sizes["azimuth"] * maps.sizes["range"]
    if grid.repeats > MOST_REPEATS and pixels > ALWAYS_ALLOWED:
        unit = projection.crs.axis_info[0].unit_name
        raise TomometError(
            f"output.spacing: {spacing:g} would make {pixels:.1e} pixels a GeoTIFF, since the maps' pixels measure "
            f"{steps[0]:.3g} by {steps[1]:.3g} in the CRS's unit, the {unit}. Leave it out for {default:g}."
        )
    return grid


def _typical_steps(projection: Projection) -> tuple[float, float] | None:
    """The median steps in a few blocks spread over the scene, or None if no two neighbours have positions."""
    shuffled = list(blocks(projection.maps, 128, overlap=1))
    np.random.default_rng(0).shuffle(shuffled)  # type: ignore[arg-type]
    found: tuple[list[float], list[float]] = ([], [])
    for block in shuffled:
        position = projection.project(block)
        if np.isnan(position).all():
            continue
        centres = position[0] * projection.x_scale(position) + 1j * position[1]
        for medians, step in zip(found, median_steps(centres), strict=True):
            if step is not None:
                medians.append(step)
        if max(map(len, found)) == 15:
            break
    steps = [float(np.median(medians)) for medians in found if medians]
    return (min(steps), max(steps)) if steps else None
