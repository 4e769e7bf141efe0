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

from tomomet._numerics.forest import prior
from tomomet._numerics.forest.prior import Values

HEIGHT_EDGES = np.linspace(0.17, 1, 10) ** 1.7
CENTRE_ERROR = 0.008
"""What noise and phase errors add to the centre."""

HIDDEN, DOMINANT = 0.07, 0.8
"""Grounds with less or more than these shares of the power have classes of their own."""

GROUND, TOP, MEAN, SPREAD, SHARE, CONTRAST = range(6)
"""The properties of a forest. The ground counts from the centre, and the canopy from the ground."""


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


@cache
def forest_classes(tracks: int, channels: tuple[str, ...]) -> Classes:
    draws = prior.even_draws()
    place = next(draws)
    forests = prior.draw_forests(channels, draws)
    lags, weights = (3 + 1.4 * next(draws)) * np.arange(1, 4), (0.45 + 0.45 * next(draws)) ** np.arange(3)
    centre_error = CENTRE_ERROR * ndtri(next(draws))
    layers = _Layers(tracks)
    modes = 6 if tracks <= 8 else 9

    found = []
    for low, high in [(0, 0), *pairwise(HEIGHT_EDGES)]:
        top = low + (high - low) * place
        heights, power = top * forests.heights, forests.profile
        shares = prior.ground_shares(forests, top) if high else np.ones_like(forests.ground_db)
        share = shares.mean(1, keepdims=True)
        contrast = np.linalg.norm(shares - share, axis=1, keepdims=True)
        mean = (power * heights).sum(1, keepdims=True)
        spread = np.sqrt((power * (heights - mean) ** 2).sum(1, keepdims=True))
        depth = _beam_peak(heights, power, share, lags, weights)
        centre = depth + centre_error

        ground = layers.of(forests.thickness * ndtri((np.arange(9) + 0.5) / 9) - centre, np.full(9, 1 / 9))
        canopy = layers.of(heights - centre, power)
        tilt = layers.of(heights - centre, power * (heights - mean) * top / (spread**2 + 1e-9))
        profiles = [share * ground + (1 - share) * canopy]
        if len(channels) > 1:
            profiles.append(contrast * (ground - canopy) + (1 - share) * forests.layering * tilt)
        seen = np.hstack([size * profile @ layers.metric for size, profile in zip((1.7, 1), profiles, strict=False)])
        table = np.hstack([-centre, top, mean, spread, share, contrast, *profiles])

        for cell in _cells(high, share[:, 0], depth[:, 0], forests.weight):
            weight = forests.weight[cell]
            found.append(
                (*_gaussian(table[cell], seen[cell], weight / weight.sum(), modes), (high - low) * weight.sum())
            )

    table, unexplained, weight = (np.stack(part, axis=-1) for part in zip(*found, strict=True))
    seen = np.einsum("ls,plmc->spmc", layers.metric, table[6:].reshape(-1, len(layers.heights), *table.shape[1:]))
    principal = _principal(seen * np.sqrt(weight + 0.01), 2 * tracks)[0]
    profiles = np.einsum("bs,spmc->pbmc", principal, seen)
    shapes, sizes = _principal(profiles[-1, :, -1] * np.sqrt(weight), 3)
    basis = principal @ np.linalg.inv(layers.metric)
    parts = layers.heights, basis, profiles, table[:6], unexplained, weight, shapes * sizes[:, None]
    return Classes(*(part.astype("f4") for part in parts))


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
    unexplained = np.cov(table[:, :6].T, bias=True, aweights=weight) - slopes[:6] @ slopes[:6].T
    return np.column_stack([slopes, weight @ table]), unexplained


class _Layers:
    """Thin layers, a little closer than the stack's resolution, that can stand in for any profile at all its lags."""

    FINE = 400
    """Steps in a unit of height, of the grid that profiles are first put on."""

    def __init__(self, tracks: int) -> None:
        longest = 2 * np.pi * prior.DEPTH * (tracks - 1)
        step = np.pi / (longest + 5.5)
        count = int(1.7 / step) + 4
        self.heights = 0.13 + step * (np.arange(count) - (count - 1) / 2)
        lag = np.linspace(0, longest, 2 * count)[:, None]

        def transform(heights: Values) -> Values:
            return np.vstack([np.cos(lag * heights), np.sin(lag * heights)])

        own, fine = transform(self.heights), transform(np.arange(-self.FINE, 1.3 * self.FINE) / self.FINE)
        self._from_fine = np.linalg.solve(own.T @ own + 1e-4 * np.eye(count), own.T @ fine).T
        # Short lags count for more in choosing the modes, as the long ones are the first to lose coherence.
        self.metric = np.linalg.qr(own / np.hypot(1, np.vstack([lag, lag]) / 8)).R.T

    def of(self, heights: Values, power: Values) -> Values:
        """(forest, layer), for scatterers (forest, scatterer) at these heights."""
        size = len(self._from_fine)
        index = np.clip(np.rint((heights + 1) * self.FINE), 0, size - 1) + size * np.arange(len(heights))[:, None]
        fine = np.bincount(
            index.astype(int).ravel(), np.broadcast_to(power, heights.shape).ravel(), size * len(heights)
        )
        return fine.reshape(-1, size) @ self._from_fine
