"""The public function: its arguments, its bad pixels and its flags."""

import inspect
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from support.findings import warns

import tomomet
from scripts.known_answers import paper
from scripts.known_answers.forests import forests, speckle
from scripts.known_answers.paper import IRREGULAR as KZ
from tomomet._estimators.estimate import estimate_maps
from tomomet._estimators.geometry import height_of_ambiguity
from tomomet._estimators.options import Options
from tomomet._findings import Code
from tomomet._maps import MAPS, Flag

RANGE = (-30.0, 70.0)
FIXED = {"order": 7, "height_range": RANGE}
LAYER = paper.gaussian(KZ, 12, 5)


@pytest.mark.parametrize("options", [{"looks": 50}, FIXED, FIXED | {"weighting": "inverse"}], ids=str)
def test_bad_pixels_get_nan_and_leave_their_neighbours_alone(options):
    clean = forests(KZ, 12, 50).covariance
    dirty = clean.copy()
    dirty[1, 5, 2] = np.nan
    dirty[3, 0, 4] = np.inf
    dirty[5] = 0
    dirty[7] = -clean[7]
    dirty[9, 3] = 0
    dirty[9, :, 3] = 0
    expected, actual = (tomomet.estimate(c, KZ, **options).maps() for c in (clean, dirty))
    assert (actual.pop("flags")[1:10:2] == Flag.NO_DATA).all()
    for name, values in actual.items():
        assert np.isnan(values[1:10:2]).all()
        np.testing.assert_array_equal(values[::2], expected[name][::2])


@pytest.mark.parametrize("options", [{"looks": 50}, FIXED], ids=str)
def test_bad_kz_spoils_only_its_pixel(options):
    kz = np.tile(KZ, (4, 1))
    kz[1, 2] = np.nan
    kz[2] = 0.1
    result = tomomet.estimate(np.tile(LAYER, (4, 1, 1)), kz, **options)
    assert result.flags.tolist() == [0, Flag.NO_DATA, Flag.SINGULAR, 0]
    np.testing.assert_allclose(result.mean_height, [12, np.nan, np.nan, 12], atol=0.02)


def test_a_singular_covariance_has_no_inverse_weights():
    few = speckle(np.tile(LAYER, (20, 1, 1)), 4, np.random.default_rng(0))
    result = tomomet.estimate(few, KZ, weighting="inverse", **FIXED)
    assert (result.flags == Flag.SINGULAR).all()
    assert np.isnan(result.mean_height).all()


@pytest.mark.parametrize("options", [{"looks": 50}, {"order": 7}], ids=str)
def test_a_layer_just_outside_the_range_is_flagged(options):
    result = tomomet.estimate(paper.gaussian(KZ, [-33, 72], 3), KZ, height_range=RANGE, **options)
    assert (result.flags & Flag.RANGE_EDGE).all()
    np.testing.assert_allclose(result.mean_height, RANGE, atol=0.01)


def test_a_negative_variance_gives_zero_spread():
    growing = 1 + (KZ[:, None] - KZ) ** 2 + np.eye(7)
    result = tomomet.estimate(growing, KZ, **FIXED)
    assert (result.spread, result.flags) == (0, Flag.NEGATIVE_VARIANCE)


def test_no_coherent_power_gives_no_height():
    result = tomomet.estimate(np.eye(7), KZ, **FIXED)
    assert result.flags == Flag.NO_SOLUTION
    assert np.isnan(result.mean_height)


@pytest.mark.parametrize("options", [{"looks": 50}, {"order": 7}], ids=str)
def test_the_default_range_is_one_ambiguity_from_a_third_below_zero(options):
    kz = paper.regular(7, 120)
    result = tomomet.estimate(paper.gaussian(kz, [-38, 78, 85, -45], 3), kz, **options)
    np.testing.assert_allclose(result.mean_height, [-38, 78, -35, 75], atol=0.02)


@pytest.mark.parametrize("options", [{}, {"order": 7}], ids=str)
def test_a_height_with_a_rival_far_away_is_flagged(options):
    """The range holds 70 m and its twin at -50 m, but no twin of 10 m."""
    kz = paper.regular(7, 120)
    with warns(Code.AMBIGUOUS_HEIGHT_RANGE):
        result = tomomet.estimate(paper.gaussian(kz, [10, 70], 2), kz, looks=50, height_range=(-70, 90), **options)
    assert (result.flags & Flag.AMBIGUOUS).tolist() == [0, Flag.AMBIGUOUS]


def test_a_repeated_track_does_not_widen_the_ambiguity():
    kz = paper.regular(6, 120)[[0, 1, 2, 2, 3, 4, 5]]
    assert height_of_ambiguity(kz) == pytest.approx(120)
    assert tomomet.estimate(paper.gaussian(kz, 85, 3), kz, looks=50).mean_height == pytest.approx(-35, abs=0.02)


def test_a_range_wider_than_the_ambiguity_warns():
    with warns(Code.AMBIGUOUS_HEIGHT_RANGE, match="ambiguity of 117.8 m"):
        tomomet.estimate(LAYER, KZ, height_range=(-50, 90), looks=50)


def test_shapes_broadcast_and_new_sizes_do_not_recompile(caplog):
    kz = KZ * np.array([[0.9], [1.0], [1.1]])
    tomomet.estimate(np.tile(LAYER, (3, 1, 1)), kz, looks=50)
    with jax.log_compiles():
        for rows in (0, 1, 5, 4000):
            covariance = np.broadcast_to(paper.gaussian(kz, 12, 5), (rows, 3, 7, 7))
            result = tomomet.estimate(covariance, kz, looks=[40, 50, 60])
            assert {values.shape for values in result.maps().values()} == {(rows, 3)}
            np.testing.assert_allclose(result.mean_height, 12, atol=0.02)
    assert "ompil" not in caplog.text
    assert set(result.maps()) == set(vars(result)) - {"skewness", "kurtosis"} <= set(MAPS)


def test_results_do_not_depend_on_a_pixels_place_or_on_the_array_type():
    kz = KZ * np.linspace(0.8, 1.2, 300)[:, None]
    covariance = forests(kz, 300, 50).covariance.astype("c8")
    whole = estimate_maps(covariance, kz, 50, Options())
    part = estimate_maps(jnp.asarray(covariance[37:]), kz[37:], 50, Options())
    for name, values in whole.items():
        np.testing.assert_array_equal(values[37:], part[name])


def test_inside_jit_and_vmap_it_gives_the_same_maps_as_jax_arrays():
    kz = paper.regular(4, 120) * np.linspace(0.9, 1.1, 5)[:, None]
    covariance = forests(np.tile(kz, (3, 1)), 15, 50).covariance.reshape(3, 5, 4, 4)
    system = paper.range_response(kz)

    def row(covariance, kz, system):
        return tomomet.estimate(covariance, kz, looks=50, system_coherence=system, height_range=RANGE)

    expected = row(covariance, kz, system)
    actual = jax.jit(jax.vmap(row, (0, None, None)))(covariance, kz, system)
    assert actual.skewness is None
    assert isinstance(expected.spread, np.ndarray)
    for name, values in expected.maps().items():
        assert isinstance(getattr(actual, name), jax.Array)
        assert getattr(actual, name).dtype == values.dtype
        np.testing.assert_allclose(getattr(actual, name), values, rtol=0.01, atol=0.01)


def test_labelled_arrays_are_aligned_by_name():
    """Seven columns and seven tracks, so that no shape gives a mistake away."""
    kz = KZ * np.linspace(0.8, 1.1, 7)[:, None]
    heights = np.arange(14.0).reshape(2, 7)
    names = list("abcdefg")
    coords = {"range": np.arange(7), "track_i": names, "track_j": names}
    covariance = xr.DataArray(paper.gaussian(kz, heights, 5), coords, ("azimuth", "range", "track_i", "track_j"))
    kz = xr.DataArray(kz.T, {"track": names, "range": np.arange(7)}, ("track", "range"))
    looks = xr.DataArray([40.0, 80], dims="azimuth")
    for matrices, wavenumbers in [(covariance, kz), (covariance.transpose("track_j", "track_i", ...), kz[::-1, ::-1])]:
        result = tomomet.estimate(matrices, wavenumbers, looks=looks)
        np.testing.assert_allclose(result.mean_height, heights, atol=0.05)
        assert result.looks[:, 3].tolist() == [40, 80]
    np.testing.assert_allclose(tomomet.estimate(covariance.values, kz, looks=50).mean_height, heights, atol=0.05)
    with pytest.raises(tomomet.TomometError, match="Rename them"):
        tomomet.estimate(covariance, kz.rename(range="x"))
    with pytest.raises(tomomet.TomometError, match="differ in their range coordinate"):
        tomomet.estimate(covariance, kz.assign_coords(range=np.arange(7) + 3))


def test_a_user_of_64_bit_jax_gets_the_same_result():
    expected = tomomet.estimate(LAYER, KZ, **FIXED)
    with jax.enable_x64():
        assert tomomet.estimate(LAYER, KZ, **FIXED).spread == pytest.approx(expected.spread, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((LAYER[:5], KZ), {}, "tracks last"),
        ((LAYER, KZ[:6]), {}, "kz has the shape"),
        ((LAYER[:2, :2], KZ[:2]), {}, "at least 3"),
        ((LAYER, 0 * KZ), {}, "same for all tracks"),
        ((LAYER, np.arange(7.0)), {"order": 12}, "at most 11"),
        ((LAYER, KZ), {"order": 1}, "at least 2"),
        ((LAYER, KZ), {"order": 3, "higher_moments": True}, "at least 4"),
        ((LAYER, KZ), {"weighting": "optimal"}, "identity or inverse"),
        ((LAYER, KZ), {"method": "music"}, "choose one of"),
        ((LAYER, KZ), {"method": "capon", "order": 5}, "belong to"),
        ((LAYER, KZ), {"height_range": (50, 0)}, "lower one first"),
        ((LAYER, KZ), {"height_range": (0, 1e6)}, "rad/m"),
        ((LAYER, KZ), {"system_coherence": np.ones((6, 6))}, "broadcastable"),
        ((LAYER, KZ), {"system_coherence": LAYER}, "must be real"),
        ((LAYER, KZ), {"system_coherence": 90}, "beyond 1"),
        ((LAYER, KZ), {"looks": 0}, "positive"),
    ],
)
def test_bad_arguments_say_what_to_change(arguments, options, message):
    with pytest.raises(tomomet.TomometError, match=message):
        tomomet.estimate(*arguments, **options)


@pytest.mark.parametrize("name", ["estimate", "estimate_forest", "predict_errors"])
def test_help_shows_array_types_by_their_short_names(name):
    signature = str(inspect.signature(getattr(tomomet, name)))
    assert "ArrayLike" in signature
    assert "numpy._typing" not in signature


def test_importing_changes_no_jax_setting():
    code = "import jax; c = jax.config; old = dict(c.values); from tomomet import *; assert old == c.values"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_any_range_within_one_ambiguity_takes_the_code_of_the_default_range(caplog):
    tomomet.estimate(LAYER, KZ, order=7)
    with jax.log_compiles():
        for heights in ((0, 25), RANGE):
            assert tomomet.estimate(LAYER, KZ, order=7, height_range=heights).mean_height == pytest.approx(12, abs=0.02)
    assert "ompil" not in caplog.text
