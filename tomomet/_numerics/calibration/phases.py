"""The phase errors of one coherence matrix, without a model of the profile's shape.

With the right phases removed, and heights counted from the middle of the profile, the imaginary parts are

    Im coherence(lag) = integral of q(z) sin(lag z) dz,   q the odd part of the profile.

q may be any function, but it lies within a forest's height, so this is a smooth function of the lag. Phase errors
are not. The real parts are left out: the range response and decorrelation in time scale them, and say little of phases.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomomet._numerics.calibration.layers import turn, without_height
from tomomet._numerics.geometry import height_of_ambiguity

ENVELOPE = 0.11
"""q's prior is white noise under a Gaussian with this width, in heights of ambiguity. 0.08 to 0.17 do as well."""
REACH = 3.5
"""How many such widths are modelled."""
MODEL_ERROR = 0.01
"""The share of the coherence that no number of looks makes certain."""
STEPS = 5


def fit_phases(
    coherence: NDArray[np.complex64], error: NDArray[Any], kz: NDArray[Any]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Phases (cell, track) by Gauss-Newton steps, and the variance of their part that is not a height.

    `coherence` is (cell, pair), for the pairs above the diagonal, and `error` is the variance of its imaginary parts.
    """
    tracks = kz.shape[-1]
    first, second = np.triu_indices(tracks, 1)
    lag, difference = kz[:, first] - kz[:, second], np.eye(tracks)[first] - np.eye(tracks)[second]
    strength = np.mean(abs(coherence) ** 2, axis=1)
    error = (error + MODEL_ERROR**2 * strength + 1e-12)[:, None, None]

    widths = REACH * (np.arange(tracks + 5) + 0.5) / (tracks + 5)
    prior = np.exp(-(widths**2) / 2) / np.exp(-(widths**2) / 2).sum()
    heights = ENVELOPE * height_of_ambiguity(kz)[:, None] * widths
    sines = np.sin(lag[:, :, None] * heights[:, None], dtype=np.float32)
    sines = sines * np.sqrt(prior * strength[:, None, None] / error)
    fit_profile = np.linalg.inv(sines.mT @ sines + np.eye(len(widths))) @ sines.mT

    phase = _link_neighbours(coherence, lag, kz)
    for _ in range(STEPS):
        turned = coherence * turn(-phase @ difference.T)
        terms = np.concatenate([turned.real[..., None] * difference, turned.imag[..., None]], axis=-1)
        normal = terms.mT @ (terms - sines @ (fit_profile @ terms)) / error
        # The identity holds still the phase that all tracks share, which nothing measures.
        information, gradient, misfit = normal[:, :-1, :-1] + np.eye(tracks), normal[:, :-1, -1:], normal[:, -1, -1]
        phase = phase + np.linalg.solve(information, gradient)[..., 0]
    spread = np.linalg.inv(information)
    variance = np.einsum("cii->c", without_height(spread, kz[:, None])) / tracks
    return phase, variance * np.maximum(misfit / (len(first) - tracks + 1), 1)


def _link_neighbours(coherence: NDArray[np.complex64], lag: NDArray[Any], kz: NDArray[Any]) -> NDArray[np.float64]:
    """A start for errors of any size: the leading eigenvector over short lags, where any forest looks like a layer."""
    tracks = kz.shape[-1]
    widest_gap = np.diff(np.sort(kz)).max(1, keepdims=True)
    matrix = np.zeros((len(kz), tracks, tracks), complex)
    matrix[:, *np.triu_indices(tracks, 1)] = coherence * np.exp(-0.5 * (lag / widest_gap) ** 2)
    return np.angle(np.linalg.eigh(matrix, "U").eigenvectors[..., -1])
