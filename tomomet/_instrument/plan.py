"""Which corrections a stack gets, from its geometry, the settings and a sample of its pixels, and what to say of it."""

from dataclasses import dataclass, replace
from typing import TypedDict

import numpy as np
import xarray as xr

from tomomet._constants import LIGHT_SPEED
from tomomet._findings import Finding, correction_warnings
from tomomet._instrument.fading import FadingMap, measure_fading
from tomomet._instrument.needs import GAIN_HARMS, PHASE_HARMS, PHASE_MATTERS, describe_gains, sample_errors
from tomomet._instrument.response import TOO_MANY, share_too_coherent
from tomomet._numerics.instrument import Instrument
from tomomet._settings.calibration import CalibrationSettings
from tomomet._windows.survey import Survey
from tomomet._windows.tiling import Grid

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


class Correction(TypedDict):
    applied: bool
    text: str
    warning: bool


@dataclass(frozen=True)
class Plan:
    instrument: Instrument
    corrections: dict[str, Correction]
    """For slope, range_response, phase and decorrelation. Self-calibration replaces phase with what it found."""
    needs_calibration: bool
    fading: FadingMap | None = None

    @property
    def warnings(self) -> list[Finding]:
        return correction_warnings(self.corrections)


def plan_corrections(
    stack: xr.Dataset, survey: Survey, looks_per_sample: float | None, settings: CalibrationSettings
) -> Plan:
    slope = _plan_slope(stack, survey, settings)
    instrument = Instrument(slope["applied"], bool(stack.attrs.get("kz_follows_slope")))
    response, instrument = _plan_response(stack, survey, looks_per_sample, settings, instrument)
    phase, needed = _plan_phase(stack, survey, looks_per_sample, settings)
    return Plan(instrument, {"slope": slope, "range_response": response, "phase": phase}, needed)


def with_fading(
    plan: Plan,
    scene: xr.Dataset,
    stack: xr.Dataset,
    grid: Grid,
    looks_per_sample: float | None,
    settings: CalibrationSettings,
) -> Plan:
    """The plan, with the fading of `stack`, which is the part of `scene` under `grid`."""
    fading = None
    if settings.decorrelation == "none":
        text = "Fading in time is not measured: calibration.decorrelation is none."
    elif plan.corrections["range_response"]["warning"]:
        text = "Fading in time is not measured: the unknown range response would pass for it."
    else:
        fading, text = measure_fading(scene, stack, grid, looks_per_sample, plan.instrument)
    correction = Correction(applied=fading is not None, text=text, warning=False)
    return replace(plan, corrections=plan.corrections | {"decorrelation": correction}, fading=fading)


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
