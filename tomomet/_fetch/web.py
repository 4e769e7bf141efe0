"""Requests to servers that fail now and then, and which of their failures are worth another try."""

import ipaddress
import json
import random
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar
from urllib.parse import urljoin, urlsplit

import requests
import urllib3

from tomomet._errors import TomometError
from tomomet._version import __version__

WAITS: tuple[float, ...] = (1, 2, 4, 8, 16, 32)
"""Seconds before each further try."""
LONGEST_WAIT = 300
PATIENCE: tuple[float, ...] = (20, 40, 90)
"""Seconds of silence that count as a stall: at the first try, the second and the later ones."""
TRICKLE = 1024
"""Fewer bytes than this in that time count as silence."""
REDIRECTS = 5
CHUNK = 2**18
LARGEST_JSON = 2**26

Result = TypeVar("Result")


class Passing(Exception):
    """A fault that may be gone at the next try."""

    def __init__(self, cause: str, wait: float = 0) -> None:
        super().__init__(cause)
        self.wait = wait


class RefusedError(TomometError):
    """Another try would not help with this request, but others may succeed."""


class UnavailableError(TomometError):
    """Every try failed."""


class Web:
    """Threads can share one. No message of its own holds a query or a header, where secrets travel."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self.say, self._thread = say, threading.local()

    def persist(self, what: str, action: Callable[[], Result], progress: Callable[[], int] = lambda: 0) -> Result:
        """Try until `action` works. A try that made `progress` starts the count again."""
        failures = 0
        while True:
            before = progress()
            self._thread.patience = PATIENCE[min(failures, len(PATIENCE) - 1)]
            try:
                return action()
            except Passing as fault:
                failures *= progress() - before < TRICKLE
                if failures == len(WAITS) or fault.wait > LONGEST_WAIT:
                    later = f" in {fault.wait / 60:.0f} minutes" if fault.wait > LONGEST_WAIT else " later"
                    raise UnavailableError(
                        f"{what}: {fault}. Run the same command again{later}: it continues."
                    ) from None
                # Threads that failed together should not all come back together.
                wait = max(fault.wait, WAITS[failures] * random.uniform(0.8, 1.2))
                self.say(f"{what}: {fault}. Trying again in {wait:.0f} s.")
                time.sleep(wait)
                failures += 1

    @contextmanager
    def request(
        self, url: str, *, token: str | None = None, form: dict[str, str] | None = None, **options: Any
    ) -> Iterator[requests.Response]:
        """One try: a GET, or a POST of a `form`. Neither the token nor the form follows a redirect."""
        history: list[requests.Response] = []
        try:
            response = self._send(url, token, form, options)
            while response.is_redirect and form is None:
                response.close()
                if len(history := [*history, response]) > REDIRECTS:
                    raise Passing("the server redirects in a circle")
                url = resolve(url, response.headers["Location"])
                response = self._send(url, None, None, {"headers": options.get("headers")})
            with response:
                response.history = history
                if response.status_code in (408, 429) or response.status_code >= 500:
                    raise Passing(f"the server answered {response.status_code}", _asked_wait(response))
                yield response
        except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
            raise _explain(error, url) from None

    def chunks(self, response: requests.Response) -> Iterator[bytes]:
        """The body as it arrives, so that a cut connection loses nothing that came before it."""
        since, count = time.monotonic(), 0
        while chunk := response.raw.read1(CHUNK, decode_content=True):
            yield chunk
            if (count := count + len(chunk)) >= TRICKLE:
                since, count = time.monotonic(), 0
            elif time.monotonic() - since > self._thread.patience:
                raise Passing("the server stalled")

    def json(self, response: requests.Response) -> dict[str, Any] | None:
        """None if the body is not a JSON object."""
        body = bytearray()
        for chunk in self.chunks(response):
            body += chunk
            if len(body) > LARGEST_JSON:
                return None
        with suppress(ValueError, RecursionError):
            return content if isinstance(content := json.loads(body), dict) else None
        return None

    def _send(self, url: str, token: str | None, form: dict[str, str] | None, options: Any) -> requests.Response:
        if not hasattr(self._thread, "session"):
            self._thread.session = _Session()
            self._thread.session.headers["User-Agent"] = f"tomomet/{__version__}"
        if _is_loopback(url):  # A proxy cannot reach this machine's own servers, and would see their tokens.
            options = options | {"proxies": {"no_proxy": host(url)}}

        def sign(request: requests.PreparedRequest) -> requests.PreparedRequest:  # It also keeps ~/.netrc out.
            if token:
                request.headers["Authorization"] = f"Bearer {token}"
            return request

        options = options | {"data": form, "auth": sign, "stream": True, "timeout": self._thread.patience}
        return self._thread.session.request("POST" if form else "GET", url, allow_redirects=False, **options)


class _Session(requests.Session):
    def resolve_redirects(self, *args: Any, **options: Any) -> Iterator[Any]:  # type: ignore[override]
        """requests would read the whole body of a redirect, even of one that it is told not to follow."""
        return iter(())


def origin(url: str) -> tuple[str, str, int] | None:
    """The scheme, host and port that a request would go to, or None if the text is no web address."""
    with suppress(ValueError):
        parts = urllib3.util.parse_url(url)
        # Where two parsers disagree, an address may be built to look like another.
        if parts.scheme in ("http", "https") and parts.host and parts.host.strip("[]") == urlsplit(url).hostname:
            return parts.scheme, parts.host.strip("[]"), parts.port or (443 if parts.scheme == "https" else 80)
    return None


def resolve(base: str, link: object) -> str:
    """A link as a whole address. One that makes no sense becomes one that no request accepts."""
    with suppress(ValueError):
        return urljoin(base, str(link))
    return "unusable:"


def host(url: str) -> str:
    return (origin(url) or ("", "an unusable address"))[1]


def keeps_secrets(url: str) -> bool:
    """Whether nobody on the way can read what is sent there."""
    return (origin(url) or ("",))[0] == "https" or _is_loopback(url)


def one_line(text: object) -> str:
    """A server's words, made fit for a terminal."""
    return "".join(filter(str.isprintable, " ".join(str(text).split())))[:200]


def _is_loopback(url: str) -> bool:
    with suppress(ValueError):
        return host(url) == "localhost" or ipaddress.ip_address(host(url)).is_loopback
    return False


def _asked_wait(response: requests.Response) -> float:
    text = response.headers.get("Retry-After", "").strip()
    with suppress(ValueError, TypeError):
        return int(text) if text.isdigit() else (parsedate_to_datetime(text) - datetime.now(UTC)).total_seconds()
    return 0


def _explain(error: Exception, url: str) -> Exception:
    if _is_caused_by(error, ssl.SSLCertVerificationError):
        return TomometError(
            f"{host(url)}: its certificate is not trusted. If your network inspects HTTPS, set REQUESTS_CA_BUNDLE to "
            "its certificate file."
        )
    if isinstance(error, ValueError):
        return RefusedError("The server gave an address that is not a web address.")
    if _is_caused_by(error, TimeoutError, requests.Timeout, urllib3.exceptions.ReadTimeoutError):
        return Passing("the server stalled")
    if _is_caused_by(error, urllib3.exceptions.NewConnectionError, urllib3.exceptions.ProxyError):
        return Passing(f"{host(url)} cannot be reached")
    return Passing("the connection was cut")


def _is_caused_by(error: BaseException, *kinds: type[Exception]) -> bool:
    """Return whether the error, or one that requests or urllib3 has wrapped in it, is of one of these kinds."""
    wrapped = (inner for inner in (*error.args, error.__cause__) if isinstance(inner, BaseException))
    return isinstance(error, kinds) or any(_is_caused_by(inner, *kinds) for inner in wrapped)
