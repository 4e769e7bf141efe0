import os
import socket

import pytest

from tomomet._fetch import access, catalogue, web


@pytest.fixture(scope="module", autouse=True)
def _loopback_only(tmp_path_factory):
    """The default addresses and every proxy lead to a closed port here, and the user's own tokens are out of sight."""
    with socket.socket() as closed, pytest.MonkeyPatch.context() as patch:
        closed.bind(("127.0.0.1", 0))
        closed_url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        patch.setattr(catalogue, "CATALOGUE_URL", closed_url)
        patch.setattr(access, "TOKEN_URL", closed_url)
        patch.setattr(web, "RETRY_WAITS", (0.001,) * 3)
        for name in list(os.environ):
            if name.startswith(("ESA_", "MAAP_")) or name.lower().endswith("_proxy"):
                patch.delenv(name)
        patch.setenv("all_proxy", closed_url)
        patch.setenv("HOME", str(tmp_path_factory.mktemp("home")))
        patch.chdir(tmp_path_factory.mktemp("empty"))
        yield
