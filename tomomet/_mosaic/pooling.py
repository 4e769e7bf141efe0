"""Weighted means of the values that fall in the same cell, with errors that do not shrink more than they should.

Each error has two parts. The own part is speckle, which averages away. The shared part is the estimator's bias for that
forest, which the neighbouring pixel and the next stack have too.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Values = NDArray[Any]

SHARED = {
    "mean_height": 0.1,
    "spread": 0.4,
    "power": 0.45,
    "ground_height": 0.45,
    "canopy_height": 0.55,
    "canopy_mean_height": 0.4,
    "canopy_spread": 0.4,
}
"""The share of each map's error variance that pixels and stacks have in common, from scripts/fits/fit_sharing.py."""


class Cells(NamedTuple):
    """Says which of `count` cells each value belongs to."""

    of: NDArray[np.intp]
    count: int  # type: ignore[assignment]

    def sum(self, values: Values) -> Values:
        return np.bincount(self.of, values, self.count)

    @np.errstate(all="ignore")
    def mean(self, values: Values, weights: Values) -> Values:
        """NaN in a cell that has no weight. A value that is NaN has none."""
        weights = weights * (known := np.isfinite(values))
        return self.sum(weights * np.where(known, values, 0)) / self.sum(weights)


class Estimates(NamedTuple):
    value: Values
    own: Values
    """The variance that averages away."""
    shared: Values
    """The standard error that does not."""

    @property
    def variance(self) -> Values:
        return self.own + self.shared**2


@np.errstate(all="ignore")
def pool_pixels(
    cells: Cells, value: Values, error: Values, share: float, *, by_errors: bool
) -> tuple[Estimates, Values]:
    """The mean of one stack's pixels in each cell, and the variance of the landscape within the cell.

    That variance enters the weights. Without it, a cell that is half clearing and half forest would have the height of
    the clearing, whose errors are far smaller.
    """
    variance, count = error**2, cells.sum(np.ones_like(value))
    scatter = cells.sum((value - (cells.sum(value) / count)[cells.of]) ** 2) / (count - 1)
    landscape = np.fmax(scatter - cells.sum(variance) / count, 0)
    weights = 1 / (variance + landscape[cells.of]) if by_errors else np.ones_like(value)
    total = cells.sum(weights)
    weights = weights / total[cells.of]
    mean = np.where(total > 0, cells.sum(weights * value), np.nan)
    own, shared = (1 - share) * cells.sum(weights**2 * variance), np.sqrt(share) * cells.sum(weights * error)
    return Estimates(mean, own, shared), landscape


def overlap_factor(pixels: Values, window: tuple[int, int], stride: tuple[int, int]) -> Values | float:
    """How much larger the variance of the mean of a square of so many pixels is, if their windows share samples."""
    if all(step >= side for side, step in zip(window, stride, strict=True)):
        return 1.0
    counts, which = np.unique(pixels, return_inverse=True)
    across, factor = np.sqrt(np.maximum(counts, 1))[:, None], np.ones(len(counts))
    for side, step in zip(window, stride, strict=True):
        lags = np.arange(1, side / step)
        factor *= 1 + 2 * (np.maximum(1 - lags / across, 0) * (1 - lags * step / side)).sum(axis=1)
    return factor[which]


class Blend(NamedTuple):
    value: Values
    error: Values
    disagreement: Values
    """The standard deviation between the stacks. NaN under one."""


@np.errstate(all="ignore")
def blend_stacks(cells: Cells, stacks: Estimates, excess: Values, feathering: Values, speckle: Cells) -> Blend:
    """The mean of the stacks over each cell.

    `excess` is the variance that each stack's overlaps show beyond its errors. `feathering` is a variance that lowers
    a stack's weight near its edge, and is no part of its error.
    `speckle` groups the values of a cell that come from the same passes, and so count as one. Where a cell's values
    scatter more than their variances explain, those are scaled up to match (the Birge ratio).
    """
    own, count = stacks.own + excess, cells.sum(np.ones_like(excess))
    weights = 1 / (own + feathering) / speckle.sum(np.ones_like(excess))[speckle.of]
    total = cells.sum(weights)
    weights = weights / total[cells.of]
    value = np.where(total > 0, cells.sum(weights * stacks.value), np.nan)
    best = cells.sum(stacks.value / own) / cells.sum(1 / own)
    widening = np.where(count > 1, cells.sum((stacks.value - best[cells.of]) ** 2 / own) / (count - 1), 1)
    part = weights * np.sqrt(own)
    variance = np.maximum(widening, 1) * cells.sum(part * speckle.sum(part)[speckle.of])
    variance += cells.sum(weights * stacks.shared) ** 2
    deviations = stacks.value - (cells.sum(stacks.value) / count)[cells.of]
    disagreement = np.where(count > 1, np.sqrt(cells.sum(deviations**2) / (count - 1)), np.nan)
    return Blend(value, np.where(total > 0, np.sqrt(variance), np.nan), disagreement)
