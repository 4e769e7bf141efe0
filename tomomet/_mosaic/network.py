"""What the overlaps, taken together, say of each stack: its offset, its sign, and the error that it does not state.

Stacks are numbered from 0 to `count` - 1. One that is in no overlap gets what is typical.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tomomet._mosaic.overlaps import Overlap
from tomomet._mosaic.pooling import Values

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
