"""The overlaps of the stacks, and what they say together of each stack's offset, sign and errors.

Stacks are numbered from 0 to `count` - 1. One that is in no overlap gets what is typical.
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
from tomomet._mosaic.layer import Channel, Layer
from tomomet._mosaic.placing import Sources
from tomomet._mosaic.pooling import Values

SAMPLES_A_STACK = 10_000
SAMPLES_A_PAIR = 300, 4_000
SAMPLES_IN_ALL = 500_000
"""Where every stack overlaps every other, each pair gets fewer, so that the time stays in proportion."""
FEWEST = 8
"""Fewer cells than this are no overlap."""
NEARBY = 8
"""In pixels. Over this distance a forest changes, and the height error that phase errors leave hardly does."""


class Sample(NamedTuple):
    cells: NDArray[np.int64]
    """Flat indices in the grid."""
    values: NDArray[np.float32]
    """(channel, 2, cell): the value and its variance."""


class Overlap(NamedTuple):
    """Two stacks' values of one map, in the cells where both are usable."""

    first: int
    second: int
    values: Values
    """(2, cell)"""
    difference: Values
    """The second less the first."""
    variance: Values
    """Of the difference, by the stacks' errors."""
    cells: int
    """How many cells the samples stand for."""
    places: Values
    """Of the samples, in pixels along the grid's rows, taken end to end."""

    @property
    def correlation(self) -> float:
        """0 if either does not vary."""
        return _cosine(self.values - self.values.mean(axis=1, keepdims=True))

    @property
    def local_correlation(self) -> float:
        """That of the changes between nearby cells, or the plain one if too few are."""
        here, there = self.neighbours()
        return _cosine(self.values[:, there] - self.values[:, here]) if len(here) >= 4 * FEWEST else self.correlation

    def neighbours(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Pairs of samples that are `NEARBY`."""
        spacing = np.median(np.diff(self.places))
        lag = max(1, round(NEARBY / spacing))
        here = np.flatnonzero(self.places[lag:] - self.places[:-lag] <= 2 * lag * spacing)
        return here, here + lag


class Overlaps:
    def __init__(self, sources: Sources, channels: Sequence[Channel], pool: Executor) -> None:
        self.channels, self._sources = list(channels), sources
        self._under = [placed.cells for placed in sources.placed]
        self._step = max(1, round(math.sqrt(np.median(self._under) / SAMPLES_A_STACK)))
        tiles = sorted(tile for tile, numbers in sources.in_tile.items() if len(numbers) > 1)
        parts = defaultdict(list)
        for samples in pool.map(self._sample, tiles):
            for number, sample in samples.items():
                parts[number].append(sample)
        self._samples = {number: _joined(parts.pop(number)) for number in sorted(parts)}
        near = sorted({pair for tile in tiles for pair in combinations(sources.in_tile[tile], 2)})
        most = np.clip(SAMPLES_IN_ALL // max(len(near), 1), *SAMPLES_A_PAIR)
        self._pairs: dict[Pair, tuple[NDArray[np.int32], float]] = {}
        for pair in near:
            if set(pair) <= self._samples.keys():
                first, second = (self._samples[number].cells for number in pair)
                places = np.minimum(np.searchsorted(second, first), len(second) - 1)
                if len(common := np.flatnonzero(second[places] == first)) >= FEWEST:
                    some = common[:: -(-len(common) // most)]
                    self._pairs[pair] = (
                        np.array([some, places[some]], np.int32),
                        self._step**2 * len(common) / len(some),
                    )

    def of(self, channel: Channel, among: Sequence[int], *, as_elevations: bool = False) -> list[Overlap]:
        """`as_elevations` adds each stack's surface to its heights before they are subtracted."""
        found, members = [], set(among)
        for pair, (places, weight) in self._pairs.items():
            if members.issuperset(pair):
                values, variances = self._take(channel, pair, places)
                difference = values[1] - values[0]
                if as_elevations:
                    difference += np.diff(self._take(Channel("surface", None, "surface"), pair, places)[0], axis=0)[0]
                if (count := np.count_nonzero(known := np.isfinite(difference))) >= FEWEST:
                    side = math.sqrt(self._sources.placed[pair[0]].pixels_per_cell)
                    arrays = values[:, known], difference[known], variances.sum(axis=0)[known]
                    along = self._samples[pair[0]].cells[places[0, known]] * side
                    found.append(Overlap(*pair, *arrays, round(count * weight), along))
        return found

    def coincide(self, first: int, second: int) -> float:
        """The share of the larger of two stacks' cells in the mosaic that the other has too."""
        places, weight = self._pairs[first, second]
        return places.shape[1] * weight / max(self._under[first], self._under[second])

    def _take(self, channel: Channel, pair: Pair, places: NDArray[np.int32]) -> Values:
        """(value or variance, stack, cell)"""
        index = self.channels.index(channel)
        parts = [self._samples[number].values[index][:, some] for number, some in zip(pair, places, strict=True)]
        return np.stack(parts, axis=1).astype(float)

    def _sample(self, tile: Pair) -> dict[int, Sample]:
        sides, width = self._sources.tile, self._sources.grid.shape[1]

        def in_grid(cells: NDArray[Any]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
            rows, columns = np.divmod(cells.astype(np.int64), sides[1])
            return rows + tile[0] * sides[0], columns + tile[1] * sides[1]

        def on_lattice(links: NDArray[Any]) -> NDArray[Any]:
            rows, columns = in_grid(links["cell"])
            return links.compress((rows % self._step == 0) & (columns % self._step == 0))

        samples = {}
        for number, layer in self._sources.layers(tile, on_lattice):
            rows, columns = in_grid(layer.cells)
            values = np.array([_values(layer, channel) for channel in self.channels], np.float32)
            samples[number] = Sample(rows * width + columns, values)
        return samples


def _cosine(values: Values) -> float:
    """Between two rows, without the weight of their few wildest values."""
    first, second = np.clip(values, *np.percentile(values, [1, 99], axis=1)[..., None])
    return float(first @ second / max(math.sqrt((first @ first) * (second @ second)), 1e-9))


def _values(layer: Layer, channel: Channel) -> tuple[Values, Values]:
    if channel.name == "surface":
        return layer.surface(), np.ones(len(layer.cells))
    estimates = layer.estimates(channel)
    if channel.name == "power":
        power = np.where(estimates.value > 0, estimates.value, np.nan)
        return np.log(power), estimates.variance / power**2
    return estimates.value, estimates.variance


def _joined(parts: list[Sample]) -> Sample:
    cells, values = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
    order = np.argsort(cells)
    return Sample(cells[order], values[..., order])


PLENTY = 500
"""An overlap with more samples weighs no more: what is left in its offset is not speckle."""
MAD = 1.4826
"""A Gaussian's standard deviation over its median absolute deviation."""
NINE_IN_TEN = 1.645
MIRROR_CORRELATION, MIRROR_OFFSET = 0.4, 15.0


def groups_of(pairs: Sequence[tuple[int, int]] | Values, count: int) -> NDArray[np.intp]:
    """A label for each stack, which those that the pairs connect have in common."""
    ends = np.reshape(pairs, (-1, 2)).astype(int).T
    return connected_components(coo_array((np.ones(len(pairs)), tuple(ends)), (count, count)), directed=False)[1]


def level(overlaps: Sequence[Overlap], count: int) -> tuple[Values, Values]:
    """What to add to each stack so that the overlaps agree, by least squares, and the error of their common level.

    Overlaps cannot tell that level. In each connected group the median stack keeps its own, so one stray stack does not
    move the others, and how far the stacks lie from it says how well it is known.
    """
    normal, sums = _normal_equations(overlaps, [np.median(overlap.difference) for overlap in overlaps], count, -1)
    groups = groups_of([overlap[:2] for overlap in overlaps], count)
    offsets, errors = np.linalg.solve(normal + np.equal.outer(groups, groups), sums), np.zeros(count)
    for group in np.unique(groups):
        members = groups == group
        offsets[members] -= np.median(offsets[members])
        errors[members] = MAD * np.median(np.abs(offsets[members])) / math.sqrt(members.sum())
    return offsets, errors


def excess_variances(overlaps: Sequence[Overlap], offsets: Values) -> Values:
    """The variance to add to each stack's errors, for nine in ten differences to lie within their 90 % intervals."""
    if not overlaps:
        return np.zeros(len(offsets))
    lacking = [
        max(np.quantile((levelled(overlap, offsets) / NINE_IN_TEN) ** 2 - overlap.variance, 0.9), 0)
        for overlap in overlaps
    ]
    normal, sums = _normal_equations(overlaps, lacking, len(offsets), 1)
    # Two stacks with no third to judge between them share the blame.
    root = np.linalg.cholesky(normal + 1e-6 * np.eye(len(offsets)))
    excess = nnls(root.T, np.linalg.solve(root, sums), maxiter=30 * len(offsets))[0]
    is_checked = normal.diagonal() > 0
    return np.where(is_checked, excess, np.median(excess[is_checked]))


def step_variances(overlaps: Sequence[Overlap], offsets: Values) -> Values:
    """For each stack, the largest variance of a smooth difference from another: what would show as a step at its edge.

    It is the covariance of the differences in nearby cells, less twice what chance gives.
    """
    steps = np.zeros(len(offsets))
    for overlap in overlaps:
        difference, (here, there) = levelled(overlap, offsets), overlap.neighbours()
        if len(here):
            products = difference[here] * difference[there]
            pair = [overlap.first, overlap.second]
            steps[pair] = np.maximum(steps[pair], products.mean() - 2 * products.std() / math.sqrt(len(here)))
    return steps


def levelled(overlap: Overlap, offsets: Values) -> Values:
    return overlap.difference + offsets[overlap.second] - offsets[overlap.first]


def find_mirrored(overlaps: Sequence[Overlap], count: int) -> dict[int, bool]:
    """The stacks whose heights fall where the others' rise, each with whether the others outnumber its kind.

    If they do not, the lower heights are taken for the mirrored ones.
    """
    signs, heights = np.zeros((count, count)), np.zeros((2, count))
    for overlap in overlaps:
        overall, local, medians = overlap.correlation, overlap.local_correlation, np.median(overlap.values, axis=1)
        # Smooth errors oppose each other by chance, and slopes seen from two sides do so locally. A mirror does both.
        correlation = math.copysign(math.sqrt(max(overall * local, 0)), overall)
        # Even forest has nothing to correlate, but it then lies as far below zero as it should above.
        is_reflected = abs(np.diff(medians)[0]) > max(MIRROR_OFFSET, 4 * abs(medians.sum()))
        if is_reflected and local < MIRROR_CORRELATION / 2:
            correlation = -1
        if abs(correlation) > MIRROR_CORRELATION + 1.5 / math.sqrt(len(overlap.difference)):
            signs[overlap.first, overlap.second] = signs[overlap.second, overlap.first] = correlation * _weight(overlap)
        heights[:, overlap[:2]] += np.array([medians, (1, 1)])
    groups, mirrored = groups_of(np.argwhere(signs), count), dict[int, bool]()
    for group in np.unique(groups[(signs < 0).any(axis=1)]):
        members = np.flatnonzero(groups == group)
        # Of the graph's signed Laplacian, the first eigenvector parts the stacks into the two kinds.
        some = signs[np.ix_(members, members)]
        side = np.linalg.eigh(np.diag(np.abs(some).sum(axis=1)) - some)[1][:, 0] > 0
        if side.any() and not side.all():
            kinds = members[side], members[~side]
            wrong = min(kinds, key=lambda kind: (len(kind), np.divide(*heights[:, kind].sum(axis=1))))
            mirrored |= dict.fromkeys(wrong.tolist(), 2 * len(wrong) < len(members))
    return mirrored


def _weight(overlap: Overlap) -> float:
    return min(len(overlap.difference) / PLENTY, 1)


def _normal_equations(
    overlaps: Sequence[Overlap], values: Sequence[float], count: int, sign: int
) -> tuple[Values, Values]:
    """For x[first] + sign x[second] = value."""
    normal, sums, row = np.zeros((count, count)), np.zeros(count), np.array([1, sign])
    for overlap, value in zip(overlaps, values, strict=True):
        pair = [overlap.first, overlap.second]
        normal[np.ix_(pair, pair)] += _weight(overlap) * np.outer(row, row)
        sums[pair] += _weight(overlap) * value * row
    return normal, sums
