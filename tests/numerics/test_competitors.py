"""The estimators that MoMET is compared with."""

import numpy as np
import pytest
from scipy.optimize import minimize

import tomomet
from known_answers import paper
from known_answers.forests import speckle
from known_answers.paper import IRREGULAR as KZ
from tomomet._maps import Flag
from tomomet._numerics.competitors.profiles import LOADING, height_profiles

HEIGHTS, SPREADS = np.array([-20, 0, 15, 40, 60.0]), np.array([1, 3, 6, 9, 4.0])


@pytest.mark.parametrize("kz", [KZ, paper.regular(7, 120)], ids=["irregular", "regular"])
@pytest.mark.parametrize("method", ["gaussian_ml", "decoupled"])
def test_gaussian_methods_are_exact_on_gaussians(method, kz):
    """On the regular stack, half an ambiguity away fits the decoupled estimator equally well."""
    result = tomomet.estimate(paper.gaussian(kz, HEIGHTS, SPREADS, 3, 0.4), kz, method=method)
    np.testing.assert_allclose([result.mean_height, result.spread], [HEIGHTS, SPREADS], atol=0.02)
    np.testing.assert_allclose(result.power, 3, rtol=0.003)
    np.testing.assert_allclose(result.noise_power, 0.4, atol=0.01)
    assert not result.flags.any()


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
def test_profiles_and_their_moments_agree_with_numpy(method):
    covariance = speckle(paper.gaussian(KZ, HEIGHTS[1:4], SPREADS[1:4], 5, 0.5), 60, np.random.default_rng(0))
    heights = np.linspace(-30, 70, 4001)
    steering = np.exp(1j * np.outer(KZ, heights))
    loading = LOADING * np.trace(covariance, axis1=1, axis2=2).real[:, None, None] / 7 * np.eye(7)
    matrix = covariance if method == "beamforming" else np.linalg.inv(covariance + loading)
    steered = np.einsum("mh,pmn,nh->ph", steering.conj(), matrix, steering).real
    profile = steered / 49 if method == "beamforming" else 1 / steered
    np.testing.assert_allclose(height_profiles(covariance, KZ, heights[::40], method), profile[:, ::40], rtol=0.002)

    excess = np.maximum(profile - np.quantile(profile, 0.25, axis=1, keepdims=True), 0)
    mean = excess @ heights / excess.sum(1)
    spread = np.sqrt(excess @ heights**2 / excess.sum(1) - mean**2)
    result = tomomet.estimate(covariance, KZ, method=method, height_range=(-30, 70))
    np.testing.assert_allclose([result.mean_height, result.spread], [mean, spread], atol=0.05)
    assert set(result.maps()) == {"mean_height", "spread", "power", "flags"}


@pytest.mark.parametrize("method", ["gaussian_ml", "decoupled", "capon", "beamforming"])
def test_a_bad_pixel_gets_nan(method):
    covariance = paper.gaussian(KZ, HEIGHTS, SPREADS)
    covariance[2, 1, 4] = np.nan
    result = tomomet.estimate(covariance, KZ, method=method)
    assert result.flags[2] == Flag.NO_DATA
    assert np.isnan(result.mean_height).tolist() == [False, False, True, False, False]
