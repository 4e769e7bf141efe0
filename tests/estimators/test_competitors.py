"""The estimators that MoMET is compared with."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import tomomet
from scripts.known_answers import paper
from scripts.known_answers.forests import speckle
from scripts.known_answers.paper import IRREGULAR as KZ
from tomomet._estimators.tomogram import CAPON_LOADING, height_profiles, proxies_pixel
from tomomet._maps import Flag

HEIGHTS = np.array([-20, 0, 15, 40, 60.0])
SPREADS = np.array([1, 3, 6, 9, 4.0])


@pytest.mark.parametrize("kz", [KZ, paper.regular(7, 120)], ids=["irregular", "regular"])
@pytest.mark.parametrize("method", ["gaussian_ml", "decoupled"])
def test_gaussian_methods_are_exact_on_gaussians(method, kz):
    """On the regular stack, half an ambiguity away fits the decoupled estimator equally well."""
    result = tomomet.estimate(paper.gaussian(kz, HEIGHTS, SPREADS, 3, 0.4), kz, method=method)
    np.testing.assert_allclose([result.mean_height, result.spread], [HEIGHTS, SPREADS], atol=0.02)
    np.testing.assert_allclose(result.power, 3, rtol=0.003)
    np.testing.assert_allclose(result.noise_power, 0.4, atol=0.01)
    assert not result.flags.any()


@pytest.mark.parametrize("method", ["gaussian_ml", "decoupled"])
def test_gaussian_methods_allow_for_the_system_coherence(method):
    kz = paper.regular(4, 120)
    system = paper.range_response(kz, 25)
    covariance = paper.gaussian(kz, HEIGHTS, SPREADS, 3, 0.4) * system
    result = tomomet.estimate(covariance, kz, method=method, system_coherence=system)
    np.testing.assert_allclose([result.mean_height, result.spread], [HEIGHTS, SPREADS], atol=0.03)


def test_maximum_likelihood_agrees_with_scipy():
    covariance = speckle(paper.gaussian(KZ, HEIGHTS, SPREADS + 1), 40, np.random.default_rng(0))
    result = tomomet.estimate(covariance, KZ, method="gaussian_ml")
    for pixel, sample in enumerate(covariance):

        def cost(theta, sample=sample):
            model = paper.gaussian(KZ, theta[0], theta[1], *np.exp(theta[2:]))
            return np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, sample)).real

        best = minimize(cost, [HEIGHTS[pixel], SPREADS[pixel] + 1, 0, -2.3]).x
        assert [result.mean_height[pixel], result.spread[pixel]] == pytest.approx(best[:2], abs=0.02)
        assert result.power[pixel] == pytest.approx(np.exp(best[2]), rel=0.003)


@pytest.mark.parametrize("method", ["capon", "beamforming"])
def test_profiles_agree_with_numpy(method):
    covariance = speckle(paper.gaussian(KZ, HEIGHTS[1:4], SPREADS[1:4], 5, 0.5), 60, np.random.default_rng(0))
    heights = np.linspace(-30, 70, 4001)
    steering = np.exp(1j * np.outer(KZ, heights))
    loading = CAPON_LOADING * np.trace(covariance, axis1=1, axis2=2).real[:, None, None] / 7 * np.eye(7)
    matrix = covariance if method == "beamforming" else np.linalg.inv(covariance + loading)
    steered = np.einsum("mh,pmn,nh->ph", steering.conj(), matrix, steering).real
    profile = steered / 49 if method == "beamforming" else 1 / steered
    np.testing.assert_allclose(height_profiles(covariance, KZ, heights[::40], method), profile[:, ::40], rtol=0.002)


@pytest.mark.parametrize("method", ["capon", "beamforming"])
def test_profile_moments_leave_out_the_instruments_own_width(method):
    """The layer at -36 m is close to the end of the range, which must not cut its profile."""
    heights = [-36, 0, 20, 60]
    spreads = [0, 0, 7, 7]
    system = paper.range_response(KZ)
    covariance = paper.gaussian(KZ, heights, spreads) * system
    result = tomomet.estimate(covariance, KZ, method=method, system_coherence=system)
    np.testing.assert_allclose(result.mean_height, heights, atol=0.05)
    np.testing.assert_allclose(result.spread, spreads, atol=1.2)
    assert set(result.maps()) == {"mean_height", "spread", "power", "flags"}
    covariance[2, 1, 4] = np.nan
    result = tomomet.estimate(covariance, KZ, method=method, system_coherence=system)
    assert result.flags[2] == Flag.NO_DATA
    assert np.isnan(result.mean_height).tolist() == [False, False, True, False]


def test_the_proxies_weight_a_point_as_their_closed_forms_say():
    """With a track exactly pi / 30 from another, ground cancellation interpolates nothing."""
    above = np.array([0.0, 10, 30, 45])
    kz = np.arange(7.0) * np.pi / 60
    covariance = paper.gaussian(kz, 5 + above, 0, 2, 0).astype("c8")
    proxies = jax.vmap(proxies_pixel, (0, 0, None, None))
    actual = proxies(covariance, np.tile(kz, (4, 1)).astype("f4"), np.float32(5), np.array([20, 40], "f4"))
    np.testing.assert_allclose(actual["ground_cancelled_power"], 8 * np.sin(np.pi * above / 60) ** 2, atol=1e-3)
    beam = abs(np.exp(1j * np.subtract.outer(np.linspace(20, 40, 2001), above)[..., None] * kz).mean(-1)) ** 2
    np.testing.assert_allclose(actual["layer_power"], 2 * beam.mean(0), rtol=2e-3)

    uneven = paper.gaussian(KZ, 5 + above, 0, 2, 0).astype("c8")
    slope_factor = np.array([[1], [1], [1], [0.3]])
    actual = proxies(uneven, (KZ * slope_factor).astype("f4"), np.float32(5), np.array([20, 40], "f4"))
    np.testing.assert_allclose(actual["ground_cancelled_power"], [0, 2, 8, np.nan], atol=0.15)


@pytest.mark.parametrize("method", ["gaussian_ml", "decoupled"])
def test_a_bad_pixel_gets_nan(method):
    covariance = paper.gaussian(KZ, HEIGHTS, SPREADS)
    covariance[2, 1, 4] = np.nan
    result = tomomet.estimate(covariance, KZ, method=method)
    assert result.flags[2] == Flag.NO_DATA
    assert np.isnan(result.mean_height).tolist() == [False, False, True, False, False]
