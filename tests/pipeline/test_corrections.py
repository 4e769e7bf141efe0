"""Which corrections a stack gets, and what the user is told of them."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import xarray as xr
from support.findings import codes, ignoring

from scripts.known_answers.miscalibrated import GEOMETRIES, Conditions, miscalibrated_cube
from tomomet._config.campaign import CalibrationSettings, MultilookSettings
from tomomet._estimators.instrument import Instrument
from tomomet._findings import Code
from tomomet._pipeline.corrections import choose_corrections
from tomomet._pipeline.grid import make_grid
from tomomet._pipeline.patches import PatchReader
from tomomet._pipeline.survey import survey_input
from tomomet._readers.stack.layout import conform

SHORT = Conditions(shape=(16, 16), tops=(0, 15), ground_db=3)
SMEARED = replace(SHORT, smear=22.6)  # That of 6 MHz at 25 degrees.


@cache
def cube(conditions=SMEARED):
    return miscalibrated_cube(GEOMETRIES["7 nearly even"], conditions).stack


def corrections_for(stack, settings=None, **stated):
    angles = {name: float(stated.pop(name)) for name in ("incidence", "slope") if name in stated}
    stack = conform(stack.assign(angles).assign_attrs(stated), "The stack")
    survey = survey_input(PatchReader(stack, make_grid(stack, MultilookSettings())))
    return choose_corrections(stack, survey, stack.attrs.get("looks"), CalibrationSettings(**settings or {}))


@pytest.mark.parametrize("looks", [6, 50, 2000])
def test_a_response_that_the_pixels_have_is_modelled(looks):
    corrections = corrections_for(cube(replace(SMEARED, looks=looks)), incidence=25, slope=0, range_bandwidth=6e6)
    assert corrections.instrument == Instrument(slope=True, range_bandwidth=6e6)
    assert [entry["applied"] for entry in corrections.entries.values()] == [True, True, False]
    assert not corrections.warnings
    assert not corrections.needs_calibration


@pytest.mark.parametrize("known_looks", [True, False])
def test_a_response_that_the_pixels_contradict_is_left_off(known_looks):
    stack = cube(SHORT) if known_looks else cube(SHORT).drop_attrs()
    corrections = corrections_for(stack, incidence=25, slope=0, range_bandwidth=6e6)
    assert corrections.instrument == Instrument(slope=True)
    assert "more coherent than it allows" in corrections.entries["range_response"]["text"]


def test_each_correction_can_be_turned_off():
    corrections = corrections_for(
        cube(), {"slope": "none", "range_response": "none"}, incidence=25, slope=9, range_bandwidth=6e6
    )
    assert corrections.instrument == Instrument()
    assert not corrections.warnings


@pytest.mark.parametrize(
    ("stated", "advice"),
    [
        ({}, None),
        ({"slope": 8}, "Set input.incidence"),
        ({"slope": 1}, None),
        ({"incidence": 25}, "Set input.slope"),
        ({"incidence": 50}, None),
        ({"incidence": 25, "kz_follows_slope": 1}, None),
        ({"range_bandwidth": 6e6}, "Set input.incidence"),
        ({"range_bandwidth": 100e6}, None),
    ],
)
def test_a_correction_that_cannot_be_made_is_a_warning_only_if_it_would_matter(stated, advice):
    corrections = corrections_for(cube(), **stated)
    assert [advice in warning.text for warning in corrections.warnings] == ([True] if advice else [])
    lacking = Code.BASELINE_DECORRELATION if "range_bandwidth" in stated else Code.TERRAIN_SLOPE
    assert set(codes(corrections.warnings)) <= {lacking}
    assert not corrections.instrument.slope
    assert corrections.instrument.range_bandwidth is None


def test_phase_errors_are_measured_and_self_calibration_recommended():
    stack, screens, *_ = miscalibrated_cube(GEOMETRIES["7 nearly even"], replace(SMEARED, offsets=0.7))
    corrections = corrections_for(stack)
    assert corrections.needs_calibration
    (warning,) = corrections.warnings
    assert warning.code == Code.PHASE_ERRORS
    assert float(warning.text.split("errors of ")[1].split()[0]) == pytest.approx(screens.std(), abs=0.03)
    assert "calibration.method: self" in warning.text
    assert not corrections_for(stack, {"method": "self"}).warnings


@pytest.mark.parametrize(("decibels", "needed", "warned"), [(0.5, False, False), (1.5, True, False), (20, True, True)])
def test_a_bright_track_is_named(decibels, needed, warned):
    gain = np.where(np.arange(7) == 3, 10 ** (decibels / 20), 1)
    corrections = corrections_for(cube().assign(covariance=cube()["covariance"] * np.outer(gain, gain)))
    assert (corrections.needs_calibration, bool(corrections.warnings)) == (needed, warned)
    named = re.findall(r"([-+][\d.]+) dB in track (\w+)", corrections.entries["phase"]["text"])
    expected = [(pytest.approx(decibels, abs=0.2), "3")] if needed else []
    assert [(float(size), track) for size, track in named] == expected


@ignoring(Code.NOT_FLATTENED)  # The steep scene is one slope of 79 m.
@pytest.mark.parametrize("conditions", [Conditions((16, 16), 12, (30, 50), relief=30), replace(SHORT, water=1)])
def test_neither_tall_forest_nor_noise_looks_like_phase_errors(conditions):
    for kz in GEOMETRIES["3 uneven"], GEOMETRIES["7 nearly even"]:
        assert not corrections_for(miscalibrated_cube(kz, conditions).stack).needs_calibration


@pytest.mark.parametrize(("spacing", "coherence", "warned"), [(47, 0.2, True), (10, 0.2, False), (47, 0.95, False)])
def test_coarse_samples_of_unknown_bandwidth_are_a_warning_unless_they_are_too_coherent(spacing, coherence, warned):
    white = np.random.default_rng(0).normal(size=(8, 56, 112)).view(complex)
    slc = np.sqrt(coherence) * white[0] + np.sqrt(1 - coherence) * white[1:]
    stack = xr.Dataset({"slc": (("track", "azimuth", "range"), slc), "kz": ("track", GEOMETRIES["7 nearly even"])})
    response = corrections_for(stack, range_spacing=spacing).entries["range_response"]
    assert response["warning"] == warned
    assert "input.range_bandwidth and input.incidence" in response["text"]
