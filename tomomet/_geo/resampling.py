"""Which pixel of the maps lies under each cell of a map grid, or under each of many points."""

import math
import pickle
from collections.abc import Iterator
from concurrent.futures import Executor
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from affine import Affine
from numpy.typing import NDArray
from pyproj import Transformer

from tomomet._errors import TomometError
from tomomet._geo.mesh import MAX_STEP_RATIO, Mesh
from tomomet._geo.positions import WGS84, Coordinates, is_on_map_grid, read_positions, to_unit_vectors, unwrap
from tomomet._geo.projection import Block, GeocodingGrid, split_into_blocks
from tomomet._geo.spacing import median_steps
from tomomet._maps import PIXELS

BLOCK_SIDE = 512
"""The side, in pixels, of what is read from the maps at once."""
LOOKUP_SIDE = 128
"""The side, in cells, of what is looked up at once."""
BLOCK_OVERLAP = 3
"""The lines that blocks share. Each is geocoded on its own, and sharing lines closes the seams on rough terrain."""
MAX_GEOTIFF_CELLS = 5e10
POINTS_AT_ONCE = 100_000


class LookupRectangle(NamedTuple):
    """A rectangle of cells, and the pixel from which each takes its value."""

    row: int
    column: int
    """The row and the column are those of its first cell."""
    sources: NDArray[np.int32]
    """For each cell (row, column), the flat index of a pixel in a block of the maps, or -1."""


class Placement:
    """Where each pixel of the maps goes in a GeoTIFF.

    This class leaves every pixel where it is: in radar geometry, or on the input's map grid.
    """

    def __init__(self, maps: xr.Dataset) -> None:
        self._maps = maps
        self.shape = maps.sizes["azimuth"], maps.sizes["range"]
        self.crs: str | None = maps.attrs["crs"] if is_on_map_grid(maps) else None
        self.transform = Affine(*maps.attrs["transform"]) if is_on_map_grid(maps) else None

    def __iter__(self) -> Iterator[tuple[Block, list[LookupRectangle]]]:
        """Yield each block of the maps, with the rectangles of the GeoTIFF that it fills."""
        for rows, columns in split_into_blocks(self._maps, BLOCK_SIDE):
            shape = rows.stop - rows.start, columns.stop - columns.start
            sources = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
            yield (rows, columns), [LookupRectangle(rows.start, columns.start, sources)]


class Geocoding(Placement):
    """The placement that gives each cell of `grid` the pixel that covers its centre.

    Only the scene's footprint is visited. The lookups are made once, and kept in the folder `scratch`.
    """

    def __init__(self, grid: GeocodingGrid, scratch: Path, pool: Executor) -> None:
        self._grid = grid
        self._scratch = scratch
        side = int(
            np.clip(2 * BLOCK_SIDE / math.sqrt(1 + grid.cells_per_pixel), 8, BLOCK_SIDE)
        )  # About a million lookups.
        self._blocks = list(split_into_blocks(grid.projection.maps, side, BLOCK_OVERLAP))
        corners = [corner for box in pool.map(self._look_up, range(len(self._blocks))) for corner in box]
        if not corners:
            raise TomometError(
                f"output.spacing: {grid.spacing:g} is so coarse that no pixel's centre falls in the scene. "
                f"Leave it out, or use about {grid.steps[1]:.2g}."
            )
        self._top, self._left = np.min(corners, axis=0).tolist()
        bottom, right = np.max(corners, axis=0).tolist()
        self.shape = bottom - self._top, right - self._left
        self.crs = grid.projection.crs.to_wkt()
        self.transform = Affine(grid.spacing, 0, self._left * grid.spacing, 0, -grid.spacing, -self._top * grid.spacing)
        if math.prod(self.shape) > MAX_GEOTIFF_CELLS:
            raise TomometError(
                f"The GeoTIFFs would span {self.shape[0]:,} by {self.shape[1]:,} pixels. Look for wrong values in "
                f"the stack's latitude and longitude, or set output.spacing well above {grid.spacing:g}."
            )

    def __iter__(self) -> Iterator[tuple[Block, list[LookupRectangle]]]:
        """Yield each block of the maps that fills any cell, with the rectangles of the GeoTIFF that it fills."""
        for number, block in enumerate(self._blocks):
            stored = pickle.loads(self._lookup_file(number).read_bytes())
            if stored:
                yield (
                    block,
                    [LookupRectangle(row - self._top, column - self._left, sources) for row, column, sources in stored],
                )

    def _look_up(self, number: int) -> list[list[int]]:
        """Store the rectangles of one block, and return the two corners of their box, if there are any."""
        position = self._grid.projection.project_block(self._blocks[number])
        rectangles = list(look_up_cells(self._grid, position))
        self._lookup_file(number).write_bytes(pickle.dumps(rectangles))
        if not rectangles:
            return []
        starts = np.array([(rectangle.row, rectangle.column) for rectangle in rectangles])
        ends = starts + np.array([rectangle.sources.shape for rectangle in rectangles])
        return [starts.min(axis=0).tolist(), ends.max(axis=0).tolist()]

    def _lookup_file(self, number: int) -> Path:
        return self._scratch / f"{number}.lookup"


def look_up_cells(grid: GeocodingGrid, position: Coordinates) -> Iterator[LookupRectangle]:
    """Yield the rectangles of cells that a block covers, given the x and y (2, row, column) of its pixels.

    Their rows and columns are counted south and east from the CRS's origin.
    """
    if np.isnan(position).all():
        return
    x_scale = grid.projection.x_scale(position)
    row = -position[1] / grid.spacing
    column = position[0] / grid.spacing
    mesh = Mesh(column * x_scale + 1j * row, MAX_STEP_RATIO * grid.steps[1] / grid.spacing, min_width=1)

    centres = np.arange(LOOKUP_SIDE) + 0.5
    for top, left in _touched_squares(row[mesh.known], column[mesh.known], mesh.reach[mesh.known], x_scale):
        sources = mesh.find_raster((left + centres) * x_scale + 1j * (top + centres[:, None]))
        covered = sources >= 0
        rows = np.flatnonzero(covered.any(axis=1)).tolist()
        columns = np.flatnonzero(covered.any(axis=0)).tolist()
        if rows:
            cropped = sources[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].astype(np.int32)
            yield LookupRectangle(top + rows[0], left + columns[0], cropped)


def _touched_squares(
    row: NDArray[np.float64], column: NDArray[np.float64], reach: NDArray[np.float64], x_scale: float
) -> list[tuple[int, int]]:
    """Return the first row and column of each square of cells that lies within reach of a pixel."""
    limits = np.floor(
        np.array([row - reach, row + reach, column - reach / x_scale, column + reach / x_scale]) / LOOKUP_SIDE
    )
    limits = limits[:, np.diff(limits, prepend=np.nan).any(axis=0)]  # Most pixels touch the same as the one before.
    squares: set[tuple[int, int]] = set()
    for top, bottom, left, right in set(zip(*limits.astype(int).tolist(), strict=True)):
        squares.update(product(range(top, bottom + 1), range(left, right + 1)))
    return [(square_row * LOOKUP_SIDE, square_column * LOOKUP_SIDE) for square_row, square_column in sorted(squares)]


def find_pixels(maps: xr.Dataset, position: Coordinates) -> NDArray[np.intp]:
    """Return the row and column (point, 2) of the pixel that covers each longitude and latitude (2, point), or -1.

    It is the pixel that the GeoTIFFs show there.
    """
    if is_on_map_grid(maps):
        return _find_on_map_grid(maps, position)
    pixels = np.full((position.shape[1], 2), -1)
    points = to_unit_vectors(np.where(np.abs(position[1]) <= 90, position, np.nan))
    for rows, columns in split_into_blocks(maps, BLOCK_SIDE, BLOCK_OVERLAP):
        centres = to_unit_vectors(read_positions(maps, rows, columns))
        if np.isnan(centres).all():
            continue
        up = np.nanmean(centres, axis=(1, 2))
        up /= np.linalg.norm(up)
        plane = _tangent_plane(up)
        centres_in_plane = np.tensordot(plane, centres, 1)
        max_step = MAX_STEP_RATIO * max(step or 0 for step in median_steps(centres_in_plane))
        block_radius = min(np.nanmax(np.abs(centres_in_plane)) + max_step, 1)  # In radii of the Earth.
        is_near = up @ points > np.sqrt(1 - block_radius**2)
        candidates = np.flatnonzero(is_near & (pixels[:, 0] < 0))
        if not (candidates.size and max_step):
            continue
        mesh = Mesh(centres_in_plane, max_step, min_width=0)
        for start in range(0, candidates.size, POINTS_AT_ONCE):
            batch = candidates[start : start + POINTS_AT_ONCE]
            covering = mesh.find_points(plane @ points[:, batch])
            is_covered = covering >= 0
            row, column = np.divmod(covering[is_covered], centres_in_plane.shape[1])
            pixels[batch[is_covered]] = np.stack([rows.start + row, columns.start + column], axis=-1)
    return pixels


def _tangent_plane(up: NDArray[np.float64]) -> NDArray[np.complex128]:
    """Return the vector whose product with a unit vector is that place as x + jy, on the plane tangent at `up`."""
    x = np.cross(up, np.eye(3)[np.argmin(np.abs(up))])
    x /= np.linalg.norm(x)
    return x + 1j * np.cross(up, x)


def _find_on_map_grid(maps: xr.Dataset, position: Coordinates) -> NDArray[np.intp]:
    """Return what `find_pixels` does, by inverting the affine transform."""
    transformer = Transformer.from_crs(WGS84, maps.attrs["crs"], always_xy=True)
    x, y = (np.where(np.isfinite(values), values, np.nan) for values in transformer.transform(*position))
    matrix = np.reshape(maps.attrs["transform"], (2, 3))
    rows, columns = (maps.sizes[axis] for axis in PIXELS)
    if transformer.target_crs and transformer.target_crs.is_geographic:
        x = unwrap(x, matrix[0] @ (columns / 2, rows / 2, 1))
    column, row = np.linalg.inv(matrix[:, :2]) @ (np.array([x, y]) - matrix[:, 2:])
    pixels = np.stack([row, column], axis=-1)
    is_inside = ((pixels >= 0) & (pixels < (rows, columns))).all(axis=1, keepdims=True)
    return np.where(is_inside, pixels, -1).astype(np.intp)
