"""Tiles on a dask.distributed cluster. Workers read and write for themselves: only tile numbers travel."""

import logging
import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import islice

import xarray as xr
from distributed import Client, Future, KilledWorker, Nanny, Scheduler, SpecCluster, as_completed, default_client

from tomomet._errors import MachineError
from tomomet._jit.devices import describe_device
from tomomet._maps import Pair
from tomomet._pipeline.patches import PatchReader
from tomomet._pipeline.plan import RunPlan
from tomomet._pipeline.workers import Job, Outcome, compile_plan
from tomomet._version import __version__

MAX_TILES_PER_TASK = 8
"""Neighbouring tiles go to one worker together, so that it decodes the blocks they share once."""
MAX_TASKS_IN_FLIGHT = 1024


class Cluster:
    """`Workers` on a dask cluster. One that does not have this release of tomomet is refused."""

    def __init__(self, client: Client, device: str) -> None:
        self._client = client
        with _explain_cluster_errors():
            self._check_version()
            self.device = self._describe_device(device)

    def compile(self, stack: xr.Dataset, plan: RunPlan) -> "Cluster":
        """Compile on each worker that is there now. One that comes later compiles with its first tile."""
        content = pickle.dumps((stack, plan))
        with _explain_cluster_errors():
            futures = [
                self._client.submit(_compile, content, pure=False, workers=[worker], allow_other_workers=True)
                for worker in self._client.nthreads()
            ]
            self._client.gather(futures)
        return self

    def run(self, job: Job, reader: PatchReader, tiles: Sequence[Pair], report: Callable[[Outcome], None]) -> None:
        """Do the job on the tiles, and report each outcome as it comes. The workers cannot use the `reader`."""
        client = self._client
        with _explain_cluster_errors():
            batches = self._batches(tiles)
            # Unlike scattered data, the result of a task is made again if its worker dies. As bytes, the job is
            # not taken apart by dask.
            shared_job = client.submit(pickle.loads, pickle.dumps(job), pure=False)
            running: dict[Future, Sequence[Pair]] = {}
            finished = as_completed(loop=client.loop)
            try:
                while True:
                    for batch in islice(batches, MAX_TASKS_IN_FLIGHT - len(running)):
                        future = client.submit(Job.run_tiles, shared_job, tuple(batch), pure=False)
                        running[future] = batch
                        finished.add(future)
                    if not running:
                        return
                    future = next(finished)
                    for outcome in _outcomes_of(future, running.pop(future)):
                        report(outcome)
            finally:
                for future in running:
                    future.release()

    def _check_version(self) -> None:
        """Refuse workers with another release of tomomet, or with none."""
        # This task names only built-ins, so a worker without tomomet fails it instead of failing to load it.
        future = self._client.submit(lambda: __import__("tomomet._version", fromlist=["*"]).__version__, pure=False)
        version = None if isinstance(future.exception(), ImportError) else future.result()
        if version != __version__:
            installed = f"tomomet {version}" if version else "no tomomet"
            raise MachineError(
                f"The dask workers have {installed}. Install tomomet {__version__} in their environment."
            )

    def _describe_device(self, device: str) -> str:
        """Return the name of what the workers compute on, for the user."""
        try:
            return f"{self._client.submit(describe_device, device, pure=False).result()} on a dask cluster"
        except RuntimeError as error:  # The scheduler loads each task before it hands it on.
            raise MachineError(
                f"The dask cluster cannot run tomomet ({str(error).strip().splitlines()[0]}). "
                "Install it in the environment of the scheduler too."
            ) from error

    def _batches(self, tiles: Sequence[Pair]) -> Iterator[Sequence[Pair]]:
        """Return the tiles of each task: few enough that every thread of the cluster gets about four tasks or more."""
        threads = max(1, sum(self._client.nthreads().values()))
        size = min(MAX_TILES_PER_TASK, math.ceil(len(tiles) / (4 * threads)))
        return (tiles[start : start + size] for start in range(0, len(tiles), size))


def _outcomes_of(future: Future, tiles: Sequence[Pair]) -> list[Outcome]:
    """Return the outcomes of a finished task. If it killed its workers, its tiles have failed."""
    try:
        return future.result()
    except KilledWorker:
        return [Outcome(tile, failure="several workers died on it, perhaps for want of memory") for tile in tiles]


@contextmanager
def _explain_cluster_errors() -> Iterator[None]:
    try:
        yield
    except (CancelledError, KilledWorker, OSError) as error:
        raise MachineError(
            f"The dask cluster failed: {error}. Finished tiles are kept: run the same command again."
        ) from error


def _compile(content: bytes) -> None:
    compile_plan(*pickle.loads(content))


def active_client() -> AbstractContextManager[Client]:
    """Return a context with the user's own client, which it leaves open."""
    return nullcontext(default_client())


def connect(address: str) -> AbstractContextManager[Client]:
    """Return a new client of the scheduler at this address, as a context that closes it."""
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MachineError(
            f"No dask scheduler answers at {address}: {error}. Start one with dask scheduler, or leave "
            "compute.scheduler out."
        ) from error


@contextmanager
def one_worker_per_gpu(gpus: Sequence[str], threads: int) -> Iterator[Client]:
    """Yield a client of a new local cluster, with these threads in all.

    JAX takes most of the memory of a GPU it uses, so each GPU gets a process that sees it alone.
    """
    gpus = gpus[:threads]
    scheduler = {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    worker = {"host": "127.0.0.1", "nthreads": math.ceil(threads / len(gpus)), "memory_limit": 0}
    workers = {gpu: {"cls": Nanny, "options": {**worker, "env": {"CUDA_VISIBLE_DEVICES": gpu}}} for gpu in gpus}
    with (
        SpecCluster(workers, {"cls": Scheduler, "options": scheduler}, silence_logs=logging.ERROR) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
