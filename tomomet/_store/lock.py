"""One writer at a time in a store or any other folder. The lock of one that has died needs no clearing by hand.

``with lock(store.files):`` locks a store. Any other folder names its own lock file, and has its own words::

    files = LocalFiles(str(folder), setting="--output")  # What the user should change if the folder is unfit.
    with lock(files, ".work/lock", refusal=f"{folder}: another download is writing there. Wait for it to end."):
        ...

The lock file's folder is made if need be. Every failure is a `MachineError`. Where the file system has no locks, the
lock is a *lease*, which can be lost. Then ``files`` refuses to write or remove anything, on dask's workers too, and the
end of the block raises. Call ``files.check_leases()`` before each write that does not go through ``files``.
"""

import copy
import json
import socket
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from pathlib import PurePosixPath
from typing import Any

import psutil
import xxhash
from filelock import FileLock, Timeout

from tomomet._errors import MachineError
from tomomet._store.files import Files, LocalFiles
from tomomet._store.map_store import LOCK
from tomomet._writing import PARTIAL_PREFIX

LEASE_SECONDS = 120.0
"""Where there are no locks, as on object storage, a run renews a lease. It outlives its last renewal by this long."""
RENEWALS_PER_LEASE = 6
MAX_START_DIFFERENCE = 2
"""A process with the holder's id is the holder if their start times differ by less than this many seconds."""

_leases: ContextVar[tuple["_Lease", ...]] = ContextVar("leases", default=())
"""Those that this thread holds. A site that loses its mosaic's lease must stop writing its stacks too."""


def lock(files: Files, key: str = LOCK, *, refusal: str | None = None) -> AbstractContextManager[None]:
    """Return a context that holds the lock file `key`. While another holds it, entering is refused in these words."""
    refusal = refusal or f"Another run is writing {files.path}. Wait for it, or change output.path."
    if isinstance(files, LocalFiles) and _supports_flock(files, key):
        return _guard(files, _hold_flock(files, key, refusal))
    return _guard(files, _hold_lease(files, key, refusal))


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
    holder: dict[str, Any] = {}
    with suppress(MachineError):  # Windows cannot read a locked file.
        holder = _parse(files.read(key))
    if _is_alive(holder):  # Another node may have mounted the same folder without locks.
        raise _held_error(refusal, holder)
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
def _guard(files: Files, held: AbstractContextManager["_Lease | None"]) -> Iterator[None]:
    """Hold a lock, and let the files be changed only while its lease and those of the enclosing locks last."""
    enclosing = [lease for lease in _leases.get() if lease.files.path != files.path]
    for lease in enclosing:
        lease.check()
    with held as own:
        leases = [own] if own else []
        files.lease_checks = tuple(lease.check for lease in (*enclosing, *leases))
        _leases.set((*_leases.get(), *leases))
        try:
            yield
        finally:
            _leases.set(tuple(lease for lease in _leases.get() if lease is not own))
            files.lease_checks = ()


@contextmanager
def _hold_lease(files: Files, key: str, refusal: str) -> Iterator["_Lease"]:
    """Hold a lease, which a thread renews."""
    lease = _Lease(files, key)
    lease.take(refusal)
    released = threading.Event()

    def keep_renewing() -> None:
        while not released.wait(LEASE_SECONDS / RENEWALS_PER_LEASE):
            with suppress(MachineError):  # The next renewal may get through. If none does, the next write is refused.
                lease.renew()

    renewal_thread = threading.Thread(target=keep_renewing, daemon=True)
    renewal_thread.start()
    try:
        yield lease
        lease.check()
    finally:
        released.set()
        renewal_thread.join()
        with suppress(MachineError):
            lease.release()


class _Lease:
    """A file that names its holder and the time at which it expires. Earlier releases read and write the same."""

    def __init__(self, files: Files, key: str) -> None:
        self.files = copy.copy(files)
        self.files.lease_checks = ()
        self._key = key
        process = psutil.Process()
        self._id = uuid.uuid4().hex
        self._holder = {"host": socket.gethostname(), "pid": process.pid, "started": process.create_time()}
        self._was_renewed_late = False

    def take(self, refusal: str) -> None:
        """Take the lease, or refuse in these words if another run has it."""
        holder = self._take_file(self._key)
        if holder.get("id") != self._id:
            raise _held_error(refusal, holder)

    def check(self) -> None:
        """Refuse to go on unless the lease is still this run's, with time left for a write."""
        self._checked_expiry()

    def renew(self) -> None:
        """Extend the lease, unless it has been lost."""
        expiry = self._checked_expiry()
        self.files.write({self._key: self._content()})
        if time.time() > expiry:  # Another run may have taken it while the write was on its way.
            self._was_renewed_late = True
            self.release()

    def release(self) -> None:
        """Remove the lease. One that has expired is left, since another run may be replacing it."""
        holder = _parse(self.files.read(self._key))
        if holder.get("id") == self._id and _is_alive(holder):
            self.files.remove(self._key)

    def _take_file(self, key: str) -> dict[str, Any]:
        """Put this run's name in a file unless a live run's is there, and return the holder.

        A dead run's file may be replaced only by the holder of a *claim*, which is named after that file's content.
        The claim is taken in the same way, so one that a killed run has left is no obstacle.
        """
        files = self.files
        found = files.read(key)
        if found is None:
            files.write_if_absent(key, self._content())
        elif not _is_alive(_parse(found)):
            digest = xxhash.xxh3_64_hexdigest(key.encode() + found)
            claim = str(PurePosixPath(key).with_name(f"{PARTIAL_PREFIX}claim-{digest}"))
            claimant = self._take_file(claim)
            if claimant.get("id") != self._id:
                return claimant
            if files.read(key) == found:  # Else an earlier claimant has been and gone.
                files.write({key: self._content()})
            files.remove(claim)
        return _parse(files.read(key))

    def _content(self) -> bytes:
        return json.dumps({"id": self._id, **self._holder, "expires": time.time() + LEASE_SECONDS}).encode()

    def _checked_expiry(self) -> float:
        """Return the time at which the lease expires, after refusing as `check` does."""
        holder: dict[str, Any] = {}
        with suppress(MachineError):
            holder = _parse(self.files.read(self._key))
        # On a network file system, a file that is being renewed can be missing or stale for a moment.
        holder = holder or _parse(self.files.read(self._key))
        is_ours = holder.get("id") == self._id
        if self._was_renewed_late or (is_ours and holder["expires"] - time.time() < LEASE_SECONDS / RENEWALS_PER_LEASE):
            cause = "it was not renewed in time, as after a pause, a fault of the network, or with clocks that disagree"
        elif is_ours:
            return holder["expires"]
        elif "host" in holder:
            cause = f"another run has taken it, on {holder['host']}"
        else:
            cause = "it was removed, or is on storage that a worker does not share"
        raise MachineError(
            f"This run has lost its lock on {self.files.path}: {cause}. What is finished is kept. "
            "Run the same command again when no other run is writing there."
        )


def _parse(content: bytes | None) -> dict[str, Any]:
    """Return the holder that a lock file names. It is empty if the file is missing or is no lease."""
    with suppress(ValueError):
        holder = json.loads(content or b"")
        if isinstance(holder, dict) and holder.keys() >= {"id", "host", "expires"}:
            return holder
    return {}


def _held_error(refusal: str, holder: dict[str, Any]) -> MachineError:
    where = f" It is on {holder['host']}." if holder else ""
    return MachineError(f"{refusal}{where} If it has died, its lock lapses within {LEASE_SECONDS:.0f} seconds.")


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
