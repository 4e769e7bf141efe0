"""Faults of the network are told apart by the exceptions that requests and urllib3 wrap."""

import socket
import ssl

import pytest
import urllib3

from tomomet import TomometError
from tomomet._fetch import web
from tomomet._fetch.access import AuthorizedClient, Credentials
from tomomet._fetch.fetching import FetchRequest, resolve_request


@pytest.fixture
def server(monkeypatch):
    """A port of the test's own, which does not listen yet. A request gets one short try."""
    monkeypatch.setattr(web, "RETRY_WAITS", ())
    monkeypatch.setattr(web, "READ_TIMEOUTS", (0.2,))
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        yield port


def get(server, scheme="http"):
    client = web.WebClient(print)

    def request_once():
        with client.request(f"{scheme}://127.0.0.1:{server.getsockname()[1]}"):
            pass

    client.retry("The test", request_once)


def test_the_default_addresses_are_on_loopback_during_the_tests():
    """It sends no request, so it is safe even if the patches in conftest.py have no effect."""
    _, catalogue_url = resolve_request(FetchRequest([10, 0, 11, 1]))
    client = AuthorizedClient(web.WebClient(print), Credentials("test", "token", "secret", "id"), catalogue_url, None)
    assert web.host_name(catalogue_url) == web.host_name(client.token_url) == "127.0.0.1"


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
