"""The smooth surface that ties a map of elevations to points on the ground.

The part of the phase errors that follows kz is a height, which no calibration can see. It varies over kilometres. The
surface is a Matern field on a coarse lattice, so it follows the points where they are, and returns to their mean offset
far from them. Cross-validation chooses its correlation length and its stiffness.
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

from tomomet._geo.interpolation import bilinear_weights

Floats = NDArray[np.float64]

MAX_NODES = 12_000
MIN_NODE_SPACING = 2
"""The nodes are at least this many pixels apart."""
CORRELATION_LENGTHS = (3, 10, 30)
"""The lengths that are tried, in nodes."""
STIFFNESSES = (0.03, 0.3, 3, 30, 1e4)
"""The ratios that are tried of a pixel's own error variance to that of the field. The last leaves a plain offset."""
FOLDS = 8
MIN_BLOCK_SIDE = 8
"""A block that is held out is at least this many pixels wide."""
OUTLIER_SIGMAS = 5
"""A point this many robust standard deviations from the surface is a cloud or a crown, and is left out."""


class SurfaceLattice(NamedTuple):
    """The nodes of the surface. They are numbered along the shorter side, which keeps the matrices' bands narrow."""

    shape: tuple[int, int]
    step: Floats
    """The distance between nodes, in rows and in columns of the map."""

    def interpolation_matrix(self, pixels: NDArray[Any]) -> sparse.csr_array:
        """Return the bilinear weights (pixel, node) of the rows and columns (pixel, 2)."""
        corners, weights = map(np.array, zip(*bilinear_weights(pixels / self.step, self.shape), strict=True))
        rows, columns = self.shape
        node = corners @ ((columns, 1) if columns <= rows else (1, rows))
        pixel = np.broadcast_to(np.arange(len(pixels)), node.shape)
        return sparse.csr_array((weights.ravel(), (pixel.ravel(), node.ravel())), (len(pixels), rows * columns))

    def precision(self, length: float) -> sparse.csr_array:
        """Return the precision (node, node) of a Matern field of unit variance and this correlation length in nodes.

        It is the square of 1 / length^2 less the Laplacian (Lindgren and Rue).
        """
        differences = [
            sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size) for size in sorted(self.shape)
        ]
        minus_laplacian = sparse.kronsum(*(difference.T @ difference for difference in differences))
        operator = minus_laplacian + sparse.eye_array(math.prod(self.shape)) / length**2
        return sparse.csr_array(operator @ operator * length**2 / (4 * np.pi))


class OffsetSurface(NamedTuple):
    """The smooth offset, in metres, to add to the elevations."""

    lattice: SurfaceLattice
    node_offsets: Floats

    def at(self, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> Floats:
        """Return the offsets (row, column) at these rows and columns of the map."""
        pixels = np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1).reshape(-1, 2)
        return (self.lattice.interpolation_matrix(pixels) @ self.node_offsets).reshape(len(rows), len(columns))


def fit_offset_surface(
    elevations: xr.DataArray,
    point_pixels: NDArray[np.intp],
    point_elevations: Floats,
    map_elevations: Floats,
    spacing: Floats,
    large_blocks: NDArray[np.intp],
) -> tuple[OffsetSurface, dict[str, float]]:
    """Return the surface to add to the map `elevations`, and the figures of the fit, which become its attributes.

    Each point has a row and a column (point, 2), an elevation of its own and one from the map, and is in one of a few
    `large_blocks`. `spacing` is the metres between rows and between columns.
    """
    point_offsets = point_elevations - map_elevations
    pixels, first_point, pixel_of_point, counts = np.unique(
        point_pixels, return_index=True, return_inverse=True, return_counts=True, axis=0
    )
    offsets = _group_medians(point_offsets, pixel_of_point, counts)

    extent = np.array(elevations.shape) * spacing
    node_spacing = max(MIN_NODE_SPACING * spacing.max(), math.sqrt(extent.prod() / MAX_NODES))
    lattice = SurfaceLattice(tuple(np.ceil(extent / node_spacing).astype(int) + 1), node_spacing / spacing)
    weights = lattice.interpolation_matrix(pixels)
    precisions = {length: lattice.precision(length) for length in CORRELATION_LENGTHS}
    inliers = _find_inliers(weights, offsets, 3 * precisions[CORRELATION_LENGTHS[1]])

    places = pixels * spacing
    distance_to_points = _mean_distance(elevations, places, spacing)
    # A point in a block lies a sixth of its side from the edge, on average. So with this side, the held-out points are
    # as far from the others as the map is.
    block_side = max(6 * distance_to_points, MIN_BLOCK_SIDE * spacing.max())
    folds, block_count = _choose_folds(places, block_side, large_blocks[first_point])
    predictions = {
        (length, stiffness): _predict_held_out(weights, offsets, inliers, folds, stiffness * precisions[length])
        for length, stiffness in product(CORRELATION_LENGTHS, STIFFNESSES)
    }
    length, stiffness = min(predictions, key=lambda trial: np.mean((predictions[trial] - offsets)[inliers] ** 2))
    node_offsets = _solve(weights[inliers], offsets[inliers], stiffness * precisions[length])

    held_out_errors = predictions[length, stiffness][pixel_of_point] - point_offsets
    counted = _is_inlier(held_out_errors, inliers[pixel_of_point], OUTLIER_SIGMAS) & inliers[pixel_of_point]
    shifts = weights @ node_offsets
    return OffsetSurface(lattice, node_offsets), {
        "scale": 1.0,
        "offset": float(shifts.mean()),
        "pairs": int(counted.sum()),
        "blocks": block_count,
        "held_out_bias": float(held_out_errors[counted].mean()),
        "held_out_rmse": float(np.sqrt(np.mean(held_out_errors[counted] ** 2))),
        "held_out_rmse_of_mean": float(point_elevations[counted].std()),
        "rmse_before": float(np.sqrt(np.mean(point_offsets[counted] ** 2))),
        "wild_pairs": int((~counted).sum()),
        "shift_range": float(np.ptp(shifts)),
        "smoothing_length": float(length * node_spacing),
        "held_out_distance": _held_out_distance(places, folds),
        "distance_to_points": distance_to_points,
    }


def _solve(weights: sparse.csr_array, offsets: Floats, prior: sparse.csr_array) -> Floats:
    """Return the most likely offsets at the nodes, if the field has the precision `prior` about the median offset."""
    normal = sparse.dia_array(sparse.triu(weights.T @ weights + prior))
    bands = np.zeros((normal.offsets.max() + 1, normal.shape[0]))
    bands[-1 - normal.offsets, : normal.data.shape[1]] = normal.data
    median = np.median(offsets)
    return median + solveh_banded(bands, weights.T @ (offsets - median), overwrite_ab=True, check_finite=False)


def _group_medians(values: Floats, group: NDArray[np.intp], counts: NDArray[np.intp]) -> Floats:
    """Return the median of each group, given each value's group and the number of values in each group."""
    ordered = values[np.lexsort((values, group))]
    starts = np.cumsum(counts) - counts
    return (ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]) / 2


def _find_inliers(weights: sparse.csr_array, offsets: Floats, prior: sparse.csr_array) -> NDArray[np.bool_]:
    """Return which offsets are no outliers: first loosely from their median, then twice from a fitted surface."""
    inliers = _is_inlier(offsets - np.median(offsets), np.ones(len(offsets), bool), 2 * OUTLIER_SIGMAS)
    for _ in range(2):
        residuals = offsets - weights @ _solve(weights[inliers], offsets[inliers], prior)
        inliers = _is_inlier(residuals, inliers, OUTLIER_SIGMAS)
    return inliers


def _is_inlier(residuals: Floats, among: NDArray[np.bool_], sigmas: float) -> NDArray[np.bool_]:
    """Return which residuals lie within so many robust standard deviations of those that `among` marks.

    That deviation has a floor of a metre, so that a precise reference loses none of its points.
    """
    return np.abs(residuals) <= sigmas * max(1.4826 * np.median(np.abs(residuals[among])), 1)


def _predict_held_out(
    weights: sparse.csr_array,
    offsets: Floats,
    inliers: NDArray[np.bool_],
    folds: NDArray[np.intp],
    prior: sparse.csr_array,
) -> Floats:
    """Return the offset at each pixel, of a surface that is fitted to the other folds."""
    predicted = np.empty(len(offsets))
    for fold in np.unique(folds):
        held_out = folds == fold
        training = inliers & ~held_out
        predicted[held_out] = weights[held_out] @ _solve(weights[training], offsets[training], prior)
    return predicted


def _choose_folds(places: Floats, side: float, large_blocks: NDArray[np.intp]) -> tuple[NDArray[np.intp], int]:
    """Return the fold of each place (place, 2), by square blocks of this side, and the number of blocks.

    If the places fill too few squares, the `large_blocks` are the folds.
    """
    squares = (places // side).astype(int)
    square_count = len(np.unique(squares, axis=0))
    folds = squares @ (3, 1) % FOLDS
    if square_count < 2 * FOLDS or len(np.unique(folds)) < FOLDS / 2:
        return large_blocks, len(np.unique(large_blocks))
    return folds, square_count


def _mean_distance(elevations: xr.DataArray, places: Floats, spacing: Floats) -> float:
    """Return the mean distance from the pixels that have an elevation to the nearest place, in metres."""
    stride = np.maximum(np.array(elevations.shape) // 100, 1)
    sample = np.argwhere(np.isfinite(elevations[:: stride[0], :: stride[1]].values)) * stride
    return float(KDTree(places).query(sample * spacing)[0].mean()) if len(sample) else 0.0


def _held_out_distance(places: Floats, folds: NDArray[np.intp]) -> float:
    """Return the mean distance from a place to the nearest in another fold, in metres."""
    distances = [KDTree(places[folds != fold]).query(places[folds == fold])[0] for fold in np.unique(folds)]
    return float(np.concatenate(distances).mean())
