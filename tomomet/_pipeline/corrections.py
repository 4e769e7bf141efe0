"""Which corrections a stack gets, from its geometry, the settings and the survey, and what to say of them."""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypedDict

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._config.campaign import CalibrationSettings
from tomomet._estimators.calibration.cells import measure_cells, nearest_layer, typical_gain, without_height
from tomomet._estimators.instrument import Instrument, view_pixel
from tomomet._findings import Finding, correction_warnings
from tomomet._pipeline.decorrelation import DecorrelationMap, measure_decorrelation
from tomomet._pipeline.grid import Grid
from tomomet._pipeline.survey import Survey, count_looks
from tomomet._units import LIGHT_SPEED


class Correction(TypedDict):
    applied: bool
    text: str
    warning: bool


CELL = 32
PHASE_MATTERS, GAIN_MATTERS = 0.12, 1.0
"""In radians, RMS, and in dB: errors that are worth removing."""
PHASE_HARMS, GAIN_HARMS = 0.2, 2.0
"""And those that are worth a warning. One track of seven that is 3 dB too bright lowers the spread by a tenth."""
SURE = 0.1
"""Only cells whose phases are known to this many radians are asked."""
REACH = 1.5
"""Heights up to this many ambiguities from 0 are not mistaken for errors."""


class Errors(NamedTuple):
    phase: float
    """RMS, in radians, of the part that is not a height."""
    gain_db: NDArray[np.float64]
    """(track,), against the median track."""


def sample_errors(survey: Survey, looks_per_sample: float | None) -> Errors | None:
    """None if too few of the pixels are coherent to tell."""
    patches = [np.flatnonzero(survey.patch == patch) for patch in np.unique(survey.patch)]
    groups = [group for pixels in patches for group in np.array_split(pixels, -(-len(pixels) // CELL))]
    if not groups:
        return None
    index = np.array([np.pad(group, (0, CELL - len(group)), constant_values=-1) for group in groups])
    looks = np.where(index < 0, np.nan, count_looks(survey.valid_samples[index], looks_per_sample or np.inf))
    cells = measure_cells(survey.covariance[index], survey.kz[index], looks, np.zeros((CELL, 2)))
    known, sure = np.isfinite(cells.variance), cells.variance < SURE**2
    if not known.any():
        return None
    gain_db = 20 * np.log10(typical_gain(cells.log_gain[known]))
    if not sure.any():
        return Errors(np.nan, gain_db)
    errors = without_height(nearest_layer(cells.phase[sure], cells.kz[sure], REACH), cells.kz[sure])
    # Twice the stated deviation is taken off: with few looks, a cell is less sure than it says.
    return Errors(float(np.sqrt(max(np.mean(errors**2) - 4 * cells.variance[sure].mean(), 0))), gain_db)


def describe_gains(gain_db: NDArray[np.float64], tracks: NDArray[np.str_]) -> str:
    """The tracks whose gain matters, worst first, or nothing."""
    worst = [track for track in np.argsort(-abs(gain_db)) if abs(gain_db[track]) > GAIN_MATTERS]
    named = [f"{gain_db[track]:+.1f} dB in track {tracks[track]}" for track in worst[:3]]
    more = f" and {len(worst) - 3} more" if len(worst) > 3 else ""
    return f"{'gains' if len(worst) > 1 else 'a gain'} of {', '.join(named)}{more}" if worst else ""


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


SLOPE_MATTERS = 2.0
"""In degrees, RMS. At an incidence of 25 degrees that stretches heights by 8 %."""
GENTLE_SLOPE, STRETCH_MATTERS = 5.0, 0.15
"""An unknown slope is worth a warning if one of 5 degrees would stretch heights by 15 %."""
SHIFT_MATTERS = 0.15
"""The share of the band that the longest baseline shifts. It gives bare ground a spread of a tenth of a resolution."""
GUESSED_SHIFT_MATTERS = 0.6
"""The same without a bandwidth. The distance between samples, of geocoded stacks above all, is only a rough guide."""
SMEAR_PER_GROUND_METRE = 0.4
"""sin t cos t, for incidences from 25 to 65 degrees."""


@dataclass(frozen=True)
class Corrections:
    instrument: Instrument
    entries: dict[str, Correction]
    """For slope, range_response, phase and decorrelation. Self-calibration replaces phase with what it found."""
    needs_calibration: bool
    decorrelation: DecorrelationMap | None = None

    @property
    def warnings(self) -> list[Finding]:
        return correction_warnings(self.entries)


def choose_corrections(
    stack: xr.Dataset, survey: Survey, looks_per_sample: float | None, settings: CalibrationSettings
) -> Corrections:
    slope = _plan_slope(stack, survey, settings)
    instrument = Instrument(slope["applied"], bool(stack.attrs.get("kz_follows_slope")))
    response, instrument = _plan_response(stack, survey, looks_per_sample, settings, instrument)
    phase, needed = _plan_phase(stack, survey, looks_per_sample, settings)
    return Corrections(instrument, {"slope": slope, "range_response": response, "phase": phase}, needed)


def with_decorrelation(
    corrections: Corrections,
    scene: xr.Dataset,
    stack: xr.Dataset,
    grid: Grid,
    looks_per_sample: float | None,
    settings: CalibrationSettings,
) -> Corrections:
    """The plan, with the fading of `stack`, which is the part of `scene` under `grid`."""
    fading = None
    if settings.decorrelation == "none":
        text = "Fading in time is not measured: calibration.decorrelation is none."
    elif corrections.entries["range_response"]["warning"]:
        text = "Fading in time is not measured: the unknown range response would pass for it."
    else:
        fading, text = measure_decorrelation(scene, stack, grid, looks_per_sample, corrections.instrument)
    correction = Correction(applied=fading is not None, text=text, warning=False)
    return replace(corrections, entries=corrections.entries | {"decorrelation": correction}, decorrelation=fading)


def _plan_slope(stack: xr.Dataset, survey: Survey, settings: CalibrationSettings) -> Correction:
    known = "incidence" in stack and "slope" in stack
    if settings.slope == "none":
        return _left("Terrain slope is not corrected: calibration.slope is none.")
    if stack.attrs.get("kz_follows_slope"):
        flagged = "Layover and shadow are flagged." if known else "Layover and shadow are not known."
        return Correction(applied=known, text=f"kz follows the terrain's slope already. {flagged}", warning=False)
    if known:
        return _made("Heights are corrected for the terrain's slope, and layover and shadow are flagged.")
    if "slope" in stack:
        steepness = np.sqrt(_mean(survey.terrain["slope"] ** 2))
        return _left(
            f"Terrain slopes of {steepness:.0f} degrees are not corrected, as the incidence is not known. "
            "Set input.incidence.",
            warning=steepness > SLOPE_MATTERS,
        )
    if "incidence" in stack and (incidence := _mean(survey.terrain["incidence"])) > 2 * GENTLE_SLOPE:
        t, s = np.radians([incidence, GENTLE_SLOPE])
        stretch = np.sin(t) * np.cos(s) / np.sin(t - s) - 1
        return _left(
            f"Terrain slope is not known, so not corrected: {GENTLE_SLOPE:g} degrees would stretch heights by "
            f"{100 * stretch:.0f} %. Set input.slope, to 0 if the terrain is flat.",
            warning=stretch > STRETCH_MATTERS,
        )
    return _left("Terrain slope is not known, so not corrected. On hills, set input.incidence and input.slope.")


def _plan_response(
    stack: xr.Dataset,
    survey: Survey,
    looks_per_sample: float | None,
    settings: CalibrationSettings,
    without: Instrument,
) -> tuple[Correction, Instrument]:
    bandwidth, window = stack.attrs.get("range_bandwidth"), stack.attrs.get("range_window")
    if settings.range_response == "none":
        return _left("The range response is not modelled: calibration.range_response is none."), without
    if not bandwidth or "incidence" not in stack:
        return _unknown_response(stack, survey, looks_per_sample), without
    instrument = replace(without, range_bandwidth=float(bandwidth), range_window=window or "none")
    weighting = {None: "taken as unweighted", "none": "unweighted"}.get(window, str(window).capitalize())
    response = f"The range response ({bandwidth / 1e6:g} MHz, {weighting})"
    if (share := share_too_coherent(survey, looks_per_sample, instrument)) > TOO_MANY:
        text = (
            f"{response} is left off: in {100 * share:.0f} % of the sampled pixels, long baselines are more coherent "
            "than it allows, as in a stack that was filtered to a common band."
        )
        return _left(text), without
    return _made(f"{response} is allowed for."), instrument


def _unknown_response(stack: xr.Dataset, survey: Survey, looks_per_sample: float | None) -> Correction:
    """The bandwidth, or else the distance between samples, tells whether it would matter."""
    needed = {"input.range_bandwidth": "range_bandwidth" in stack.attrs, "input.incidence": "incidence" in stack}
    missing = " and ".join(key for key, given in needed.items() if not given)
    if "range_bandwidth" in stack.attrs:
        smear, matters = LIGHT_SPEED / (2 * stack.attrs["range_bandwidth"]), SHIFT_MATTERS
    else:
        smear = SMEAR_PER_GROUND_METRE * stack.attrs.get("range_spacing", 0) * ("slc" in stack)
        matters = GUESSED_SHIFT_MATTERS
    if smear * _mean(np.ptp(survey.kz, axis=1)) / (2 * np.pi) > matters:
        # Looking straight down, the smear is the range resolution.
        level = survey._replace(terrain={"incidence": np.zeros(len(survey.kz))})
        supposed = Instrument(range_bandwidth=LIGHT_SPEED / (2 * smear))
        if share_too_coherent(level, looks_per_sample, supposed) <= TOO_MANY:
            return _left(
                f"The range response is not modelled, and would matter: a range cell smears each layer over some "
                f"{smear:.0f} m, which inflates the spread. Set {missing}, or calibration.range_response to none if "
                "the stack was filtered to a common band.",
                warning=True,
            )
    return _left(f"The range response is not modelled: that needs {missing}.")


def _plan_phase(
    stack: xr.Dataset, survey: Survey, looks_per_sample: float | None, settings: CalibrationSettings
) -> tuple[Correction, bool]:
    if settings.method == "self":
        return _made("Each track's phase screen and gain are estimated from the stack."), False
    errors, taken = sample_errors(survey, looks_per_sample), "Phases and gains are taken as they are."
    if errors is not None:
        phases = f"phase errors of {errors.phase:.2f} rad" if errors.phase > PHASE_MATTERS else ""
        if found := " and ".join(filter(None, (phases, describe_gains(errors.gain_db, stack["track"].values)))):
            text = f"A sample shows {found}. That biases heights and spreads: calibration.method: self mends it."
            return _left(text, warning=errors.phase > PHASE_HARMS or abs(errors.gain_db).max() > GAIN_HARMS), True
    if errors is None or np.isnan(errors.phase):
        return _left(f"{taken} Too few sampled pixels are coherent to judge them."), False
    return _left(f"{taken} A sample shows no need for self-calibration."), False


def _made(text: str) -> Correction:
    return Correction(applied=True, text=text, warning=False)


def _left(text: str, *, warning: bool = False) -> Correction:
    return Correction(applied=False, text=text, warning=bool(warning))


def _mean(values: np.ndarray) -> float:
    """Of the finite values, or 0 if there is none."""
    finite = values[np.isfinite(values)]
    return float(finite.mean()) if finite.size else 0.0
