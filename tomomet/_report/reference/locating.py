"""Which pixel of the maps each of many points falls in."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pyproj import Transformer

from tomomet._exports.mesh import Mesh
from tomomet._exports.projection import blocks
from tomomet._exports.resampling import BLOCK, LONGEST_STEP, OVERLAP
from tomomet._maps import PIXELS
from tomomet._stack.positions import WGS84, Coordinates, directions, is_on_map_grid, longitude_latitude, unwrap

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
        steps = [np.abs(np.diff(flat, axis=axis)) for axis in (0, 1)]
        step = max((np.median(lengths[lengths > 0]) for lengths in steps if (lengths > 0).any()), default=0)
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
