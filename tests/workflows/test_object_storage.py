"""Runs whose input and store are on S3, here a local mock of it."""

import json
import socket

import fsspec
import pytest
import zarr
from support.campaigns import assert_identical_maps, make_stack, read_maps, write_campaign, write_stack
from support.leases import leave_lease, winners_of_race

import tomomet
from tomomet import TomometError
from tomomet._errors import MachineError, StoreError
from tomomet._store.files import open_files
from tomomet._store.lock import lock
from tomomet._store.opening import open_maps, open_survey
from tomomet._workflows.run import run_campaign

moto = pytest.importorskip("moto.server")
s3fs = pytest.importorskip("s3fs")


@pytest.fixture(scope="module")
def s3():
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN"):
            patch.delenv(name, raising=False)
        for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
            patch.setenv(name, endpoint)
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "dummy")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("no_proxy", "127.0.0.1")
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
        system = fsspec.filesystem("s3")
        system.mkdir("bucket")
        yield system
        # s3fs closes a client only when its file system is collected, which may be after its event loop has gone.
        for cached in s3fs.S3FileSystem._cache.values():
            if cached._s3creator:
                fsspec.asyn.sync(
                    cached.loop or zarr.core.sync._get_loop(), cached._s3creator.__aexit__, None, None, None
                )
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


def test_a_run_between_urls_stops_resumes_and_notices_new_input(s3, tmp_path, unbroken):
    write_stack("s3://bucket/stack.zarr", chunks=(45, 72))
    urls = {"input": {"path": "s3://bucket/stack.zarr"}, "output": {"path": "s3://bucket/maps.zarr"}}
    campaign = write_campaign(tmp_path, compute={"tile": (6, 7), "workers": 1}, **urls)

    def stop(stage, done, total):
        if done == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_campaign(campaign, False, stop)
    summary = tomomet.run(campaign)
    assert 0 < summary.processed < summary.pixels
    assert_identical_maps(read_maps(summary.path), unbroken)
    assert_identical_maps(open_maps(summary.path), unbroken)
    assert open_survey(summary.path).sizes["track"] == 7

    write_stack("s3://bucket/stack.zarr", make_stack(seed=1), chunks=(45, 72))
    with pytest.raises(StoreError, match="has changed"):
        tomomet.run(campaign)
    assert (open_maps(tomomet.run(campaign, overwrite=True).path).power != unbroken.power).all()


def test_other_objects_are_never_replaced(s3, campaign):
    s3.pipe("bucket/theirs/thesis.txt", b"years of work")
    with pytest.raises(TomometError, match="not a store"):
        tomomet.run(write_campaign(campaign.parent, output={"path": "s3://bucket/theirs"}), overwrite=True)
    assert s3.find("bucket/theirs") == ["bucket/theirs/thesis.txt"]


def test_a_missing_bucket_is_explained(s3, campaign):
    with pytest.raises(TomometError, match=r"s3://absent/maps\.zarr.*Check the URL"):
        tomomet.run(write_campaign(campaign.parent, output={"path": "s3://absent/maps.zarr"}))


def test_a_lease_holds_while_its_run_lives(s3):
    files = open_files("s3://bucket/leased.zarr")
    with lock(files), pytest.raises(TomometError, match="Another run"), lock(files):
        pass
    leave_lease(files.path, 1000)
    with pytest.raises(TomometError, match="on elsewhere"), lock(files):
        pass
    for host, seconds in (("elsewhere", -1), (socket.gethostname(), 1000)):
        leave_lease(files.path, seconds, host)
        with lock(files):
            assert json.loads(files.read("run/lock"))["id"] != "other"
        assert files.read("run/lock") is None


def test_exactly_one_of_two_runs_takes_an_expired_lease_and_the_loser_of_one_stops(s3):
    files = open_files("s3://bucket/raced.zarr")
    results = set()
    for step in range(10):
        leave_lease(files.path, -1)
        results.add(tuple(winners_of_race(files.path, step)))
    assert results == {("first",), ("second",)}

    with pytest.raises(MachineError, match="lost its lock"), lock(files):  # noqa: PT012
        leave_lease(files.path, 1000)
        files.write({"power/0.0": b"late"})
    assert s3.find("bucket/raced.zarr") == ["bucket/raced.zarr/run/lock"]
