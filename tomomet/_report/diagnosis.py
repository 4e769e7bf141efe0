"""The warnings of a report: mistakes that give plausible maps, in plain words and with what to change."""

import math

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._maps import Flag
from tomomet._numerics.geometry import default_height_range, height_of_ambiguity, vertical_resolution
from tomomet._report.sample import spread_out
from tomomet._report.tracks import LOW_GAIN, TrackFit, fit_tracks, rough_heights, to_coherence

FEWEST_SAMPLES = 20
"""A survey of fewer pixels is not evidence of anything."""
MOST_ENTRIES = 150_000
"""Of the covariances looked at, so that many tracks take no longer than 20."""
FEWEST_LOOKS = 20
CROWDED = 0.05
"""The share of pixels beyond an edge of the height range that is worth a warning."""
COHERENT = 0.4
"""Below this largest coherence a pixel is water or shadow, and its height is random."""


def survey_tracks(survey: xr.Dataset) -> TrackFit:
    covariance, kz = _coherent_pixels(survey)
    if len(kz) < FEWEST_SAMPLES:
        unknown = np.full(survey.sizes["track"], np.nan)
        return TrackFit(unknown, unknown, [])
    return fit_tracks(covariance, kz)


def diagnose(samples: dict[str, xr.Dataset], survey: xr.Dataset, fit: TrackFit) -> list[str]:
    """`samples` holds the sampled maps of each polarisation. The first to show a fault speaks for all."""
    covariance, kz = _coherent_pixels(survey)
    rough = rough_heights(covariance, kz, fit.bad) if len(kz) >= FEWEST_SAMPLES else np.empty(0)
    found = []
    for position, (name, maps) in enumerate(samples.items()):
        # The survey is of the first polarisation.
        if warning := _check_heights(maps, survey, rough if position == 0 else np.empty(0)):
            found.append(warning + (f" Seen in {name}." if len(samples) > 1 else ""))
            break
    if warning := _check_looks(next(iter(samples.values())), survey):
        found.append(warning)
    return found + [_describe_track(fit, track, survey["track"].values[track]) for track in fit.bad]


def _coherent_pixels(survey: xr.Dataset) -> tuple[NDArray, NDArray]:
    covariance, kz = survey["covariance"].values, survey["kz"].values
    magnitude = np.abs(np.triu(to_coherence(covariance), 1))
    keep = np.isfinite(magnitude).all(axis=(1, 2)) & (magnitude.max(axis=(1, 2)) > COHERENT) & (np.ptp(kz, axis=1) > 0)
    kept = np.flatnonzero(keep)
    kept = kept[spread_out(kept.size, max(MOST_ENTRIES // survey.sizes["track"] ** 2, FEWEST_SAMPLES))]
    return covariance[kept], kz[kept]


def _check_heights(maps: xr.Dataset, survey: xr.Dataset, rough: NDArray[np.float64]) -> str | None:
    """At most one warning, since a mirrored sign also drives heights to the lower edge of the range."""
    heights, flags = maps["mean_height"].values.ravel(), maps["flags"].values.ravel()
    kz = np.concatenate([survey["swath_kz"].values, survey["kz"].values])
    kz = kz[np.isfinite(kz).all(axis=1) & (np.ptp(kz, axis=1) > 0)]
    resolution = float(np.median(vertical_resolution(kz)))
    asked = maps.attrs["settings"]["estimator"]["height_range"]
    low, high = asked or (float(np.median(edge)) for edge in default_height_range(kz))

    searched = flags & (Flag.NO_DATA | Flag.FEW_SAMPLES | Flag.SINGULAR | Flag.NO_SIGNAL) == 0
    stuck = searched & (flags & (Flag.RANGE_EDGE | Flag.NO_SOLUTION) != 0)
    at_edge = stuck.sum() / max(searched.sum(), 1)
    # Outside the range the estimator may settle on a side lobe and raise no flag, so the survey is asked as well.
    slack = max(1.5, 0.1 * resolution)
    period = float(np.median(height_of_ambiguity(kz)))
    outside = np.mean((rough - low + slack) % period > high - low + 2 * slack) if asked and rough.size else 0.0
    confined = at_edge > CROWDED or outside > 3 * CROWDED

    heights = heights[np.isfinite(heights) & ~stuck]
    evidence = rough if confined and rough.size else heights
    below, above = (np.mean(side) if evidence.size else 0 for side in (evidence < -slack, evidence > slack))
    if below > 0.2 and below > 1.5 * above:
        return (
            f"The sign looks mirrored: {below:.0%} of the heights are more than {slack:.1f} m below zero, and "
            f"{above:.0%} as far above. If z = 0 is the ground, change input.sign and run again. If it is a "
            "surface model that follows the canopy, such heights are to be expected."
        )
    if confined:
        lying = ""
        if rough.size:
            middle = (low + high) / 2
            bottom, top = np.percentile((rough - middle + period / 2) % period + middle - period / 2, [2, 98])
            lying = f" A sample of the input has them from about {math.floor(bottom)} to {math.ceil(top)} m."
        return (
            f"Heights crowd the edge of the range: about {max(at_edge, outside):.0%} of the pixels belong at or beyond "
            f"the limits of {low:.4g} to {high:.4g} m.{lying} Widen or shift estimator.height_range."
        )
    if not heights.size:
        return "No pixel that the report read has a height. The flags give the cause and what to change."
    return None


def _check_looks(maps: xr.Dataset, survey: xr.Dataset) -> str | None:
    estimator, tracks = maps.attrs["settings"]["estimator"], survey.sizes["track"]
    inverts = estimator["weighting"] == "inverse" or estimator["method"] in ("capon", "gaussian_ml")
    needed = max(FEWEST_LOOKS, 2 * tracks if inverts else 0)
    looks = maps["looks"].values if "looks" in maps else survey["looks"].values
    looks = looks[np.isfinite(looks)]
    if looks.size:
        typical = float(np.median(looks))
    else:
        # A covariance of fewer looks than tracks has that rank.
        covariance, _ = _coherent_pixels(survey)
        if not len(covariance):
            return None
        typical = float(np.median(np.linalg.matrix_rank(to_coherence(covariance), rtol=1e-6, hermitian=True)))
        if typical == tracks:
            return None
    if round(typical) >= needed:
        return None
    return (
        f"Too few looks: a typical pixel has about {typical:.0f}, and these settings need {needed} or more. The maps "
        "are noisy, and their errors too small to trust. Widen multilook.window."
    )


def _describe_track(fit: TrackFit, track: int, name: str) -> str:
    if fit.gain[track] < LOW_GAIN:
        fault = (
            f"it has {fit.gain[track]:.0%} of the coherence that other tracks have at like baselines. It is "
            "decorrelated, or its phase error varies over the scene. Leave it out with input.tracks."
        )
    else:
        fault = (
            f"its phase is {np.degrees(fit.phase[track]):+.0f} degrees from what the other tracks predict. "
            "Calibrate it and check its kz, or leave it out with input.tracks."
        )
    return f"Track {name} fits badly: {fault}"
