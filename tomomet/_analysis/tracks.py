"""What a sample of the input covariances says without the estimator: rough heights, and how each track fits.

Arrays are ``covariance`` (sample, track, track) and ``kz`` (sample, track), in rad/m. A pair's baseline is its
difference in kz, counted in mean steps between tracks. One such step is 2 pi over the height of ambiguity.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomomet._estimators.geometry import beam_peak, height_of_ambiguity

MAX_BASELINE_STEPS = 3.5
"""Pairs further apart than this many steps are too incoherent over forest to judge a track by."""
MAX_BASELINE_MISMATCH = 0.25
"""Two pairs have like baselines if they differ by no more than this share of a step."""
MIN_TRACK_GAIN = 2 / 3
"""A track with less than this share of its expected coherence fits badly."""
MAX_TRACK_PHASE_ERROR = np.radians(25)
"""A track whose phase is further than this from the expected one fits badly."""
MIN_TRACKS_FOR_PHASE = 5
"""With fewer tracks, a phase error could be on another one than it seems."""
MAX_BAD_TRACKS = 3
"""The search stops when it has found this many bad tracks."""


class TrackFit(NamedTuple):
    """Each track's pairs against other pairs of like baseline. Arrays are (track,), NaN where there is no telling."""

    gain: NDArray[np.float64]
    """This is the coherence over what is expected, and 1 for a good track."""
    phase: NDArray[np.float64]
    """This is the phase error in radians."""
    bad: list[int]
    """These tracks fit badly. The worst comes first."""


def to_coherence(covariance: NDArray) -> NDArray[np.complex128]:
    """Return the complex coherence (..., track, track). It is not finite for a track without power."""
    amplitude = np.sqrt(np.einsum("...mm->...m", covariance).real.astype(float))
    with np.errstate(divide="ignore", invalid="ignore"):
        return covariance / (amplitude[..., :, None] * amplitude[..., None, :])


def rough_heights(covariance: NDArray, kz: NDArray, left_out: list[int]) -> NDArray[np.float64]:
    """Return the height (sample,) of the short baselines' phase centre in metres, without the tracks `left_out`.

    It lies within half a height of ambiguity of zero, whatever range the run searched.
    """
    baselines = _baselines(kz)
    trusted = ~np.isin(np.arange(kz.shape[-1]), left_out)
    is_short = np.abs(baselines).min(axis=0) <= MAX_BASELINE_STEPS
    used = np.triu(np.outer(trusted, trusted) & is_short, 1)
    # The long baselines are tapered, so that ground and canopy merge into one peak.
    tapered = np.where(used, to_coherence(covariance) * np.exp(-0.5 * baselines**2), 0)
    return beam_peak(tapered, kz, np.outer(height_of_ambiguity(kz), np.linspace(-0.5, 0.5, 101)))


def fit_tracks(covariance: NDArray, kz: NDArray) -> TrackFit:
    """Return how each track fits the others, and which ones disagree with the rest.

    Coherence depends on the kz difference alone, so pairs without a track predict the pairs with it. This needs no
    model of the forest, and does not blame a track at the end of the stack for its long baselines.
    """
    tracks = kz.shape[-1]
    has_phases = tracks >= MIN_TRACKS_FOR_PHASE
    max_suspects = 4 if has_phases else 1
    bad: list[int] = []
    gains = _measure_gains(covariance, kz, bad)
    while len(bad) < min((tracks - 1) // 2, MAX_BAD_TRACKS):
        misfit = _track_misfit(gains, bad)
        if misfit.max() <= 1:
            break
        # A bad track spoils what its neighbours are compared with. The culprit is the one the others agree without.
        suspects = [int(track) for track in np.argsort(-misfit)[:max_suspects] if misfit[track] > 0.5]
        gains_without = {track: _measure_gains(covariance, kz, [*bad, track]) for track in suspects}
        culprit = min(suspects, key=lambda track: _disagreement(np.delete(gains_without[track], [*bad, track])))
        if _track_misfit(gains_without[culprit], bad)[culprit] <= 1:
            break
        bad.append(culprit)
        gains = gains_without[culprit]
    # A suspect may turn out to fit, or to have nothing to compare with, once the others are left out.
    misfit = _track_misfit(gains, [])
    bad = [track for track in bad if misfit[track] > 1]
    return TrackFit(np.abs(gains), np.angle(gains) if has_phases else np.full(tracks, np.nan), bad)


def _baselines(kz: NDArray) -> NDArray:
    """Return each pair's difference in kz (sample, track, track), in mean steps between tracks."""
    return (kz[:, :, None] - kz[:, None, :]) * height_of_ambiguity(kz)[:, None, None] / (2 * np.pi)


def _measure_gains(covariance: NDArray, kz: NDArray, left_out: list[int]) -> NDArray[np.complex128]:
    """Return the complex factor (track,) on each track. Those `left_out` are measured, but predict nothing."""
    tracks = kz.shape[-1]
    trusted = ~np.isin(np.arange(tracks), left_out)
    if tracks < MIN_TRACKS_FOR_PHASE:
        coherence = np.abs(to_coherence(covariance)).astype(complex)
    else:
        # With the phase ramp of its height taken out, a pixel's coherence is smooth enough in kz to interpolate.
        kz_difference = kz[:, :, None] - kz[:, None, :]
        heights = rough_heights(covariance, kz, left_out)
        coherence = to_coherence(covariance) * np.exp(-1j * kz_difference * heights[:, None, None])
    baselines = _baselines(kz)
    typical_baselines = np.median(baselines, axis=0)
    is_short = (typical_baselines > 0) & (typical_baselines <= MAX_BASELINE_STEPS)
    gains = np.empty(tracks, complex)
    for track in range(tracks):
        is_track = np.arange(tracks) == track
        pairs_with = is_short & (np.outer(is_track, trusted) | np.outer(trusted, is_track))
        pairs_without = is_short & np.outer(trusted & ~is_track, trusted & ~is_track)
        gains[track] = _measure_gain(coherence, baselines, track, pairs_with, pairs_without)
    # Speckle in the predictions lowers all gains alike.
    magnitudes = np.abs(gains[trusted & np.isfinite(gains)])
    return gains / np.clip(np.median(magnitudes), 0.3, 1) if magnitudes.size >= 3 else gains


def _measure_gain(
    coherence: NDArray, baselines: NDArray, track: int, pairs_with: NDArray[np.bool_], pairs_without: NDArray[np.bool_]
) -> complex:
    """Return the least-squares factor between the pairs with `track` and their prediction by the pairs without it.

    The pairs are masks (track, track). The factor is NaN unless most samples have pairs of like baseline.
    """
    if not (pairs_with.any() and pairs_without.any()):
        return complex(np.nan, np.nan)
    track_baselines = baselines[:, pairs_with]
    order = np.argsort(baselines[:, pairs_without], axis=-1)
    other_baselines = np.take_along_axis(baselines[:, pairs_without], order, -1)
    other_coherence = np.take_along_axis(coherence[:, pairs_without], order, -1)

    # Coherence may fall beyond the longest of the other pairs, or dip in a gap between them, for good reasons.
    mismatch = np.abs(other_baselines[:, None, :] - track_baselines[..., None]).min(axis=-1)
    has_like_pair = (mismatch <= MAX_BASELINE_MISMATCH) & (track_baselines <= 1.15 * other_baselines[:, -1:])
    # Up to one step it only falls, so there any longer pair is a fair lower bound.
    has_lower_bound = track_baselines <= np.minimum(other_baselines[:, :1], 1.2)
    comparable = has_like_pair | has_lower_bound

    expected = comparable * _interpolate_rows(track_baselines, other_baselines, other_coherence)
    product = coherence[:, pairs_with] * expected.conj()
    is_first_of_pair = np.nonzero(pairs_with)[0] == track
    product = np.where(is_first_of_pair, product, product.conj())
    weight = np.sum(np.abs(expected) ** 2)
    if comparable.any(axis=-1).mean() <= 0.5 or weight == 0:
        return complex(np.nan, np.nan)
    return complex(product.sum() / weight)


def _disagreement(gains: NDArray[np.complex128]) -> float:
    """Return the mean squared distance of the gains from 1."""
    known = gains[np.isfinite(gains)]
    return float(np.mean(np.abs(known - 1) ** 2)) if known.size else np.inf


def _track_misfit(gains: NDArray[np.complex128], ignored: list[int]) -> NDArray[np.float64]:
    """Return each track's loss of coherence or its phase error, over the limit. It is above 1 for a bad track."""
    loss = (1 - np.abs(gains)) / (1 - MIN_TRACK_GAIN)
    misfit = np.nan_to_num(np.maximum(loss, np.abs(np.angle(gains)) / MAX_TRACK_PHASE_ERROR))
    misfit[ignored] = 0
    return misfit


def _interpolate_rows(x: NDArray, known_x: NDArray, known_values: NDArray) -> NDArray:
    """Return `np.interp` of each row, done in one call by laying the rows end to end."""
    offset = (np.ptp(known_x) + 1) * np.arange(len(known_x))[:, None]
    clipped = np.clip(x, known_x[:, :1], known_x[:, -1:])
    return np.interp(clipped + offset, (known_x + offset).ravel(), known_values.ravel())
