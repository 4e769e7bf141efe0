"""Self-calibration on simulated covariances whose phase screens are known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from scripts.known_answers.miscalibrated import GEOMETRIES, Conditions, miscalibrated_cube, self_calibrate
from tomomet._estimators.calibration.cells import fit_phases
from tomomet._estimators.calibration.screens import find_datum
from tomomet._pipeline.calibration import screens_at

KZ = GEOMETRIES["7 nearly even"]
HARD = Conditions(shape=(35, 26), smear=23, slopes=0.15, ageing=0.35, water=0.15)


def rms_residual(cube, phase):
    return np.sqrt(np.mean((phase - cube.screens)[np.isfinite(cube.mean_height)] ** 2))


@given(st.sampled_from(list(GEOMETRIES)), st.integers(0, 2**32))
def test_errors_of_any_size_are_found_under_a_lopsided_profile(geometry, seed):
    kz = GEOMETRIES[geometry]
    random = np.random.default_rng(seed)
    errors = random.uniform(-np.pi, np.pi, len(kz))
    top = random.uniform(5, 30)
    heights = top * np.array([0, 0.5, 0.75, 1])
    powers = np.array([0.25, 0.1, 0.45, 0.2])
    steering = np.exp(1j * (np.outer(kz, heights) + errors[:, None]))
    coherence = (steering * powers @ steering.conj().T)[np.triu_indices(len(kz), 1)]
    (phase,), _ = fit_phases(coherence[None], np.zeros(1), kz[None])
    # What is left must be a height, and a phase common to all tracks.
    match = abs(np.exp(1j * (phase - errors - np.outer(np.arange(-20, 50, 0.02), kz))).mean(1)).max()
    assert np.sqrt(2 * (1 - match)) < 0.02


@pytest.mark.parametrize("geometry", ["3 uneven", "4 uneven", "7 nearly even", "25 uneven"])
def test_screens_are_found_on_slopes_and_beside_water_and_the_datum_stays(geometry):
    cube = miscalibrated_cube(GEOMETRIES[geometry], replace(HARD, screens=0.4), seed=1)
    screens, phase = self_calibrate(cube.stack)
    assert cube.screens.std() > 0.12
    assert rms_residual(cube, phase) < 0.05
    assert not screens.attrs["correction"]["warning"] or screens.sizes["track"] < 5  # Few tracks are seldom sure.


def test_a_clean_stack_is_left_as_it_is():
    cube = miscalibrated_cube(KZ, HARD)
    screens, phase = self_calibrate(cube.stack)
    assert rms_residual(cube, phase) < 0.01
    assert_allclose(screens["gain"], 1, atol=0.01)


def with_phase(stack, phase):
    factor = np.exp(1j * phase).astype("c8")
    return stack.assign(covariance=stack["covariance"] * (factor[..., :, None] * factor[..., None, :].conj()))


@pytest.mark.parametrize("jump", [0, 1.2])
def test_a_screen_that_wraps_is_followed_across_a_river_or_else_there_is_a_warning(jump):
    rows = np.arange(300)[:, None, None]
    shape = np.array([1, -1, -1, 1, 0.5, -0.3, 0])
    screen = ((rows - 150) / 40 + jump * (rows > 100)) * (shape - np.polyval(np.polyfit(KZ, shape, 1), KZ))
    stack = with_phase(miscalibrated_cube(KZ, Conditions(shape=(300, 4))).stack, screen)
    stack["covariance"][95:105] = np.nan
    screens, phase = self_calibrate(stack)
    assert ("screens jump" in screens.attrs["correction"]["text"]) == bool(jump)
    if not jump:
        assert abs(screen).max() > np.pi
        assert_allclose(phase, np.broadcast_to(screen, phase.shape), atol=0.15)


def test_wrapped_errors_cost_the_datum_and_nothing_else():
    cube = miscalibrated_cube(KZ, replace(HARD, screens=0.4, offsets=10), seed=2)
    screens, phase = self_calibrate(cube.stack)
    assert screens.attrs["correction"]["warning"]
    assert "unknown offset" in screens.attrs["correction"]["text"]
    error = np.exp(1j * (phase - cube.screens)[np.isfinite(cube.mean_height)])
    offsets = np.arange(-2000, 2000, 0.05)
    assert abs(np.exp(-1j * np.outer(offsets, KZ)) @ error.mean(0)).max() / 7 > 0.998


def test_a_scene_far_above_zero_keeps_its_height_if_that_is_where_heights_are_searched():
    kz = GEOMETRIES["6 uneven"]
    cube = miscalibrated_cube(kz, replace(HARD, screens=0.4))
    assert rms_residual(cube, self_calibrate(with_phase(cube.stack, 300 * kz), height_range=(260, 380))[1]) < 0.05


def test_gains_are_relative_to_the_median_track():
    gain = np.array([1, 1, 10, 1, 0.5, 1, 1.2])
    stack = miscalibrated_cube(KZ, HARD).stack
    screens, _ = self_calibrate(stack.assign(covariance=stack["covariance"] * np.outer(gain, gain)))
    assert_allclose(screens["gain"], gain, rtol=0.01)
    assert "+20.0 dB in track 2" in screens.attrs["correction"]["text"]


def test_noise_is_not_calibrated():
    screens, phase = self_calibrate(miscalibrated_cube(KZ, replace(HARD, water=1)).stack)
    assert not phase.any()
    assert (screens.attrs["correction"]["applied"], screens.attrs["correction"]["warning"]) == (False, True)


@pytest.mark.parametrize("shape", [(1, 70), (70, 1), (3, 3)])
def test_transects_and_tiny_scenes(shape):
    cube = miscalibrated_cube(KZ, Conditions(shape=shape, offsets=0.4))
    screens, phase = self_calibrate(cube.stack)
    assert rms_residual(cube, phase) < 0.04
    assert_allclose(screens_at(screens, np.array([0]), slice(0, shape[1], 2)), phase[:1, ::2], atol=1e-6)


@pytest.mark.parametrize("geometry", ["5 even", "7 nearly even", "12 uneven"])
def test_wholly_random_phases_are_seldom_taken_to_keep_the_datum(geometry):
    kz = GEOMETRIES[geometry]
    phases = np.random.default_rng(0).uniform(-np.pi, np.pi, (500, len(kz)))
    assert 0.02 < np.mean([find_datum(phase, kz, (-40, 75)).sure for phase in phases]) < 0.08


@pytest.mark.parametrize("geometry", ["7 nearly even", "6 uneven"])
def test_a_cliff_in_a_clean_stack_is_not_taken_for_an_error(geometry):
    kz = GEOMETRIES[geometry]
    cube = miscalibrated_cube(kz, Conditions(shape=(32, 16), tops=(0, 15), relief=1))
    cliff = np.where(np.arange(32) < 16, -25, 55)[:, None, None]
    screens, phase = self_calibrate(with_phase(cube.stack, cliff * kz))
    assert rms_residual(cube, phase) < 0.01
    assert not screens.attrs["correction"]["warning"]
