"""The GeoTIFFs' grid: its CRS, and its pixel size."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from tomomet._errors import TomometError
from tomomet._exports.projection import Projection, blocks, local_crs, parse_crs, scene_centre
from tomomet._stack.positions import is_on_map_grid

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

    # The shorter step keeps the resolution. Very oblong pixels get less, so that files stay within 4 times the maps.
    default = float(f"{max(steps[0], math.sqrt(steps[0] * steps[1]) / 2):.2g}")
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
        for axis, medians in enumerate(found):
            lengths = np.abs(np.diff(centres, axis=axis))
            if np.any(lengths > 0):
                medians.append(np.median(lengths[lengths > 0]))
        if max(map(len, found)) == 15:
            break
    steps = [float(np.median(medians)) for medians in found if medians]
    return (min(steps), max(steps)) if steps else None
