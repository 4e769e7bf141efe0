"""The stacks' values side by side, on a lattice of the cells that several of them cover."""

import math
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import Executor
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomomet._maps import Pair
from tomomet._mosaic.channels import Channel
from tomomet._mosaic.layer import Layer
from tomomet._mosaic.pooling import Values
from tomomet._mosaic.sources import Sources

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
