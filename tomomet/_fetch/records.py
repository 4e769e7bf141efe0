"""The catalogue's records of single passes, and the stacks that they form.

Nothing in a record is trusted as a file name: files are named after the product, whose name must have ESA's form.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import numpy as np
import shapely

from tomomet._fetch.web import resolve
from tomomet._formats.biomass.listing import footprint, identify, start_time
from tomomet._formats.biomass.products import ROLES, STACK_ID
from tomomet._stack.checks import MIN_TRACKS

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
