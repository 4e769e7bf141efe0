"""How fast a region's canopy loses coherence in time, from the coherences of many pixels.

One pixel cannot tell time from height where passes are flown in the order of their baselines. A region can: no profile
that lies within a forest's height gives the coherence a cusp at zero lag, and fading does. Each pixel's height is taken
out of its coherences, and their mean is fitted by any positive profile within `LAYERS`, times

    system coherence * (1 - share * (1 - exp(-rate * days apart)))
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomomet._estimators.geometry import beam_peak, height_of_ambiguity

Values = NDArray[np.floating[Any]]

LAYERS = np.linspace(-40, 35, 24)
"""Metres from a pixel's phase centre. They hold a forest of some 60 m on rough ground."""
FADES = {"HH": 0.45, "VV": 0.6, "HV": 0.8}
"""The canopy's usual share of the power. The data tell only its product with the rate, and best in HV."""
MODEL_ERROR = 0.001
"""What the fit leaves of a mean coherence, however many pixels there are."""
RATES = 20
FEWEST_TRACKS = 5
USUAL_LOSS = 0.15
"""Half of all canopies are taken not to fade, and the others to lose about this share from one pass to the next."""
SURE, SURE_ALONE = 2.5, 10.0
"""How much the cost must fall from that of no fading: on average over many regions, or in any one of them."""
SHARED = 6.0
"""The most that the other regions' mean cost counts for in a region."""


def revisit(days: NDArray[Any]) -> float:
    """The mean days from one date to the next."""
    return float(np.ptp(days)) / (len(np.unique(np.round(days))) - 1)


def rates_for(days: NDArray[Any]) -> Values:
    """The rates that these dates can tell apart. A faster loss looks like noise, as all pairs have it."""
    return 0.5 / revisit(days) * np.linspace(0, 1, RATES) ** 2


def weigh_rates(covariance: NDArray[Any], kz: Values, system: Values | None, days: Values, share: float) -> Values:
    """The cost of each of `rates_for`: twice the negative logarithm of the likelihood, from its least.

    The covariances (pixel, track, track) are free of phase errors, and `share` of their power fades. kz is local.
    """
    from scipy.optimize import nnls  # Slow to load, and a stack with no dates never needs it.

    tracks, (first, second) = len(days), np.triu_indices(len(days), 1)
    amplitude = np.sqrt(np.einsum("...ii->...i", covariance).real)
    coherence = covariance[..., first, second] / (amplitude[..., first] * amplitude[..., second])
    lag, step = kz[:, first] - kz[:, second], 2 * np.pi / height_of_ambiguity(kz)[:, None]
    some = np.s_[:: max(1, len(kz) // 100)]
    response = 1 if system is None else system[some, first, second, None]
    layers = (response * np.exp(1j * lag[some, :, None] * LAYERS)).mean(0)
    kept = 1 + share * np.expm1(-np.outer(rates_for(days), abs(days[first] - days[second])))
    involved = (first[:, None] == np.arange(tracks)) | (second[:, None] == np.arange(tracks))

    # Rain costs one track its coherence with all others. Such a loss may be made good at no cost.
    mean = _centred(coherence, kz / step).mean(0)
    designs = (np.hstack([layers * each[:, None], -mean[:, None] * involved]) for each in kept)
    cost = np.array([nnls(np.r_[a.real, a.imag], np.r_[mean.real, mean.imag], maxiter=5000)[1] ** 2 for a in designs])
    least = cost.min()
    return (cost - least) / (least / max(2 * len(first) - 2 * tracks - 3, 1) + MODEL_ERROR**2)


def _centred(coherence: NDArray[Any], kz: Values) -> NDArray[Any]:
    """Return the coherences (pixel, pair) about the peak of a beam of the shortest lags. kz is in its mean steps."""
    first, second = np.triu_indices(kz.shape[-1], 1)
    lag = (kz[:, first] - kz[:, second]).astype("f4")
    tapered = coherence * np.exp(-((lag / 1.2) ** 2))

    def turn(height: Any) -> NDArray[Any]:
        return np.cos(lag * height) - 1j * np.sin(lag * height)

    matrices = np.zeros((*kz.shape, kz.shape[-1]), tapered.dtype)
    matrices[:, first, second] = tapered
    height = beam_peak(matrices, kz, np.linspace(-np.pi, np.pi, 9, dtype="f4"))[:, None]
    for _ in range(2):  # Newton's steps
        pairs = tapered * turn(height)
        slope, curvature = (pairs.imag * lag).sum(1), abs((pairs.real * lag**2).sum(1)) + 1e-9
        height = height + np.clip(slope / curvature, -0.4, 0.4)[:, None]
    return coherence * turn(height)


def is_fading(regions: Sequence[Values]) -> bool:
    """From the regions' costs."""
    gains = np.array([cost[0] for cost in regions])
    return bool(gains.mean() > SURE * (1 + 1 / len(gains)) or gains.max() > SURE_ALONE)


def most_likely(region: Values | None, regions: Sequence[Values], days: Values) -> tuple[float, float]:
    """A region's rate and its standard error. One that was not measured is taken to be like any of the others."""
    rates, others = rates_for(days), np.mean(regions, axis=0) * (len(regions) > 1)
    prior = np.gradient(rates) * np.exp(-rates * revisit(days) / USUAL_LOSS)
    prior[0] = prior[1:].sum()

    def posterior(cost: Values) -> Values:
        cost = cost + np.minimum(others - others.min(), SHARED)
        weight = prior * np.exp(-(cost - cost.min()) / 2)
        return weight / weight.sum()

    weight = np.mean([posterior(cost) for cost in (regions if region is None else [region])], axis=0)
    return weight @ rates, np.sqrt(weight @ (rates - weight @ rates) ** 2)
