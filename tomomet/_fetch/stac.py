"""The searches of a STAC catalogue: all their pages, and what to ask instead when the server fails."""

import json
import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import count, islice
from typing import Any, Generic, NamedTuple, TypeVar

from pystac_client import ItemSearch
from pystac_client.stac_api_io import StacApiIO

from tomomet._fetch.web import (
    RefusedError,
    ServerError,
    TransientError,
    WebClient,
    host_name,
    printable_line,
    resolve_link,
)

PAGE_SIZES = (200, 50, 10)
"""The records to ask for in a page. The next size is tried if the server fails."""
PATIENT_PAGE_SIZE = 50
"""The size with which a server that fails at everything is waited for."""
LATER_PAGE_RETRIES = 2
"""A page after the first is asked for again this often after a 5xx, since another size starts the search over."""
MAX_FORM_FAILURES = 2
"""A form of search that has failed this often is not tried again. One failure may be chance."""
MAX_SEARCH_ROUNDS = 3
"""So many searches are merged if pages skip records, as they do when the catalogue changes between two of them."""

Record = TypeVar("Record")


class Query(NamedTuple):
    """The conditions of a search. Those that are None are not sent."""

    bbox: list[float] | None = None
    datetime: str | None = None
    any_of: list[tuple[str, str]] | None = None
    """Properties with values, of which an item must have one."""


class _FormFailedError(Exception):
    """The server fails at a search in this form, and may answer it in another."""


class StacClient(StacApiIO, Generic[Record]):
    """The searches of one collection. pystac-client pages through them, and sends its requests by `request`."""

    def __init__(self, web: WebClient, url: str, collection: str, read_item: Callable[[Any, str], Record]) -> None:
        """`read_item` takes an item and the catalogue's address, and returns what is kept of the item."""
        super().__init__(max_retries=None)
        self._web = web
        self._url = url.rstrip("/") + "/"
        self._collection = collection
        self._read_item = read_item
        self._form_failures: Counter[tuple[int, ...]] = Counter()
        self._search_body: dict[str, Any] = {}
        """The present search in JSON, into which a link that asks for a POST may be merged."""
        self._server_retries = 0.0
        """How often the next page is asked for again after a 5xx."""
        self.notes: list[str] = []

    def search(self, queries: Sequence[Query], max_records: int) -> dict[str, Record]:
        """Return what `try_search` does. If the server fails at everything, wait for it to answer the first query."""
        records = self.try_search(queries, max_records)
        if records is None:
            return self._list_all(queries[0], PATIENT_PAGE_SIZE, max_records, is_patient=True)
        return records

    def try_search(self, queries: Sequence[Query], max_records: int) -> dict[str, Record] | None:
        """Return the records of the first query that the server answers in pages of any size, by id, or None.

        The later queries are simpler than the first, and match more. So the caller must filter the records.
        """
        for query in queries:
            for page_size in PAGE_SIZES:
                form = (page_size, *(condition is None for condition in query))
                if self._form_failures[form] >= MAX_FORM_FAILURES:
                    continue
                try:
                    return self._list_all(query, page_size, max_records, is_patient=False)
                except _FormFailedError as error:
                    if not self._form_failures:
                        self._web.warn(f"Searching: {error}. Trying smaller pages, and then simpler searches.")
                    self._form_failures[form] += 1
                except RefusedError:
                    if query == queries[0]:
                        raise
                    break  # The user has not asked for so much.
        return None

    def request(self, href: str, method: Any = None, headers: Any = None, parameters: Any = None) -> str:
        """Return a page of results as JSON, with our own retries."""
        failures = count(1)

        def get_page() -> dict[str, Any]:
            try:
                return self._get_page(href, headers, {"json" if method == "POST" else "params": parameters})
            except ServerError as error:
                if next(failures) > self._server_retries:
                    raise _FormFailedError(str(error)) from None
                raise

        return json.dumps(self._web.retry("Searching", get_page))

    def _list_all(self, query: Query, page_size: int, max_records: int, *, is_patient: bool) -> dict[str, Record]:
        """Return the records of all pages of a search, by id. It is repeated if it lists fewer than it counts."""
        records: dict[str, Record] = {}
        for _ in range(MAX_SEARCH_ROUNDS):
            listed, matched_count = self._list_once(query, page_size, max_records, is_patient=is_patient)
            records |= listed
            if len(records) >= matched_count:
                return records
        self.notes.append(
            f"The catalogue counts {matched_count} products but listed {len(records)}, so some may be missing. "
            "Try again later."
        )
        return records

    def _list_once(
        self, query: Query, page_size: int, max_records: int, *, is_patient: bool
    ) -> tuple[dict[str, Record], int]:
        """Return the records of one pass through a search's pages, and how many the catalogue says that there are."""
        first_request = self._item_search(query, page_size, "GET")
        self._search_body = self._item_search(query, page_size, "POST").get_parameters()
        self._server_retries = math.inf if is_patient else 0
        records: dict[str, Record] = {}
        matched_count = 0
        followed_links = set()
        for page in islice(first_request.pages_as_dicts(), max_records):
            self._server_retries = max(self._server_retries, LATER_PAGE_RETRIES)
            count_before = len(records)
            records |= {str(item.get("id")): self._read_item(item, self._url) for item in page["features"]}
            matched_count = max(matched_count, page["numberMatched"])
            if max(matched_count, len(records)) > max_records:
                raise RefusedError(
                    f"The catalogue has over {max_records:,} products there. Give a smaller --area or --dates."
                )
            next_link = str(page["links"])
            if next_link in followed_links and len(records) == count_before:  # The pages go round in a circle.
                break
            followed_links.add(next_link)
        return records, matched_count

    def _item_search(self, query: Query, page_size: int, method: str) -> ItemSearch:
        """Return the search for a query. Its filter is CQL2 text in a GET, and CQL2 JSON in a POST."""
        condition: Any = None
        if query.any_of and method == "GET":
            condition = " or ".join(f"{key}='{value}'" for key, value in query.any_of)
        elif query.any_of:
            terms = [{"op": "=", "args": [{"property": key}, value]} for key, value in query.any_of]
            condition = {"op": "or", "args": terms} if len(terms) > 1 else terms[0]
        return ItemSearch(
            f"{self._url}search",
            method=method,
            stac_io=self,
            collections=[self._collection],
            limit=page_size,
            bbox=query.bbox,
            datetime=query.datetime,
            filter=condition,
        )

    def _get_page(self, url: str, headers: dict[str, str] | None, content: dict[str, Any]) -> dict[str, Any]:
        """Return one page of results, with only the members that are used and that have the right types."""
        with self._web.request(url, headers=headers, **content) as response:
            page = self._web.read_json(response)
        if response.status_code != 200:
            reason = printable_line((page or {}).get("description", response.reason))
            raise RefusedError(
                f"{host_name(url)} answered {response.status_code} to the search ({reason}). Check --catalogue."
            )
        if page is None or not isinstance(page.get("features"), list):
            raise TransientError("the answer is not a list of products")
        links = page["links"] if isinstance(page.get("links"), list) else []
        next_links = [link for link in map(_as_object, links) if link.get("rel") == "next" and link.get("href")]
        counts = map(str, (page.get("numberMatched"), _as_object(page.get("context")).get("matched")))
        return {
            "features": [item for item in page["features"] if isinstance(item, dict)],
            "links": [_complete_link(link, response.url, self._search_body) for link in next_links],
            "numberMatched": next((int(text) for text in counts if re.fullmatch(r"\d{1,18}", text)), 0),
        }


def _complete_link(link: dict[str, Any], base_url: str, search_body: dict[str, Any]) -> dict[str, Any]:
    """Return a link to the next page with its whole address, its whole body, and the headers that HTTP allows."""
    headers = {
        name: ", ".join(map(str, value if isinstance(value, list) else [value])).strip()
        for name, value in _as_object(link.get("headers")).items()
    }
    return {
        "rel": "next",
        "href": resolve_link(base_url, link["href"]),
        "method": "POST" if str(link.get("method")).upper() == "POST" else "GET",
        "headers": {
            name: text for name, text in headers.items() if re.fullmatch(r"[!-9;-~]+:[ -~]*", f"{name}:{text}")
        },
        "body": (search_body if link.get("merge") else {}) | _as_object(link.get("body")),
    }


def _as_object(value: Any) -> dict[str, Any]:
    """Return a member of a server's JSON if it is an object, and else an empty one."""
    return value if isinstance(value, dict) else {}
