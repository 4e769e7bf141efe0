"""The paper's asymptotics: bias rates, and variances against Monte Carlo."""

import numpy as np
import pytest

import tomomet
from scripts.known_answers import paper
from scripts.known_answers.forests import speckle

KZ = np.arange(7.0)
LEVELS = np.linspace(-6, 6, 1201)


def predict(spread, weights, **options):
    standard = LEVELS - np.average(LEVELS, weights=weights)
    heights = 1 + spread * standard / np.sqrt(np.average(standard**2, weights=weights))
    return tomomet.predict_errors(KZ, heights, 100 * weights / weights.sum(), noise_power=10, **options)


@pytest.mark.parametrize("weighting", ["identity", "inverse"])
@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_bias_rates(order, weighting):
    """The first term left out, of degree order + 1, biases the height if it is odd, and else the power and spread."""
    spreads = np.array([0.004, 0.008])
    bias = [predict(s, np.exp(-LEVELS / 2), looks=1, order=order, weighting=weighting).bias for s in spreads]
    height, spread, power = np.log2(np.divide(bias[1], bias[0]))
    odd = order + 1 + order % 2
    even = order + 2 - order % 2
    assert (height, spread - 1, power) == pytest.approx((odd, even - 2, even), abs=0.15)


@pytest.mark.parametrize(("order", "bias"), [(2, -0.258), (4, -0.067), (6, -0.012)])
def test_bias_in_the_papers_setting(order, bias):
    actual = predict(0.1 * np.pi, np.exp(-(LEVELS**2) / 2), looks=1, order=order).bias
    assert actual[1] / (0.1 * np.pi) == pytest.approx(bias, abs=6e-4)


@pytest.mark.parametrize(("order", "weighting"), [(2, "identity"), (6, "identity"), (7, "inverse")])
def test_variances_match_monte_carlo(order, weighting):
    looks = 600
    heights = np.array([0.7, 1.0, 1.2, 1.3])
    profile = np.array([25.0, 20, 35, 20])
    true = sum(paper.gaussian(KZ, z, 0, p, 2.5) for z, p in zip(heights, profile, strict=True))
    covariance = speckle(np.tile(true, (2500, 1, 1)), looks, np.random.default_rng(0))
    options = {"order": order, "weighting": weighting, "looks": looks}
    result = tomomet.estimate(covariance, KZ, **options)
    theory = tomomet.predict_errors(KZ, heights, profile, noise_power=10, **options).covariance

    measured = np.cov([result.mean_height, result.spread, result.power])
    widening = np.maximum(result.misfit, 1)  # The theory is that of speckle alone.
    stated = np.mean(np.square([result.mean_height_std, result.spread_std, result.power_std]) / widening, axis=1)
    np.testing.assert_allclose(np.diag(measured), np.diag(theory), rtol=0.15)
    np.testing.assert_allclose(stated, np.diag(theory), rtol=0.15)
    scale = np.sqrt(np.outer(np.diag(theory), np.diag(theory)))
    np.testing.assert_allclose(measured / scale, theory / scale, atol=0.15)


def test_the_theory_needs_a_fixed_order():
    with pytest.raises(tomomet.TomometError, match="whole number"):
        predict(0.1, np.ones_like(LEVELS), looks=50, order="auto")


def test_the_system_coherence_enters_the_prediction():
    kz, heights = paper.regular(4, 120), np.linspace(-21, 21, 49)  # wide enough for the spread to be Gaussian
    system = paper.range_response(kz, 25)
    profile = np.exp(-((heights / 7) ** 2) / 2)
    profile /= profile.sum()
    options = {"order": 3, "system_coherence": system}
    bias, covariance = tomomet.predict_errors(kz, heights, profile, noise_power=0.1, looks=80000, **options)
    true = np.tensordot(profile, paper.gaussian(kz, heights, 0), 1) * system
    with_50_looks = speckle(np.tile(true, (12000, 1, 1)), 50, np.random.default_rng(0))
    samples = true + (with_50_looks - true) / 40  # as 80,000 looks
    result = tomomet.estimate(samples, kz, **options)
    np.testing.assert_allclose(np.var([result.mean_height, result.spread, result.power], 1), np.diag(covariance), 0.05)
    limit = tomomet.estimate(true, kz, **options)
    actual = [limit.mean_height, limit.spread - np.sqrt(profile @ heights**2), limit.power - 1]
    np.testing.assert_allclose(actual, bias, atol=0.002)
