"""One writer at a time in a store or any other folder. The lock of one that has died needs no clearing by hand.

``with lock(store.files):`` locks a store. Any other folder names its own lock file, and has its own words::

    files = LocalFiles(str(folder), setting="--output")  # What the user should change if the folder is unfit.
    with lock(files, ".work/lock", refusal=f"{folder}: another download is writing there. Wait for it to end."):
        ...

The lock file's folder is made if need be. Every failure is a `MachineError`. Where the file system has no locks, the
lock is a lease, which may keep more files whose names start with that of the lock file.
"""

import json
import socket
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import psutil
from filelock import FileLock, Timeout

from tomomet._errors import MachineError, TomometError
from tomomet._store.files import Files, LocalFiles
from tomomet._store.map_store import LOCK, read_json
from tomomet._writing import PARTIAL_PREFIX

LEASE_SECONDS = 120.0
"""Where there are no locks, as on object storage, a run renews a lease. It outlives its last renewal by this long."""
RENEWALS_PER_LEASE = 6
MAX_START_DIFFERENCE = 2
"""A process with the holder's id is the holder if their start times differ by less than this many seconds."""


def lock(files: Files, key: str = LOCK, *, refusal: str | None = None) -> AbstractContextManager[None]:
    """Return a context that holds the lock file `key`. While another holds it, entering is refused in these words."""
    refusal = refusal or f"Another run is writing {files.path}. Wait for it, or change output.path."
    if isinstance(files, LocalFiles) and _supports_flock(files, key):
        return _hold_flock(files, key, refusal)
    return _hold_lease(files, key, refusal)


def _supports_flock(files: LocalFiles, key: str) -> bool:
    """Return whether the store's file system has locks. Lustre and NFS are often mounted without them."""
    folder = (files.root / key).parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if sys.platform != "win32":
            import fcntl

            with tempfile.TemporaryFile(dir=folder, prefix=PARTIAL_PREFIX) as probe:
                try:
                    fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except OSError:
                    return False
    except OSError as error:
        raise files.explain(error) from error
    return True


@contextmanager
def _hold_flock(files: LocalFiles, key: str, refusal: str) -> Iterator[None]:
    """Hold a lock of the file system, which ends with the process."""
    file_lock = FileLock(files.root / key, blocking=False)
    try:
        file_lock.acquire()
    except Timeout:
        raise MachineError(refusal) from None
    except OSError as error:
        raise files.explain(error) from error
    try:
        yield
    finally:
        file_lock.release()


@contextmanager
def _hold_lease(files: Files, key: str, refusal: str) -> Iterator[None]:
    """Hold a lease: a file that names this run, and that a thread renews."""
    process = psutil.Process()
    run = {"id": uuid.uuid4().hex, "host": socket.gethostname(), "pid": process.pid, "started": process.create_time()}

    def fresh_lease() -> bytes:
        return json.dumps({**run, "expires": time.time() + LEASE_SECONDS}).encode()

    def still_ours() -> bool:
        return read_json(files, key).get("id") == run["id"]

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / RENEWALS_PER_LEASE):
            with suppress(TomometError):  # The next renewal may get through.
                if still_ours():
                    files.write({key: fresh_lease()})

    if files.read(key) is not None and not _is_alive(read_json(files, key)):
        files.remove(key)
    files.write_if_absent(key, fresh_lease())
    if not still_ours():
        raise MachineError(
            f"{refusal} It is on {read_json(files, key).get('host')}. "
            f"If it has died, its lock lapses within {LEASE_SECONDS:.0f} seconds."
        )
    released = threading.Event()
    renewal_thread = threading.Thread(target=renew, daemon=True)
    renewal_thread.start()
    try:
        yield
    finally:
        released.set()
        renewal_thread.join()
        with suppress(TomometError):
            if still_ours():
                files.remove(key)


def _is_alive(holder: dict[str, Any]) -> bool:
    """Return whether the run that wrote this lease may still be alive."""
    if holder.get("expires", 0) < time.time():
        return False
    if holder["host"] != socket.gethostname():
        return True
    try:
        return abs(psutil.Process(holder["pid"]).create_time() - holder["started"]) < MAX_START_DIFFERENCE
    except psutil.NoSuchProcess:
        return False
