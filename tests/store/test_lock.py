"""The lock of a store on a file system that has no locks."""

import errno
import json
import socket
import time

import pytest

from tomomet import TomometError
from tomomet._store.files import open_files
from tomomet._store.lock import lock

fcntl = pytest.importorskip("fcntl")


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_live_run_holds_the_store_and_a_dead_one_does_not(tmp_path, monkeypatch, code):
    def flock(*args):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(fcntl, "flock", flock)
    files = open_files(tmp_path)
    with lock(files), pytest.raises(TomometError, match="Another run"), lock(files):
        pass
    dead = {"id": "other", "host": socket.gethostname(), "pid": 2**22 + 1, "started": 0, "expires": time.time() + 99}
    for leftover in (json.dumps(dead), "", "4242\n", "4242\nnode7\n"):  # The last three are what filelock leaves.
        files.write({"run/lock": leftover.encode()})
        with lock(files):
            assert json.loads(files.read("run/lock"))["id"] != "other"
    assert files.names("run") == []
