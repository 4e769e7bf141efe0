"""Adjusting a map to its reference, by a scale and an offset or by a smooth surface, with the error of that fit.

The part of the phase errors that follows kz is a height, which no calibration can see. It varies over kilometres. The
surface is a Matern field on a coarse lattice, so it follows the points where they are, and returns to their mean offset
far from them. Cross-validation chooses its length and its stiffness.

Neighbouring pairs share their errors, so a random split would flatter the fit. Whole blocks are held out instead.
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

from tomomet._analysis.references.comparison import Pairs, check_units, pair_up
from tomomet._analysis.references.matching import Matches
from tomomet._analysis.sample import layers_of, positions_at, read_pixels
from tomomet._errors import TomometError
from tomomet._findings import Code, Finding
from tomomet._geo.interpolation import bilinear_weights
from tomomet._geo.positions import directions
from tomomet._maps import PIXELS
from tomomet._store.contents import info_of
from tomomet._store.map_store import Line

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
        corners, shares = map(np.array, zip(*bilinear_weights(pixels / self.step, self.shape), strict=True))
        nodes = corners @ ((self.shape[1], 1) if self.shape[1] <= self.shape[0] else (1, self.shape[0]))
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


HALVINGS = 3
"""The pairs are cut into 2 ** 3 blocks."""
FEWEST_PIXELS = 24
USELESS = 0.95
TIED = "ground_elevation"
"""This map gets a smooth surface in place of a line: see `_mosaic/tying.py`."""


class Adjustment(NamedTuple):
    """adjusted = scale * map + offset. The errors are those of blocks that were left out of the fit."""

    scale: float
    offset: float
    pairs: int
    blocks: int
    held_out_bias: float
    held_out_rmse: float
    held_out_rmse_of_mean: float
    """Of the other blocks' mean reference, which any useful map must beat."""


def adjust(maps: xr.Dataset, matches: Matches) -> tuple[list[Line], dict[str, Any]]:
    """The scale and offset for each polarisation of the map, and the attributes of the adjusted map."""
    spacing = [maps.attrs.get(f"{axis}_spacing", 0) for axis in PIXELS]
    steps = spacing if all(spacing) else [1, 1]
    info = info_of(maps[matches.name])
    source = {"reference": matches.path, "reference_column": matches.file.column if matches.file else ""}
    if matches.name == TIED:
        usable = _usable(pair_up(maps, at_pixel_centres(maps, matches)), TIED)
        both, blocks = np.array([usable.reference, usable.value]), spatial_blocks(usable.pixels * steps)
        surface, figures = tie(maps[TIED], usable.pixels, both, np.array(steps, float), blocks)
        attrs: dict[str, Any] = {
            "long_name": f"{info.long_name}, tied to a reference",
            "vertical_datum": "that of the reference",
        }
        lists = {key: [value] for key, value in figures.items()}
        return [(1.0, surface.at)], attrs | source | {"fitted_polarizations": [""]} | lists
    pairs = {key: pair_up(layer, matches) for key, layer in layers_of(maps, matches.name).items()}
    fits = {key: fit_adjustment(some, steps, f"{matches.name} {key}".strip()) for key, some in pairs.items()}
    is_other_quantity = any(check_units(some, matches.name) for some in pairs.values())
    attrs = {
        "long_name": f"{info.long_name}, adjusted to a reference".replace(", linear", ""),
        "units": "m" if info.units == "m" and not is_other_quantity else "1",
        **source,
        "fitted_polarizations": list(fits),
        **{field: [getattr(fit, field) for fit in fits.values()] for field in Adjustment._fields},
    }
    return [(fit.scale, fit.offset) for fit in fits.values()], attrs


def check_adjusted(adjusted: dict[str, dict[str, Any]]) -> list[Finding]:
    """Warnings, from the attributes of each adjusted map."""
    return [
        Finding(
            Code.USELESS_ADJUSTMENT,
            f"The adjusted map is of no use: away from where it is fitted, {name} is hardly nearer to the reference "
            "than the reference's own mean is. Check that the two measure the same thing, in the same places.",
        )
        for name, fit in adjusted.items()
        if (np.array(fit["held_out_rmse"]) > USELESS * np.array(fit["held_out_rmse_of_mean"])).all()
    ] + [
        Finding(
            Code.SPARSE_POINTS,
            f"The points cover too little of {name}: its pixels lie {fit['distance_to_points'][0] / 1000:.1f} km from "
            f"the nearest on average, and its error was measured at {fit['held_out_distance'][0] / 1000:.1f} km. Far "
            "from them, only their mean offset is removed.",
        )
        for name, fit in adjusted.items()
        if "held_out_distance" in fit and fit["distance_to_points"][0] > 2 * fit["held_out_distance"][0]
    ]


def fit_adjustment(pairs: Pairs, spacing: list[float], subject: str) -> Adjustment:
    """Least squares over the usable pairs. `spacing` is that of the pixels, and `subject` starts the errors."""
    pairs = _usable(pairs, subject)
    blocks = spatial_blocks(pairs.pixels * spacing)
    errors, plain_errors = np.empty((2, pairs.value.size))
    for block in np.unique(blocks):
        held = blocks == block
        scale, offset = _line(pairs.value[~held], pairs.reference[~held], subject)
        errors[held] = scale * pairs.value[held] + offset - pairs.reference[held]
        plain_errors[held] = pairs.reference[~held].mean() - pairs.reference[held]
    rmse, plain_rmse = (float(np.sqrt(np.mean(values**2))) for values in (errors, plain_errors))
    line = _line(pairs.value, pairs.reference, subject)
    return Adjustment(*line, errors.size, np.unique(blocks).size, float(errors.mean()), rmse, plain_rmse)


def spatial_blocks(places: NDArray[np.floating]) -> NDArray[np.intp]:
    """Halve the places (pair, 2) across their longer side, again and again. One pixel's pairs stay together."""
    blocks = np.zeros(len(places), np.intp)
    for _ in range(HALVINGS):
        blocks *= 2
        for block in np.unique(blocks):
            members = np.flatnonzero(blocks == block)
            along = places[members, np.argmax(np.ptp(places[members], axis=0))]
            middle = np.median(along)
            blocks[members] += along > middle if middle < along.max() else along == middle
    return blocks


def at_pixel_centres(maps: xr.Dataset, matches: Matches) -> Matches:
    """Each point's elevation, carried along the map's slope to the centre of its pixel.

    On a slope of 5 degrees, the ground within one BIOMASS pixel spans 13 m.
    """
    if matches.position is None:
        return matches
    last = [maps.sizes[axis] - 1 for axis in PIXELS]
    away = directions(matches.position) - directions(positions_at(maps, matches.pixels))
    steps, rises = [], []
    for move in np.eye(2, dtype=int):
        before, after = (np.clip(matches.pixels + side * move, 0, last) for side in (-1, 1))
        steps.append(directions(positions_at(maps, after)) - directions(positions_at(maps, before)))
        rises.append(read_pixels(maps[matches.name], after) - read_pixels(maps[matches.name], before))
    shares = np.linalg.pinv(np.nan_to_num(np.transpose(steps, (2, 1, 0)))) @ np.nan_to_num(away.T)[..., None]
    return matches._replace(values=matches.values - (shares[..., 0] * np.nan_to_num(rises).T).sum(axis=1))


def _usable(pairs: Pairs, subject: str) -> Pairs:
    pairs = pairs.where(pairs.usable)
    if (pixels := np.unique(pairs.pixels @ [2**32, 1]).size) < FEWEST_PIXELS:
        raise TomometError(
            f"{subject} cannot be adjusted: the reference covers {pixels} of its unflagged pixels, and checking the "
            f"fit takes {FEWEST_PIXELS}. Give more of the reference, or leave out output.adjust."
        )
    return pairs


def _line(value: NDArray[np.float64], reference: NDArray[np.float64], subject: str) -> tuple[float, float]:
    if np.ptp(value) <= 1e-6 * np.abs(value).max():
        raise TomometError(
            f"{subject} cannot be adjusted: it hardly varies under the reference. Leave out output.adjust."
        )
    centred = value - value.mean()
    scale = centred @ reference / (centred @ centred)
    return float(scale), float(reference.mean() - scale * value.mean())
