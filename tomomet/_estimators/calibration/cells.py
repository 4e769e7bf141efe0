"""Self-calibration within one cell of pixels: from their coherences to the phase and gain errors of each track.

With the right phases removed, and heights relative to the middle of the profile p,

    coherence(lag) = integral of p(z) (cos(lag z) + j sin(lag z)) dz.

p may be any function, but it lies within a forest's height, so the coherence is a smooth function of the lag. Phase
errors are not. The phases are those that fit best when p is white noise under a Gaussian envelope.

A cell is small enough for its pixels to share their phase errors. Each pixel is moved in height until it matches the
others, which needs no knowledge of the errors. Their mean is still the coherence of some profile, with those errors.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomomet._estimators.geometry import height_of_ambiguity

TRIALS_PER_RESOLUTION = 6
"""A search for a layer tries this many heights in one vertical resolution."""


MIN_PIXELS = 4
"""A cell is measured if it has this many coherent pixels."""
COHERENCE_SIGMAS = 3.0
"""A pixel counts if its mean squared coherence is this many standard deviations above that of noise."""
SHIFTS_PER_RESOLUTION = 3
"""A pixel is matched to the others at this many shifts in one vertical resolution."""
VALUES_AT_ONCE = 200_000
"""Cells are measured a few at a time, to work in the processor's cache."""


ENVELOPE_STD = 13.0
"""The envelope has this standard deviation in metres, which holds a forest of 55 m."""
MIN_ENVELOPE_FRACTION = 0.11
MAX_ENVELOPE_FRACTION = 0.2
"""It is kept between these fractions of the height of ambiguity."""
ENVELOPE_SIGMAS = 3.5
"""The profile is modelled out to this many of those standard deviations."""
REAL_ERROR = 0.1
IMAGINARY_ERROR = 0.01
"""No number of looks makes these fractions of the coherence certain.

Temporal decorrelation scales each pair by a factor of its own, which moves mostly the real parts. They are still
needed, to tell a coherence from its negative.
"""
GAUSS_NEWTON_STEPS = 5


class CellMeasurements(NamedTuple):
    """The measurements of each cell. All are NaN in a cell with too few coherent pixels."""

    phase: NDArray[np.float32]
    """(..., track): the error plus kz times the cell's height, wrapped, and less a phase common to the tracks."""
    variance: NDArray[np.float32]
    """(...): the variance of one track's phase, in rad²."""
    kz: NDArray[np.float32]
    """(..., track)"""
    log_gain: NDArray[np.float32]
    """(..., track): the logarithm of each track's amplitude, less the mean over the tracks."""
    centre: NDArray[np.float32]
    """(..., 2): where its coherent pixels lie, on average."""


def blank_cells(shape: tuple[int, ...], tracks: int) -> CellMeasurements:
    """Return cells of this shape in which nothing is measured."""

    def blank(*last_axes: int) -> NDArray[np.float32]:
        return np.full((*shape, *last_axes), np.nan, np.float32)

    return CellMeasurements(
        phase=blank(tracks), variance=blank(), kz=blank(tracks), log_gain=blank(tracks), centre=blank(2)
    )


def typical_gain(log_gain: NDArray[np.float32]) -> NDArray[np.float64]:
    """Return each track's amplitude over that of the median track, from cells (cell, track)."""
    typical = np.median(log_gain, axis=0).astype(float)
    return np.exp(typical - np.median(typical))


def measure_cells(
    covariance: NDArray[np.complex64], kz: NDArray[Any], looks: NDArray[Any], places: NDArray[Any]
) -> CellMeasurements:
    """Return the phases and gains of each cell.

    The covariances are (cell, pixel, track, track), kz (cell, pixel, track), looks (cell, pixel) and places (pixel, 2).
    A pixel that is missing has NaN in any of these. Give infinite looks if they are not known.
    """
    count, pixels, tracks = kz.shape
    cells = blank_cells((count,), tracks)
    step = max(1, VALUES_AT_ONCE // (pixels * tracks**2 // 2))
    for start in range(0, count, step):
        chunk = slice(start, start + step)
        with np.errstate(all="ignore"):
            filled, measured = _measure_chunk(
                covariance[chunk].astype(np.complex64, copy=False), kz[chunk], looks[chunk], places
            )
        for whole, part in zip(cells, measured, strict=False):
            whole[start + filled] = part
    return cells


def _measure_chunk(
    covariance: NDArray[np.complex64], kz: NDArray[Any], looks: NDArray[Any], places: NDArray[Any]
) -> tuple[NDArray[np.intp], tuple[NDArray[Any], ...]]:
    """Return the indices of the cells with enough coherent pixels, and the fields of `CellMeasurements` for those."""
    tracks = kz.shape[-1]
    first, second = np.triu_indices(tracks, 1)
    scale = 1 / np.sqrt(np.einsum("...ii->...i", covariance).real)
    coherence = covariance.reshape(*kz.shape[:2], -1).take(first * tracks + second, axis=-1)
    coherence *= scale.take(first, axis=-1) * scale.take(second, axis=-1)
    strength = _mean_square(coherence)
    noise = np.minimum((1 + COHERENCE_SIGMAS / np.sqrt(len(first))) / looks, 0.5)
    log_amplitude = -np.log(scale)
    is_finite = np.isfinite(log_amplitude.sum(-1) + kz.sum(-1) + noise)
    has_span = (kz != kz[..., :1]).any(-1)
    valid = (strength < 1.01) & is_finite & has_span
    coherent = valid & (strength > noise)
    filled = np.flatnonzero(coherent.sum(1) >= MIN_PIXELS)
    if not filled.size:
        return filled, ()

    def of_coherent_pixels(values: NDArray[Any]) -> NDArray[Any]:
        """Return the values of the measured cells, with 0 for each pixel that is not coherent."""
        values = values[filled]
        values[~coherent[filled]] = 0
        return values

    weight = of_coherent_pixels(strength)
    weight /= weight.sum(1, keepdims=True)
    kz = _weighted_mean(of_coherent_pixels(kz), weight)
    # All valid pixels count: choosing the coherent ones would favour the tracks with the most close neighbours.
    log_gain = np.mean(log_amplitude[filled], axis=1, where=valid[filled, :, None])
    mean, error = _aligned_mean(of_coherent_pixels(coherence), weight, kz)
    phase, variance = fit_phases(mean, error, kz)
    return filled, (phase, variance, kz, log_gain - log_gain.mean(1, keepdims=True), weight @ places)


def _aligned_mean(
    coherence: NDArray[np.complex64], weight: NDArray[np.float32], kz: NDArray[Any]
) -> tuple[NDArray[np.complex64], NDArray[np.float32]]:
    """Return the mean (cell, pair) of pixels moved to one height, and the variance of its real or imaginary parts."""
    first, second = np.triu_indices(kz.shape[-1], 1)
    steps = SHIFTS_PER_RESOLUTION * (kz.shape[-1] - 1)
    shifts = height_of_ambiguity(kz)[:, None] * (np.arange(steps) - steps // 2) / steps
    steering = _unit_phasor(-shifts[:, :, None] * (kz.take(first, axis=1) - kz.take(second, axis=1))[:, None])
    cell = np.arange(len(kz))
    mean = coherence[cell, weight.argmax(1)]
    for _ in range(2):
        templates = mean[:, None] * steering.conj()
        match = _as_real(coherence) @ _as_real(templates).mT
        moved = coherence * steering[cell[:, None], match.argmax(-1)]
        mean = _weighted_mean(_as_real(moved), weight).view(np.complex64)
    scatter = (weight**2 * _mean_square(moved - mean[:, None])).sum(1)
    return mean, scatter / (2 * (1 - (weight**2).sum(1)))


def _weighted_mean(values: NDArray[Any], weight: NDArray[np.float32]) -> NDArray[Any]:
    return (weight[:, None] @ values)[:, 0]


def _mean_square(values: NDArray[np.complex64]) -> NDArray[np.float32]:
    return np.vecdot(_as_real(values), _as_real(values)) / values.shape[-1]


def _as_real(values: NDArray[np.complex64]) -> NDArray[np.float32]:
    return np.ascontiguousarray(values, np.complex64).view(np.float32)


def fit_phases(
    coherence: NDArray[np.complex64], error: NDArray[Any], kz: NDArray[Any]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return phases (cell, track) by Gauss-Newton steps, and the variance (cell) of their part that is not a height.

    `coherence` is (cell, pair), for the pairs above the diagonal. `error` is the variance of either of its parts.
    """
    tracks = kz.shape[-1]
    first, second = np.triu_indices(tracks, 1)
    lag = kz[:, first] - kz[:, second]
    difference = np.eye(tracks)[first] - np.eye(tracks)[second]
    strength = np.mean(abs(coherence) ** 2, axis=1)[:, None, None] + 1e-9
    # From here on, the first axis of two holds the real part and the imaginary part.
    error = error[:, None, None] + np.multiply.outer([REAL_ERROR**2, IMAGINARY_ERROR**2], strength)
    waves = _profile_waves(lag, kz) * np.sqrt(strength / error)
    fit_profile = np.linalg.inv(waves.mT @ waves + np.eye(waves.shape[-1])) @ waves.mT

    phase = _initial_phases(coherence, lag, kz)
    terms = np.empty((2, *lag.shape, tracks + 1))
    for _ in range(GAUSS_NEWTON_STEPS):
        corrected = coherence * _unit_phasor(-phase @ difference.T)
        terms[..., :-1] = np.stack([-corrected.imag, corrected.real])[..., None] * difference
        terms[..., -1] = corrected.real, corrected.imag
        parts = terms.mT @ (terms - waves @ (fit_profile @ terms)) / error
        normal = parts[0] + parts[1]
        # The identity holds still the phase that all tracks share, which nothing measures.
        information = normal[:, :-1, :-1] + np.eye(tracks)
        phase = phase + np.linalg.solve(information, normal[:, :-1, -1:])[..., 0]
    variance = np.einsum("cii->c", without_height(np.linalg.inv(information), kz[:, None])) / tracks
    misfit = parts[1, :, -1, -1] / (len(first) - tracks + 1)
    return phase, variance * np.maximum(misfit, 1)


def _profile_waves(lag: NDArray[Any], kz: NDArray[Any]) -> NDArray[np.float32]:
    """Return cos(lag z) and sin(lag z) as (part, cell, pair, height), times the profile's prior deviation at z."""
    ambiguity = height_of_ambiguity(kz)
    count = kz.shape[-1] + 6
    deviations = ENVELOPE_SIGMAS * (np.arange(count) + 0.5) / count
    heights = np.outer(
        np.clip(ENVELOPE_STD, MIN_ENVELOPE_FRACTION * ambiguity, MAX_ENVELOPE_FRACTION * ambiguity), deviations
    )
    angle = (lag[:, :, None] * heights[:, None]).astype(np.float32)
    prior = np.exp(-(deviations**2) / 2)
    return np.stack([np.cos(angle), np.sin(angle)]) * np.sqrt(prior / prior.sum(), dtype=np.float32)


def _initial_phases(coherence: NDArray[np.complex64], lag: NDArray[Any], kz: NDArray[Any]) -> NDArray[np.float64]:
    """Return a start (cell, track) that serves for errors of any size.

    It is the leading eigenvector over short lags, where any forest looks like a layer.
    """
    tracks = kz.shape[-1]
    widest_gap = np.diff(np.sort(kz)).max(1, keepdims=True)
    matrix = np.zeros((len(kz), tracks, tracks), complex)
    matrix[:, *np.triu_indices(tracks, 1)] = coherence * np.exp(-0.5 * (lag / widest_gap) ** 2)
    return np.angle(np.linalg.eigh(matrix, "U").eigenvectors[..., -1])


def height_in(phase: NDArray[Any], kz: NDArray[Any]) -> NDArray[Any]:
    """Return the height in metres that unwrapped phases (..., track) hold: their least-squares slope against kz."""
    kz = kz - kz.mean(-1, keepdims=True)
    return (phase * kz).sum(-1) / (kz**2).sum(-1)


def without_height(phase: NDArray[Any], kz: NDArray[Any]) -> NDArray[Any]:
    """Return unwrapped phases (..., track) less their height and their mean."""
    rest = phase - height_in(phase, kz)[..., None] * kz
    return rest - rest.mean(-1, keepdims=True)


def _unit_phasor(angle: NDArray[Any]) -> NDArray[np.complex64]:
    """Return exp(j angle), many times faster than NumPy's complex exponential."""
    angle, result = angle.astype(np.float32), np.empty(angle.shape, np.complex64)
    result.real = np.cos(angle)
    result.imag = np.sin(angle)
    return result


def nearest_layer(phase: NDArray[Any], kz: NDArray[Any], reach: float = 0.5) -> NDArray[np.float64]:
    """Return phases (..., track) unwrapped about those of the layer that they match best.

    The layer is sought within `reach` heights of ambiguity of 0.
    """
    steps = round(2 * reach * TRIALS_PER_RESOLUTION * (kz.shape[-1] - 1))
    ambiguity = height_of_ambiguity(kz)[..., None]
    phasors = _unit_phasor(phase)
    best_match = np.zeros(phase.shape[:-1])
    best_trial = np.zeros(phase.shape[:-1])
    for trial in np.linspace(-reach, reach, steps + 1):
        # Even tracks match as well one ambiguity away. Nearly even ones should then take the nearer height.
        match = abs((phasors * _unit_phasor(-trial * ambiguity * kz)).sum(-1)) * (1 - 0.02 * trial**2)
        best_match, best_trial = np.maximum(match, best_match), np.where(match > best_match, trial, best_trial)
    return unwrap_about(phase, best_trial[..., None] * ambiguity * kz)


def unwrap_about(phase: NDArray[Any], layer: NDArray[Any]) -> NDArray[np.float64]:
    """Return phases (..., track) with the whole turns that bring them closest to a layer's, up to a common phase."""
    common = np.angle(_unit_phasor(phase - layer).sum(-1, keepdims=True))
    return phase - 2 * np.pi * np.rint((phase - layer - common) / (2 * np.pi)).astype(float)
