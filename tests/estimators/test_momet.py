"""Fixed orders against the literal float64 paper and against closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tomomet
from scripts.known_answers import paper
from scripts.known_answers.forests import forests

REGULAR = paper.regular(7, 110)
RANGE = (-30.0, 70.0)


def assert_agrees(covariance, kz, order, weighting, system=None):
    result = tomomet.estimate(
        covariance, kz, order=order, weighting=weighting, height_range=RANGE, system_coherence=system
    )
    pixels = zip(covariance, np.broadcast_to(kz, covariance.shape[:-1]), strict=True)
    expected = [paper.momet(r, k, order, weighting, RANGE, system=1 if system is None else system) for r, k in pixels]
    height, variance, power, noise = np.transpose(expected)
    np.testing.assert_allclose(result.mean_height, height, atol=0.02)
    np.testing.assert_allclose(result.power, power, rtol=0.002)
    np.testing.assert_allclose(result.spread, np.sqrt(np.maximum(variance, 0)), atol=0.05)
    np.testing.assert_allclose(result.noise_power, noise, atol=0.002)


@pytest.mark.parametrize(
    ("weighting", "order"),
    [("identity", n) for n in (2, 3, 4, 6, 7, 10, 13)] + [("inverse", n) for n in (2, 7, 13)],
)
def test_agrees_with_the_paper(weighting, order):
    geometries = [paper.IRREGULAR, REGULAR] if order <= 11 else [paper.IRREGULAR]  # Even tracks identify up to 11.
    for kz in geometries:
        assert_agrees(forests(kz, 12, 50, seed=order).covariance, kz, order, weighting)


@pytest.mark.parametrize("weighting", ["identity", "inverse"])
def test_the_system_coherence_multiplies_the_papers_model(weighting):
    kz = paper.IRREGULAR[1:5]
    system = paper.range_response(kz, 25)
    assert_agrees(forests(kz, 12, 50).covariance * system, kz, 3, weighting, system)


def test_each_pixel_uses_its_own_kz():
    rng = np.random.default_rng(0)
    kz = rng.permuted(paper.IRREGULAR * rng.uniform(0.7, 1.1, (24, 1)) + rng.normal(0.3, 0.005, (24, 7)), axis=1)
    assert_agrees(forests(kz, 24, 50).covariance, kz, 7, "identity")


@pytest.mark.parametrize(("tracks", "order"), [(3, 3), (40, 9)])
def test_few_and_many_tracks(tracks, order):
    kz = paper.regular(tracks, 20 * tracks + 60)
    covariance = forests(kz, 8, 100).covariance
    assert_agrees(covariance[: 8 if tracks == 3 else 1], kz, order, "identity")


@pytest.mark.parametrize(("order", "bias"), [(2, -0.258), (4, -0.067), (6, -0.012)])
def test_spread_bias_in_the_papers_setting(order, bias):
    kz = np.arange(7.0)
    spread = 0.1 * np.pi
    result = tomomet.estimate(paper.gaussian(kz, 1, spread, 100, 10), kz, order=order, height_range=(-2, 4))
    assert result.spread / spread - 1 == pytest.approx(bias, abs=6e-4)
    assert result.mean_height == pytest.approx(1, abs=1e-4)


@given(height=st.floats(-25, 65), exponent=st.floats(-12, 12), tracks=st.permutations(range(7)), shift=st.floats(-3, 3))
def test_a_point_is_found_at_any_power_and_in_any_track_order(height, exponent, tracks, shift):
    kz = paper.IRREGULAR[tracks] + shift
    power = 10.0**exponent
    result = tomomet.estimate(paper.gaussian(kz, height, 0, power, power / 4), kz, order=7, height_range=RANGE)
    assert result.mean_height == pytest.approx(height, abs=0.002)
    assert result.power / power == pytest.approx(1, rel=1e-4)
    assert result.noise_power / power == pytest.approx(0.25, rel=1e-3)
    assert result.spread < 0.05


def test_higher_moments_of_two_points():
    heights = np.array([0.0, 8.0])
    powers = np.array([0.25, 0.75])
    covariance = sum(paper.gaussian(paper.IRREGULAR, z, 0, p, 0.05) for z, p in zip(heights, powers, strict=True))
    for order, tolerance in [(10, 0.01), ("auto", 0.1)]:
        result = tomomet.estimate(covariance, paper.IRREGULAR, order=order, higher_moments=True, looks=1e4)
        assert result.skewness == pytest.approx(-2 / np.sqrt(3), rel=tolerance)
        assert result.kurtosis == pytest.approx(7 / 3, rel=tolerance)
