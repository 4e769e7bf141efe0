import os
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from campaigns import TILE, WINDOW, assert_identical_maps, make_stack, read_maps, write_campaign
from distributed import Client, LocalCluster

import tomomet
from tomomet import TomometError
from tomomet._pipeline import compute, devices, scheduling
from tomomet._pipeline.run import run_campaign
from tomomet._settings.processing import ComputeSettings

OUT_OF_MEMORY = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 bytes."


def pretend_gpus(monkeypatch, count):
    monkeypatch.setattr(devices, "_gpus", lambda: [SimpleNamespace(local_hardware_id=n) for n in range(count)])


def test_asking_for_an_absent_gpu_says_how_to_get_one(campaign, monkeypatch):
    pretend_gpus(monkeypatch, 0)
    with pytest.raises(TomometError, match=r"pip install .*\[cuda12\].*\[cuda13\]"):
        tomomet.run(write_campaign(campaign.parent, compute={"device": "gpu"}))
    assert not campaign.with_name("maps.zarr").exists()


def test_each_gpu_gets_a_process_that_sees_it_alone(monkeypatch):
    pretend_gpus(monkeypatch, 2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3, 5")
    with scheduling.start_workers(ComputeSettings(), 4) as workers:
        seen = workers._client.run(lambda: (os.getpid(), os.environ["CUDA_VISIBLE_DEVICES"]))
    assert sorted(gpu for _, gpu in seen.values()) == ["3", "5"]
    assert len({os.getpid(), *(pid for pid, _ in seen.values())}) == 3
    assert all(address.startswith("tcp://127.0.0.1:") for address in seen)
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "3, 5"
    with scheduling.start_workers(ComputeSettings(device="cpu"), 4) as workers:
        assert workers == scheduling.Threads(4, "CPU")


def test_out_of_memory_is_retried_with_smaller_batches_and_strips(campaign, unbroken, monkeypatch):
    def estimate_maps(*args, batch, original=compute.estimate_maps):
        batches.append(batch)
        if len(set(batches)) < 3:
            raise jax.errors.JaxRuntimeError(OUT_OF_MEMORY)
        return original(*args)

    def multilook(slc, *args, original=compute.multilook):
        if slc.shape[1] > 16:
            raise jax.errors.JaxRuntimeError(OUT_OF_MEMORY)
        return original(slc, *args)

    batches = []
    monkeypatch.setattr(compute, "estimate_maps", estimate_maps)
    monkeypatch.setattr(compute, "multilook", multilook)
    maps = read_maps(tomomet.run(write_campaign(campaign.parent, compute={"workers": 1})).path)
    assert batches == [batches[0], batches[0] // 2] + [batches[0] // 4] * 9
    np.testing.assert_allclose(maps.mean_height, unbroken.mean_height, atol=0.01)


def test_out_of_memory_that_never_ends_is_explained(campaign, monkeypatch):
    def estimate_maps(*args, batch):
        raise jax.errors.JaxRuntimeError(OUT_OF_MEMORY)

    monkeypatch.setattr(compute, "estimate_maps", estimate_maps)
    with pytest.raises(TomometError, match="ran out of memory"):
        tomomet.run(campaign)


def test_a_cluster_that_loses_a_worker_gives_the_same_maps(campaign, unbroken):
    loopback = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(2, 1, scheduler_kwargs={"dashboard": False}, silence_logs=50, **loopback) as cluster:
        with Client(cluster) as client:
            pids = list(client.run(os.getpid).values())

        def kill_a_worker(stage, done, total):
            if done == 1:
                os.kill(pids[0], 9)

        write_campaign(campaign.parent, compute={"scheduler": cluster.scheduler_address})
        summary = run_campaign(campaign, False, kill_a_worker)
        assert_identical_maps(read_maps(summary.path), unbroken)

        with Client(cluster):
            summary = tomomet.run(write_campaign(campaign.parent), overwrite=True)
            persisted = make_stack().chunk(azimuth=30).persist()
            assert_identical_maps(tomomet.process(persisted, window=WINDOW, tile=TILE).compute(), unbroken)
        assert summary.device == "CPU on a dask cluster"
        assert_identical_maps(read_maps(summary.path), unbroken)
