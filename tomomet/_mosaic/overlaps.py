"""The overlaps of the stacks, and what they say together of each stack's offset, sign and errors.

`SiteOverlaps` samples them, and the functions below it solve over all pairs at once. Stacks are numbered from 0 to
`count` - 1. One that is in no overlap gets what is typical. What is done about the results is decided in `checking.py`.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import Executor
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tomomet._maps import Pair
from tomomet._mosaic.layer import SURFACE, Channel, StackLayer
from tomomet._mosaic.placing import PlacedStacks
from tomomet._mosaic.pooling import Values

SAMPLES_PER_STACK = 10_000
MAX_SAMPLES_IN_ALL = 500_000
"""Where every stack overlaps every other, each pair gets fewer samples, so that the time stays in proportion."""
SAMPLES_PER_PAIR_LIMITS = 300, 4_000
MIN_OVERLAP_SAMPLES = 8
"""Fewer samples than this are no overlap."""
FULL_WEIGHT_SAMPLES = 500
"""An overlap with more samples weighs no more: what is left in its offset is not speckle."""
NEIGHBOUR_DISTANCE = 8
"""Over this many pixels a forest changes, and the height error that phase errors leave hardly does."""
STD_PER_MAD = 1.4826
"""A Gaussian's standard deviation over its median absolute deviation."""
SIGMAS_90_PERCENT = 1.645
MIN_SIGN_CORRELATION = 0.4
"""Two stacks' heights must correlate this strongly, one way or the other, to show whether they have the same sign."""
MIN_MIRROR_OFFSET = 15.0
"""Heights that do not correlate are mirrored only if their medians are this many metres apart."""


class Overlap(NamedTuple):
    """Two stacks' values of one map, at samples of the cells where both are usable."""

    first: int
    second: int
    values: Values
    """The values (stack, sample)."""
    difference: Values
    """The second less the first."""
    variance: Values
    """The variance of that difference, by the stacks' own errors."""
    cells: int
    """The number of cells that the samples stand for."""
    distances: Values
    """The position of each sample, in pixels along the grid's rows, which are taken end to end."""

    @property
    def pair(self) -> Pair:
        """Return the numbers of the two stacks."""
        return self.first, self.second

    @property
    def weight(self) -> float:
        """Return its weight among the overlaps, which is at most 1."""
        return min(len(self.difference) / FULL_WEIGHT_SAMPLES, 1)

    @property
    def correlation(self) -> float:
        """Return the correlation of the two stacks' values, or 0 if either does not vary."""
        return _robust_cosine(self.values - self.values.mean(axis=1, keepdims=True))

    @property
    def local_correlation(self) -> float:
        """Return the correlation of the changes between neighbours, or the plain one if there are too few of them."""
        here, there = self.neighbours()
        if len(here) < 4 * MIN_OVERLAP_SAMPLES:
            return self.correlation
        return _robust_cosine(self.values[:, there] - self.values[:, here])

    def neighbours(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Return the indices of the pairs of samples that are about `NEIGHBOUR_DISTANCE` apart."""
        spacing = np.median(np.diff(self.distances))
        lag = max(1, round(NEIGHBOUR_DISTANCE / spacing))
        here = np.flatnonzero(self.distances[lag:] - self.distances[:-lag] <= 2 * lag * spacing)
        return here, here + lag

    def levelled_difference(self, offsets: Values) -> Values:
        """Return the difference once each stack has been given its offset."""
        return self.difference + offsets[self.second] - offsets[self.first]


class _StackSamples(NamedTuple):
    """One stack's maps on a lattice of cells."""

    cells: NDArray[np.int64]
    """The cells' flat indices in the grid."""
    values: NDArray[np.float32]
    """The value and its variance (channel, 2, cell)."""


class _CommonSamples(NamedTuple):
    """Cells at which both of two stacks have a sample."""

    indices: NDArray[np.int32]
    """Their indices (stack, sample) among the samples of each stack."""
    cells_per_sample: float


class SiteOverlaps:
    """Samples of some channels, wherever two stacks of a site overlap."""

    def __init__(self, stacks: PlacedStacks, channels: Sequence[Channel], pool: Executor) -> None:
        self.channels = list(channels)
        self._stacks = stacks
        typical_cells = np.median([summary.cells for summary in stacks.summaries])
        self._stride = max(1, round(math.sqrt(typical_cells / SAMPLES_PER_STACK)))

        tiles = sorted(tile for tile, numbers in stacks.in_tile.items() if len(numbers) > 1)
        parts = defaultdict(list)
        for tile_samples in pool.map(self._sample_tile, tiles):
            for number, samples in tile_samples.items():
                parts[number].append(samples)
        self._samples = {number: _join_samples(parts.pop(number)) for number in sorted(parts)}

        pairs = sorted({pair for tile in tiles for pair in combinations(stacks.in_tile[tile], 2)})
        max_samples = np.clip(MAX_SAMPLES_IN_ALL // max(len(pairs), 1), *SAMPLES_PER_PAIR_LIMITS)
        self._common: dict[Pair, _CommonSamples] = {}
        for pair in pairs:
            if common := self._find_common_samples(pair, max_samples):
                self._common[pair] = common

    def compare(self, channel: Channel, among: Sequence[int], *, as_elevations: bool = False) -> list[Overlap]:
        """Return the overlaps of one channel between the stacks with these numbers.

        `as_elevations` adds each stack's surface to its heights before they are subtracted.
        """
        overlaps = []
        numbers = set(among)
        for pair, common in self._common.items():
            if not numbers.issuperset(pair):
                continue
            values, variances = self._values_and_variances(channel, pair)
            difference = values[1] - values[0]
            if as_elevations:
                surfaces, _ = self._values_and_variances(SURFACE, pair)
                difference += surfaces[1] - surfaces[0]
            known = np.isfinite(difference)
            count = np.count_nonzero(known)
            if count < MIN_OVERLAP_SAMPLES:
                continue
            first, second = pair
            pixels_across_cell = math.sqrt(self._stacks.summaries[first].pixels_per_cell)
            overlaps.append(
                Overlap(
                    first,
                    second,
                    values=values[:, known],
                    difference=difference[known],
                    variance=variances.sum(axis=0)[known],
                    cells=round(count * common.cells_per_sample),
                    distances=self._samples[first].cells[common.indices[0, known]] * pixels_across_cell,
                )
            )
        return overlaps

    def common_share(self, pair: Pair) -> float:
        """Return the share of the larger stack's cells in the mosaic that the other has too."""
        common = self._common[pair]
        larger = max(self._stacks.summaries[number].cells for number in pair)
        return common.indices.shape[1] * common.cells_per_sample / larger

    def _sample_tile(self, tile: Pair) -> dict[int, _StackSamples]:
        """Return the samples of each stack in a tile, by the stack's number."""
        tile_rows, tile_columns = self._stacks.tile_shape

        def in_grid(cells: NDArray[Any]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
            rows, columns = np.divmod(cells.astype(np.int64), tile_columns)
            return rows + tile[0] * tile_rows, columns + tile[1] * tile_columns

        def on_lattice(links: NDArray[Any]) -> NDArray[Any]:
            rows, columns = in_grid(links["cell"])
            return links.compress((rows % self._stride == 0) & (columns % self._stride == 0))

        samples = {}
        for number, layer in self._stacks.layers(tile, on_lattice):
            rows, columns = in_grid(layer.cells)
            values = np.array([_compared_values(layer, channel) for channel in self.channels], np.float32)
            samples[number] = _StackSamples(rows * self._stacks.grid.shape[1] + columns, values)
        return samples

    def _find_common_samples(self, pair: Pair, max_samples: int) -> _CommonSamples | None:
        """Return at most `max_samples` that both stacks have, or None if they have too few."""
        if not all(number in self._samples for number in pair):
            return None
        first, second = (self._samples[number].cells for number in pair)
        in_second = np.minimum(np.searchsorted(second, first), len(second) - 1)
        common = np.flatnonzero(second[in_second] == first)
        if len(common) < MIN_OVERLAP_SAMPLES:
            return None
        thinned = common[:: math.ceil(len(common) / max_samples)]
        indices = np.array([thinned, in_second[thinned]], np.int32)
        return _CommonSamples(indices, self._stride**2 * len(common) / len(thinned))

    def _values_and_variances(self, channel: Channel, pair: Pair) -> Values:
        """Return the values and the variances (2, stack, sample) at the samples that two stacks have in common."""
        channel_index = self.channels.index(channel)
        parts = [
            self._samples[number].values[channel_index][:, indices]
            for number, indices in zip(pair, self._common[pair].indices, strict=True)
        ]
        return np.stack(parts, axis=1).astype(float)


def _compared_values(layer: StackLayer, channel: Channel) -> tuple[Values, Values]:
    """Return the values in which stacks are compared, and their variances."""
    if channel == SURFACE:
        return layer.surface(), np.ones(len(layer.cells))
    estimates = layer.estimates(channel)
    if channel.name == "power":
        power = np.where(estimates.value > 0, estimates.value, np.nan)
        return np.log(power), estimates.variance / power**2
    return estimates.value, estimates.variance


def _join_samples(parts: list[_StackSamples]) -> _StackSamples:
    """Return one stack's samples from several tiles, in the order of their cells."""
    cells, values = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
    order = np.argsort(cells)
    return _StackSamples(cells[order], values[..., order])


def _robust_cosine(values: Values) -> float:
    """Return the cosine between two rows (2, sample), each clipped at its 1st and 99th percentiles."""
    first, second = np.clip(values, *np.percentile(values, [1, 99], axis=1)[..., None])
    return float(first @ second / max(math.sqrt((first @ first) * (second @ second)), 1e-9))


def solve_offsets(overlaps: Sequence[Overlap], count: int) -> tuple[Values, Values]:
    """Return what to add to each stack so that the overlaps agree, and the error of their common level, in metres.

    Overlaps cannot tell that level. In each connected group the median stack keeps its own, so one stray stack does not
    move the others, and how far the stacks lie from it says how well it is known.
    """
    differences = [np.median(overlap.difference) for overlap in overlaps]
    normal, right_side = _normal_equations(overlaps, differences, count, sign=-1)
    groups = connected_groups([overlap.pair for overlap in overlaps], count)
    offsets = np.linalg.solve(normal + np.equal.outer(groups, groups), right_side)
    errors = np.zeros(count)
    for group in np.unique(groups):
        members = groups == group
        offsets[members] -= np.median(offsets[members])
        errors[members] = STD_PER_MAD * np.median(np.abs(offsets[members])) / math.sqrt(members.sum())
    return offsets, errors


def solve_excess_variances(overlaps: Sequence[Overlap], offsets: Values) -> Values:
    """Return the variance to add to each stack's errors, for the 90 % intervals to cover 90 % of the differences.

    There must be at least one overlap.
    """
    count = len(offsets)
    missing_variances = []
    for overlap in overlaps:
        needed_variance = (overlap.levelled_difference(offsets) / SIGMAS_90_PERCENT) ** 2
        missing_variances.append(max(np.quantile(needed_variance - overlap.variance, 0.9), 0))
    normal, right_side = _normal_equations(overlaps, missing_variances, count, sign=1)
    # With the small diagonal, two stacks with no third to judge between them share the excess equally.
    root = np.linalg.cholesky(normal + 1e-6 * np.eye(count))
    excess = nnls(root.T, np.linalg.solve(root, right_side), maxiter=30 * count)[0]
    is_checked = normal.diagonal() > 0
    return np.where(is_checked, excess, np.median(excess[is_checked]))


def find_step_variances(overlaps: Sequence[Overlap], offsets: Values) -> Values:
    """Return each stack's largest variance of a smooth difference from another, which would be a step at its edge.

    It is the covariance of the differences in neighbouring samples, less twice what chance gives.
    """
    variances = np.zeros(len(offsets))
    for overlap in overlaps:
        difference = overlap.levelled_difference(offsets)
        here, there = overlap.neighbours()
        if len(here):
            products = difference[here] * difference[there]
            covariance = products.mean() - 2 * products.std() / math.sqrt(len(here))
            pair = list(overlap.pair)
            variances[pair] = np.maximum(variances[pair], covariance)
    return variances


def find_mirrored(overlaps: Sequence[Overlap], count: int) -> dict[int, bool]:
    """Return the stacks whose heights fall where the others' rise, each with whether the others outnumber its kind.

    If they do not, the lower heights are taken for the mirrored ones.
    """
    agreement = np.zeros((count, count))
    height_sums = np.zeros(count)
    overlap_counts = np.zeros(count)
    for overlap in overlaps:
        first, second = overlap.pair
        medians = np.median(overlap.values, axis=1)
        agreement[first, second] = agreement[second, first] = _sign_agreement(overlap, medians) * overlap.weight
        height_sums[[first, second]] += medians
        overlap_counts[[first, second]] += 1

    def size_and_height(kind: NDArray[np.intp]) -> tuple[int, float]:
        return len(kind), height_sums[kind].sum() / overlap_counts[kind].sum()

    groups = connected_groups(np.argwhere(agreement), count)
    mirrored: dict[int, bool] = {}
    for group in np.unique(groups[(agreement < 0).any(axis=1)]):
        members = np.flatnonzero(groups == group)
        # The first eigenvector of the graph's signed Laplacian splits the stacks into the two kinds.
        edges = agreement[np.ix_(members, members)]
        laplacian = np.diag(np.abs(edges).sum(axis=1)) - edges
        side = np.linalg.eigh(laplacian).eigenvectors[:, 0] > 0
        if side.any() and not side.all():
            wrong = min(members[side], members[~side], key=size_and_height)
            is_outnumbered = 2 * len(wrong) < len(members)
            mirrored |= dict.fromkeys(wrong.tolist(), is_outnumbered)
    return mirrored


def _sign_agreement(overlap: Overlap, medians: Values) -> float:
    """Return up to 1 if two stacks with these median heights have one sign, down to -1 if not, and 0 if in doubt."""
    overall = overlap.correlation
    local = overlap.local_correlation
    # Smooth errors oppose each other by chance, and slopes seen from two sides do so locally. A mirror does both.
    correlation = math.copysign(math.sqrt(max(overall * local, 0)), overall)
    # A uniform forest has nothing to correlate, but a mirrored one lies as far below zero as it should above.
    is_reflected = abs(medians[1] - medians[0]) > max(MIN_MIRROR_OFFSET, 4 * abs(medians.sum()))
    if is_reflected and local < MIN_SIGN_CORRELATION / 2:
        correlation = -1
    is_significant = abs(correlation) > MIN_SIGN_CORRELATION + 1.5 / math.sqrt(len(overlap.difference))
    return correlation if is_significant else 0.0


def connected_groups(pairs: Sequence[Pair] | Values, count: int) -> NDArray[np.intp]:
    """Return a label for each stack, which those that the pairs connect have in common."""
    first, second = np.reshape(pairs, (-1, 2)).astype(int).T
    graph = coo_array((np.ones(len(pairs)), (first, second)), (count, count))
    return connected_components(graph, directed=False)[1]


def _normal_equations(
    overlaps: Sequence[Overlap], values: Sequence[float], count: int, *, sign: int
) -> tuple[Values, Values]:
    """Return the matrix and the right side of least squares on x[first] + sign x[second] = value, for each overlap."""
    normal = np.zeros((count, count))
    right_side = np.zeros(count)
    coefficients = np.array([1, sign])
    for overlap, value in zip(overlaps, values, strict=True):
        pair = list(overlap.pair)
        normal[np.ix_(pair, pair)] += overlap.weight * np.outer(coefficients, coefficients)
        right_side[pair] += overlap.weight * value * coefficients
    return normal, right_side
