"""How fast a region's canopy loses coherence in time, from the coherences of many pixels.

One pixel cannot tell time from height where passes are flown in the order of their baselines. A region can: no forest
has a coherence with a cusp at zero lag, and fading gives it one. A pair t days apart has the squared coherence

    system ** 2 * abs(share + (1 - share) * exp(-rate * t) * canopy(lag)) ** 2

whatever the pixel's height and phase errors. The mean of that over the region is fitted by a mix of forests.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

Values = NDArray[np.float64]

TOPS = (6.0, 12.0, 19.0, 27.0, 36.0, 47.0)
CROWNS = ((0.5, 0.25), (0.68, 0.17))
"""The mean and the standard deviation of a canopy's heights, over its top."""
RELIEF = (0.0, 4.0)
SHARES = np.array([0.08, 0.25, 0.45, 0.7, 1.0])
"""The forests of the mix: their tops, the relief in metres that blurs them, and the ground's share of their power."""
MODEL_ERROR = 0.001
"""What such a mix leaves of a mean squared coherence, however many pixels there are."""
RATES = 24
FEWEST_TRACKS = 5
USUAL_LOSS = 0.15
"""Half of all canopies are taken not to fade, and the others to lose about this share from one pass to the next."""
SURE, SURE_ALONE = 3.5, 12.0
"""How much the cost must fall from that of no fading: on average over the regions, or in any one of them."""
SHARED = 6.0
"""The most that the other regions' mean cost counts for in a region."""


class Likelihood(NamedTuple):
    cost: Values
    """(rate): twice the negative logarithm of the likelihood."""
    share: Values
    """(rate, polarization)"""


def revisit(days: NDArray[Any]) -> float:
    """The mean days from one date to the next."""
    return float(np.ptp(days)) / (len(np.unique(np.round(days))) - 1)


def rates_for(days: NDArray[Any]) -> Values:
    """The rates that these dates can tell apart. A faster loss looks like noise, as all pairs have it."""
    return 0.6 / revisit(days) * np.linspace(0, 1, RATES) ** 2


def weigh_rates(covariance: NDArray[Any], kz: Values, system: Values | None, looks: Values, days: Values) -> Likelihood:
    """For covariances (polarization, pixel, track, track), with each pixel's local kz, system coherence and looks."""
    tracks, (first, second) = len(days), np.triu_indices(len(days), 1)
    power = np.einsum("...ii->...i", covariance).real
    squared = abs(covariance[..., first, second]) ** 2 / (power[..., first] * power[..., second])
    squared -= (1 - squared) ** 2 / looks[:, None]  # Few looks raise a low coherence.
    some = np.s_[:: max(1, len(kz) // 200)]
    response = 1 if system is None else system[some, first, second] ** 2
    ground, both, canopy = _forests(kz[some, first] - kz[some, second], response)

    # Rain costs one track its coherence with all others. Such a loss may be made good at no cost.
    involved = (first[:, None] == np.arange(tracks)) | (second[:, None] == np.arange(tracks))
    shares = np.repeat(SHARES, ground.shape[1])
    cost, fades = np.zeros((2, RATES, len(squared)))
    for index, rate in enumerate(rates_for(days)):
        kept = (1 - shares) * np.exp(-rate * abs(days[first] - days[second]))[:, None]
        parts = (np.tile(part, len(SHARES)) for part in (ground, both, canopy))
        forests = sum(
            part * weight for part, weight in zip(parts, (shares**2, 2 * shares * kept, kept**2), strict=True)
        )
        for channel, data in enumerate(squared.mean(1)):
            mix, residual = nnls(np.hstack([forests, -data[:, None] * involved]), data, maxiter=2000)
            cost[index, channel] = residual**2
            fades[index, channel] = mix[:-tracks] @ (1 - shares) / max(mix[:-tracks].sum(), 1e-12)
    scatter = cost.min(0) / max(len(first) - tracks - 3, 1) + MODEL_ERROR**2
    return Likelihood((cost / scatter).mean(1), fades)


def is_fading(regions: Sequence[Likelihood]) -> bool:
    gains = np.array([region.cost[0] - region.cost.min() for region in regions])
    return bool(gains.mean() > SURE * (1 + 1 / len(gains)) or gains.max() > SURE_ALONE)


def most_likely(region: Likelihood | None, regions: Sequence[Likelihood], days: Values) -> tuple[float, float, Values]:
    """A region's rate, its error, and the shares that fade. One that was not measured takes the others' mean."""
    rates = rates_for(days)
    others = np.mean([each.cost for each in regions], axis=0) * (len(regions) > 1 or region is None)
    cost = np.minimum(others - others.min(), np.inf if region is None else SHARED) + (region.cost if region else 0)
    shares = region.share if region else np.mean([each.share for each in regions], axis=0)
    prior = np.gradient(rates) * np.exp(-rates * revisit(days) / USUAL_LOSS)
    prior[0] = prior[1:].sum()
    weight = prior * np.exp(-(cost - cost.min()) / 2)
    weight /= weight.sum()

    # The data tell the rate times the share far better than either, so that product is what is averaged.
    rate, products = weight @ rates, rates[:, None] * shares
    share = weight @ products / max(rate, 1e-12)
    scatter = weight @ (products.mean(1) - rate * share.mean()) ** 2
    if region is None:
        scatter += np.var([(rates * each.share.mean(1))[each.cost.argmin()] for each in regions])
    return rate, np.sqrt(scatter) / max(share.mean(), 0.05), share


def _forests(lag: Values, response: Any) -> Values:
    """(term, pair, forest): the squared ground, ground times canopy, and squared canopy, as means over the pixels."""
    terms = []
    for top, (mean, spread), relief in product(TOPS, CROWNS, RELIEF):
        size, blur = np.exp(-((lag * spread * top) ** 2) / 2), response * np.exp(-((lag * relief) ** 2))
        terms.append([(blur * term).mean(0) for term in (1, size * np.cos(lag * mean * top), size**2)])
    return np.moveaxis(terms, 0, -1)
