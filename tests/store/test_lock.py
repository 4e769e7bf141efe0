"""The lock of a store on a file system that has no locks."""

import errno
import json
import os
import pickle
import socket
import sys
import time
from types import SimpleNamespace

import pytest
from support.campaigns import assert_identical_maps, read_maps, snapshot, write_campaign
from support.leases import interrupted_files, leave_lease, winners_of_race

import tomomet
from tomomet._errors import MachineError
from tomomet._stages import Stage
from tomomet._store import lock as locking
from tomomet._store.files import LocalFiles, open_files
from tomomet._store.lock import LEASE_SECONDS, lock
from tomomet._workflows.run import run_campaign

fcntl = pytest.importorskip("fcntl")


def failing(code):
    def fail(*args):
        raise OSError(code, "not on this file system")

    return fail


@pytest.fixture
def no_flock(monkeypatch):
    monkeypatch.setattr(locking, "_supports_flock", lambda files, key: False)


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=time.time(), time=lambda: clock.now)
    monkeypatch.setattr(locking, "time", clock)
    return clock


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_without_flock_a_live_run_holds_the_store_and_a_dead_one_does_not(tmp_path, monkeypatch, code):
    monkeypatch.setattr(fcntl, "flock", failing(code))
    files = open_files(tmp_path)
    with lock(files), pytest.raises(MachineError, match="Another run"), lock(files):
        pass
    dead = leave_lease(tmp_path, 99, socket.gethostname())
    for leftover in (dead, b"", b"4242\n", b"4242\nnode7\n"):  # The last three are what filelock leaves.
        files.write({"run/lock": leftover})
        with lock(files):
            assert json.loads(files.read("run/lock"))["id"] != "other"
    assert files.names("run") == []


@pytest.mark.parametrize("has_flock", [True, False])
def test_any_folder_is_locked_in_its_own_words_and_a_live_lease_is_respected(tmp_path, monkeypatch, has_flock):
    if not has_flock:
        monkeypatch.setattr(fcntl, "flock", failing(errno.ENOLCK))
    files = LocalFiles(str(tmp_path))
    with lock(files, ".work/lock"), pytest.raises(MachineError, match=r"^Busy\."):  # noqa: SIM117
        with lock(files, ".work/lock", refusal="Busy."):
            pass
    live = leave_lease(tmp_path, 99)
    with pytest.raises(MachineError, match="on elsewhere"), lock(files):
        pass
    assert files.read("run/lock") == live


@pytest.mark.parametrize("has_links", [True, False])
def test_exactly_one_of_two_runs_takes_an_expired_lease(tmp_path, no_flock, monkeypatch, has_links):
    if not has_links:
        monkeypatch.setattr(os, "link", failing(errno.EPERM))
    results = set()
    for step in range(10):
        leave_lease(tmp_path, -1)
        results.add(tuple(winners_of_race(tmp_path, step)))
        assert os.listdir(tmp_path / "run") == []
    assert results == {("first",), ("second",)}


@pytest.mark.parametrize("step", range(8))
def test_a_run_that_is_killed_while_it_takes_over_is_no_obstacle(tmp_path, no_flock, clock, step):
    leave_lease(tmp_path, -1)
    with pytest.raises(SystemExit), lock(interrupted_files(tmp_path, step, sys.exit)):
        pass
    clock.now += LEASE_SECONDS + 1
    with lock(files := open_files(tmp_path)):
        files.write({"power/0.0": b""})


@pytest.mark.parametrize("cause", ["another run has taken it", "it was removed", "not renewed in time"])
def test_a_lost_lease_stops_the_run_and_its_workers(tmp_path, no_flock, clock, cause):
    site, stack = open_files(tmp_path / "site"), open_files(tmp_path / "stack")

    def lose_the_lease_and_write():
        stack.write({"power/0.0": b"ours"})
        on_a_worker = pickle.loads(pickle.dumps(stack))
        if cause == "another run has taken it":
            leave_lease(site.path, 99)
        elif cause == "it was removed":
            (site.root / "run/lock").unlink()
        else:
            clock.now += LEASE_SECONDS - 1
        before = snapshot(tmp_path)
        for files in (site, stack, on_a_worker):
            with pytest.raises(MachineError, match=cause):
                files.write({"power/0.0": b"late"})
            with pytest.raises(MachineError, match=cause):
                files.remove("power")
        assert snapshot(tmp_path) == before

    with pytest.raises(MachineError, match=cause), lock(site), lock(stack):
        lose_the_lease_and_write()
    assert (site.read("run/lock") is not None) == (cause == "another run has taken it")


def test_a_renewal_extends_a_lease_unless_it_lands_too_late(tmp_path, clock):
    def stall():
        clock.now += 0.6 * LEASE_SECONDS

    lease = locking._Lease(open_files(tmp_path), "run/lock")
    lease.take("Busy.")
    for _ in range(3):
        stall()
        lease.renew()
    stall()
    write = lease.files.write
    lease.files.write = lambda contents: (stall(), write(contents))
    lease.renew()
    with pytest.raises(MachineError, match="not renewed in time"):
        lease.check()


def test_a_run_that_loses_its_lease_makes_no_more_tiles_and_can_be_resumed(campaign, unbroken, no_flock):
    store = campaign.with_name("maps.zarr")

    def take_over(stage, done, total):
        if stage == Stage.TILES and done == 1:
            leave_lease(store, 99)

    with pytest.raises(MachineError, match="lost its lock"):
        run_campaign(write_campaign(campaign.parent, compute={"workers": 1}), False, take_over)
    assert len(os.listdir(store / "run/done")) == 1
    leave_lease(store, -1)
    assert_identical_maps(read_maps(tomomet.run(campaign).path), unbroken)
