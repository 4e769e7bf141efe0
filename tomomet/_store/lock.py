"""One run at a time on a store. The lock of a run that has died needs no clearing by hand."""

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
from tomomet._store.files import Files, LocalFiles, explain_write_error
from tomomet._store.map_store import LOCK, read_json
from tomomet._writing import PARTIAL_PREFIX

LEASE_SECONDS = 120.0
"""Where there are no locks, as on object storage, a run renews a lease. It outlives its last renewal by this long."""
RENEWALS_PER_LEASE = 6
MAX_START_DIFFERENCE = 2
"""A process with the holder's id is the holder if their start times differ by less than this many seconds."""


def lock(files: Files) -> AbstractContextManager[None]:
    """Return a context that holds the store's lock. Entering it is refused while another run holds the lock."""
    if isinstance(files, LocalFiles) and _supports_flock(files):
        return _hold_flock(files)
    return _hold_lease(files)


def _supports_flock(files: LocalFiles) -> bool:
    """Return whether the store's file system has locks. Lustre and NFS are often mounted without them."""
    folder = (files.root / LOCK).parent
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
        raise explain_write_error(files.path, error) from error
    return True


@contextmanager
def _hold_flock(files: LocalFiles) -> Iterator[None]:
    """Hold a lock of the file system, which ends with the process."""
    file_lock = FileLock(files.root / LOCK, blocking=False)
    try:
        file_lock.acquire()
    except Timeout:
        raise MachineError(f"Another run is writing {files.path}. Wait for it, or change output.path.") from None
    except OSError as error:
        raise explain_write_error(files.path, error) from error
    try:
        yield
    finally:
        file_lock.release()


@contextmanager
def _hold_lease(files: Files) -> Iterator[None]:
    """Hold a lease: a file that names this run, and that a thread renews."""
    process = psutil.Process()
    run = {"id": uuid.uuid4().hex, "host": socket.gethostname(), "pid": process.pid, "started": process.create_time()}

    def fresh_lease() -> bytes:
        return json.dumps({**run, "expires": time.time() + LEASE_SECONDS}).encode()

    def still_ours() -> bool:
        return read_json(files, LOCK).get("id") == run["id"]

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / RENEWALS_PER_LEASE):
            with suppress(TomometError):  # The next renewal may get through.
                if still_ours():
                    files.write({LOCK: fresh_lease()})

    if files.read(LOCK) is not None and not _is_alive(read_json(files, LOCK)):
        files.remove(LOCK)
    files.write_if_absent(LOCK, fresh_lease())
    if not still_ours():
        raise MachineError(
            f"Another run is writing {files.path}, on {read_json(files, LOCK).get('host')}. Wait for it, or change "
            f"output.path. If it has died, its lock lapses within {LEASE_SECONDS:.0f} seconds."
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
                files.remove(LOCK)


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
