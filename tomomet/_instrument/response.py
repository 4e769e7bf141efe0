"""Whether a stack's pixels have the range response that it states."""

from dataclasses import replace

import numpy as np

from tomomet._numerics.instrument import Instrument, view_pixel
from tomomet._windows.covariances import count_looks
from tomomet._windows.survey import Survey

ALLOWANCE = 1.25
"""The check grants this much more bandwidth, since a terrain model's slopes are never exact."""
TELLING = 0.95
"""A pair tells something only if the response leaves it less coherence than this."""
SIGNIFICANT = 2.0
"""In standard deviations of one pair's coherence. A pixel's pairs are averaged, so chance seldom reaches it."""
FEW_LOOKS = 12.0
"""Assumed if the looks are not known."""
TOO_MANY = 0.15
"""Buildings and other point targets stay coherent beyond the response, but not in this share of the pixels."""


def share_too_coherent(survey: Survey, looks_per_sample: float | None, instrument: Instrument) -> float:
    """The share of the pixels that are more coherent than even a thin layer could be."""
    if not len(survey.kz) or instrument.range_bandwidth is None:
        return 0.0
    generous = replace(instrument, range_bandwidth=ALLOWANCE * instrument.range_bandwidth)
    with np.errstate(all="ignore"):
        view = view_pixel(survey.kz, survey.terrain, generous, np)
    first, second = np.triu_indices(survey.kz.shape[-1], 1)
    allowed, power = np.asarray(view.system_coherence)[:, first, second], np.einsum("...ii->...i", survey.covariance)
    looks = FEW_LOOKS if looks_per_sample is None else count_looks(survey.valid_samples, looks_per_sample)[:, None]
    telling = (allowed < TELLING) & ~np.asarray(view.layover_or_shadow)[:, None]
    with np.errstate(all="ignore"):
        found = abs(survey.covariance[:, first, second]) / np.sqrt(power.real[:, first] * power.real[:, second])
        expected = np.sqrt(allowed**2 + (1 - allowed**2) ** 2 / looks)  # Few looks raise a low coherence.
        # After Fisher's transform, speckle has the same deviation at any coherence.
        excess = (np.arctanh(np.minimum(found, 0.999)) - np.arctanh(expected)) * np.sqrt(2 * looks)
        mean_excess = np.where(telling, excess, 0).sum(1) / telling.sum(1)
    return float(np.mean(mean_excess > SIGNIFICANT))
