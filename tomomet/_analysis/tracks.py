"""What a sample of the input covariances says without the estimator: rough heights, and how each track fits.

Arrays are ``covariance`` (sample, track, track) and ``kz`` (sample, track).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tomomet._estimators.geometry import beam_peak, height_of_ambiguity

SHORT = 3.5
"""Pairs further apart than this many mean kz steps are too incoherent over forest to judge a track by."""
GAP = 0.25
"""Two pairs have like baselines if they differ by no more than this share of a step."""
LOW_GAIN = 2 / 3
PHASE_ERROR = np.radians(25)
"""Beyond these a track fits badly."""
PHASE_TRACKS = 5
"""With fewer tracks, a phase error could be on another one than it seems."""
MOST_BAD = 3


class TrackFit(NamedTuple):
    """Each track's pairs against other pairs of like baseline. Arrays are (track,), NaN where there is no telling."""

    gain: NDArray[np.float64]
    """The coherence over what is expected: 1 for a good track."""
    phase: NDArray[np.float64]
    """The phase error in radians."""
    bad: list[int]
    """The tracks that fit badly, worst first."""


def to_coherence(covariance: NDArray) -> NDArray[np.complex128]:
    amplitude = np.sqrt(np.einsum("...mm->...m", covariance).real.astype(float))
    with np.errstate(divide="ignore", invalid="ignore"):
        return covariance / (amplitude[..., :, None] * amplitude[..., None, :])


def rough_heights(covariance: NDArray, kz: NDArray, left_out: list[int]) -> NDArray[np.float64]:
    """The phase centre of the short baselines, within half an ambiguity of zero whatever range the run searched."""
    ambiguity = height_of_ambiguity(kz)
    steps = (kz[:, :, None] - kz[:, None]) * ambiguity[:, None, None] / (2 * np.pi)
    kept = ~np.isin(np.arange(kz.shape[-1]), left_out)
    used = np.triu(kept[:, None] & kept & (np.abs(steps).min(axis=0) <= SHORT), 1)
    # The long baselines are tapered, so that ground and canopy merge into one peak.
    tapered = np.where(used, to_coherence(covariance) * np.exp(-0.5 * steps**2), 0)
    return beam_peak(tapered, kz, np.outer(ambiguity, np.linspace(-0.5, 0.5, 101)))


def fit_tracks(covariance: NDArray, kz: NDArray) -> TrackFit:
    """Find the tracks that disagree with the rest.

    Coherence depends on the kz difference alone, so pairs without a track predict the pairs with it. This needs no
    model of the forest, and does not blame a track at the end of the stack for its long baselines.
    """
    tracks = kz.shape[-1]
    tried = 4 if tracks >= PHASE_TRACKS else 1
    bad: list[int] = []
    gains = _measure_gains(covariance, kz, bad)
    while len(bad) < min((tracks - 1) // 2, MOST_BAD):
        badness = _badness(gains, bad)
        if badness.max() <= 1:
            break
        # A bad track spoils what its neighbours are compared with. The culprit is the one the others agree without.
        suspects = [int(track) for track in np.argsort(-badness)[:tried] if badness[track] > 0.5]
        trials = {track: _measure_gains(covariance, kz, [*bad, track]) for track in suspects}
        culprit = min(suspects, key=lambda track: _disagreement(np.delete(trials[track], [*bad, track])))
        if _badness(trials[culprit], bad)[culprit] <= 1:
            break
        bad.append(culprit)
        gains = trials[culprit]
    # A suspect may turn out to fit, or to have nothing to compare with, once the others are left out.
    bad = [track for track in bad if _badness(gains, [])[track] > 1]
    return TrackFit(np.abs(gains), np.angle(gains) if tracks >= PHASE_TRACKS else np.full(tracks, np.nan), bad)


def _measure_gains(covariance: NDArray, kz: NDArray, left_out: list[int]) -> NDArray[np.complex128]:
    """The complex factor on each track. Tracks that are `left_out` are measured, but predict nothing."""
    tracks = kz.shape[-1]
    trusted = ~np.isin(np.arange(tracks), left_out)
    lag = kz[:, :, None] - kz[:, None, :]
    if tracks < PHASE_TRACKS:
        coherence = np.abs(to_coherence(covariance)).astype(complex)
    else:
        # With the phase ramp of its height taken out, a pixel's coherence is smooth enough in kz to interpolate.
        heights = rough_heights(covariance, kz, left_out)
        coherence = to_coherence(covariance) * np.exp(-1j * lag * heights[:, None, None])
    steps = lag * height_of_ambiguity(kz)[:, None, None] / (2 * np.pi)
    typical = np.median(steps, axis=0)
    short = (typical > 0) & (typical <= SHORT)
    gains = np.empty(tracks, complex)
    for track in range(tracks):
        this = np.arange(tracks) == track
        own = np.outer(this, trusted) | np.outer(trusted, this)
        others = short & np.outer(trusted & ~this, trusted & ~this)
        gains[track] = _gain(coherence, steps, track, short & own, others)
    # Speckle in the predictions lowers all gains alike.
    sizes = np.abs(gains[trusted & np.isfinite(gains)])
    return gains / np.clip(np.median(sizes), 0.3, 1) if sizes.size >= 3 else gains


def _disagreement(gains: NDArray[np.complex128]) -> float:
    known = gains[np.isfinite(gains)]
    return float(np.mean(np.abs(known - 1) ** 2)) if known.size else np.inf


def _badness(gains: NDArray[np.complex128], ignored: list[int]) -> NDArray[np.float64]:
    """Above 1 for a track that fits badly."""
    loss = (1 - np.abs(gains)) / (1 - LOW_GAIN)
    badness = np.nan_to_num(np.maximum(loss, np.abs(np.angle(gains)) / PHASE_ERROR))
    badness[ignored] = 0
    return badness


def _gain(coherence: NDArray, steps: NDArray, track: int, own: NDArray[np.bool_], others: NDArray[np.bool_]) -> complex:
    """The complex factor on `track` that best takes its `own` pairs from their prediction by the `others`."""
    if not (own.any() and others.any()):
        return complex(np.nan, np.nan)
    wanted, known = steps[:, own], steps[:, others]
    order = np.argsort(known, axis=-1)
    known, values = np.take_along_axis(known, order, -1), np.take_along_axis(coherence[:, others], order, -1)
    # Coherence may fall beyond the longest of the other pairs, or dip in a gap between them, for good reasons.
    # Up to one step it only falls, so there any longer pair is a fair lower bound.
    near = np.abs(known[:, None, :] - wanted[..., None]).min(axis=-1) <= GAP
    comparable = near & (wanted <= 1.15 * known[:, -1:]) | (wanted <= np.minimum(known[:, :1], 1.2))
    expected = comparable * _interpolate(wanted, known, values)
    product = coherence[:, own] * expected.conj()
    product = np.where(np.nonzero(own)[0] == track, product, product.conj())
    weight = np.sum(np.abs(expected) ** 2)
    if comparable.any(axis=-1).mean() <= 0.5 or weight == 0:
        return complex(np.nan, np.nan)
    return complex(product.sum() / weight)


def _interpolate(wanted: NDArray, known: NDArray, values: NDArray) -> NDArray:
    """`np.interp` for each row, done in one call by laying the rows end to end."""
    offset = (np.ptp(known) + 1) * np.arange(len(known))[:, None]
    return np.interp(np.clip(wanted, known[:, :1], known[:, -1:]) + offset, (known + offset).ravel(), values.ravel())
