"""Self-calibration in a run."""

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from support.campaigns import (
    KZ,
    TILE,
    WINDOW,
    assert_identical_maps,
    make_stack,
    read_maps,
    write_campaign,
    write_stack,
)

import tomomet
from scripts.known_answers.miscalibrated import self_calibrate
from tomomet import TomometError, TomometWarning
from tomomet._config.campaign import MultilookSettings
from tomomet._findings import Code
from tomomet._pipeline import calibration
from tomomet._pipeline.grid import make_grid
from tomomet._pipeline.plan import RunPlan
from tomomet._pipeline.storing import calibrate
from tomomet._pipeline.workers import Threads
from tomomet._stages import Stage
from tomomet._store.files import open_files
from tomomet._store.opening import open_calibration
from tomomet._workflows.run import run_campaign

SELF = {"method": "self"}
GAIN = np.array([1, 1, 2, 1, 1, 1, 1])


def true_screens(lines, samples):
    """Return phase screens (track, azimuth, range) with nothing of a height in them."""
    random = np.random.default_rng(3)
    heights = np.stack([np.ones(7), KZ], axis=1)
    terms = (np.eye(7) - heights @ np.linalg.pinv(heights)) @ random.normal(size=(7, 3)) * [0.3, 0.2, 0.2]
    along, across = np.meshgrid(lines / 44.5 - 1, samples / 35.5 - 1, indexing="ij")
    return np.tensordot(terms, [np.ones_like(along), along, across], 1)


def miscalibrated_stack():
    stack = make_stack()
    errors = GAIN[:, None, None] * np.exp(1j * true_screens(np.arange(90), np.arange(72)))
    return stack.assign(slc=(stack["slc"] * errors).astype("c8"))


@pytest.fixture(scope="module", autouse=True)
def _a_block_for_each_cell():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(calibration, "BLOCK_BYTES", 1)
        yield


@pytest.fixture
def campaign(tmp_path):
    write_stack(tmp_path / "stack.zarr", miscalibrated_stack())
    return write_campaign(tmp_path, calibration=SELF)


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    write_stack(folder / "stack.zarr", miscalibrated_stack())
    return tomomet.run(write_campaign(folder, calibration=SELF)).path


def test_the_maps_are_those_of_the_clean_stack_and_the_screens_are_kept(calibrated):
    maps = read_maps(calibrated)
    clean = tomomet.process(make_stack(), window=WINDOW, tile=TILE).compute()
    for name, tolerance in (("mean_height", 0.1), ("spread", 0.15), ("power", 0.03)):
        assert np.sqrt(((maps[name] - clean[name]) ** 2).mean()) < tolerance
    assert maps.attrs["corrections"]["phase"]["applied"]
    screens = open_calibration(calibrated)
    assert_allclose(screens["gain"], GAIN, rtol=0.01)
    assert_allclose(screens["phase"], true_screens(screens["azimuth"].values, screens["range"].values), atol=0.06)


def test_the_screens_are_read_as_xarray_reads_them(calibrated):
    xr.testing.assert_identical(open_calibration(calibrated), xr.open_zarr(calibrated, group="calibration").load())


def test_a_run_without_it_recommends_it(campaign):
    with pytest.raises(
        TomometWarning, match=r"phase errors of .* \+6.\d dB in track 2.* calibration.method: self"
    ) as caught:
        tomomet.run(write_campaign(campaign.parent))
    assert caught.value.finding.code == Code.PHASE_ERRORS


def test_process_gives_the_same_maps(calibrated):
    for stack in miscalibrated_stack(), miscalibrated_stack().chunk(azimuth=25):
        maps = tomomet.process(stack, window=WINDOW, tile=TILE, calibration=SELF).compute()
        assert_identical_maps(maps, read_maps(calibrated))


def test_the_screens_do_not_depend_on_the_tiles(campaign, calibrated):
    class Stop(Exception):
        pass

    def stop_before_compiling(stage, done, total):
        if stage == Stage.COMPILING:
            raise Stop

    with pytest.raises(Stop):
        run_campaign(
            write_campaign(campaign.parent, calibration=SELF, compute={"tile": [3, 14]}), False, stop_before_compiling
        )
    found, expected = (open_calibration(path) for path in (campaign.parent / "maps.zarr", calibrated))
    xr.testing.assert_identical(found, expected)


def test_it_resumes_where_it_stopped(campaign, calibrated):
    counts = []

    def stop_at_the_second_block(stage, done, total):
        if stage == Stage.CALIBRATING:
            counts.append(done)
            if counts == [0, 1, 2]:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_campaign(campaign, False, stop_at_the_second_block)
    summary = run_campaign(campaign, False, stop_at_the_second_block)
    assert counts == [0, 1, 2, 2, 3, 4]
    assert_identical_maps(read_maps(summary.path), read_maps(calibrated))


def test_an_unreadable_block_is_named_and_the_others_are_kept(campaign):
    stack = tomomet.open_stack(campaign.parent / "stack.zarr")
    grid = make_grid(stack, MultilookSettings(window=WINDOW))
    files = open_files(campaign.parent / "maps.zarr")
    counts = []
    arguments = (stack, RunPlan(grid), files, Threads(1, "CPU"), lambda stage, done, total: counts.append(done))
    chunk = campaign.parent / "stack.zarr" / "slc" / "0.0.2"
    whole = chunk.read_bytes()
    chunk.write_bytes(whole[:99])
    with pytest.raises(TomometError, match=r"self-calibration, 1 of 4 .*\n.*azimuth 0:48, range 35:70"):
        calibrate(*arguments)
    chunk.write_bytes(whole)
    xr.testing.assert_identical(calibrate(*arguments), self_calibrate(stack, WINDOW, 1.0)[0])
    assert counts == [0, 1, 2, 3, 3, 4]


def test_a_cluster_gives_the_same_maps(campaign, calibrated):
    loopback = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    options = {"processes": False, "protocol": "tcp", "scheduler_kwargs": {"dashboard": False}, "silence_logs": 50}
    with LocalCluster(2, 1, **options, **loopback) as cluster, Client(cluster):
        assert_identical_maps(read_maps(tomomet.run(campaign).path), read_maps(calibrated))


def test_every_polarisation_helps():
    stack = miscalibrated_stack()
    noise = stack["slc"].copy(data=np.random.default_rng(0).permuted(stack["slc"].values, axis=1))
    both = stack.assign(slc=xr.concat([noise, stack["slc"]], xr.DataArray(["HH", "HV"], dims="polarization")))
    _, phase = self_calibrate(both, WINDOW, 1.0)
    assert_allclose(phase, self_calibrate(stack, WINDOW, 1.0)[1], atol=0.06)
    assert phase.std() > 0.2


@pytest.mark.parametrize("stride", [(1, 2), (9, 7)])
def test_the_screens_lie_under_the_right_pixels_at_any_stride(stride):
    _, phase = self_calibrate(miscalibrated_stack(), WINDOW, 1.0, stride=stride)
    centres = (
        np.arange(size) * step + (side - 1) / 2 for size, step, side in zip(phase.shape, stride, WINDOW, strict=False)
    )
    assert_allclose(np.moveaxis(phase, -1, 0), true_screens(*centres), atol=0.08)
