"""A small stand-in for ESA's catalogue, token service and file server, on loopback, that fails on request.

Its records are made up, in the form of ESA's.
"""

import base64
import json
import re
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlencode, urlsplit
from xml.etree import ElementTree

import numpy as np

COLLECTION = "BiomassLevel1c"
SECRET = "made-up-client-secret"


def web_token(**claims):
    """Return an unsigned JSON web token."""
    parts = ({"alg": "none"}, claims, "made up")
    return ".".join(base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") for part in parts)


OFFLINE_TOKEN = web_token(typ="Offline", exp=4_000_000_000)


def describe_products(folder, base):
    """Return a STAC item for each product in a folder whose files are served at `base`/data/."""
    return [_item(product, base) for product in sorted(Path(folder).glob("BIO_*"))]


def _item(product, base):
    annotation = ElementTree.parse(next(product.glob("annotation_coregistered/*.xml")))
    corners = np.array(annotation.findtext("sarImage/footprint").split(), float).reshape(4, 2)[:, ::-1]
    time = f"{datetime.strptime(product.name[15:30], '%Y%m%dT%H%M%S').isoformat()}Z"
    files = sorted(file for file in product.glob("*/**/*") if file.is_file())
    properties = {
        "datetime": time,
        "product:type": product.name[4:14],
        "eofeos:stack_id": ElementTree.parse(next(product.glob("*.xml"))).findtext(".//{*}stackID"),
        "sat:orbit_state": annotation.findtext("acquisitionInformation/orbitPass").lower(),
    }
    assets = {
        f"enclosure_{number}": {
            "href": f"{base}/data/{file.relative_to(product.parent).as_posix()}",
            "file:size": file.stat().st_size,
        }
        for number, file in enumerate(files)
    }
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": product.name,
        "collection": COLLECTION,
        "geometry": {"type": "Polygon", "coordinates": [[*corners.tolist(), corners[0].tolist()]]},
        "bbox": [*corners.min(axis=0).tolist(), *corners.max(axis=0).tolist()],
        "properties": properties,
        "assets": assets,
        "links": [],
    }


@dataclass
class Answer:
    """What the stub sends back."""

    status: int = 200
    body: bytes = b""
    headers: dict = field(default_factory=dict)
    cut_after: int | None = None
    """The connection is closed after this many bytes of the body."""
    stall: bool = False
    """Whether it then falls silent instead."""


@dataclass
class LoggedRequest:
    """A request that the stub has received."""

    address: str
    """The path with the query."""
    path: str
    query: dict
    headers: dict
    body: dict | None = None
    """The JSON of a POST."""
    sent: range = range(0)
    """The bytes of a file that went out."""


@dataclass
class Fault:
    """A change to the answers for addresses that match a pattern."""

    pattern: str
    times: int
    """How many more answers it changes."""
    change: Callable[[Answer], Answer]


class Stub(ThreadingHTTPServer):
    """Serves the products in a folder from the moment that it is made, and logs the requests."""

    daemon_threads = True
    request_queue_size = 32

    def __init__(self, folder=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.folder = folder
        self.items = describe_products(folder, self.url) if folder else []
        self.faults = []
        self.requests = []
        self.tokens = []
        self.page_size = 5
        self.next_link = None
        """A function of a search and the next record's number that returns members for the link to the next page."""
        self.token_lifetime = 3600
        self.takes_ranges = True
        self.is_public = False
        self.lock = threading.Lock()
        self.closed = threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def __exit__(self, *error):
        self.closed.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, request, address):
        if not isinstance(sys.exception(), ConnectionError):
            super().handle_error(request, address)

    @property
    def flags(self):
        return ["--catalogue", f"{self.url}/catalogue/", "--token-url", f"{self.url}/token"]

    def fail(self, pattern, change, times=1):
        """Change the next answers for some addresses. `change` is another answer, or a function of the right one."""
        self.faults.append(Fault(pattern, times, change if callable(change) else lambda _: change))

    def bytes_sent(self):
        return sum(len(request.sent) for request in self.requests)

    def answer(self, request):
        """Return the answer to a request, after the first fault that applies to it."""
        self.requests.append(request)
        answer = self._right_answer(request)
        for fault in self.faults:
            if fault.times and re.search(fault.pattern, request.address):
                fault.times -= 1
                return fault.change(answer)
        return answer

    def _right_answer(self, request):
        if request.path == "/token":
            return self._sign_in(request.query)
        if request.path == "/catalogue/search":
            return self._search(request.query if request.body is None else _query_of(request.body))
        has_token = request.headers.get("Authorization") in [f"Bearer {token}" for token in self.tokens]
        if not (self.is_public or has_token):
            return Answer(401)
        file = self.folder / request.path.removeprefix("/data/")
        if not file.is_file():
            return Answer(404)
        content = file.read_bytes()
        span = re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("Range", ""))
        if not (self.takes_ranges and span):
            return Answer(200, content)
        start, stop = int(span[1]), min(int(span[2] or len(content)) + 1, len(content))
        if start >= stop:
            return Answer(416, b"", {"Content-Range": f"bytes */{len(content)}"})
        return Answer(206, content[start:stop], {"Content-Range": f"bytes {start}-{stop - 1}/{len(content)}"})

    def _sign_in(self, form):
        if (form.get("client_id"), form.get("client_secret")) != ("offline-token", SECRET):
            return as_json({"error": "unauthorized_client", "error_description": "Invalid client credentials"}, 401)
        if (form.get("grant_type"), form.get("refresh_token")) != ("refresh_token", OFFLINE_TOKEN):
            return as_json({"error": "invalid_grant", "error_description": f"Bad: {form.get('refresh_token')}"}, 400)
        self.tokens.append(web_token(typ="Bearer", number=len(self.requests)))
        return as_json({"access_token": self.tokens[-1], "expires_in": self.token_lifetime})

    def _search(self, query):
        west, south, east, north = map(float, query.get("bbox", "-180,-90,180,90").split(","))
        first, last = query.get("datetime", "0/9").split("/")
        items = [
            item
            for item in self.items
            if item["bbox"][0] <= east and item["bbox"][2] >= west
            if item["bbox"][1] <= north and item["bbox"][3] >= south
            if first <= item["properties"]["datetime"] <= last
            if "filter" not in query or f"eofeos:stack_id='{item['properties']['eofeos:stack_id']}'" in query["filter"]
        ]
        start = int(query.get("startRecord", 1)) - 1
        stop = start + min(self.page_size, int(query.get("limit", 10)))
        next_page = f"{self.url}/catalogue/search?{urlencode(query | {'startRecord': stop + 1})}"
        links = [{"rel": "next", "href": next_page}] if stop < len(items) else []
        if links and self.next_link:
            links[0] |= self.next_link(query, stop + 1)
        return as_json({"features": items[start:stop], "links": links, "numberMatched": len(items)})


def _query_of(body):
    """Return a search in JSON as a GET would have it. Like a real server, it fails on members of other types."""
    query = dict(body)
    if "bbox" in body:
        query["bbox"] = ",".join(f"{limit:f}" for limit in body["bbox"])
    if "filter" in body:
        terms = body["filter"]["args"] if body["filter"]["op"] == "or" else [body["filter"]]
        query["filter"] = " or ".join(f"{term['args'][0]['property']}='{term['args'][1]}'" for term in terms)
    return query


def as_json(content, status=200):
    return Answer(status, json.dumps(content).encode(), {"Content-Type": "application/json"})


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        stub = self.server
        address = urlsplit(self.path)
        form = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        request = LoggedRequest(self.path, address.path, dict(parse_qsl(form or address.query)), dict(self.headers))
        if self.headers.get("Content-Type") == "application/json":
            request.query, request.body = dict(parse_qsl(address.query)), json.loads(form)
        with stub.lock:
            answer = stub.answer(request)
        body = answer.body[: answer.cut_after]
        if request.path.startswith("/data/") and answer.status in (200, 206) and "Content-Type" not in answer.headers:
            start = int(re.search(r"\d+", answer.headers.get("Content-Range", "0"))[0])
            request.sent = range(start, start + len(body))
        self.send_response(answer.status)
        headers = {"Content-Length": len(answer.body)} | answer.headers
        for name, value in headers.items():
            if value is not None:
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)
        if answer.stall:
            stub.closed.wait(60)
        self.close_connection |= answer.cut_after is not None or headers["Content-Length"] is None

    do_POST = do_GET

    def log_message(self, *arguments):
        pass
