"""The warnings of a run and its report: mistakes that give plausible maps, in plain words and with what to change."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._analysis.sample import counted_flags, read_sample, split_polarizations
from tomomet._analysis.tracks import LOW_GAIN, MOST_BAD, PHASE_ERROR, TrackFit, fit_tracks, rough_heights, to_coherence
from tomomet._estimators.geometry import default_height_range, height_of_ambiguity, vertical_resolution
from tomomet._findings import Code, Finding, Severity, correction_warnings, notes_of
from tomomet._lazy import spread_out
from tomomet._maps import Flag
from tomomet._store.contents import FLAG_TABLES, HARMLESS
from tomomet._store.upgrading import release_of

FEWEST_SAMPLES = 20
"""A survey of fewer pixels is not evidence of anything."""
MOST_ENTRIES = 150_000
"""Of the covariances looked at, so that many tracks take no longer than 20."""
FEWEST_LOOKS = 20
CROWDED = 0.05
"""The share of pixels beyond an edge of the height range that is worth a warning."""
COHERENT = 0.4
"""Below this largest coherence a pixel is water or shadow, and its height is random."""
DOUBTFUL = 1 / 3
"""A warning is due if a larger share of the pixels with a signal is flagged."""
SILENT = 0.9
"""A scene with a larger share of pixels without a signal is more than water and shadow."""
AGREEMENT = 0.12
"""The RMS phase, in radians, within which tracks agree. Simulated ones without errors are within 0.02."""
JUDGED = ["mean_height", "spread", "surface", "looks", "mask", *FLAG_TABLES]
"""The maps that a diagnosis needs a sample of."""
IN_CANOPY = 1.5
"""Spreads by which the mean height may lie below an elevation model that follows the canopy. Under one at 70 % of the
canopy's height, simulated HH lies 0.7 spreads down."""
SIGN_UNDER_MODEL = (
    "the sign, since z = 0 is an elevation model. Heights a little below it are normal if it follows the canopy. If it "
    "is a model of the bare terrain, change input.sign"
)
UNSEEN = Flag.NO_DATA | Flag.FEW_SAMPLES | Flag.LAYOVER_OR_SHADOW
CORRECTIONS = {
    "slope": "Slope",
    "range_response": "Range response",
    "phase": "Phase and gain",
    "decorrelation": "Fading in time",
}
UNFIT_INPUT = (Code.NOT_FLATTENED, Code.INTERFEROGRAMS, Code.IMPLAUSIBLE_KZ)
"""A note on the input with one of these codes explains whatever else is wrong."""
UNCORRECTED = Finding(
    Code.MADE_WITHOUT_CORRECTIONS,
    "Made without corrections: tomomet 0.1.0 did not allow for slope, range response or phase errors. On a spaceborne "
    "stack its spreads are too wide, and its heights wrong on slopes. Run the campaign again with --overwrite.",
)


class Diagnosis(NamedTuple):
    warnings: list[Finding]
    """Each starts with a headline and a colon, if it has one."""
    unjudged: list[Finding]
    """What could not be checked, and why. Only if there is none of either has all been found well."""


def survey_tracks(survey: xr.Dataset) -> TrackFit:
    covariance, kz = _coherent_pixels(survey)
    if len(kz) < FEWEST_SAMPLES:
        unknown = np.full(survey.sizes["track"], np.nan)
        return TrackFit(unknown, unknown, [])
    return fit_tracks(covariance, kz)


def diagnose_maps(maps: xr.Dataset, survey: xr.Dataset) -> Diagnosis:
    """What the report would say, without one."""
    layers = split_polarizations(maps)
    samples = {key: read_sample(layer, JUDGED, 1 / len(layers)).maps for key, layer in layers.items()}
    return diagnose(samples, survey, survey_tracks(survey))


def diagnose(samples: dict[str, xr.Dataset], survey: xr.Dataset, fit: TrackFit) -> Diagnosis:
    """`samples` holds the sampled maps of each polarisation. The first to show a fault speaks for all.

    A fault that spoils the evidence for the others is given alone, since their advice would be wrong.
    """
    first = next(iter(samples.values()))
    attrs, tracks = first.attrs, survey.sizes["track"]
    covariance, kz = _coherent_pixels(survey)
    rough = rough_heights(covariance, kz, fit.bad) if len(kz) >= FEWEST_SAMPLES else np.empty(0)
    looks, corrections = _typical_looks(first, survey), attrs.get("corrections", {})
    lacking = correction_warnings(corrections)
    if not release_of(attrs).has_corrections:
        lacking.append(UNCORRECTED)
    few_looks = _check_looks(looks, attrs["settings"]["estimator"], tracks)
    unfit = [note for note in notes_of(attrs) if note.code in UNFIT_INPUT]

    if unfit:
        text = f"The input is unfit for tomography: {unfit[0].text} No map here can be trusted."
        return Diagnosis([Finding(Code.UNFIT_INPUT, text)], [])
    if few_looks and looks is not None and looks < tracks / 2:
        found = [few_looks]
    elif _disagree_widely(fit):
        found = [_describe_disagreement(corrections.get("phase", {}).get("applied", False))]
        lacking = [finding for finding in lacking if finding.code != Code.PHASE_ERRORS]
    else:
        # The survey is of the first polarisation.
        heights = (
            _seen_in(_check_heights(maps, survey, rough if maps is first else np.empty(0), fit), name, samples)
            for name, maps in samples.items()
        )
        found = [warning for warning in (next(filter(None, heights), None), few_looks) if warning]
        found += [_describe_track(fit, track, survey["track"].values[track]) for track in fit.bad]
    if not found:
        flagged = (_seen_in(_check_flags(maps, "flags"), name, samples) for name, maps in samples.items())
        found = [warning for warning in (*flagged, _check_flags(first, "forest_flags")) if warning][:1]
    return Diagnosis(found + lacking, _not_judged(first, survey, fit, looks))


def _seen_in(warning: Finding | None, name: str, samples: dict[str, xr.Dataset]) -> Finding | None:
    return replace(warning, text=f"{warning.text} Seen in {name}.") if warning and len(samples) > 1 else warning


def _coherent_pixels(survey: xr.Dataset) -> tuple[NDArray, NDArray]:
    covariance, kz = survey["covariance"].values, survey["kz"].values
    magnitude = np.abs(np.triu(to_coherence(covariance), 1))
    keep = np.isfinite(magnitude).all(axis=(1, 2)) & (magnitude.max(axis=(1, 2)) > COHERENT) & (np.ptp(kz, axis=1) > 0)
    kept = np.flatnonzero(keep)
    kept = kept[spread_out(kept.size, max(MOST_ENTRIES // survey.sizes["track"] ** 2, FEWEST_SAMPLES))]
    return covariance[kept], kz[kept]


def _usable_kz(survey: xr.Dataset) -> NDArray[np.float64]:
    kz = np.concatenate([survey["swath_kz"].values, survey["kz"].values])
    return kz[np.isfinite(kz).all(axis=1) & (np.ptp(kz, axis=1) > 0)]


def _slack(survey: xr.Dataset) -> float:
    """How far a height must be from a limit to be clearly beyond it."""
    return max(1.5, 0.1 * float(np.median(vertical_resolution(_usable_kz(survey)))))


def _check_heights(maps: xr.Dataset, survey: xr.Dataset, rough: NDArray[np.float64], fit: TrackFit) -> Finding | None:
    """At most one warning, since a mirrored sign also drives heights to the lower edge of the range."""
    heights, flags = maps["mean_height"].values.ravel(), maps["flags"].values.ravel()
    kz = _usable_kz(survey)
    asked = maps.attrs["settings"]["estimator"]["height_range"]
    low, high = asked or (float(np.median(edge)) for edge in default_height_range(kz))

    searched = flags & (UNSEEN | Flag.SINGULAR | Flag.NO_SIGNAL) == 0
    stuck = searched & (flags & (Flag.RANGE_EDGE | Flag.NO_SOLUTION) != 0)
    at_edge = stuck.sum() / max(searched.sum(), 1)
    # Outside the range the estimator may settle on a side lobe and raise no flag, so the survey is asked as well.
    slack = _slack(survey)
    period = float(np.median(height_of_ambiguity(kz)))
    outside = np.mean((rough - low + slack) % period > high - low + 2 * slack) if asked and rough.size else 0.0
    confined = (at_edge > CROWDED and not fit.bad) or outside > 3 * CROWDED

    heights = heights[np.isfinite(heights) & ~stuck]
    # A bad track spoils the maps, and has no part in the rough heights.
    evidence = rough if (confined or fit.bad) and rough.size else heights
    below, above = (np.mean(side) if evidence.size else 0 for side in (evidence < -slack, evidence > slack))
    if _looks_mirrored(evidence, slack) and not _is_under_canopy_model(maps):
        return Finding(
            Code.MIRRORED_SIGN,
            f"The sign looks mirrored: {below:.0%} of the heights are more than {slack:.1f} m below zero, and "
            f"{above:.0%} as far above. If z = 0 is the ground, change input.sign and run again. If it is a "
            "surface model that follows the canopy, such heights are to be expected.",
        )
    if confined:
        lying = ""
        if rough.size:
            middle = (low + high) / 2
            bottom, top = np.percentile((rough - middle + period / 2) % period + middle - period / 2, [2, 98])
            lying = f" A sample of the input has them from about {math.floor(bottom)} to {math.ceil(top)} m."
        return Finding(
            Code.NARROW_HEIGHT_RANGE,
            f"Heights crowd the edge of the range: about {max(at_edge, outside):.0%} of the pixels belong at or beyond "
            f"the limits of {low:.4g} to {high:.4g} m.{lying} Widen or shift estimator.height_range.",
        )
    if not heights.size:
        return Finding(
            Code.NO_HEIGHTS,
            f"No pixel that was sampled has a height: {_main_flag(counted_flags(maps, 'flags'), 'flags')}",
        )
    return None


def _looks_mirrored(heights: NDArray, slack: float) -> bool:
    below, above = np.count_nonzero(heights < -slack), np.count_nonzero(heights > slack)
    return bool(below > 0.2 * heights.size and below > 1.5 * above)


def _is_under_canopy_model(maps: xr.Dataset) -> bool:
    """Whether z = 0 is an elevation model, and the heights are no lower than they would be under one of the canopy."""
    if "surface" not in maps or "spread" not in maps:
        return False
    known = np.isfinite(maps["mean_height"].values + maps["spread"].values)
    heights, spreads = (maps[name].values[known] for name in ("mean_height", "spread"))
    return bool(known.any() and np.median(heights) > -IN_CANOPY * np.median(spreads))


def _check_flags(maps: xr.Dataset, name: str) -> Finding | None:
    if name not in maps:
        return None
    flags = counted_flags(maps, name) & ~np.uint16(HARMLESS[name])
    flags = flags[flags & UNSEEN == 0]
    heard = flags[flags & Flag.NO_SIGNAL == 0]
    judged = heard if heard.size > (1 - SILENT) * flags.size else flags
    if not judged.size or (share := np.mean(judged != 0)) <= DOUBTFUL:
        return None
    which = "Many pixels" if name == "flags" else "Many pixels of the forest maps"
    among = "with a signal" if judged is heard else "with data"
    text = f"{which} are flagged: {share:.0%} of those {among} cannot be trusted, and {_main_flag(judged, name)}"
    return Finding(Code.MANY_FLAGGED, text)


def _main_flag(flags: NDArray[np.uint16], name: str) -> str:
    flag, info = max(FLAG_TABLES[name].items(), key=lambda entry: np.count_nonzero(flags & entry[0]))
    return f"the commonest flag is {flag.word}. {info.cause} {info.remedy}"


def _typical_looks(maps: xr.Dataset, survey: xr.Dataset) -> float | None:
    looks = maps["looks"].values if "looks" in maps else survey["looks"].values
    if (looks := looks[np.isfinite(looks)]).size:
        return float(np.median(looks))
    # A covariance of fewer looks than tracks has that rank.
    covariance, _ = _coherent_pixels(survey)
    if not len(covariance):
        return None
    rank = float(np.median(np.linalg.matrix_rank(to_coherence(covariance), rtol=1e-6, hermitian=True)))
    return rank if rank < survey.sizes["track"] else None


def _check_looks(looks: float | None, estimator: dict, tracks: int) -> Finding | None:
    inverts = estimator["weighting"] == "inverse" or estimator["method"] in ("capon", "gaussian_ml")
    needed = max(FEWEST_LOOKS, 2 * tracks if inverts else 0)
    if looks is None or round(looks) >= needed:
        return None
    return Finding(
        Code.TOO_FEW_LOOKS,
        f"Too few looks: a typical pixel has about {looks:.0f}, and these settings need {needed} or more. The maps "
        "are noisy, and their errors too small to trust. Widen multilook.window.",
    )


def _disagree_widely(fit: TrackFit) -> bool:
    """Two tracks may well be decorrelated. One has the wrong phase only if the others agree without it."""
    misfits = (fit.gain < LOW_GAIN) | (np.abs(fit.phase) > PHASE_ERROR)
    if max(len(fit.bad), misfits.sum()) >= MOST_BAD:
        return True
    others = np.nan_to_num(np.delete(fit.phase, fit.bad))
    scatter = np.sqrt(np.mean(others**2))
    if (fit.gain[fit.bad] < LOW_GAIN).all():
        return bool(fit.bad) and scatter > 2 * AGREEMENT
    return len(fit.bad) > 1 or scatter > AGREEMENT


def _describe_disagreement(calibrated: bool) -> Finding:
    remedy = "Self-calibration has not mended it." if calibrated else "If so, set calibration.method: self."
    return Finding(
        Code.TRACKS_DISAGREE,
        "The tracks disagree with each other: several do not fit the rest, which points to one cause and not to bad "
        "tracks. Check that the images are flattened and that each kz belongs to its image. "
        f"{remedy} Until then, neither the heights nor their sign can be judged.",
    )


def _describe_track(fit: TrackFit, track: int, name: str) -> Finding:
    if np.abs(fit.phase[track]) > PHASE_ERROR and fit.gain[track] >= LOW_GAIN:
        fault = (
            f"its phase is {np.degrees(fit.phase[track]):+.0f} degrees from what the other tracks predict. "
            "Check its kz, then set calibration.method: self or leave it out with input.tracks."
        )
    else:
        fault = (
            f"it has {fit.gain[track]:.0%} of the coherence that other tracks have at like baselines. It is "
            "decorrelated, or its phase error varies over the scene. Leave it out with input.tracks."
        )
    return Finding(Code.BAD_TRACK, f"Track {name} fits badly: {fault}")


def _not_judged(maps: xr.Dataset, survey: xr.Dataset, fit: TrackFit, looks: float | None) -> list[Finding]:
    reasons = {}
    heights = maps["mean_height"].values[np.isfinite(maps["mean_height"].values)]
    if np.count_nonzero(np.abs(heights) > _slack(survey)) <= CROWDED * heights.size:
        reasons[Code.SIGN_UNCHECKED] = "the sign, since hardly a height is clearly above or below zero"
    elif _looks_mirrored(heights, _slack(survey)) and _is_under_canopy_model(maps):
        reasons[Code.SIGN_UNDER_ELEVATION_MODEL] = SIGN_UNDER_MODEL
    if looks is None:
        reasons[Code.LOOKS_UNCHECKED] = (
            "the looks and the fit, since the number of looks is not known (set input.looks)"
        )
    unknown = survey["track"].values[np.isnan(fit.gain)]
    if len(_coherent_pixels(survey)[1]) < FEWEST_SAMPLES:
        reasons[Code.TRACKS_UNCHECKED] = "the tracks, since the sample of the input has too few coherent pixels"
    elif unknown.size:
        which = "the tracks" if unknown.size == fit.gain.size else f"track {', '.join(map(str, unknown))}"
        reasons[Code.TRACKS_UNCHECKED] = f"{which}, for want of other pairs at like baselines"
    if np.isnan(fit.phase).all() and unknown.size < fit.gain.size:
        reasons[Code.PHASES_UNCHECKED] = "the phases of the tracks, which takes 5 of them"
    return [Finding(code, text, Severity.UNCHECKED) for code, text in reasons.items()]
