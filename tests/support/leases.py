"""Leases as other runs leave them, and two runs that go for one lease in a chosen order."""

import json
import time
from contextlib import ExitStack

from tomomet._errors import MachineError
from tomomet._store.files import open_files
from tomomet._store.lock import lock


def leave_lease(path, seconds, host="elsewhere"):
    """Write the lease of a run of release 0.3.0, which expires in so many seconds, and return its content."""
    lease = {"id": "other", "host": host, "pid": 2**22 + 1, "started": 0, "expires": time.time() + seconds}
    content = json.dumps(lease).encode()
    open_files(path).write({"run/lock": content})
    return content


def interrupted_files(path, step, interruption):
    """Return the files at a path. They call `interruption` before the operation with this number, from 0."""
    files = open_files(path)
    steps = iter(range(-step, 1000))

    def counted(operation):
        def count_and_do(*args):
            if next(steps) == 0:
                interruption()
            return operation(*args)

        return count_and_do

    for name in ("read", "write", "write_if_absent", "remove"):
        setattr(files, name, counted(getattr(files, name)))
    return files


def winners_of_race(path, step):
    """Return the runs that get the lock, if a second tries just before this step of the first, or else after it."""
    tried, winners = [], []
    with ExitStack() as held:

        def try_lock(name, files):
            if name not in tried:
                tried.append(name)
                try:
                    held.enter_context(lock(files))
                    winners.append(name)
                except MachineError:
                    pass

        try_lock("first", interrupted_files(path, step, lambda: try_lock("second", open_files(path))))
        try_lock("second", open_files(path))
    return winners
