"""Searching ESA's catalogue for the whole stacks over an area. It needs no token.

Nothing in a record is trusted as a file name: files are named after the product, whose name must have ESA's form.
"""

import calendar
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import numpy as np
import shapely
import shapely.affinity

from tomomet._errors import TomometError
from tomomet._fetch.stac import Query, StacClient
from tomomet._fetch.web import RefusedError, WebClient, resolve_link
from tomomet._readers.formats.biomass.products import (
    ROLE_BY_SUFFIX,
    STACK_ID,
    footprint_around,
    identify_stack,
    start_time_in_name,
)
from tomomet._readers.stack.checks import MIN_TRACKS

CATALOGUE_URL = "https://catalog.maap.eo.esa.int/catalogue/"
COLLECTION = "BiomassLevel1c"
PRODUCT_NAME = re.compile(r"BIO_S[123]_STA__1[SM]_\d{8}T\d{6}_\d{8}T\d{6}_[A-Z0-9_]{33}", re.ASCII)
ROLE_FOLDERS = {
    "amplitude": "measurement",
    "phase": "measurement",
    "annotation": "annotation_coregistered",
    "lut": "annotation_coregistered",
}
"""The files of a product that are needed, each with the folder that it lies in."""
IMAGE_ROLES = ("amplitude", "phase")
TILE_MARGINS = (0.047, 0.23)
"""What whole tiles and the margin add to an area on average, along and across the track: 5 and 26 km, in degrees."""

MAX_RECORDS = 20_000
STACKS_PER_QUERY = 10
MAX_RECORDS_PER_STACK = 50
GROUPING_DISTANCE = 0.5
"""Parts of an area within twice this many degrees of each other are searched with one box."""
MAX_STACK_SPAN = timedelta(days=40)
"""No pass lies further in time from another of its stack."""
WORLD = shapely.box(-180, -90, 180, 90)
EARLIEST_DATE = date(2025, 1, 1)
LATEST_DATE = date(2099, 12, 31)

DateRange = tuple[date, date]
"""The first and the last day, both included."""


class Asset(NamedTuple):
    """One file of a product."""

    url: str
    size: int
    """It is in bytes, and 0 if the catalogue does not state it."""


class ProductRecord(NamedTuple):
    """What the catalogue says of one L1c product, which is one pass of a stack."""

    name: str
    stack_id: str
    stack_key: str
    """The property that holds the stack's identifier. Its prefix has changed before."""
    direction: str
    corners: list[list[float]]
    """The longitude and latitude of each corner of the footprint."""
    assets: dict[str, Asset]
    """The files, by their role."""

    @property
    def is_monitoring(self) -> bool:
        """Return whether it is a monitoring product, which has no images."""
        return self.name[13] == "M"

    @property
    def is_usable(self) -> bool:
        """Return whether it has images and all other files that are needed."""
        return not self.is_monitoring and self.assets.keys() == ROLE_FOLDERS.keys()

    @property
    def start(self) -> datetime:
        """Return the time at which the acquisition started."""
        return start_time_in_name(self.name) or datetime.min

    def is_within(self, dates: DateRange) -> bool:
        """Return whether any of the acquisition lies within some days."""
        return self.start.date() <= dates[1] and self.name[31:39] >= dates[0].isoformat().replace("-", "")

    @property
    def pass_key(self) -> str:
        """Return the day and the hour, which tell the passes of a stack apart."""
        return self.name[15:26]

    @property
    def processing(self) -> str:
        """Return the processing baseline and the time stamp, which sort from old to new."""
        return self.name[71:]

    @property
    def swath_track_frame(self) -> str:
        """Return the place in ESA's grid, as in ``S1 T004_F001``."""
        return f"{self.name[4:6]} {self.name[61:70]}"


class CatalogueStack(NamedTuple):
    """A stack as the catalogue lists it."""

    name: str
    passes: list[ProductRecord]
    """They are in order of time."""

    @property
    def dates(self) -> tuple[datetime, datetime]:
        """Return the times of the first and the last pass."""
        return self.passes[0].start, self.passes[-1].start

    @property
    def footprint(self) -> shapely.Polygon:
        """Return the outline around all passes, in degrees."""
        return footprint_around(np.concatenate([record.corners for record in self.passes])) or shapely.Polygon()

    def share_of_images(self, outline: shapely.Geometry) -> float:
        """Return roughly the share of the images that an area needs. Only the products' own tables can tell exactly."""
        corners = shapely.get_coordinates(shapely.oriented_envelope(self.footprint))
        sides = corners[[1, 3]] - corners[0]
        lengths = np.linalg.norm(sides * [np.cos(np.radians(corners[0, 1])), 1], axis=1)
        along_track_first = np.argsort(-np.abs(sides[:, 1]) / lengths)  # Tracks run north to south.
        margins = np.take(TILE_MARGINS, along_track_first) / lengths
        parts = shapely.get_parts(outline.intersection(self.footprint))
        # Like the margins, these are shares of the two sides.
        extents = [np.ptp(shapely.get_coordinates(part) @ np.linalg.inv(sides), axis=0) for part in parts]
        return min(1.0, sum(np.minimum(extent + margins, 1).prod() for extent in extents))


class SearchResult(NamedTuple):
    """The usable stacks that a search found, and sentences on what it left out or may have missed."""

    stacks: list[CatalogueStack]
    notes: list[str]


def search(web: WebClient, url: str, outline: shapely.Geometry, dates: DateRange | None) -> SearchResult:
    """Return every stack that touches the area and has a pass within the dates, with all of its passes."""
    catalogue = _CatalogueClient(web, url)
    hits = catalogue.search_area(outline, dates)
    members = catalogue.complete_stacks([record for record in hits if record.is_usable])
    stacks, left_out = _group_into_stacks(record for record in members if record.is_usable)
    unusable = [record for record in (*hits, *members) if not record.is_usable]
    monitoring = {record.name for record in unusable if record.is_monitoring}
    malformed = catalogue.unreadable_names | {record.name for record in unusable if not record.is_monitoring}
    if monitoring:
        left_out.append(format_count(len(monitoring), "monitoring product"))
    if malformed:
        left_out.append(f"{format_count(len(malformed), 'record')} with files missing or an unknown form")
    notes = list(dict.fromkeys(catalogue.notes))
    if left_out:
        notes.insert(0, f"Left out: {', '.join(left_out)}.")
    return SearchResult(stacks, notes)


def download_size(passes: Iterable[ProductRecord], share_of_images: float = 1) -> int:
    """Return the bytes in some passes' files, of whose images only a share is counted."""
    sizes = (
        asset.size * share_of_images if role in IMAGE_ROLES else asset.size
        for record in passes
        for role, asset in record.assets.items()
    )
    return int(sum(sizes))


def format_count(count: int, noun: str) -> str:
    """Return text such as "1 stack" or "2 stacks"."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def parse_dates(text: str) -> DateRange:
    """Return the days that ``--dates FIRST/LAST`` gives. Each end is a day, a month or a year, or is left open."""
    ends = [end.strip() for end in text.split("/")]
    if len(ends) <= 2:
        with suppress(ValueError):
            first = EARLIEST_DATE if ends[0] in ("", "..") else _parse_period(ends[0])[0]
            last = LATEST_DATE if ends[-1] in ("", "..") else _parse_period(ends[-1])[1]
            if first <= last:
                return first, last
    raise TomometError(f"--dates {text}: needs the first day and then the last, as in 2026-05-01/2026-08-31.")


def _parse_period(text: str) -> DateRange:
    """Return the first and the last day of a year, a month or a day. Raise `ValueError` if the text is none."""
    match = re.fullmatch(r"(\d{4})(?:-(\d\d?))?(?:-(\d\d?)(?:T[\d:.]+Z?)?)?", text)
    if match is None:
        return date.fromisoformat(text), date.fromisoformat(text)
    year, month, day = match.groups()
    first = date(int(year), int(month or 1), int(day or 1))
    last_month = int(month or 12)
    _, days_in_month = calendar.monthrange(first.year, last_month)
    return first, date(first.year, last_month, int(day or days_in_month))


def read_record(item: Any, base_url: str) -> ProductRecord | None:
    """Return the record in a STAC item, or None unless that is of an L1c product with a footprint and a stack."""
    # The item is JSON from a server, so any member may be missing or of any type.
    with suppress(LookupError, TypeError, ValueError, AttributeError, shapely.errors.ShapelyError):
        name = item["id"]
        properties = item["properties"]
        stack_key, *_ = (key for key in properties if re.fullmatch(r"[a-z-]+:stack_id", key))
        stack_id = properties[stack_key]
        if item.get("geometry"):
            corners = shapely.get_coordinates(shapely.geometry.shape(item["geometry"]))
        else:
            (west, south), (east, north) = np.reshape(item["bbox"], (2, -1))[:, :2]
            corners = np.array([[west, south], [east, south], [east, north], [west, north]])
        direction = str(properties.get("sat:orbit_state")).lower()
        if direction not in ("ascending", "descending"):
            direction = "unknown"
        if (
            PRODUCT_NAME.fullmatch(name)
            and start_time_in_name(name)
            and STACK_ID.fullmatch(stack_id)
            and footprint_around(corners)
        ):
            assets = _assets_by_role(item["assets"], base_url)
            return ProductRecord(name, stack_id, stack_key, direction, corners.tolist(), assets)
    return None


def _assets_by_role(assets: dict[str, Any], base_url: str) -> dict[str, Asset]:
    """Return the files that are needed among an item's assets.

    The assets' keys have changed before, and two annotations share one file name, so the end of the address decides.
    """
    by_role = {}
    for asset in assets.values():
        url = resolve_link(base_url, asset.get("href"))
        size = str(asset.get("file:size"))
        *_, folder, file = ["", *unquote(urlsplit(url).path).lower().split("/")]
        for suffix, role in ROLE_BY_SUFFIX.items():
            if file.endswith(suffix) and folder == ROLE_FOLDERS[role]:
                by_role[role] = Asset(url, int(size) if size.isdigit() else 0)
    return by_role


def _group_into_stacks(records: Iterable[ProductRecord]) -> tuple[list[CatalogueStack], list[str]]:
    """Return the newest processing of each stack that can give heights, in order of time, and what was left out."""
    passes_by_stack: dict[str, dict[str, ProductRecord]] = {}
    for record in sorted(records, key=lambda record: record.processing):
        passes_by_stack.setdefault(record.stack_id, {})[record.pass_key] = record  # The newest copy of a pass stays.
    stacks = [CatalogueStack(name, sorted(passes.values())) for name, passes in passes_by_stack.items()]
    usable = [stack for stack in stacks if len(stack.passes) >= MIN_TRACKS]
    newest = {}
    for stack in sorted(usable, key=_processing_order):
        acquisition, _ = identify_stack([record.name for record in stack.passes])
        newest[acquisition] = stack
    counts = {
        f"of under {MIN_TRACKS} passes": len(stacks) - len(usable),
        "processed again later": len(usable) - len(newest),
    }
    left_out = [f"{format_count(count, 'stack')} {reason}" for reason, count in counts.items() if count]
    return sorted(newest.values(), key=lambda stack: (stack.dates, stack.name)), left_out


def _processing_order(stack: CatalogueStack) -> tuple[str, str, str]:
    """Return a key that sorts the processings of one acquisition from old to new."""
    _, (baseline, product_stamp) = identify_stack([record.name for record in stack.passes])
    stack_stamp = stack.name[-6:]  # A stack's identifier ends in its baseline and stamp, as a product's name does.
    return baseline, stack_stamp, product_stamp


class _CatalogueClient:
    """The searches of one catalogue for areas and for stacks."""

    def __init__(self, web: WebClient, url: str) -> None:
        self._stac = StacClient(web, url, COLLECTION, read_record)
        self.unreadable_names: set[str] = set()
        self.notes = self._stac.notes

    def search_area(self, outline: shapely.Geometry, dates: DateRange | None) -> list[ProductRecord]:
        """Return the records that touch an area within the dates."""
        period = f"{dates[0]}T00:00:00Z/{dates[1]}T23:59:59Z" if dates else None
        parts = shapely.get_parts(outline.intersection(WORLD))
        groups = shapely.get_parts(shapely.union_all(shapely.buffer(shapely.envelope(parts), GROUPING_DISTANCE)))
        records: dict[str, ProductRecord] = {}
        for group in groups:
            box = shapely.total_bounds(parts[shapely.intersects(parts, group)]).tolist()
            queries = [Query(box, period), Query(box), Query(datetime=period)] if period else [Query(box)]
            records |= self._readable(self._stac.search([*queries, Query()], MAX_RECORDS))
        # The catalogue is only known to take boxes, and may have been asked for more than is wanted.
        return [
            record
            for record in records.values()
            if outline.intersects(footprint_around(record.corners)) and (dates is None or record.is_within(dates))
        ]

    def complete_stacks(self, hits: list[ProductRecord]) -> list[ProductRecord]:
        """Return all passes of these records' stacks. A search by dates or by a box can cut a stack."""
        records = {record.name: record for record in hits}
        one_per_stack = list({record.stack_id: record for record in hits}.values())
        for start in range(0, len(one_per_stack), STACKS_PER_QUERY):
            batch = one_per_stack[start : start + STACKS_PER_QUERY]
            query = Query(any_of=[(record.stack_key, record.stack_id) for record in batch])
            try:
                answer = self._readable(self._stac.try_search([query], MAX_RECORDS_PER_STACK * len(batch)) or {})
            except RefusedError:
                answer = {}
            for record in batch:
                # An answer that lacks a pass that we have seen is false, so ask by place and time instead.
                if any(hit.stack_id == record.stack_id and hit.name not in answer for hit in hits):
                    answer |= self._search_around(record)
            stack_ids = {record.stack_id for record in batch}
            records |= {name: record for name, record in answer.items() if record.stack_id in stack_ids}
        return list(records.values())

    def _search_around(self, record: ProductRecord) -> dict[str, ProductRecord]:
        """Return, by name, the records that are near enough to this one in place and time to be of its stack."""
        place = footprint_around(record.corners)
        outline = shapely.union_all([shapely.affinity.translate(place, shift) for shift in (-360, 0, 360)])
        day = record.start.date()
        nearby = {
            other.name: other for other in self.search_area(outline, (day - MAX_STACK_SPAN, day + MAX_STACK_SPAN))
        }
        if record.name not in nearby:
            self.notes.append("The catalogue's answers disagree, so stacks may lack passes. Try again later.")
        return nearby

    def _readable(self, records: dict[str, ProductRecord | None]) -> dict[str, ProductRecord]:
        """Return the records that could be read, and note the names of the others."""
        self.unreadable_names |= {name for name, record in records.items() if record is None}
        return {name: record for name, record in records.items() if record}
