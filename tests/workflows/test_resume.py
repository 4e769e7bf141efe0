"""Runs that are stopped, killed or changed, and then run again."""

import errno
import itertools
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from support.campaigns import assert_identical_maps, make_stack, read_maps, snapshot, write_campaign, write_stack
from support.findings import warns

import tomomet
from tomomet import TomometError
from tomomet._errors import ChangedSettingsError, StoreError
from tomomet._findings import Code
from tomomet._maps import Flag
from tomomet._store.files import LocalFiles, open_files
from tomomet._store.lock import lock
from tomomet._store.opening import open_maps
from tomomet._workflows.run import run_campaign


class SimulatedKill(BaseException):
    pass


def stop_part_way(campaign):
    def progress(stage, done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_campaign(campaign, False, progress)
    return campaign.with_name("maps.zarr")


def test_a_stopped_run_looks_unfinished_and_resumes_with_other_workers(campaign, unbroken):
    store = stop_part_way(campaign)
    partial = read_maps(store)
    assert partial.attrs["complete"] is False
    assert partial.mean_height[-1].isnull().all()
    assert (partial.flags[-1].fillna(int(Flag.NOT_PROCESSED)) == Flag.NOT_PROCESSED).all()
    with pytest.raises(TomometError, match="not complete"):
        open_maps(store)

    kept = snapshot(store / "power")
    write_campaign(campaign.parent, compute={"workers": 1, "device": "cpu", "tile": None})
    summary = tomomet.run(campaign)
    assert 0 < summary.processed <= summary.pixels - 48
    assert_identical_maps(read_maps(store), unbroken)
    assert all(snapshot(store / "power")[path] == kept[path] for path in kept if path.name[0] != ".")


def test_a_new_tile_size_does_not_change_the_grid_of_a_store(campaign, unbroken):
    store = stop_part_way(campaign)
    with warns(Code.TILE_KEPT):
        tomomet.run(write_campaign(campaign.parent, compute={"tile": (5, 3)}))
    assert_identical_maps(read_maps(store), unbroken)


@pytest.mark.parametrize("overwrite", [False, True])
def test_dying_between_file_operations_loses_nothing(tmp_path, monkeypatch, overwrite):
    write_stack(tmp_path / "stack.zarr", make_stack((32, 30)))
    campaign = write_campaign(tmp_path, compute={"workers": 1})
    store = tmp_path / "maps.zarr"
    expected = read_maps(tomomet.run(campaign).path)

    def dying(original, operations, fatal):
        def operation(*args):
            if next(operations) >= fatal:
                raise SimulatedKill
            return original(*args)

        return operation

    for fatal in itertools.count(0, 3):
        if not overwrite:
            shutil.rmtree(store)
        operations = itertools.count()
        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", dying(os.replace, operations, fatal))
            patch.setattr(LocalFiles, "remove", dying(LocalFiles.remove, operations, fatal))
            try:
                tomomet.run(campaign, overwrite=overwrite)
                break
            except SimulatedKill:
                pass
        if (store / ".zattrs").exists() and read_maps(store).attrs["complete"]:
            assert_identical_maps(read_maps(store), expected)
        tomomet.run(campaign)
        assert_identical_maps(read_maps(store), expected)
    assert fatal > 40


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_a_live_run_holds_the_store_and_a_killed_one_frees_it(tmp_path):
    write_stack(tmp_path / "stack.zarr", make_stack((480, 72)), chunks=(120, 72))
    campaign = write_campaign(tmp_path, compute={"workers": 1})
    done = tmp_path / "maps.zarr/run/done"
    with subprocess.Popen([sys.executable, "-m", "tomomet", "run", campaign]) as child:
        try:
            while not (done.exists() and len(os.listdir(done)) > 3):
                assert child.poll() is None
                time.sleep(0.005)
            child.send_signal(signal.SIGSTOP)
            for overwrite in (False, True):
                with pytest.raises(TomometError, match="Another run"):
                    tomomet.run(campaign, overwrite=overwrite)
        finally:
            child.kill()
    resumed = tomomet.run(campaign)
    assert 0 < resumed.processed < resumed.pixels
    expected = tomomet.run(write_campaign(tmp_path, output={"path": "unbroken.zarr"}))
    assert_identical_maps(read_maps(resumed.path), read_maps(expected.path))
    assert not list((tmp_path / "maps.zarr").rglob(".partial-*"))


def test_a_second_run_in_the_same_process_is_refused(campaign):
    with lock(open_files(campaign.with_name("maps.zarr"))), pytest.raises(TomometError, match="Another run"):
        tomomet.run(campaign)


def test_a_full_disk_stops_the_run_and_it_resumes(campaign, unbroken, monkeypatch):
    done = campaign.with_name("maps.zarr") / "run/done"

    def fsync(descriptor):
        if len(list(done.glob("[0-9]*"))) >= 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(TomometError, match=r"No space left.*finished tiles are kept"):
            tomomet.run(campaign)
    summary = tomomet.run(campaign)
    assert 0 < summary.processed < summary.pixels
    assert_identical_maps(read_maps(summary.path), unbroken)


def test_an_unreadable_chunk_fails_its_tiles_alone_and_can_be_fixed(tmp_path):
    write_stack(tmp_path / "stack.zarr", make_stack((160, 90)), chunks=(16, 15))
    expected = read_maps(tomomet.run(write_campaign(tmp_path, output={"path": "unbroken.zarr"})).path)
    campaign = write_campaign(tmp_path)
    chunk = tmp_path / "stack.zarr/slc/0.0.5"
    content = chunk.read_bytes()
    chunk.write_bytes(content[:50])
    with pytest.raises(TomometError, match=r"1 of 15 tiles .*\n  tile \(0, 2\), samples azimuth 0:32, range 60:90"):
        tomomet.run(campaign)
    assert np.isnan(read_maps(tmp_path / "maps.zarr").power).sum() == 24

    chunk.write_bytes(content)
    assert tomomet.run(campaign).processed == 24
    assert_identical_maps(read_maps(tmp_path / "maps.zarr"), expected)


def test_a_finished_run_does_nothing(campaign):
    tomomet.run(campaign)
    before = snapshot(campaign.parent)
    assert tomomet.run(campaign).processed == 0
    assert snapshot(campaign.parent) == before


@pytest.mark.parametrize(
    "change", [{"estimator": {"order": 3}}, {"multilook": {"stride": (4, 5)}}, {"input": {"oversampling": 2}}]
)
def test_changed_settings_are_refused_by_name(campaign, change):
    before = snapshot(stop_part_way(campaign))
    ((section, keys),) = change.items()
    with pytest.raises(ChangedSettingsError, match=rf"{section}\.{next(iter(keys))} was .*--overwrite"):
        tomomet.run(write_campaign(campaign.parent, **change))
    assert snapshot(campaign.with_name("maps.zarr")) == before


@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize("change", ["one sample", "kz", "size"])
def test_changed_input_is_refused_until_overwritten(campaign, change, finished):
    if finished:
        tomomet.run(campaign)
    else:
        stop_part_way(campaign)
    stack = make_stack()
    if change == "one sample":
        stack["slc"][3, 5, 7] *= -1
    elif change == "kz":
        stack["kz"] = -stack.kz
    else:
        stack = stack.isel(azimuth=slice(80))
    write_stack(campaign.with_name("stack.zarr"), stack)
    with pytest.raises(StoreError, match=r"input .* has changed.*--overwrite"):
        tomomet.run(campaign)
    summary = tomomet.run(campaign, overwrite=True)
    assert summary.processed == summary.pixels


def test_a_project_can_be_copied_elsewhere_and_resumed(campaign, unbroken, tmp_path_factory):
    stop_part_way(campaign)
    copy = shutil.copytree(campaign.parent, tmp_path_factory.mktemp("moved") / "é [1]", copy_function=shutil.copy)
    summary = tomomet.run(copy / campaign.name)
    assert summary.processed < summary.pixels
    maps = read_maps(summary.path)
    assert_identical_maps(maps, unbroken)
    assert maps.attrs["settings"]["input"]["path"] == str(copy / "stack.zarr")
