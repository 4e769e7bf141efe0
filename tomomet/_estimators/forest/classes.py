"""The prior's forests, sorted into classes by the height of the canopy and the depth of the ground.

A forest has two profiles. The *mean* over polarisations is ``share ground + (1 - share) canopy``, and their *contrast*
is ``contrast (ground - canopy)``. Each is a sum of the same few basic profiles about the pixel's centre. Within a
class their amounts and the wanted heights are nearly Gaussian: a class average plus a few modes of unit variance. That
keeps the shape of the canopy free, and the fit linear.
"""

from functools import cache
from itertools import pairwise
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from tomomet._estimators.forest import prior
from tomomet._estimators.forest.layers import Layers
from tomomet._estimators.forest.prior import Values

HEIGHT_EDGES = np.linspace(0.17, 1, 10) ** 1.7
"""Of the classes' ranges of canopy height."""
CENTRE_ERROR = 0.008
"""What noise and phase errors add to the centre."""

HIDDEN, DOMINANT = 0.07, 0.8
"""Grounds with less or more than these shares of the power have classes of their own."""

GROUND, TOP, MEAN, SPREAD, SHARE, CONTRAST, PROPERTIES = range(7)
"""The properties of a forest, and their number. The ground counts from the centre, and the canopy from the ground."""
SIZES = 1.7, 1.0
"""The weights of the mean and the contrast in choosing the modes. The mean has the looks of three polarisations."""


class Classes(NamedTuple):
    """Heights are in the units of `prior`. An axis named "mode + 1" ends with the class average."""

    layers: Any
    """(layer): the heights of thin layers."""
    basis: Any
    """(basis, layer): the basic profiles, as powers of those layers. There are two for each track."""
    profiles: Any
    """(profile, basis, mode + 1, class): their amounts. One polarisation has no contrast."""
    properties: Any
    """(property, mode + 1, class)"""
    unexplained: Any
    """(property, property, class): the covariance that the modes leave, which no data can remove."""
    weight: Any
    """(class): its range of canopy heights, times its share of the forests of that range. 0 for bare ground."""
    templates: Any
    """(3, basis): the principal shapes of the contrast."""


class _Draws(NamedTuple):
    """The prior's forests, with what else is random in how each is seen. Arrays begin with the forests."""

    forests: prior.Forests
    place: Values
    """Where its height lies within the range of a class, from 0 to 1."""
    lags: Values
    lag_weights: Values
    """The three shortest lags of a stack that might see it, and their weights in the beam that finds its centre."""
    centre_error: Values


class _Described(NamedTuple):
    """Forests of one range of heights. Arrays begin with the forests."""

    properties: Values
    """(forest, property)"""
    profiles: list[Values]
    """The mean and any contrast, each (forest, layer), about the centre."""
    depth: Values
    """Of the ground below the beam's peak."""


@cache
def forest_classes(tracks: int, channels: tuple[str, ...]) -> Classes:
    """Draw forests, describe them at each range of heights, sort them into classes, and fit a Gaussian to each."""
    draws, layers, modes = _draw(channels), Layers(tracks), 6 if tracks <= 8 else 9
    found = []
    for low, high in [(0, 0), *pairwise(HEIGHT_EDGES)]:
        properties, profiles, depth = _describe(draws, low + (high - low) * draws.place, layers)
        table = np.hstack([properties, *profiles])
        seen = np.hstack([size * profile @ layers.metric for size, profile in zip(SIZES, profiles, strict=False)])
        for cell in _cells(high, properties[:, SHARE], depth, draws.forests.weight):
            weight = draws.forests.weight[cell]
            slopes, unexplained = _gaussian(table[cell], seen[cell], weight / weight.sum(), modes)
            found.append((slopes, unexplained, (high - low) * weight.sum()))
    table, unexplained, weight = (np.stack(part, axis=-1) for part in zip(*found, strict=True))

    # The classes' profiles span fewer shapes than there are layers. Those shapes become the basic profiles.
    by_layer = table[PROPERTIES:].reshape(-1, len(layers.heights), *table.shape[1:])
    seen = np.einsum("ls,plmc->spmc", layers.metric, by_layer)
    principal, _ = _principal(seen * np.sqrt(weight + 0.01), 2 * tracks)
    basis, amounts = principal @ np.linalg.inv(layers.metric), np.einsum("bs,spmc->pbmc", principal, seen)
    shapes, sizes = _principal(amounts[-1, :, -1] * np.sqrt(weight), 3)
    parts = layers.heights, basis, amounts, table[:PROPERTIES], unexplained, weight, shapes * sizes[:, None]
    return Classes(*(part.astype("f4") for part in parts))


def _draw(channels: tuple[str, ...]) -> _Draws:
    draws = prior.even_draws()
    place, forests = next(draws), prior.draw_forests(channels, draws)
    lags, weights = (3 + 1.4 * next(draws)) * np.arange(1, 4), (0.45 + 0.45 * next(draws)) ** np.arange(3)
    return _Draws(forests, place, lags, weights, CENTRE_ERROR * ndtri(next(draws)))


def _describe(draws: _Draws, top: Values, layers: Layers) -> _Described:
    """The forests with these canopy heights (forest, 1), which are all 0 for bare ground."""
    forests = draws.forests
    heights, power = top * forests.heights, forests.profile
    shares = prior.ground_shares(forests, top) if top.any() else np.ones_like(forests.ground_db)
    share = shares.mean(1, keepdims=True)
    contrast = np.linalg.norm(shares - share, axis=1, keepdims=True)
    mean = (power * heights).sum(1, keepdims=True)
    spread = np.sqrt((power * (heights - mean) ** 2).sum(1, keepdims=True))
    depth = _beam_peak(heights, power, share, draws.lags, draws.lag_weights)
    centre = depth + draws.centre_error

    ground = layers.of(forests.thickness * ndtri((np.arange(9) + 0.5) / 9) - centre, np.full(9, 1 / 9))
    canopy = layers.of(heights - centre, power)
    profiles = [share * ground + (1 - share) * canopy]
    if shares.shape[1] > 1:  # A canopy that lies higher in one polarisation adds to the contrast too.
        tilt = layers.of(heights - centre, power * (heights - mean) * top / (spread**2 + 1e-9))
        profiles.append(contrast * (ground - canopy) + (1 - share) * forests.layering * tilt)
    return _Described(np.hstack([-centre, top, mean, spread, share, contrast]), profiles, depth[:, 0])


def _cells(top: float, share: Values, depth: Values, weight: Values) -> list[Any]:
    """Which forests of one range of heights belong to each of its classes."""
    if top == 0:
        return [share > 0]
    rare = [share < HIDDEN, share > DOMINANT] if top > 0.15 else []
    usual = np.all([share > 0, *(~cell for cell in rare)], axis=0)
    low, high = np.quantile(depth[usual], [0.02, 0.98], weights=weight[usual], method="inverted_cdf")
    edges = np.linspace(low, high, round(3 + 4 * top))[1:-1]
    return [*rare, *(usual & (np.digitize(depth, edges) == np.arange(len(edges) + 1)[:, None]))]


def _principal(vectors: Values, count: int) -> tuple[Values, Values]:
    """The leading directions (count, length) of vectors (length, ...), and their sizes."""
    directions, sizes, _ = np.linalg.svd(vectors.reshape(len(vectors), -1), full_matrices=False)
    return directions.T[:count], sizes[:count]


def _beam_peak(heights: Values, power: Values, share: Values, lags: Values, weights: Values) -> Values:
    """What `find_centre` would measure above the ground, on an even stack with these three shortest lags."""

    def steer(heights: Values) -> Any:
        angle = (lags[..., None] * heights[..., None, :]).astype("f4")
        return np.cos(angle) + 1j * np.sin(angle)

    coherence = share + (1 - share) * (steer(heights) * power[:, None]).sum(2)
    grid = heights.max() * np.linspace(0, 0.8, 48)
    beam = np.einsum("fl,flh->fh", (weights * beam_taper(lags) * coherence).conj().astype("c8"), steer(grid)).real
    return grid[beam.argmax(1), None]


def beam_taper(lag: Any, xp: ModuleType = np) -> Any:
    """The weight of a lag in the beam that finds the centre. With fewer lags, phase errors move it out of its class."""
    return xp.exp(-((lag / 6) ** 2))


def _gaussian(table: Values, seen: Values, weight: Values, modes: int) -> tuple[Values, Values]:
    """The columns' slopes on the principal modes of ``seen`` and their means; and what is left of the properties."""
    seen = seen - weight @ seen
    variances, directions = np.linalg.eigh(weight * seen.T @ seen)
    amounts = seen @ directions[:, -modes:] / np.sqrt(np.maximum(variances[-modes:], 1e-5))
    slopes = weight * table.T @ amounts
    unexplained = (
        np.cov(table[:, :PROPERTIES].T, bias=True, aweights=weight) - slopes[:PROPERTIES] @ slopes[:PROPERTIES].T
    )
    return np.column_stack([slopes, weight @ table]), unexplained
