"""One campaign with every correction and a tomogram. The tests share its settings, so that it is compiled once."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from support.campaigns import KZ, TILE, WINDOW, assert_identical_maps, read_maps, write_campaign, write_stack

import tomomet
from tomomet import TomometError
from tomomet._errors import ChangedSettingsError
from tomomet._maps import Flag
from tomomet._stages import Stage
from tomomet._store.opening import open_calibration, open_survey
from tomomet._workflows.run import run_campaign

SHAPE = (192, 100)
HEIGHT = 14
SPREAD = 3
INCIDENCE = 28
BANDWIDTH = 12e6
SLOPE = np.repeat([-8, 0, 8, 8, 25], 20)
PHASE = np.array([0.5, -0.7, 0.1, 0.6, -0.4, -0.5, 0.3])
GAIN = np.array([1, 1, 1.6, 1, 1, 1, 1])
SECTIONS = {"calibration": {"method": "self"}, "tomogram": {"heights": (-10, 40), "step": 2.5, "proxies": True}}
NOT_IN_LAYOVER = slice(0, 16)
"""The columns of the maps that are not in layover."""


def local_kz(slope):
    t, s = np.radians([INCIDENCE, slope])
    return KZ * np.sin(t) * np.cos(s) / np.sin(t - s)


def hilly_stack():
    """Return a layer on slopes, as a radar with a narrow band sees it, with errors in each track's phase and gain."""
    basis = np.stack([np.ones(7), KZ], axis=1)
    errors = GAIN * np.exp(1j * (PHASE - basis @ np.linalg.pinv(basis) @ PHASE))  # No part of them is a height.
    slc = np.random.default_rng(0).standard_normal((SHAPE[1], 7, 2 * SHAPE[0])).view(complex) / np.sqrt(2)
    for column, slope in enumerate(SLOPE):
        lag = np.subtract.outer(local_kz(slope), local_kz(slope))
        smear = 3e8 / (2 * BANDWIDTH) * np.cos(np.radians(INCIDENCE - slope)) / np.cos(np.radians(slope))
        layer = np.exp(1j * lag * HEIGHT - (lag * SPREAD) ** 2 / 2) * np.maximum(1 - abs(lag) * smear / (2 * np.pi), 0)
        slc[column] = errors[:, None] * (np.linalg.cholesky(layer + 0.03 * np.eye(7)) @ slc[column])
    variables = {
        "slc": (("track", "azimuth", "range"), slc.transpose(1, 2, 0).astype("c8")),
        "kz": ("track", KZ),
        "slope": ("range", SLOPE.astype("f4")),
        "incidence": ("range", np.full(SHAPE[1], INCIDENCE, "f4")),
    }
    return xr.Dataset(variables, attrs={"range_bandwidth": BANDWIDTH, "range_window": "none"})


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hilly")
    sentences = []
    write_stack(folder / "stack.zarr", hilly_stack())
    summary = run_campaign(write_campaign(folder, **SECTIONS), False, lambda *stage: None, sentences.append)
    return SimpleNamespace(folder=folder, path=summary.path, maps=read_maps(summary.path), console=" ".join(sentences))


@pytest.fixture
def campaign(run, tmp_path):
    shutil.copytree(run.folder / "stack.zarr", tmp_path / "stack.zarr")
    return write_campaign(tmp_path, **SECTIONS)


def test_heights_and_spreads_are_right_on_every_slope(run):
    by_slope = (
        run.maps[["mean_height", "spread", "power"]]
        .isel(range=NOT_IN_LAYOVER)
        .groupby(run.maps.slope[:, NOT_IN_LAYOVER])
        .median()
    )
    np.testing.assert_array_equal(by_slope.slope, [-8, 0, 8])
    np.testing.assert_allclose(by_slope.mean_height, HEIGHT, atol=0.5)
    np.testing.assert_allclose(by_slope.spread, SPREAD, atol=0.7)
    np.testing.assert_allclose(by_slope.power, 1, atol=0.1)


def test_layover_has_a_flag_an_incidence_and_a_coherence_but_no_height(run):
    hidden = run.maps.isel(range=slice(16, None))
    assert (hidden.flags == Flag.LAYOVER_OR_SHADOW).all()
    assert all(hidden[name].isnull().all() for name in ("mean_height", "spread_std", "tomogram", "layer_power"))
    assert hidden.coherence.notnull().all()
    np.testing.assert_allclose(run.maps.local_incidence[5], INCIDENCE - SLOPE[2::5])


def test_the_store_and_the_console_say_what_was_done(run):
    corrections = run.maps.attrs["corrections"]
    assert [corrections[name]["applied"] for name in ("slope", "range_response", "phase")] == [True] * 3
    assert all(corrections[name]["text"] in run.console for name in ("slope", "range_response", "phase"))
    assert "no dates" in corrections["decorrelation"]["text"]
    assert "21 x 24 x 20 values" in run.console
    assert run.maps.attrs["sign"] == "plus"
    np.testing.assert_allclose(xr.open_zarr(run.path, group="calibration").gain, GAIN, rtol=0.05)
    survey = open_survey(run.path)
    np.testing.assert_allclose(np.einsum("sii->i", survey.covariance).real / survey.sizes["sample"], 1.03, atol=0.08)
    assert survey.system_coherence.min() < 0.5


def test_the_cube_and_the_coherence_match_numpy_in_float64(run):
    screens = open_calibration(run.path)
    cube = run.maps.tomogram
    assert cube.dims == ("height", "azimuth", "range")
    np.testing.assert_array_equal(cube.height, np.arange(-10, 41, 2.5))
    assert "flattened" in cube.attrs["datum"]
    samples = hilly_stack().slc.values.astype(complex).reshape(7, 24, 8, 20, 5)
    for row, column in [(5, 4), (10, 9), (19, 5)]:  # between the nodes of the screens
        phase = screens.phase.interp(azimuth=cube.azimuth[row], range=cube.range[column]).values
        window = samples[:, row, :, column].reshape(7, -1) * (np.exp(-1j * phase) / screens.gain.values)[:, None]
        covariance = window @ window.conj().T / 40
        inverse = np.linalg.inv(covariance + 0.01 * np.trace(covariance).real / 7 * np.eye(7))
        steering = np.exp(1j * np.outer(cube.height, local_kz(SLOPE[5 * column])))
        capon = 1 / np.einsum("hm,mn,hn->h", steering.conj(), inverse, steering).real
        np.testing.assert_allclose(cube[:, row, column], capon, rtol=0.002)
        amplitude = np.sqrt(np.diag(covariance).real)
        coherence = abs(covariance / np.outer(amplitude, amplitude))[np.triu_indices(7, 1)].mean()
        assert run.maps.coherence[row, column] == pytest.approx(coherence, abs=1e-5)


@pytest.mark.parametrize("stop_in", [Stage.CALIBRATING, Stage.COMPILING, Stage.TILES])
def test_a_run_stopped_in_any_stage_resumes_to_the_same_maps_in_any_tiles(run, campaign, stop_in):
    def progress(stage, done, total):
        if stage == stop_in and done >= min(total, 2):
            raise KeyboardInterrupt

    write_campaign(campaign.parent, **SECTIONS, compute={"tile": (13, 7)})
    with pytest.raises(KeyboardInterrupt):
        run_campaign(campaign, False, progress)
    stages = set()
    maps = read_maps(run_campaign(campaign, False, lambda stage, *tiles: stages.add(stage)).path)
    assert (Stage.CALIBRATING in stages) == (stop_in == Stage.CALIBRATING)
    assert_identical_maps(maps, run.maps)
    assert maps.attrs["corrections"] == run.maps.attrs["corrections"]


def test_process_makes_the_same_maps(run):
    maps = tomomet.process(hilly_stack().chunk(azimuth=50), window=WINDOW, tile=TILE, **SECTIONS)
    assert_identical_maps(maps.compute(), run.maps)
    assert json.loads(maps.attrs["corrections"]) == run.maps.attrs["corrections"]


def test_a_cube_that_does_not_fit_the_disk_is_refused_before_anything_is_written(campaign, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=21 * 24 * 20 * 4 - 1))
    with pytest.raises(TomometError, match=r"tomogram of 21 x 24 x 20 .* is free\. Raise tomogram\.step"):
        tomomet.run(campaign)
    assert not campaign.with_name("maps.zarr").exists()


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"calibration": {"method": "self"}}, "the tomogram section was removed"),
        (SECTIONS | {"forest": {}}, "the forest section was added"),
        (SECTIONS | {"calibration": {}}, "calibration.method was self and is now none"),
    ],
)
def test_other_sections_are_refused_by_name(run, sections, cause):
    with pytest.raises(ChangedSettingsError, match=cause):
        tomomet.run(write_campaign(run.folder, "other.yaml", **sections))
