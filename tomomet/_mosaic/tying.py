"""A smooth surface that ties a map of elevations to points on the ground, and its error where it was not fitted.

The part of the phase errors that follows kz is a height, which no calibration can see. It varies over kilometres. The
surface is a Matern field on a coarse lattice, so it follows the points where they are, and returns to their mean offset
far from them. Cross-validation chooses its length and its stiffness.
"""

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import solveh_banded
from scipy.spatial import KDTree

Values = NDArray[np.float64]

MOST_NODES, CLOSEST_NODES = 12_000, 2
"""The second is in pixels."""
LENGTHS = (3, 10, 30)
"""Of the field's correlation, in nodes."""
STIFFNESSES = (0.03, 0.3, 3, 30, 1e4)
"""The variance of a pixel's own error over that of the field. The last leaves a plain offset."""
FOLDS, SMALLEST_BLOCK = 8, 8
"""The second is in pixels."""
WILD = 5
"""A point this many robust standard deviations from the surface is a cloud or a crown, and is left out."""


class Lattice(NamedTuple):
    shape: tuple[int, int]
    step: Values
    """In rows and columns of the map."""

    def weights(self, pixels: NDArray[Any]) -> sparse.csr_array:
        """(pixel, node), for bilinear interpolation. The nodes are numbered along the shorter side."""
        places = pixels / self.step
        corner = np.minimum(places.astype(int), np.subtract(self.shape, 2))
        sides = np.array(list(product((0, 1), repeat=2)))[:, None]
        shares = np.where(sides, places - corner, 1 - (places - corner)).prod(axis=-1)
        nodes = (corner + sides) @ ((self.shape[1], 1) if self.shape[1] <= self.shape[0] else (1, self.shape[0]))
        rows = np.broadcast_to(np.arange(len(pixels)), nodes.shape)
        return sparse.csr_array((shares.ravel(), (rows.ravel(), nodes.ravel())), (len(pixels), math.prod(self.shape)))

    def precision(self, length: float) -> sparse.csr_array:
        """Of a Matern field of unit variance: the square of 1 / length^2 less the Laplacian (Lindgren and Rue)."""
        differences = [
            sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size) for size in sorted(self.shape)
        ]
        operator = (
            sparse.kronsum(*(part.T @ part for part in differences))
            + sparse.eye_array(math.prod(self.shape)) / length**2
        )
        return sparse.csr_array(operator @ operator * length**2 / (4 * np.pi))

    def solve(self, weights: sparse.csr_array, values: Values, prior: sparse.csr_array) -> Values:
        normal, level = sparse.dia_array(sparse.triu(weights.T @ weights + prior)), np.median(values)
        bands = np.zeros((normal.offsets.max() + 1, normal.shape[0]))
        bands[-1 - normal.offsets, : normal.data.shape[1]] = normal.data
        return level + solveh_banded(bands, weights.T @ (values - level), overwrite_ab=True, check_finite=False)


class Surface(NamedTuple):
    lattice: Lattice
    nodes: Values

    def at(self, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> Values:
        """(row, column)"""
        pixels = np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1).reshape(-1, 2)
        return (self.lattice.weights(pixels) @ self.nodes).reshape(len(rows), len(columns))


def tie(
    elevations: xr.DataArray, pixels: NDArray[np.intp], pairs: Values, spacing: Values, large_blocks: NDArray[np.intp]
) -> tuple[Surface, dict[str, float]]:
    """The surface to add, and its figures.

    Each point has its pixel, and is in one of a few `large_blocks`. `pairs` (2, point) are its elevation and the map's.
    """
    misses = pairs[0] - pairs[1]
    pixels, first, of_pixel, counts = np.unique(pixels, True, True, True, axis=0)
    ordered, starts = misses[np.lexsort((misses, of_pixel))], np.cumsum(counts) - counts
    values = (ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2  # Each pixel's median.

    size = np.array(elevations.shape) * spacing
    apart = max(CLOSEST_NODES * spacing.max(), math.sqrt(size.prod() / MOST_NODES))
    lattice = Lattice(tuple(np.ceil(size / apart).astype(int) + 1), apart / spacing)
    weights, priors = lattice.weights(pixels), {length: lattice.precision(length) for length in LENGTHS}
    kept = _is_tame(values - np.median(values), np.ones(len(values), bool), 2 * WILD)
    for _ in range(2):
        kept = _is_tame(
            values - weights @ lattice.solve(weights[kept], values[kept], 3 * priors[LENGTHS[1]]), kept, WILD
        )

    reach = _mean_distance(elevations, pixels * spacing, spacing)
    folds, blocks = _choose_folds(pixels * spacing, max(6 * reach, SMALLEST_BLOCK * spacing.max()), large_blocks[first])

    def held_out(prior: sparse.csr_array) -> Values:
        found = np.empty(len(values))
        for fold in np.unique(folds):
            others = kept & (folds != fold)
            found[folds == fold] = weights[folds == fold] @ lattice.solve(weights[others], values[others], prior)
        return found

    trials = {
        (length, stiffness): held_out(stiffness * priors[length]) for length, stiffness in product(LENGTHS, STIFFNESSES)
    }
    length, stiffness = min(trials, key=lambda trial: np.mean((trials[trial] - values)[kept] ** 2))
    nodes = lattice.solve(weights[kept], values[kept], stiffness * priors[length])
    errors, shifts = trials[length, stiffness][of_pixel] - misses, weights @ nodes
    counted = _is_tame(errors, kept[of_pixel], WILD) & kept[of_pixel]
    gaps = [
        KDTree(pixels[folds != fold] * spacing).query(pixels[folds == fold] * spacing)[0] for fold in np.unique(folds)
    ]
    return Surface(lattice, nodes), {
        "scale": 1.0,
        "offset": float(shifts.mean()),
        "pairs": int(counted.sum()),
        "blocks": blocks,
        "held_out_bias": float(errors[counted].mean()),
        "held_out_rmse": float(np.sqrt(np.mean(errors[counted] ** 2))),
        "held_out_rmse_of_mean": float(pairs[0, counted].std()),
        "rmse_before": float(np.sqrt(np.mean(misses[counted] ** 2))),
        "wild_pairs": int((~counted).sum()),
        "shift_range": float(np.ptp(shifts)),
        "smoothing_length": float(length * apart),
        "held_out_distance": float(np.concatenate(gaps).mean()),
        "distance_to_points": reach,
    }


def _is_tame(misses: Values, among: NDArray[np.bool_], limit: float) -> NDArray[np.bool_]:
    """The scale has a floor of a metre, so that a precise reference loses none of its points."""
    return np.abs(misses) <= limit * max(1.4826 * np.median(np.abs(misses[among])), 1)


def _mean_distance(elevations: xr.DataArray, places: Values, spacing: Values) -> float:
    """From the map's pixels to the nearest place."""
    every = np.maximum(np.array(elevations.shape) // 100, 1)
    sample = np.argwhere(np.isfinite(elevations[:: every[0], :: every[1]].values)) * every
    return float(KDTree(places).query(sample * spacing)[0].mean()) if len(sample) else 0.0


def _choose_folds(places: Values, side: float, large_blocks: NDArray[np.intp]) -> tuple[NDArray[np.intp], int]:
    """Square blocks, each in one fold, and their number.

    A point in a block lies a sixth of its side from the edge, on average. So with six times the map's mean distance to
    the points, the held-out points are as far from the others as the map is.
    """
    cells = (places // side).astype(int)
    if (count := len(np.unique(cells, axis=0))) < 2 * FOLDS or len(
        np.unique(folds := cells @ (3, 1) % FOLDS)
    ) < FOLDS / 2:
        return large_blocks, len(np.unique(large_blocks))
    return folds, count
