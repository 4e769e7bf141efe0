"""Searching ESA's catalogue for the whole stacks over an area. It needs no token.

Nothing in a record is trusted as a file name: files are named after the product, whose name must have ESA's form.
"""

import calendar
import json
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, timedelta
from itertools import islice
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import numpy as np
import shapely
import shapely.affinity
from pystac_client import ItemSearch
from pystac_client.stac_api_io import StacApiIO

from tomomet._errors import TomometError
from tomomet._fetch.web import Passing, RefusedError, Web, host, one_line, resolve
from tomomet._readers.formats.biomass.products import ROLES, STACK_ID, footprint, identify, start_time
from tomomet._readers.stack.checks import MIN_TRACKS

PRODUCT = re.compile(r"BIO_S[123]_STA__1[SM]_\d{8}T\d{6}_\d{8}T\d{6}_[A-Z0-9_]{33}", re.ASCII)
FOLDERS = {"amplitude": "measurement", "phase": "measurement"} | dict.fromkeys(
    ("annotation", "lut"), "annotation_coregistered"
)
IMAGES = ("amplitude", "phase")
SURPLUS = (0.047, 0.23)
"""What whole tiles and the margin add to an area on average, along and across the track: 5 and 26 km, in degrees."""


class Asset(NamedTuple):
    url: str
    size: int
    """0 if it is not stated."""


class Record(NamedTuple):
    name: str
    stack_id: str
    stack_key: str
    """The property that holds the stack's identifier. Its prefix has changed before."""
    direction: str
    corners: list[list[float]]
    assets: dict[str, Asset]
    """By role. A monitoring product has no images."""

    @property
    def is_usable(self) -> bool:
        return self.name[13] == "S" and self.assets.keys() == FOLDERS.keys()


class Stack(NamedTuple):
    name: str
    passes: list[Record]
    """In order of time."""

    @property
    def dates(self) -> tuple[datetime, datetime]:
        first, last = (start_time(self.passes[end].name) or datetime.min for end in (0, -1))
        return first, last

    @property
    def footprint(self) -> shapely.Polygon:
        return footprint(np.concatenate([one.corners for one in self.passes])) or shapely.Polygon()

    def share_of_images(self, outline: shapely.Geometry) -> float:
        """Roughly how much of the images an area needs. Only the products' own tables can tell exactly."""
        corners = shapely.get_coordinates(shapely.oriented_envelope(self.footprint))
        sides, scale = corners[[1, 3]] - corners[0], [np.cos(np.radians(corners[0, 1])), 1]
        lengths = np.linalg.norm(sides * scale, axis=1)
        surplus = np.take(SURPLUS, np.argsort(-np.abs(sides[:, 1]) / lengths)) / lengths  # Tracks run north to south.
        parts = shapely.get_parts(outline.intersection(self.footprint))
        extents = [np.ptp(shapely.get_coordinates(part) @ np.linalg.inv(sides), axis=0) for part in parts]
        return min(1.0, sum(np.minimum(extent + surplus, 1).prod() for extent in extents))


def size_of(passes: Iterable[Record], share_of_images: float = 1) -> int:
    sizes = [
        asset.size * (share_of_images if role in IMAGES else 1) for p in passes for role, asset in p.assets.items()
    ]
    return int(sum(sizes))


def read_record(item: Any, base: str) -> Record | None:
    """None if the item is not that of an L1c product with a place and a stack."""
    with suppress(LookupError, TypeError, ValueError, AttributeError, shapely.errors.ShapelyError):
        name, properties = item["id"], item["properties"]
        (key, *_) = (key for key in properties if re.fullmatch(r"[a-z-]+:stack_id", key))
        if item.get("geometry"):
            corners = shapely.get_coordinates(shapely.geometry.shape(item["geometry"]))
        else:
            corners = np.reshape(item["bbox"], (2, -1))[[[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]]
        if PRODUCT.fullmatch(name) and start_time(name) and STACK_ID.fullmatch(properties[key]) and footprint(corners):
            direction = str(properties.get("sat:orbit_state")).lower()
            direction = direction if direction in ("ascending", "descending") else "unknown"
            return Record(name, properties[key], key, direction, corners.tolist(), _assets(item["assets"], base))
    return None


def _assets(assets: dict[str, Any], base: str) -> dict[str, Asset]:
    """Their keys have changed, and two annotations share one file name, so the end of the address decides."""
    found = {}
    for asset in assets.values():
        url, size = resolve(base, asset.get("href")), str(asset.get("file:size"))
        *_, folder, file = ["", *unquote(urlsplit(url).path).lower().split("/")]
        for suffix, role in ROLES.items():
            if file.endswith(suffix) and folder == FOLDERS[role]:
                found[role] = Asset(url, int(size) if size.isdigit() else 0)
    return found


def form_stacks(records: Iterable[Record]) -> tuple[list[Stack], list[str]]:
    """The newest processing of each stack that can give heights, in order of time, and what was left out."""
    members: dict[str, dict[str, Record]] = {}
    for record in sorted(records, key=lambda record: record.name[71:]):
        members.setdefault(record.stack_id, {})[record.name[15:26]] = record  # The newest copy of each pass stays.
    every = [Stack(name, sorted(passes.values())) for name, passes in members.items()]
    long = [stack for stack in every if len(stack.passes) >= MIN_TRACKS]
    newest: dict[str, Stack] = {}
    # A stack's identifier ends in its baseline and stamp, as a product's name does.
    for stack in sorted(long, key=lambda stack: (_identify(stack)[1][0], stack.name[-6:], _identify(stack)[1])):
        newest[_identify(stack)[0]] = stack
    counts = {f"of under {MIN_TRACKS} passes": len(every) - len(long), "processed again later": len(long) - len(newest)}
    left_out = [f"{counted(count, 'stack')} {why}" for why, count in counts.items() if count]
    return sorted(newest.values(), key=lambda stack: (stack.dates, stack.name)), left_out


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _identify(stack: Stack) -> tuple[str, tuple[str, str]]:
    return identify([one.name for one in stack.passes])


CATALOGUE = "https://catalog.maap.eo.esa.int/catalogue/"
COLLECTION = "BiomassLevel1c"
PAGE = 200
MOST_RECORDS = 20_000
ROUNDS = 3
"""Searches that are merged if pages skip records, as they do when the catalogue changes between two of them."""
STACKS_AT_ONCE, MOST_MEMBERS = 10, 50
NEAR = 0.5
"""Parts of an area within twice this many degrees are searched with one box."""
STACK_DAYS = timedelta(40)
"""No pass lies further in time from another of its stack."""
WORLD = shapely.box(-180, -90, 180, 90)
MISSION = date(2025, 1, 1), date(2099, 12, 31)

Dates = tuple[date, date]


class Found(NamedTuple):
    stacks: list[Stack]
    notes: list[str]


def search(web: Web, url: str, outline: shapely.Geometry, dates: Dates | None) -> Found:
    """Every stack that touches the area and has a pass within the dates, with all of its passes."""
    catalogue = _Catalogue(web, url)
    seen = catalogue.over(outline, dates)
    usable = [record for record in seen if record.is_usable]
    members = catalogue.members(usable)
    stacks, left_out = form_stacks(record for record in members if record.is_usable)
    monitoring = {record.name for record in (*seen, *members) if record.name[13] == "M"}
    odd = catalogue.unreadable | {record.name for record in (*seen, *members) if not record.is_usable} - monitoring
    left_out += [counted(len(monitoring), "monitoring product")] * bool(monitoring)
    left_out += [f"{counted(len(odd), 'record')} with files missing or an unknown form"] * bool(odd)
    return Found(stacks, [f"Left out: {', '.join(left_out)}."] * bool(left_out) + list(dict.fromkeys(catalogue.notes)))


def parse_dates(text: str) -> Dates:
    """FIRST/LAST, each a day, a month or a year, and included. An end may be left open."""
    ends = [end.strip() for end in text.split("/")]
    with suppress(ValueError):
        first, last = ends * 2 if len(ends) == 1 else ends
        start = MISSION[0] if first in ("", "..") else _period(first)[0]
        stop = MISSION[1] if last in ("", "..") else _period(last)[1]
        if start <= stop:
            return start, stop
    raise TomometError(f"--dates {text}: needs the first day and then the last, as in 2026-05-01/2026-08-31.")


def _period(text: str) -> Dates:
    if not (match := re.fullmatch(r"(\d{4})(?:-(\d\d?))?(?:-(\d\d?)(?:T[\d:.]+Z?)?)?", text)):
        return date.fromisoformat(text), date.fromisoformat(text)
    year, month, day = (int(number) if number else None for number in match.groups())
    year, months = year or 0, (1, 12) if month is None else (month, month)
    days = (1, calendar.monthrange(year, months[1])[1]) if day is None else (day, day)
    return date(year, months[0], days[0]), date(year, months[1], days[1])


class _Catalogue(StacApiIO):
    """pystac-client's way to the server, with our own retries."""

    def __init__(self, web: Web, url: str) -> None:
        super().__init__(max_retries=None)
        self.web, self.url = web, url.rstrip("/") + "/"
        self.unreadable, self.notes = set[str](), list[str]()

    def over(self, outline: shapely.Geometry, dates: Dates | None) -> list[Record]:
        """The catalogue is known to take boxes, so the outline itself is tested here."""
        parts, records = shapely.get_parts(outline.intersection(WORLD)), dict[str, Record]()
        period = dates and f"{dates[0]}T00:00:00Z/{dates[1]}T23:59:59Z"
        for group in shapely.get_parts(shapely.union_all(shapely.buffer(shapely.envelope(parts), NEAR))):
            box = shapely.total_bounds(parts[shapely.intersects(parts, group)]).tolist()
            records |= self._records(MOST_RECORDS, bbox=box, datetime=period)
        return [record for record in records.values() if outline.intersects(footprint(record.corners))]

    def members(self, seen: list[Record]) -> list[Record]:
        """All passes of these records' stacks. A search by dates or by a box can cut a stack."""
        records = {record.name: record for record in seen}
        stacks = list({record.stack_id: record for record in seen}.values())
        for start in range(0, len(stacks), STACKS_AT_ONCE):
            some, found = stacks[start : start + STACKS_AT_ONCE], {}
            with suppress(RefusedError):
                text = " or ".join(f"{one.stack_key}='{one.stack_id}'" for one in some)
                found = self._records(MOST_MEMBERS * len(some), filter=text)
            for one in some:
                # An answer that lacks a pass that we have seen is false, so ask by place and time instead.
                if any(other.stack_id == one.stack_id and other.name not in found for other in seen):
                    found |= {other.name: other for other in self._around(one)}
            records |= {name: one for name, one in found.items() if one.stack_id in {own.stack_id for own in some}}
        return list(records.values())

    def _around(self, one: Record) -> list[Record]:
        place, (day, _) = footprint(one.corners), Stack("", [one]).dates
        everywhere = shapely.union_all([shapely.affinity.translate(place, turn) for turn in (-360, 0, 360)])
        found = self.over(everywhere, (day.date() - STACK_DAYS, day.date() + STACK_DAYS))
        if one.name not in {other.name for other in found}:
            self.notes.append("The catalogue's answers disagree, so stacks may lack passes. Try again later.")
        return found

    def _records(self, most: int, **query: Any) -> dict[str, Record]:
        records: dict[str, Record | None] = {}
        for _ in range(ROUNDS):
            matched, links = 0, set()
            asked = ItemSearch(
                f"{self.url}search", method="GET", stac_io=self, collections=[COLLECTION], limit=PAGE, **query
            )
            for page in islice(asked.pages_as_dicts(), most):
                matched = page["numberMatched"] if isinstance(page.get("numberMatched"), int) else matched
                records |= {str(item.get("id")): read_record(item, self.url) for item in page["features"]}
                if max(matched, len(records)) > most:
                    raise RefusedError(
                        f"The catalogue has over {most:,} products there. Give a smaller --area or --dates."
                    )
                if (following := str(page["links"])) in links:  # The pages go round in a circle.
                    break
                links.add(following)
            if len(records) >= matched:
                break
        else:
            self.notes.append(
                f"The catalogue counts {matched} products but listed {len(records)}, so some may be missing. "
                "Try again later."
            )
        self.unreadable |= {name for name, record in records.items() if record is None}
        return {name: record for name, record in records.items() if record}

    def request(self, href: str, method: Any = None, headers: Any = None, parameters: Any = None) -> str:
        return json.dumps(self.web.persist("Searching", lambda: self._page(href, parameters)))

    def _page(self, url: str, parameters: dict[str, Any] | None) -> dict[str, Any]:
        with self.web.request(url, params=parameters) as response:
            page = self.web.json(response)
        if response.status_code != 200:
            reason = one_line((page or {}).get("description", response.reason))
            raise RefusedError(
                f"{host(url)} answered {response.status_code} to the search ({reason}). Check --catalogue."
            )
        if page is None or not isinstance(page.get("features"), list):
            raise Passing("the answer is not a list of products")
        links = [link for link in page.get("links") or () if isinstance(link, dict) and link.get("rel") == "next"]
        return {
            "features": [item for item in page["features"] if isinstance(item, dict)],
            "links": [{"rel": "next", "href": resolve(url, link["href"])} for link in links if link.get("href")],
            "numberMatched": page.get("numberMatched"),
        }
