"""Finds which pixel of a curved grid covers a point.

SciPy's k-d tree gives the nearest centre, and the grid's steps there say whether the point is still on the grid.
GDAL's geolocation warp is no faster, leaves holes where terrain folds the grid, and can lose a narrow strip whole.
Points are complex numbers, x + jy, in a plane that keeps the angles of the ground.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

Points = NDArray[np.complex128]
Indices = NDArray[np.intp]

GROUP = 4
"""The side of a square of points that share one search. It divides the sides of the raster."""
CANDIDATES = 32
"""In layover, many small pixels can be nearer to a point than the stretched one that covers it."""


class Mesh:
    """Pixels with `centres` (azimuth, range), NaN where unknown. Each reaches half way to its neighbours.

    Centres more than `longest_step` apart are not neighbours, and a pixel with no neighbour is left out.
    A single line is given square pixels, at least `least_width` wide.
    """

    def __init__(self, centres: Points, longest_step: float, least_width: float) -> None:
        (down, down_length), (across, across_length) = (_steps(centres, axis, longest_step) for axis in (0, 1))
        with np.errstate(invalid="ignore"):
            for step, length, other, turn in ((down, down_length, across, 1j), (across, across_length, down, -1j)):
                lacking = np.isnan(step)
                length[lacking] = np.maximum(np.abs(other[lacking]), least_width)
                step[lacking] = turn * other[lacking] / np.abs(other[lacking]) * length[lacking]
        self.known = np.isfinite(down) & np.isfinite(across)
        self.reach = 0.5 * (down_length + across_length)
        """No point of a pixel is farther than this from its centre."""
        self.centres = centres
        self._pixels = np.flatnonzero(self.known)
        self._tree = KDTree(_pairs(centres[self.known]), balanced_tree=False, compact_nodes=False)
        self._farthest = self.reach[self.known].max(initial=0)
        if self._pixels.size:
            # In layover the steps shrink to nothing or reverse. The typical ones stand in for them there.
            area = _cross(down, across)
            typical = self._pixels[np.argpartition(area[self.known], self._pixels.size // 2)[self._pixels.size // 2]]
            folded = area * area.flat[typical] < 0.25 * area.flat[typical] ** 2
            down[folded], across[folded] = down.flat[typical], across.flat[typical]
        self._down, self._across = down.ravel(), across.ravel()

    def find(self, points: Points) -> Indices:
        """The flat index of the pixel that covers each point of a regular raster, or -1."""
        # Searching the tree costs as much as following the steps 8 times, so one search starts off a group of points.
        leaders = points[::GROUP, ::GROUP]
        margin = 2 * GROUP * max(abs(points[0, 1] - points[0, 0]), abs(points[1, 0] - points[0, 0]))
        found = self._nearest(leaders, self._farthest + margin).repeat(GROUP, axis=0).repeat(GROUP, axis=1)
        near = found >= 0
        points = points[near]
        guess = self._follow_steps(found[near], points)
        wrong = (guess < 0) | (self._follow_steps(guess, points) != guess)
        guess[wrong] = self.search(points[wrong])
        found[near] = guess
        return found

    def search(self, points: Points) -> Indices:
        """The pixel that covers each point, or -1, with a search for every one."""
        found = self._nearest(points, self._farthest)
        near = found >= 0
        points, nearest = points[near], found[near]
        covering = self._follow_steps(nearest, points)
        # On a sheared grid the covering pixel need not be the nearest. On a folded one the steps mislead.
        moved = np.flatnonzero((covering != nearest) & (covering >= 0))
        disputed = moved[self._follow_steps(covering[moved], points[moved]) != covering[moved]]
        covering[disputed] = self._nearest_in_reach(points[disputed])
        found[near] = covering
        return found

    def _nearest(self, points: Points, within: float) -> Indices:
        distance, neighbour = self._tree.query(_pairs(points), distance_upper_bound=within)
        return np.where(np.isfinite(distance), self._pixels.take(neighbour, mode="clip"), -1)

    def _nearest_in_reach(self, points: Points) -> Indices:
        """The nearest pixel that is large enough to cover each point, or -1."""
        distance, neighbours = self._tree.query(_pairs(points), k=CANDIDATES, distance_upper_bound=self._farthest)
        pixels = self._pixels.take(neighbours, mode="clip")
        reaches = distance <= self.reach.ravel()[pixels]
        return np.where(reaches.any(axis=1), pixels[np.arange(len(points)), reaches.argmax(axis=1)], -1)

    def _follow_steps(self, start: Indices, points: Points) -> Indices:
        """The pixel that each point would lie in if the grid went on as it does at `start`, or -1."""
        rows, columns = self.known.shape
        offset, down, across = points - self.centres.ravel()[start], self._down[start], self._across[start]
        with np.errstate(divide="ignore", invalid="ignore"):
            area = _cross(down, across)
            row = start // columns + np.floor(_cross(offset, across) / area + 0.5)
            column = start % columns + np.floor(_cross(down, offset) / area + 0.5)
            inside = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
            pixel = np.where(inside, row * columns + column, 0).astype(np.intp)
        return np.where(inside & self.known.ravel()[pixel], pixel, -1)


def _steps(centres: Points, axis: int, longest: float) -> tuple[Points, NDArray[np.float64]]:
    """The mean step to the neighbours along an axis, and the longer step's length; NaN with no neighbour."""
    steps = np.diff(np.moveaxis(centres, axis, 0), axis=0, prepend=np.nan, append=np.nan)
    length = np.abs(steps)
    broken = ~((length > 0) & (length <= longest))
    steps[broken] = length[broken] = np.nan
    mean = np.where(broken[:-1], steps[1:], np.where(broken[1:], steps[:-1], 0.5 * (steps[:-1] + steps[1:])))
    return np.moveaxis(mean, 0, axis), np.moveaxis(np.fmax(length[:-1], length[1:]), 0, axis)


def _cross(a: Points, b: Points) -> NDArray[np.float64]:
    return a.real * b.imag - a.imag * b.real


def _pairs(points: Points) -> NDArray[np.float64]:
    return np.stack([points.real, points.imag], axis=-1)
