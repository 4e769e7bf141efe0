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
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urljoin, urlsplit

import requests
import urllib3

from tomomet._errors import TomometError
from tomomet._version import __version__

RETRY_WAITS: tuple[float, ...] = (1, 2, 4, 8, 16, 32)
"""The seconds to wait before each further try."""
MAX_RETRY_WAIT = 300
"""If a server asks for a wait of more seconds than this, the user is told to come back later."""
READ_TIMEOUTS: tuple[float, ...] = (20, 40, 90)
"""The seconds of silence that count as a stall: at the first try, the second and the later ones."""
MIN_PROGRESS_BYTES = 1024
"""Fewer bytes than this within a timeout count as silence."""
MAX_REDIRECTS = 5
CHUNK_BYTES = 2**18
MAX_JSON_BYTES = 2**26

Result = TypeVar("Result")


class TransientError(Exception):
    """A fault that may be gone at the next try. `retry_after` is the seconds that the server has asked to wait."""

    def __init__(self, cause: str, retry_after: float = 0) -> None:
        super().__init__(cause)
        self.retry_after = retry_after


class ServerError(TransientError):
    """The server answered 5xx and named no time to wait, so the request itself may be more than it can bear."""


class RefusedError(TomometError):
    """Another try would not help with this request, but others may succeed."""


class UnavailableError(TomometError):
    """Every try failed."""


class WebClient:
    """An HTTP client that threads can share. No message of its own holds a query or a header, where secrets travel."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        """`warn` is told of each failure after which there is another try."""
        self.warn = warn
        self._thread = threading.local()

    def retry(self, task: str, action: Callable[[], Result], bytes_received: Callable[[], int] = lambda: 0) -> Result:
        """Return the result of `action`, which is tried again after a `TransientError`.

        A try during which `bytes_received` has grown starts the count of failures again. Messages start with `task`.
        """
        failures = 0
        while True:
            bytes_before = bytes_received()
            self._thread.timeout = READ_TIMEOUTS[min(failures, len(READ_TIMEOUTS) - 1)]
            try:
                return action()
            except TransientError as error:
                if bytes_received() - bytes_before >= MIN_PROGRESS_BYTES:
                    failures = 0
                is_long_wait = error.retry_after > MAX_RETRY_WAIT
                if failures == len(RETRY_WAITS) or is_long_wait:
                    when = f"in {error.retry_after / 60:.0f} minutes" if is_long_wait else "later"
                    raise UnavailableError(
                        f"{task}: {error}. Run the same command again {when}: it continues."
                    ) from None
                # Threads that failed together should not all come back together.
                wait = max(error.retry_after, RETRY_WAITS[failures] * random.uniform(0.8, 1.2))
                self.warn(f"{task}: {error}. Trying again in {wait:.0f} s.")
                time.sleep(wait)
                failures += 1

    @contextmanager
    def request(
        self, url: str, *, token: str | None = None, form: dict[str, str] | None = None, **options: Any
    ) -> Iterator[requests.Response]:
        """Yield the response to one GET, or to a POST of a `form` or of ``json``. It must be called within `retry`.

        The token follows redirects until one leaves the origin of `url`, and the form follows none. The `options` are
        those of `requests.request`.
        """
        origin = parse_origin(url)
        redirect_count = 0
        try:
            response = self._send(url, token, form, options)
            while response.is_redirect and form is None:
                response.close()
                redirect_count += 1
                if redirect_count > MAX_REDIRECTS:
                    raise TransientError("the server redirects in a circle")
                url = resolve_link(url, response.headers["Location"])
                headers = options.get("headers") or {}
                # The token stays behind for good, or another server could choose where in the origin it goes.
                if parse_origin(url) != origin:
                    token = None
                    headers = {name: value for name, value in headers.items() if name.lower() != "authorization"}
                options = {"headers": headers, "json": None if response.status_code == 303 else options.get("json")}
                response = self._send(url, token, None, options)
            with response:
                status = response.status_code
                if status in (408, 429) or status >= 500:
                    wait = _retry_after(response)
                    kind = ServerError if status >= 500 and wait <= 0 else TransientError
                    raise kind(f"the server answered {status}", wait)
                yield response
        except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
            raise _translate_error(error, url) from None

    def read_chunks(self, response: requests.Response) -> Iterator[bytes]:
        """Yield the body as it arrives, so that a cut connection loses nothing that came before it."""
        last_progress = time.monotonic()
        new_bytes = 0
        while chunk := response.raw.read1(CHUNK_BYTES, decode_content=True):
            yield chunk
            new_bytes += len(chunk)
            if new_bytes >= MIN_PROGRESS_BYTES:
                last_progress = time.monotonic()
                new_bytes = 0
            elif time.monotonic() - last_progress > self._thread.timeout:
                raise TransientError("the server stalled")

    def read_json(self, response: requests.Response) -> dict[str, Any] | None:
        """Return the body as a JSON object, or None if it is not one or is too large."""
        body = bytearray()
        for chunk in self.read_chunks(response):
            body += chunk
            if len(body) > MAX_JSON_BYTES:
                return None
        try:
            content = json.loads(body)
        except (ValueError, RecursionError):
            return None
        return content if isinstance(content, dict) else None

    def _send(self, url: str, token: str | None, form: dict[str, str] | None, options: Any) -> requests.Response:
        """Return the response to one request, with its body unread and no redirect followed."""
        if not hasattr(self._thread, "session"):
            self._thread.session = _NoRedirectSession()
            self._thread.session.headers["User-Agent"] = f"tomomet/{__version__}"
        if _is_loopback(url):  # A proxy cannot reach this machine's own servers, and would see their tokens.
            options = options | {"proxies": {"no_proxy": host_name(url)}}

        # This is passed even without a token, since requests would else look for a password in ~/.netrc.
        def authorize(request: requests.PreparedRequest) -> requests.PreparedRequest:
            if token:
                request.headers["Authorization"] = f"Bearer {token}"
            return request

        options = options | {"data": form, "auth": authorize, "stream": True, "timeout": self._thread.timeout}
        method = "GET" if form is None and options.get("json") is None else "POST"
        return self._thread.session.request(method, url, allow_redirects=False, **options)


class _NoRedirectSession(requests.Session):
    """requests' own session would read the whole body of a redirect, even of one that it is told not to follow."""

    def resolve_redirects(self, *args: Any, **options: Any) -> Iterator[Any]:  # type: ignore[override]
        return iter(())


class UrlOrigin(NamedTuple):
    """The server that a request goes to."""

    scheme: str
    host: str
    port: int


def parse_origin(url: str) -> UrlOrigin | None:
    """Return where a request for a URL would go, or None if the text is no web address."""
    try:
        parts = urllib3.util.parse_url(url)
        second_opinion = urlsplit(url).hostname
    except ValueError:
        return None
    host = (parts.host or "").strip("[]")
    # Where two parsers disagree, an address may be built to look like another.
    if parts.scheme not in ("http", "https") or host != second_opinion:
        return None
    return UrlOrigin(parts.scheme, host, parts.port or (443 if parts.scheme == "https" else 80))


def host_name(url: str) -> str:
    """Return the host of a URL, which is all that messages show of it."""
    origin = parse_origin(url)
    return origin.host if origin else "an unusable address"


def resolve_link(base: str, link: object) -> str:
    """Return a link as a whole address. One that makes no sense becomes one that no request accepts."""
    try:
        return urljoin(base, str(link))
    except ValueError:
        return "unusable:"


def is_secure(url: str) -> bool:
    """Return whether nobody on the way can read what is sent to a URL."""
    origin = parse_origin(url)
    return origin is not None and (origin.scheme == "https" or _is_loopback(url))


def printable_line(text: object) -> str:
    """Return a server's words as one short line that is safe for a terminal."""
    return "".join(filter(str.isprintable, " ".join(str(text).split())))[:200]


def _is_loopback(url: str) -> bool:
    host = host_name(url)
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _retry_after(response: requests.Response) -> float:
    """Return the seconds that a server asks to wait, whether it gives a number or a date, or else 0."""
    text = response.headers.get("Retry-After", "").strip()
    with suppress(ValueError, TypeError):
        return int(text) if text.isdigit() else (parsedate_to_datetime(text) - datetime.now(UTC)).total_seconds()
    return 0


def _translate_error(error: Exception, url: str) -> Exception:
    """Return our own error for one of requests or urllib3. Its class says whether to try again."""
    if _is_caused_by(error, ssl.SSLCertVerificationError):
        return TomometError(
            f"{host_name(url)}: its certificate is not trusted. If your network inspects HTTPS, set "
            "REQUESTS_CA_BUNDLE to its certificate file."
        )
    if isinstance(error, ValueError):
        return RefusedError("The server gave an address that is not a web address.")
    if _is_caused_by(error, TimeoutError, requests.Timeout, urllib3.exceptions.ReadTimeoutError):
        return TransientError("the server stalled")
    if _is_caused_by(error, urllib3.exceptions.NewConnectionError, urllib3.exceptions.ProxyError):
        return TransientError(f"{host_name(url)} cannot be reached")
    return TransientError("the connection was cut")


def _is_caused_by(error: BaseException, *kinds: type[Exception]) -> bool:
    """Return whether the error, or one that requests or urllib3 has wrapped in it, is of one of these kinds."""
    wrapped = (inner for inner in (*error.args, error.__cause__) if isinstance(inner, BaseException))
    return isinstance(error, kinds) or any(_is_caused_by(inner, *kinds) for inner in wrapped)
