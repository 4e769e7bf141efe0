"""The rate of temporal decorrelation of a region's canopy, from the coherences of many pixels.

One pixel cannot tell time from height where passes are flown in the order of their baselines. A region can: no profile
that lies within a forest's height gives the coherence a cusp at zero lag, and temporal decorrelation does. Each pixel's
height is taken out of its coherences, and their mean is fitted by any positive profile within `LAYER_HEIGHTS`, times

    system coherence * (1 - fraction * (1 - exp(-rate * days apart)))
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomomet._estimators.geometry import beam_peak, height_of_ambiguity

Values = NDArray[np.floating[Any]]

LAYER_HEIGHTS = np.linspace(-40, 35, 24)
"""These are in metres from a pixel's phase centre. They hold a forest of some 60 m on rough ground."""
DECORRELATING_FRACTION = {"HH": 0.45, "VV": 0.6, "HV": 0.8}
"""The canopy usually has this fraction of the power. The data tell only its product with the rate, and best in HV."""
MODEL_ERROR = 0.001
"""The fit leaves this residual of a mean coherence, however many pixels there are."""
RATE_COUNT = 20
MIN_TRACKS = 5
USUAL_LOSS = 0.15
"""Half of all canopies are taken to keep their coherence, and the others to lose about this fraction a revisit."""
MIN_MEAN_COST_DROP = 2.5
MIN_SINGLE_COST_DROP = 10.0
"""The cost must fall this far from that of no decorrelation: on average over many regions, or in any one of them."""
MAX_POOLED_COST = 6.0
"""The other regions' mean cost counts for at most this much in a region."""


def revisit_days(days: NDArray[Any]) -> float:
    """Return the mean days from one date to the next."""
    return float(np.ptp(days)) / (len(np.unique(np.round(days))) - 1)


def _candidate_rates(days: NDArray[Any]) -> Values:
    """Return the rates per day that these dates can tell apart.

    A faster loss looks like noise, as all pairs have it.
    """
    return 0.5 / revisit_days(days) * np.linspace(0, 1, RATE_COUNT) ** 2


def rate_costs(covariance: NDArray[Any], kz: Values, system: Values | None, days: Values, fraction: float) -> Values:
    """Return the cost of each candidate rate: twice the negative logarithm of its likelihood, less the least of these.

    The covariances (pixel, track, track) are free of phase errors, and `fraction` of their power decorrelates. kz
    (pixel, track) is local, and `system` is the system coherence (pixel, track, track).
    """
    from scipy.optimize import nnls  # Slow to load, and a stack with no dates never needs it.

    tracks = len(days)
    (first, second) = np.triu_indices(len(days), 1)
    amplitude = np.sqrt(np.einsum("...ii->...i", covariance).real)
    coherence = covariance[..., first, second] / (amplitude[..., first] * amplitude[..., second])
    lag = kz[:, first] - kz[:, second]
    step = 2 * np.pi / height_of_ambiguity(kz)[:, None]
    sample = np.s_[:: max(1, len(kz) // 100)]
    response = 1 if system is None else system[sample, first, second, None]
    layers = (response * np.exp(1j * lag[sample, :, None] * LAYER_HEIGHTS)).mean(0)
    temporal_coherences = 1 + fraction * np.expm1(-np.outer(_candidate_rates(days), abs(days[first] - days[second])))
    involved = (first[:, None] == np.arange(tracks)) | (second[:, None] == np.arange(tracks))

    # Rain costs one track its coherence with all others. The last columns of the design absorb such a loss.
    mean = _centred_coherences(coherence, kz / step).mean(0)

    def squared_residual(temporal_coherence: Values) -> float:
        design = np.hstack([layers * temporal_coherence[:, None], -mean[:, None] * involved])
        _, norm = nnls(np.vstack([design.real, design.imag]), np.hstack([mean.real, mean.imag]), maxiter=5000)
        return norm**2

    cost = np.array([squared_residual(coherences) for coherences in temporal_coherences])
    min_cost = cost.min()
    degrees_of_freedom = max(2 * len(first) - 2 * tracks - 3, 1)
    return (cost - min_cost) / (min_cost / degrees_of_freedom + MODEL_ERROR**2)


def _centred_coherences(coherence: NDArray[Any], kz: Values) -> NDArray[Any]:
    """Return the coherences (pixel, pair) about the peak of a beam of the shortest lags. kz is in its mean steps."""
    first, second = np.triu_indices(kz.shape[-1], 1)
    lag = (kz[:, first] - kz[:, second]).astype("f4")
    tapered = coherence * np.exp(-((lag / 1.2) ** 2))

    def steering(height: Any) -> NDArray[Any]:
        return np.cos(lag * height) - 1j * np.sin(lag * height)

    matrices = np.zeros((*kz.shape, kz.shape[-1]), tapered.dtype)
    matrices[:, first, second] = tapered
    height = beam_peak(matrices, kz, np.linspace(-np.pi, np.pi, 9, dtype="f4"))[:, None]
    for _ in range(2):  # Newton's steps
        pairs = tapered * steering(height)
        slope = (pairs.imag * lag).sum(1)
        curvature = abs((pairs.real * lag**2).sum(1)) + 1e-9
        height = height + np.clip(slope / curvature, -0.4, 0.4)[:, None]
    return coherence * steering(height)


def shows_decorrelation(regions: Sequence[Values]) -> bool:
    """Return whether the regions' costs, from `rate_costs`, show temporal decorrelation."""
    cost_drops = np.array([cost[0] for cost in regions])
    return bool(
        cost_drops.mean() > MIN_MEAN_COST_DROP * (1 + 1 / len(cost_drops)) or cost_drops.max() > MIN_SINGLE_COST_DROP
    )


def estimate_rate(region: Values | None, regions: Sequence[Values], days: Values) -> tuple[float, float]:
    """Return a region's rate per day and its standard error, from its costs and those of all the regions.

    A region that was not measured is None, and is taken to be like any of the others.
    """
    rates = _candidate_rates(days)
    others = np.mean(regions, axis=0) if len(regions) > 1 else np.zeros_like(regions[0])
    prior = np.gradient(rates) * np.exp(-rates * revisit_days(days) / USUAL_LOSS)
    prior[0] = prior[1:].sum()

    def posterior(cost: Values) -> Values:
        cost = cost + np.minimum(others - others.min(), MAX_POOLED_COST)
        weight = prior * np.exp(-(cost - cost.min()) / 2)
        return weight / weight.sum()

    costs = regions if region is None else [region]
    weight = np.mean([posterior(cost) for cost in costs], axis=0)
    rate = weight @ rates
    return rate, np.sqrt(weight @ (rates - rate) ** 2)
