"""The phase errors of one coherence matrix, without a model of the profile's shape.

With the right phases removed, and heights counted from the middle of the profile p,

    coherence(lag) = integral of p(z) (cos(lag z) + j sin(lag z)) dz.

p may be any function, but it lies within a forest's height, so the coherence is a smooth function of the lag. Phase
errors are not. The phases are those that fit best when p is white noise under a Gaussian envelope.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomomet._numerics.calibration.layers import turn, without_height
from tomomet._numerics.geometry import height_of_ambiguity

ENVELOPE, NARROWEST, WIDEST = 13.0, 0.11, 0.2
"""The envelope's standard deviation in metres, which holds a forest of 55 m, and its limits in heights of ambiguity."""
REACH = 3.5
"""How many such deviations are modelled."""
REAL_ERROR, IMAGINARY_ERROR = 0.1, 0.01
"""The shares of the coherence that no number of looks makes certain. Decorrelation in time scales each pair by a factor
of its own, which moves mostly the real parts. They are still needed, to tell a coherence from its negative."""
STEPS = 5


def fit_phases(
    coherence: NDArray[np.complex64], error: NDArray[Any], kz: NDArray[Any]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Phases (cell, track) by Gauss-Newton steps, and the variance of their part that is not a height.

    `coherence` is (cell, pair), for the pairs above the diagonal. `error` is the variance of either of its parts.
    """
    tracks = kz.shape[-1]
    first, second = np.triu_indices(tracks, 1)
    lag, difference = kz[:, first] - kz[:, second], np.eye(tracks)[first] - np.eye(tracks)[second]
    strength = np.mean(abs(coherence) ** 2, axis=1)[:, None, None] + 1e-9
    # From here on, the first axis of two holds the real part and the imaginary part.
    error = error[:, None, None] + np.multiply.outer([REAL_ERROR**2, IMAGINARY_ERROR**2], strength)
    waves = _profile_waves(lag, kz) * np.sqrt(strength / error)
    fit_profile = np.linalg.inv(waves.mT @ waves + np.eye(waves.shape[-1])) @ waves.mT

    phase, terms = _link_neighbours(coherence, lag, kz), np.empty((2, *lag.shape, tracks + 1))
    for _ in range(STEPS):
        turned = coherence * turn(-phase @ difference.T)
        terms[..., :-1] = np.stack([-turned.imag, turned.real])[..., None] * difference
        terms[..., -1] = turned.real, turned.imag
        parts = terms.mT @ (terms - waves @ (fit_profile @ terms)) / error
        normal = parts[0] + parts[1]
        # The identity holds still the phase that all tracks share, which nothing measures.
        information = normal[:, :-1, :-1] + np.eye(tracks)
        phase = phase + np.linalg.solve(information, normal[:, :-1, -1:])[..., 0]
    variance = np.einsum("cii->c", without_height(np.linalg.inv(information), kz[:, None])) / tracks
    misfit = parts[1, :, -1, -1] / (len(first) - tracks + 1)
    return phase, variance * np.maximum(misfit, 1)


def _profile_waves(lag: NDArray[Any], kz: NDArray[Any]) -> NDArray[np.float32]:
    """cos(lag z) and sin(lag z) (part, cell, pair, height), each times the prior deviation of the profile at z."""
    ambiguity, count = height_of_ambiguity(kz), kz.shape[-1] + 6
    deviations = REACH * (np.arange(count) + 0.5) / count
    heights = np.outer(np.clip(ENVELOPE, NARROWEST * ambiguity, WIDEST * ambiguity), deviations)
    angle, prior = (lag[:, :, None] * heights[:, None]).astype(np.float32), np.exp(-(deviations**2) / 2)
    return np.stack([np.cos(angle), np.sin(angle)]) * np.sqrt(prior / prior.sum(), dtype=np.float32)


def _link_neighbours(coherence: NDArray[np.complex64], lag: NDArray[Any], kz: NDArray[Any]) -> NDArray[np.float64]:
    """A start for errors of any size: the leading eigenvector over short lags, where any forest looks like a layer."""
    tracks = kz.shape[-1]
    widest_gap = np.diff(np.sort(kz)).max(1, keepdims=True)
    matrix = np.zeros((len(kz), tracks, tracks), complex)
    matrix[:, *np.triu_indices(tracks, 1)] = coherence * np.exp(-0.5 * (lag / widest_gap) ** 2)
    return np.angle(np.linalg.eigh(matrix, "U").eigenvectors[..., -1])
