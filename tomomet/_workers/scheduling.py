"""Where tiles run: on dask's threads in this process, or on a dask.distributed cluster."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

import dask.threaded

from tomomet._device.devices import describe_device, gpu_names, warn_of_failed_gpu
from tomomet._maps import Pair
from tomomet._planning.memory import workers_that_fit
from tomomet._settings.processing import ComputeSettings
from tomomet._windows.patches import Source
from tomomet._workers.job import Job, Pass

T = TypeVar("T")

TILES_PER_GRAPH = 1024
"""dask sorts a whole graph before it starts, so a long run is many short graphs."""


class Workers(Protocol):
    @property
    def device(self) -> str: ...

    def compile(self, job: Job) -> "Workers":
        """Returns the workers for this job: fewer, if it turns out to need much memory."""

    def run(self, job: Pass, source: Source, tiles: Sequence[Pair], report: Callable[[Any], None]) -> None: ...


@dataclass(frozen=True)
class Threads:
    count: int
    device: str

    def compile(self, job: Job) -> "Threads":
        return Threads(workers_that_fit(self.count, job.compile()), self.device)

    def run(self, job: Pass, source: Source, tiles: Sequence[Pair], report: Callable[[Any], None]) -> None:
        map_tiles(partial(job.make_tile, source=source), tiles, self.count, report)


@contextmanager
def start_workers(settings: ComputeSettings, threads: int) -> Iterator[Workers]:
    """The cluster named, or else the active dask client, or else one process a GPU, or else threads."""
    if not settings.scheduler and not has_client() and min(len(gpu_names(settings.device)), threads) < 2:
        warn_of_failed_gpu(settings.device)
        yield Threads(threads, describe_device(settings.device))
        return
    from tomomet._workers import cluster  # Importing distributed takes half a second.

    if settings.scheduler:
        connection = cluster.connect(settings.scheduler)
    elif has_client():
        connection = cluster.active_client()
    else:
        connection = cluster.one_worker_per_gpu(gpu_names(settings.device), threads)
    with connection as client:
        yield cluster.Cluster(client, settings.device)


def map_tiles(work: Callable[[Pair], T], tiles: Sequence[Pair], threads: int, report: Callable[[T], None]) -> None:
    """Work on tiles in order. Whatever stops it, no thread is still at work when this returns."""
    callbacks = [(None, None, None, lambda key, result, *state: report(result), None)]
    with ThreadPoolExecutor(threads, "tomomet") as pool:
        for start in range(0, len(tiles), TILES_PER_GRAPH):
            batch = reversed(tiles[start : start + TILES_PER_GRAPH])  # dask starts with the last key.
            graph = {f"tile-{number:06d}": (partial(work, tile),) for number, tile in enumerate(batch)}
            dask.threaded.get(graph, list(graph), pool=pool, callbacks=callbacks)


def has_client() -> bool:
    try:
        return "distributed" in sys.modules and sys.modules["distributed"].default_client() is not None
    except ValueError:
        return False
