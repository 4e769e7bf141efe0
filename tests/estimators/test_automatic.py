"""The default estimator, its error bars and its flags, on simulated forests and on real data."""

import jax
import numpy as np
import pytest
import scipy.io
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import chebyshev
from scipy.special import factorial
from support.findings import warns

import tomomet
from scripts.known_answers import paper
from scripts.known_answers.forests import biomass_forests, coverage, forests, plain_capon, rmse, speckle
from scripts.known_answers.paper import IRREGULAR as KZ
from tomomet._estimators.momet.constants import FITTED
from tomomet._estimators.momet.expansion import MIN_DAMPING, ProfileGuess, fit_series
from tomomet._estimators.pixel import make_pixel
from tomomet._findings import Code
from tomomet._maps import Flag


def errors(scene, kz, **options):
    result = tomomet.estimate(scene.covariance, kz, **options)
    return np.array([rmse(result.mean_height, scene.mean_height), rmse(result.spread, scene.spread)])


@pytest.mark.parametrize(("ambiguity", "looks"), [(80, 50), (110, 100), (140, 200)])
def test_as_good_as_the_best_fixed_order(ambiguity, looks):
    """scripts/studies/accuracy.py does this for 3 to 25 tracks and for every order."""
    kz = KZ * 118 / ambiguity
    scene = forests(kz, 1500, looks, seed=ambiguity)
    fixed = [errors(scene, kz, order=n, height_range=(-ambiguity / 4, ambiguity * 0.6)) for n in (6, 7, 10, 13)]
    assert (errors(scene, kz, looks=looks) < 1.2 * np.min(fixed, axis=0)).all()
    assert (errors(scene, kz) < 1.2 * np.min(fixed, axis=0)).all()


@pytest.mark.parametrize(("tracks", "limit"), [(3, 2.0), (25, 0.8)])
def test_few_and_many_tracks(tracks, limit):
    kz = paper.regular(tracks, 120)
    assert (errors(forests(kz, 300, 50), kz) < limit).all()


def test_under_a_metre_and_a_third_of_plain_capons_spread_error():
    scene = forests(KZ, 2000, 50)
    default_errors = errors(scene, KZ, looks=50)
    assert (default_errors < 1).all()
    assert (default_errors < errors(scene, KZ, method="capon")).all()
    assert default_errors[1] < rmse(plain_capon(scene.covariance, KZ)[1], scene.spread) / 3


@pytest.mark.parametrize("weighting", ["identity", "inverse"])
def test_intervals_cover_the_truth_and_power_is_unbiased(weighting):
    scene = forests(KZ, 4000, 50)
    result = tomomet.estimate(scene.covariance, KZ, looks=50, weighting=weighting)
    coverages = coverage(result, scene)
    assert (coverages > 0.88).all()
    assert (coverages < 0.99).all()
    assert result.power.mean() == pytest.approx(1, abs=0.04)
    assert result.misfit.mean() == pytest.approx(1, abs=0.15)
    assert np.mean(result.flags > 0) < 0.01


def test_known_looks_correct_the_power_of_a_fixed_inverse_fit():
    covariance = forests(KZ, 1000, 50).covariance
    raw, corrected = (tomomet.estimate(covariance, KZ, order=7, weighting="inverse", looks=n) for n in (None, 50))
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
    no_signal = result.flags & Flag.NO_SIGNAL > 0
    assert no_signal.mean() > 0.99
    assert np.isnan(result.mean_height[no_signal]).all()


def test_a_miscalibrated_track_is_a_poor_fit():
    phases = np.exp(1.5j * (np.arange(7) == 3))
    covariance = forests(KZ, 300, 100).covariance * phases[:, None] * phases.conj()
    assert np.mean(tomomet.estimate(covariance, KZ, looks=100).flags & Flag.POOR_FIT > 0) > 0.9


def test_mild_phase_errors_widen_the_errors_and_are_no_poor_fit():
    scene = forests(KZ, 2000, 200, phase_error=0.15)
    result = tomomet.estimate(scene.covariance, KZ, looks=200)
    assert np.median(result.misfit) > 5
    assert not (result.flags & Flag.POOR_FIT).any()
    assert (coverage(result, scene) > 0.88).all()


def test_a_tracks_gain_moves_no_height_and_a_gross_one_is_flagged():
    covariance = forests(KZ, 100, 50).covariance
    gains = [10 ** (decibels / 20 * (np.arange(7) == 2)) for decibels in (0, 3, 20)]
    clean, bright, too_bright = (tomomet.estimate(covariance * np.outer(g, g), KZ, looks=50) for g in gains)
    np.testing.assert_allclose([bright.mean_height, bright.spread], [clean.mean_height, clean.spread], atol=0.01)
    np.testing.assert_array_equal(bright.flags, clean.flags)
    assert (too_bright.flags & Flag.POOR_FIT).all()


def test_a_rival_far_away_is_flagged_until_the_range_excludes_it():
    kz = paper.regular(7, 120)
    layer = paper.gaussian(kz, 0, 3)
    with warns(Code.AMBIGUOUS_HEIGHT_RANGE):
        assert tomomet.estimate(layer, kz, looks=50, height_range=(-14, 146)).flags == Flag.AMBIGUOUS
    assert tomomet.estimate(layer, kz, looks=50).flags == 0


def test_the_outliers_of_weak_scatterers_are_flagged():
    kz = KZ[[0, 1, 1, 3, 3, 4, 6]] + 0.003 * np.arange(7)
    rng = np.random.default_rng(0)
    turns = np.exp(0.5j * rng.standard_normal((3000, 7, 1)))
    covariance = speckle(paper.gaussian(kz, 0, 0, 0.3, 0.7) * turns * turns.conj().swapaxes(1, 2), 30, rng)
    result = tomomet.estimate(covariance, kz, looks=30)
    is_outlier = abs(result.mean_height) > 25
    usable = result.flags | Flag.NEGATIVE_VARIANCE == Flag.NEGATIVE_VARIANCE
    assert is_outlier.sum() > 20
    assert np.mean(result.flags[is_outlier] & Flag.AMBIGUOUS > 0) > 0.85
    assert usable.mean() > 0.6


def test_the_low_spread_of_tall_forest_with_three_tracks_is_flagged():
    kz = paper.regular(3, 80)
    scene = forests(kz, 2000, 50)
    result = tomomet.estimate(scene.covariance, kz, looks=50)
    flagged = result.flags & Flag.TOO_WIDE > 0
    assert flagged[scene.top > 30].mean() > 0.9
    assert flagged[scene.top < 15].mean() < 0.01
    assert np.mean(abs(result.spread - scene.spread)[~flagged] < 1.96 * result.spread_std[~flagged]) > 0.88


def test_a_sparse_stack_follows_forests_taller_than_half_its_ambiguity():
    kz = 0.02 * np.array([0, 1, 4, 10, 18, 23, 25])
    assert (errors(forests(kz, 400, 60), kz, looks=60) < 2).all()


def test_the_series_is_the_damped_least_squares_of_the_docs():
    """Against a slow float64 version."""
    pairs = np.triu_indices(7, 1)
    lag = (KZ[:, None] - KZ)[pairs]
    scene = forests(KZ, 50, 100, seed=3)
    centre = 12.0
    width = 7.0
    noise = 0.01
    system = np.maximum(1 - 3.5 * abs(KZ[:, None] - KZ), 0)
    covariance = scene.covariance[abs(scene.mean_height - (centre + 4)).argmin()]  # A guess is a few metres off.
    covariance = system * covariance / covariance.diagonal().real.mean()
    end = np.hypot(FITTED.min_taper_lag * np.ptp(KZ) / 6, FITTED.taper_scale / width)
    longest = min(end, np.ptp(KZ))
    degree = np.arange(12)
    envelope_variance = FITTED.envelope * width**2
    root = (1 - (lag / end) ** 2) ** 2
    design = chebyshev.chebvander(lag / longest, 11) * 1j**degree
    design *= (root * system[pairs] * np.exp(-envelope_variance * lag**2 / 2))[:, None]
    data = root * covariance[pairs] * np.exp(-1j * lag * centre)
    sizes = (FITTED.extent * width * longest / 2) ** degree / factorial(degree)
    min_damping = MIN_DAMPING * np.sum(abs(design[:, 0]) ** 2)
    matrix = (design.conj().T @ design).real + np.diag((noise / sizes**2 + min_damping) * (degree > 2))
    series = chebyshev.cheb2poly(np.linalg.solve(matrix, (design.conj().T @ data).real) * 1j**degree)
    mean = series[1].imag / series[0].real / longest
    expected = series[0].real, mean, envelope_variance - 2 * (series[2] / series[0]).real / longest**2 - mean**2

    @jax.jit
    def fitted_moments(covariance, kz, system):
        pixel = make_pixel(covariance, kz, None, system)
        span = np.ptp(KZ).item()
        moments = fit_series(pixel, ProfileGuess(centre * span, width * span, noise), FITTED).moments
        return moments.power, moments.mean / span, moments.variance / span**2

    np.testing.assert_allclose(
        fitted_moments(covariance.astype("c8"), KZ.astype("f4"), system.astype("f4")), expected, rtol=2e-3
    )


@pytest.mark.parametrize("weighting", ["identity", "inverse"])
def test_the_system_coherence_is_not_taken_for_spread(weighting):
    scene = biomass_forests(KZ, 2000, 100)
    known = {"looks": 100, "weighting": weighting}
    result = tomomet.estimate(scene.covariance, scene.kz, system_coherence=scene.system_coherence, **known)
    assert rmse(result.mean_height, scene.mean_height) < 1
    assert rmse(result.spread, scene.spread) < 1.2
    assert (coverage(result, scene) > 0.88).all()
    assert rmse(tomomet.estimate(scene.covariance, scene.kz, **known).spread, scene.spread) > 3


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


def test_real_coherent_pixels_are_kept_and_outliers_are_not(samples):
    stack = xr.open_zarr(samples / "tartu" / "calibrated.zarr").load()
    covariance = stack.covariance.values
    result = tomomet.estimate(covariance, stack.kz.values, looks=42)
    amplitude = np.sqrt(np.einsum("...ii->...i", covariance).real)
    coherence = abs(covariance) / amplitude[..., None] / amplitude[..., None, :]
    coherent = coherence[..., *np.triu_indices(7, 1)].mean(-1) > 0.6
    usable = result.flags | Flag.NEGATIVE_VARIANCE == Flag.NEGATIVE_VARIANCE
    error = result.mean_height - stack.dem.values
    error = abs(error - np.nanmedian(error[coherent]))[usable]
    assert usable[coherent].sum() >= 650
    assert np.mean(error > 100) <= 0.01
    assert np.mean(error < 1.96 * result.mean_height_std[usable] + 5) > 0.85  # The terrain model is good to 5 m.
