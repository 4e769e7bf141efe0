"""The default estimator, its error bars and its flags, on simulated forests and on a real transect."""

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import tomomet
from known_answers import paper
from known_answers.forests import coverage, forests, rmse, speckle
from known_answers.paper import IRREGULAR as KZ
from tomomet._maps import Flag


def errors(scene, kz, **options):
    result = tomomet.estimate(scene.covariance, kz, **options)
    return np.array([rmse(result.mean_height, scene.mean_height), rmse(result.spread, scene.spread)])


@pytest.mark.parametrize(("ambiguity", "looks"), [(80, 50), (110, 100), (140, 200)])
def test_as_good_as_the_best_fixed_order(ambiguity, looks):
    """scripts/accuracy.py does this for 3 to 25 tracks and for every order."""
    kz = KZ * 118 / ambiguity
    scene = forests(kz, 1500, looks, seed=ambiguity)
    fixed = [errors(scene, kz, order=n, height_range=(-ambiguity / 4, ambiguity * 0.6)) for n in (6, 7, 10, 13)]
    assert (errors(scene, kz, looks=looks) < 1.2 * np.min(fixed, axis=0)).all()
    assert (errors(scene, kz) < 1.2 * np.min(fixed, axis=0)).all()


@pytest.mark.parametrize(("tracks", "limit"), [(3, 2.0), (25, 0.8)])
def test_few_and_many_tracks(tracks, limit):
    kz = paper.regular(tracks, 120)
    assert (errors(forests(kz, 300, 50), kz) < limit).all()


def test_under_a_metre_and_a_third_of_capons_spread_error():
    scene = forests(KZ, 2000, 50)
    ours = errors(scene, KZ, looks=50)
    assert (ours < 1).all()
    assert ours[1] < errors(scene, KZ, method="capon")[1] / 3


@pytest.mark.parametrize("weighting", ["identity", "inverse"])
def test_intervals_hold_the_truth_and_power_is_unbiased(weighting):
    scene = forests(KZ, 4000, 50)
    result = tomomet.estimate(scene.covariance, KZ, looks=50, weighting=weighting)
    held = coverage(result, scene)
    assert (held > 0.88).all()
    assert (held < 0.99).all()
    assert result.power.mean() == pytest.approx(1, abs=0.04)
    assert result.misfit.mean() == pytest.approx(1, abs=0.15)
    assert np.mean(result.flags > 0) < 0.01


def test_known_looks_correct_the_power_of_a_fixed_inverse_fit():
    covariance = forests(KZ, 1000, 50).covariance
    raw, corrected = (tomomet.estimate(covariance, KZ, order=6, weighting="inverse", looks=n) for n in (None, 50))
    assert raw.power.mean() < 0.85
    assert corrected.power.mean() == pytest.approx(1, abs=0.04)


def test_the_spreads_error_stays_sensible_on_bare_ground():
    covariance = speckle(np.tile(paper.gaussian(KZ, 0, 0), (2000, 1, 1)), 50, np.random.default_rng(0))
    result = tomomet.estimate(covariance, KZ, looks=50)
    assert 0.05 < result.spread_std.min() < result.spread_std.max() < 1.5
    assert np.mean(result.spread < 1.96 * result.spread_std) > 0.88


def test_no_steps_as_the_forest_grows():
    top = np.linspace(1, 45, 881)
    covariance = paper.gaussian(KZ, 0, 0, 0.4) + paper.gaussian(KZ, 0.7 * top, 0.15 * top, 0.6, 0)
    result = tomomet.estimate(covariance, KZ, looks=50)
    assert abs(np.diff([result.mean_height, result.spread], 2)).max() < 0.005
    assert result.order[-1] > result.order[0] + 5
    np.testing.assert_allclose(result.mean_height, 0.42 * top, atol=0.1)


@given(scale=st.floats(0.1, 10), exponent=st.floats(-12, 12), lift=st.floats(-20, 20), tracks=st.permutations(range(7)))
def test_units_datum_and_track_order_do_not_matter(scale, exponent, lift, tracks):
    covariance = forests(KZ, 20, 50).covariance
    expected = tomomet.estimate(covariance, KZ, looks=50)
    moved = (covariance * paper.gaussian(KZ, lift, 0, 10.0**exponent, 0))[:, tracks][:, :, tracks]
    result = tomomet.estimate(moved, KZ[tracks] / scale, looks=50)
    np.testing.assert_allclose(result.mean_height / scale - lift, expected.mean_height, atol=0.01)
    np.testing.assert_allclose(result.spread / scale, expected.spread, atol=0.01)
    np.testing.assert_allclose(result.power_std / 10.0**exponent, expected.power_std, rtol=0.002)


def test_noise_alone_gets_no_height():
    result = tomomet.estimate(speckle(np.tile(np.eye(7), (1000, 1, 1)), 50, np.random.default_rng(0)), KZ, looks=50)
    silent = result.flags & Flag.NO_SIGNAL > 0
    assert silent.mean() > 0.99
    assert np.isnan(result.mean_height[silent]).all()


def test_a_miscalibrated_track_is_a_poor_fit():
    phases = np.exp(1.5j * (np.arange(7) == 3))
    covariance = forests(KZ, 300, 100).covariance * phases[:, None] * phases.conj()
    assert np.mean(tomomet.estimate(covariance, KZ, looks=100).flags & Flag.POOR_FIT > 0) > 0.9


def test_spreads_too_wide_for_the_stack_or_the_order_are_flagged():
    covariance = paper.gaussian(KZ, 15, [5, 15, 25])
    assert (tomomet.estimate(covariance, KZ, looks=200).flags & Flag.TOO_WIDE > 0).tolist() == [False, False, True]
    assert (tomomet.estimate(covariance, KZ, looks=200, order=6).flags & Flag.TOO_WIDE > 0).tolist() == [0, 1, 1]


def test_the_real_transect_is_smooth_with_bare_ground_at_zero(samples):
    data = scipy.io.loadmat(samples / "biosar2" / "biosar_profile_az116.mat")
    result = tomomet.estimate(data["Rsp"], data["kz_sel"])
    assert abs(result.mean_height[:15]).max() < 0.3
    assert result.spread[:15].mean() == pytest.approx(0.8, abs=0.2)
    assert -3 < result.mean_height.min() < result.mean_height.max() < 10
    assert result.spread.max() < 10.5  # half the tallest trees
    assert abs(np.diff(result.mean_height)).max() < 2
    assert abs(np.diff(result.spread)).max() < 3
