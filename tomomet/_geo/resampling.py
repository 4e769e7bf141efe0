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
from tomomet._geo.mesh import Mesh
from tomomet._geo.positions import WGS84, Coordinates, directions, is_on_map_grid, longitude_latitude, unwrap
from tomomet._geo.projection import Block, Grid, blocks
from tomomet._geo.spacing import median_steps
from tomomet._maps import PIXELS

BLOCK, PATCH = 512, 128
"""The sides of what is read from the maps at once, and of what is looked up at once."""
OVERLAP = 3
"""Blocks are geocoded on their own, as small scenes. Sharing lines closes the seams on rough terrain."""
LONGEST_STEP = 30
"""In typical steps. A longer one is a break in the geolocation, not a stretched pixel."""
LARGEST_BOX = 5e10


class Patch(NamedTuple):
    """A rectangle of GeoTIFF pixels. Each holds the flat index of a pixel in a block of the maps, or -1."""

    row: int
    column: int
    sources: NDArray[np.int32]


class Placement:
    """Leaves every pixel where it is: in radar geometry, or on the input's map grid."""

    def __init__(self, maps: xr.Dataset) -> None:
        self._maps = maps
        self.shape = maps.sizes["azimuth"], maps.sizes["range"]
        self.crs: str | None = maps.attrs["crs"] if is_on_map_grid(maps) else None
        self.transform = Affine(*maps.attrs["transform"]) if is_on_map_grid(maps) else None

    def __iter__(self) -> Iterator[tuple[Block, list[Patch]]]:
        for rows, columns in blocks(self._maps, BLOCK):
            shape = rows.stop - rows.start, columns.stop - columns.start
            index = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
            yield (rows, columns), [Patch(rows.start, columns.start, index)]


class Geocoding(Placement):
    """Gives each pixel of `grid` the map pixel that covers its centre. Only the scene's footprint is visited."""

    def __init__(self, grid: Grid, scratch: Path, pool: Executor) -> None:
        self._grid, self._scratch = grid, scratch
        side = int(np.clip(2 * BLOCK / math.sqrt(1 + grid.repeats), 8, BLOCK))  # about a million lookups a block
        self._blocks = list(blocks(grid.projection.maps, side, OVERLAP))
        corners = [corner for found in pool.map(self._look_up, range(len(self._blocks))) for corner in found]
        if not corners:
            raise TomometError(
                f"output.spacing: {grid.spacing:g} is so coarse that no pixel's centre falls in the scene. "
                f"Leave it out, or use about {grid.steps[1]:.2g}."
            )
        (top, left), (bottom, right) = np.min(corners, axis=0).tolist(), np.max(corners, axis=0).tolist()
        self._top, self._left = top, left
        self.shape = bottom - top, right - left
        self.crs = grid.projection.crs.to_wkt()
        self.transform = Affine(grid.spacing, 0, left * grid.spacing, 0, -grid.spacing, -top * grid.spacing)
        if math.prod(self.shape) > LARGEST_BOX:
            raise TomometError(
                f"The GeoTIFFs would span {self.shape[0]:,} by {self.shape[1]:,} pixels. Look for wrong values in "
                f"the stack's latitude and longitude, or set output.spacing well above {grid.spacing:g}."
            )

    def __iter__(self) -> Iterator[tuple[Block, list[Patch]]]:
        for number, block in enumerate(self._blocks):
            if patches := pickle.loads((self._scratch / f"{number}.patches").read_bytes()):
                yield block, [Patch(row - self._top, column - self._left, index) for row, column, index in patches]

    def _look_up(self, number: int) -> list[list[int]]:
        """Store one block's patches, and return the corners of their box."""
        patches = list(_patches(self._grid, self._blocks[number]))
        (self._scratch / f"{number}.patches").write_bytes(pickle.dumps(patches))
        starts = np.array([patch[:2] for patch in patches])
        ends = starts + np.array([patch.sources.shape for patch in patches])
        return [starts.min(axis=0).tolist(), ends.max(axis=0).tolist()] if patches else []


def _patches(grid: Grid, block: Block) -> Iterator[Patch]:
    """The patches of a block, with rows and columns counted from the CRS's origin."""
    return covering(grid, grid.projection.project(block))


def covering(grid: Grid, position: Coordinates) -> Iterator[Patch]:
    """The patches of pixels whose projected centres are `position`."""
    if np.isnan(position).all():
        return
    x_scale = grid.projection.x_scale(position)
    row, column = -position[1] / grid.spacing, position[0] / grid.spacing
    mesh = Mesh(column * x_scale + 1j * row, LONGEST_STEP * grid.steps[1] / grid.spacing, least_width=1)

    row, column, reach = row[mesh.known], column[mesh.known], mesh.reach[mesh.known]
    limits = np.floor(np.array([row - reach, row + reach, column - reach / x_scale, column + reach / x_scale]) / PATCH)
    limits = limits[:, np.diff(limits, prepend=np.nan).any(axis=0)]  # Most pixels touch the same as the one before.
    touched = {
        cell
        for top, bottom, left, right in set(zip(*limits.astype(int).tolist(), strict=True))
        for cell in product(range(top, bottom + 1), range(left, right + 1))
    }
    centres = np.arange(PATCH) + 0.5
    for i, j in sorted(touched):
        index = mesh.find((j * PATCH + centres) * x_scale + 1j * (i * PATCH + centres[:, None]))
        rows, columns = (np.flatnonzero((index >= 0).any(axis=axis)).tolist() for axis in (1, 0))
        if rows:
            cropped = index[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].astype(np.int32)
            yield Patch(i * PATCH + rows[0], j * PATCH + columns[0], cropped)


AT_ONCE = 100_000


def find_pixels(maps: xr.Dataset, position: Coordinates) -> NDArray[np.intp]:
    """The row and column (point, 2) of the pixel that covers each point, as in the GeoTIFFs, or -1."""
    if is_on_map_grid(maps):
        return _on_map_grid(maps, position)
    pixels = np.full((position.shape[1], 2), -1)
    points = directions(np.where(np.abs(position[1]) <= 90, position, np.nan))
    for rows, columns in blocks(maps, BLOCK, OVERLAP):
        centres = directions(longitude_latitude(maps, rows, columns))
        if np.isnan(centres).all():
            continue
        up = np.nanmean(centres, axis=(1, 2))
        up /= np.linalg.norm(up)
        plane = _tangent_plane(up)
        flat = np.tensordot(plane, centres, 1)
        step = max(step or 0 for step in median_steps(flat))
        reach = min(np.nanmax(np.abs(flat)) + LONGEST_STEP * step, 1)
        near = np.flatnonzero((up @ points > np.sqrt(1 - reach**2)) & (pixels[:, 0] < 0))
        if not (near.size and step):
            continue
        mesh = Mesh(flat, LONGEST_STEP * step, least_width=0)
        for start in range(0, near.size, AT_ONCE):
            some = near[start : start + AT_ONCE]
            found = mesh.search(plane @ points[:, some])
            hit = found >= 0
            row, column = np.divmod(found[hit], flat.shape[1])
            pixels[some[hit]] = np.stack([rows.start + row, columns.start + column], axis=-1)
    return pixels


def _tangent_plane(up: NDArray[np.float64]) -> NDArray[np.complex128]:
    """Its product with a direction is that place as x + jy, on the plane that touches the Earth at `up`."""
    x = np.cross(up, np.eye(3)[np.argmin(np.abs(up))])
    x /= np.linalg.norm(x)
    return x + 1j * np.cross(up, x)


def _on_map_grid(maps: xr.Dataset, position: Coordinates) -> NDArray[np.intp]:
    transformer = Transformer.from_crs(WGS84, maps.attrs["crs"], always_xy=True)
    x, y = (np.where(np.isfinite(values), values, np.nan) for values in transformer.transform(*position))
    matrix, shape = np.reshape(maps.attrs["transform"], (2, 3)), [maps.sizes[axis] for axis in PIXELS]
    if transformer.target_crs and transformer.target_crs.is_geographic:
        x = unwrap(x, matrix[0] @ (shape[1] / 2, shape[0] / 2, 1))
    cells = (np.linalg.inv(matrix[:, :2]) @ (np.array([x, y]) - matrix[:, 2:]))[::-1].T
    return np.where(((cells >= 0) & (cells < shape)).all(axis=1, keepdims=True), cells, -1).astype(np.intp)
