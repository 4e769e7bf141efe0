"""The work on one tile, and where tiles run: on dask's threads in this process, or on a cluster."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import dask.threaded
import xarray as xr

from tomomet._config.campaign import ComputeSettings
from tomomet._jit.devices import describe_device, gpu_names, warn_of_failed_gpu
from tomomet._maps import Pair
from tomomet._pipeline.grid import Grid
from tomomet._pipeline.kept_covariances import keep_pixels
from tomomet._pipeline.memory import check_estimator_fits, workers_that_fit
from tomomet._pipeline.patches import Source
from tomomet._pipeline.plan import Setup
from tomomet._pipeline.tile import compile_for, compute_maps
from tomomet._store.map_store import TileWriter

NAMED_FAILURES = 20


class Outcome(NamedTuple):
    tile: Pair
    failure: str | None = None


class Pass(Protocol):
    """Work on each tile of a stack. Its results have a tile and a failure, as `Outcome` has."""

    def make_tile(self, tile: Pair, source: Source) -> Any: ...

    def make_tiles(self, tiles: Sequence[Pair]) -> list[Any]: ...


@dataclass(frozen=True)
class Job:
    """All that a worker needs. It holds paths and settings, and no pixels."""

    stack: xr.Dataset
    setup: Setup
    writer: TileWriter

    def compile(self) -> int:
        """Returns the bytes that the compiled functions work in, and refuses if this machine has fewer."""
        try:
            patch = Source(self.stack, self.setup.grid, []).blank_tile()
        except Exception:  # It reads tables. The tiles that need an unreadable one will fail and be named.
            return 0
        needed = compile_for(patch, self.setup)
        check_estimator_fits(needed, self.stack.sizes["track"])
        return needed

    def make_tile(self, tile: Pair, source: Source) -> Outcome:
        """Input that cannot be read fails this tile alone. Any other error, such as a full disk, stops the run."""
        try:
            patch = source.read_tile(tile)
        except Exception as error:  # Each format's library has exceptions of its own.
            return Outcome(tile, str(error) or type(error).__name__)
        grid = self.setup.grid
        maps, covariance, places = compute_maps(patch, self.setup, grid.pixels_of(tile))
        for_report = {} if covariance is None else keep_pixels(grid, tile, covariance, places)
        self.writer.write(tile, maps, patch.checksum(), for_report)
        return Outcome(tile)

    def make_tiles(self, tiles: Sequence[Pair]) -> list[Outcome]:
        source = Source(self.stack, self.setup.grid, tiles)
        return [self.make_tile(tile, source) for tile in tiles]


def describe_failures(failures: Sequence[Outcome], grid: Grid, stack: xr.Dataset, store: str) -> str:
    lines = [f"{len(failures)} of {len(grid.tiles())} tiles of {stack.attrs.get('source')} failed:"]
    for tile, cause in sorted(failures)[:NAMED_FAILURES]:
        rows, columns = (axis.samples_of(part) for axis, part in zip(grid, grid.pixels_of(tile), strict=True))
        where = f"azimuth {rows.start}:{rows.stop}, range {columns.start}:{columns.stop}"
        lines.append(f"  tile {tile}, samples {where}: {cause}")
    if len(failures) > NAMED_FAILURES:
        lines.append(f"  and {len(failures) - NAMED_FAILURES} more")
    lines.append(f"{store} keeps the others and is not complete. Mend the cause and run the same command again.")
    return "\n".join(lines)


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
    from tomomet._pipeline import cluster  # Importing distributed takes half a second.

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
