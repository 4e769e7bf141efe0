"""Bad tracks and rough heights, from simulated covariances."""

import numpy as np
import pytest
from support.report_runs import forest_looks, to_covariance, white

from tomomet._analysis.tracks import fit_tracks, rough_heights

PIXELS = 100


def simulate_looks(seed, tracks, looks=50, tops=(5, 45), noise=0.1, extra_steps=0.0):
    """Return samples, kz and the generator, for irregular tracks in any order with an ambiguity of 100 m.

    The last track by kz is `extra_steps` further out.
    """
    random = np.random.default_rng(seed)
    steps = np.arange(tracks) + random.uniform(-0.3, 0.3, tracks)
    steps[-1] += extra_steps
    kz = random.permutation(steps) * 2 * np.pi / 100 * random.uniform(0.9, 1.1, (PIXELS, 1))
    return forest_looks(random, kz, random.uniform(*tops, PIXELS), looks, noise), kz, random


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("tracks", [3, 4, 5, 7, 25])
@pytest.mark.parametrize("scene", [{}, {"tops": (40, 45), "extra_steps": 1.5}, {"looks": 5}, {"noise": 1}], ids=str)
def test_clean_tracks_pass(seed, tracks, scene):
    samples, kz, _ = simulate_looks(seed, tracks, **scene)
    assert fit_tracks(to_covariance(samples), kz).bad == []


@pytest.mark.parametrize(("tracks", "bad"), [*((7, bad) for bad in range(7)), (4, 1), (5, 0), (12, 5)])
def test_decorrelated_track_is_found_and_measured(tracks, bad):
    samples, kz, random = simulate_looks(bad, tracks)
    samples[:, bad] = 0.5 * samples[:, bad] + np.sqrt(0.75 * 1.1) * white(random, samples[:, bad].shape)
    fit = fit_tracks(to_covariance(samples), kz)
    assert fit.bad == [bad]
    assert fit.gain[bad] == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize(("bad", "phase"), list(enumerate([0.8, -0.8, 1.5, -2.5, 0.7, -1.0, 2.0])))
def test_phase_error_is_found_and_measured(bad, phase):
    samples, kz, _ = simulate_looks(bad, 7)
    samples[:, bad] *= np.exp(1j * phase)
    fit = fit_tracks(to_covariance(samples), kz)
    assert fit.bad == [bad]
    assert fit.phase[bad] == pytest.approx(phase, abs=0.12)


def test_two_bad_tracks_are_both_found():
    samples, kz, random = simulate_looks(0, 9)
    samples[:, 2] = white(random, samples[:, 2].shape)
    samples[:, 6] *= np.exp(1j)
    assert sorted(fit_tracks(to_covariance(samples), kz).bad) == [2, 6]


def test_rough_heights_of_point_scatterers():
    _, kz, random = simulate_looks(0, 7)
    heights = random.uniform(-35, 35, PIXELS)
    covariance = to_covariance(np.exp(1j * kz * heights[:, None])[..., None])
    np.testing.assert_allclose(rough_heights(covariance, kz, []), heights, atol=0.7)
