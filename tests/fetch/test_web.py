"""Faults of the network are told apart by the exceptions that requests and urllib3 wrap."""

import socket
import ssl

import pytest
import urllib3

from tomomet import TomometError
from tomomet._fetch import web


@pytest.fixture
def server(monkeypatch):
    """A port of the test's own, which does not listen yet. A request gets one short try."""
    monkeypatch.setattr(web, "WAITS", ())
    monkeypatch.setattr(web, "PATIENCE", (0.2,))
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        yield own


def get(server, scheme="http"):
    client = web.Web(print)

    def once():
        with client.request(f"{scheme}://127.0.0.1:{server.getsockname()[1]}"):
            pass

    client.persist("The test", once)


def test_a_server_that_is_down_is_told_from_one_that_is_silent(server):
    with pytest.raises(web.UnavailableError, match="cannot be reached"):
        get(server)
    server.listen()
    with pytest.raises(web.UnavailableError, match="stalled"):
        get(server)


def test_an_untrusted_certificate_names_the_variable_to_set(server, monkeypatch):
    def refuse(connection):
        raise ssl.SSLCertVerificationError

    monkeypatch.setattr(urllib3.connection.HTTPSConnection, "connect", refuse)
    with pytest.raises(TomometError, match="REQUESTS_CA_BUNDLE"):
        get(server, "https")
