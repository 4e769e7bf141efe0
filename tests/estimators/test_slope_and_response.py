"""The slope correction and the baseline decorrelation, against the exact covariances of point scatterers."""

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import point_scatterers as exact

import tomomet
from tomomet._estimators.instrument import Instrument, local_geometry
from tomomet._maps import Flag

HAMMING = "hamming 0.8555"
BIOMASS = Instrument(slope=True, range_bandwidth=6e6, range_window=HAMMING)


def geometry_on_slope(kz, incidence, slope, instrument):
    terrain = {"incidence": incidence, "slope": slope}
    return jax.jit(local_geometry, static_argnums=2)(kz, terrain, instrument)


@pytest.mark.parametrize("window", ["none", HAMMING, "hamming 0.54", "kaiser 2.5"])
@pytest.mark.parametrize(("incidence", "slope"), [(25, 0), (25, 10), (32, -15)])
def test_the_model_is_the_covariance_of_point_scatterers(window, incidence, slope):
    geometry = geometry_on_slope(exact.flat_kz(incidence), incidence, slope, Instrument(True, False, 6e6, window))
    model = geometry.system_coherence * np.exp(18j * np.subtract.outer(geometry.kz, geometry.kz))
    assert_allclose(model, exact.covariance(incidence, slope, [18], [1], 6e6, window), atol=0.02)
    assert geometry.local_incidence == incidence - slope


def test_kz_that_follows_the_slope_is_not_corrected_twice():
    local = geometry_on_slope(exact.flat_kz(25), 25, 10, BIOMASS)
    again = geometry_on_slope(local.kz, 25, 10, Instrument(True, True, 6e6, HAMMING))
    assert_allclose(again.kz, local.kz)
    assert_allclose(again.system_coherence, local.system_coherence, atol=1e-6)


@pytest.mark.parametrize(
    ("slope", "hidden"), [(19, False), (21, True), (25, True), (40, True), (-64, False), (-66, True)]
)
def test_layover_and_shadow(slope, hidden):
    kz = exact.flat_kz(25)
    geometry = geometry_on_slope(kz, 25, slope, BIOMASS)
    assert geometry.layover_or_shadow == hidden
    assert np.isfinite(geometry.kz).all()
    untouched = geometry_on_slope(kz, 25, slope, Instrument())
    assert not untouched.layover_or_shadow
    assert_allclose(untouched.kz, kz, rtol=1e-6)


def test_a_missing_angle_gives_no_kz():
    assert np.isnan(geometry_on_slope(exact.flat_kz(25), 25.0, np.nan, BIOMASS).kz).all()


def test_the_maps_of_point_scatterers_are_right_on_every_slope():
    slopes = [-10, -5, 0, 5, 8, 23]
    heights = np.arange(2.0, 35, 2)
    powers = np.exp(-0.5 * ((heights - 18) / 5) ** 2)
    profiles = ([0.0], [1.0]), (heights, powers)
    cube = np.array([[exact.covariance(25, slope, *profile, 6e6, HAMMING) for slope in slopes] for profile in profiles])
    stack = xr.Dataset(
        {
            "covariance": (("azimuth", "range", "track_i", "track_j"), cube + 0.05 * np.eye(7)),
            "kz": ("track", exact.flat_kz(25)),
            "incidence": 25.0,
            "slope": ("range", np.array(slopes, float)),
        },
        attrs={"looks": 1000, "range_bandwidth": 6e6, "range_window": HAMMING},
    )
    maps = tomomet.process(stack).compute()
    visible = maps.isel(range=slice(-1))
    layover = maps.isel(range=-1)
    assert_allclose(visible["mean_height"], [[0] * 5, [18] * 5], atol=0.3)
    assert_allclose(visible["spread"][1], 5, atol=0.4)
    assert visible["spread"][0].max() < 1
    assert_allclose(maps["local_incidence"][0], 25 - np.array(slopes))
    assert layover["mean_height"].isnull().all()
    assert (layover["flags"] == Flag.LAYOVER_OR_SHADOW).all()
