"""A look at every stack of a site, before any is processed: where and when it was flown, and whether it is used."""

import os
import re
import warnings
from collections import Counter
from dataclasses import dataclass, field
from datetime import date
from typing import Any, NamedTuple

import shapely
import xxhash

from tomomet._config.campaign import Campaign, MosaicSettings, OutputSettings
from tomomet._config.input import InputSettings
from tomomet._config.loading import validate
from tomomet._errors import InputError, TomometError
from tomomet._geo.footprint import METRES_PER_DEGREE, Footprint, centre_of, find_footprint
from tomomet._maps import StackStatus
from tomomet._mosaic.finding import Found, find_site, settings_of
from tomomet._paths import locate
from tomomet._pipeline.grid import make_grid
from tomomet._pipeline.resuming import relative_to_store
from tomomet._readers.files.dates import first_and_last
from tomomet._readers.opening import cut_to_area, open_scene
from tomomet._readers.stack.choices import CROSS_POLAR, listed
from tomomet._readers.stack.outline import read_outline
from tomomet._stages import Progress, Stage
from tomomet._store.arrays import encode_json

REMEDIES = {
    "polarisation": "Set input.polarization to one that all have",
    "radiometry": "Give all the same radiometry",
    "z = 0": "Set input.skp_screens: false, with calibration.method: self",
    "number of looks": "Set input.looks",
}


@dataclass
class Stack:
    found: Found
    campaign: Campaign
    """Of this stack alone."""
    status: StackStatus = StackStatus.USED
    reason: str = ""
    is_outside: bool = False
    """Whether the reason is that it lies outside the study area."""
    names_input_key: bool = False
    """Whether the reason names a key of the ``input`` section, as an `InputError` does."""
    footprint: Footprint | None = None
    """With the steps of its maps' pixels."""
    dates: tuple[date, date] | None = None
    direction: str | None = None
    share: float = 0.0
    """Of the study area, or without one, of what all the stacks cover."""
    kind: dict[str, str | None] = field(default_factory=dict)
    """What must be alike in the stacks of one mosaic. None is unknown."""

    @property
    def name(self) -> str:
        return self.found.name

    def drop(self, status: StackStatus, reason: str, *, names_input_key: bool = False) -> None:
        """The first reason stands."""
        if self.status == StackStatus.USED:
            self.status, self.reason, self.names_input_key = status, reason, names_input_key

    def drop_as_outside(self) -> None:
        if self.status == StackStatus.USED:
            self.drop(StackStatus.PASSED_OVER, "It lies outside the area.")
            self.is_outside = True

    def fail(self, error: Exception) -> None:
        reason = str(error) if isinstance(error, TomometError) else f"{type(error).__name__}: {error}"
        self.drop(StackStatus.FAILED, reason, names_input_key=isinstance(error, InputError))


class Inventory(NamedTuple):
    stacks: list[Stack]
    area: shapely.Geometry | None
    """In longitude and latitude, and repeated a turn to each side."""
    longitude: float
    """Of the site."""

    @property
    def used(self) -> list[Stack]:
        return [stack for stack in self.stacks if stack.status == StackStatus.USED]

    @property
    def near_area(self) -> shapely.Geometry | None:
        """The area once, in one piece with the stacks' outlines."""
        return self.area and self.area.intersection(shapely.box(self.longitude - 180, -90, self.longitude + 180, 90))

    def describe_gap(self) -> str | None:
        """A sentence, if the stacks that are used leave part of the study area uncovered."""
        outlines = [stack.footprint.outline(self.longitude) for stack in self.used if stack.footprint]
        if (
            not (area := self.near_area)
            or (gap := area.difference(shapely.union_all(outlines)).area / area.area) < 0.01
        ):
            return None
        hint = " tomomet fetch with this area adds any that ESA has." * self.is_biomass
        return f"{gap:.0%} of the study area lies under no stack that is used.{hint}"

    @property
    def is_biomass(self) -> bool:
        return any(stack.found.listing for stack in self.stacks)


def take_inventory(campaign: Campaign, progress: Progress = lambda stage, done, total: None) -> Inventory:
    settings, output, chosen = campaign.input, campaign.output, campaign.mosaic or MosaicSettings.model_construct()
    named = (settings.area, settings.surface, campaign.forest and campaign.forest.raster, output.reference)
    others = [locate(path) for path in (*named, output.geotiff, stacks_folder(output.path)) if isinstance(path, str)]
    found = find_site(settings, others)
    for key, parts in (("omit", chosen.omit), ("overrides", chosen.overrides)):
        for part in parts or ():
            if not any(part.lower() in one.name.lower() for one in found):
                names = "".join(f"\n  {one.name}" for one in found)
                raise TomometError(f"mosaic.{key}: no stack is named like {part!r}. The stacks are:{names}")
    area = None if settings.area is None else read_outline(settings.area)
    stacks = [Stack(one, _campaign_of(one, campaign, chosen)) for one in found]
    for done, stack in enumerate(stacks):
        progress(Stage.OPENING, done, len(stacks) * (len(stacks) > 10))  # A few take no time worth a count.
        _look_at(stack, area, chosen)
    located = [stack.footprint.points for stack in stacks if stack.footprint]
    inventory = Inventory(stacks, area, centre_of(located)[0] if located else 0.0)
    _measure_shares(inventory)
    _drop_older_copies(inventory.used, inventory.longitude)
    _drop_unlike(inventory.used)
    return inventory


def stacks_folder(mosaic: str) -> str:
    """Where the stacks' own stores are: ``site_stacks`` for ``site.zarr``."""
    return f"{mosaic.rstrip('/').removesuffix('.zarr')}_stacks"


def describe_stacks(inventory: Inventory) -> str:
    has_area = inventory.area is not None
    rows = [("stack", "dates", "direction", "share of the area" if has_area else "share of the site", "")]
    for stack in inventory.stacks:
        dates = " to ".join(map(str, stack.dates)) if stack.dates else "unknown"
        remark = "" if stack.status == StackStatus.USED else f"{stack.status}. {stack.reason.partition(chr(10))[0]}"
        rows.append((stack.name, dates, stack.direction or "unknown", f"{stack.share:.0%}", remark))
    widths = [max(len(row[column]) for row in rows) for column in range(4)]
    lines = ["  ".join([*map(str.ljust, row, widths), row[4]]).rstrip() for row in rows]
    return "\n".join(filter(None, [*lines, inventory.describe_gap()]))


def refuse_empty(inventory: Inventory, settings: InputSettings) -> None:
    if inventory.used:
        return
    opened = [stack for stack in inventory.stacks if stack.status != StackStatus.FAILED]
    if opened and all(stack.is_outside for stack in opened):
        with warnings.catch_warnings(action="ignore"):  # Its error says where the scene is, and what may be meant.
            cut_to_area(open_scene(opened[0].campaign.input), settings)
    reasons = "".join(f"\n  {stack.name}: {stack.reason}" for stack in inventory.stacks)
    error_class = InputError if any(stack.names_input_key for stack in inventory.stacks) else TomometError
    raise error_class(f"{', '.join(listed(settings.path))}: no stack is left for the mosaic.{reasons}")


def _campaign_of(found: Found, campaign: Campaign, chosen: MosaicSettings) -> Campaign:
    settings, own = settings_of(found, campaign.input), dict[str, Any]()
    for part, keys in (chosen.overrides or {}).items():
        own |= keys if part.lower() in found.name.lower() else {}
    if own:
        settings = validate(InputSettings, settings.model_dump(exclude_none=True) | own, "mosaic.overrides")
    # The name stays when other stacks come or the project moves. With other overrides, the stack is a new one.
    identity = [
        found.listing.name if found.listing else relative_to_store(found.path, campaign.output.path),
        found.stack,
    ]
    stem = re.sub(r"[^\w-]+", "_", found.stack or os.path.splitext(found.name.rpartition("/")[2])[0])[:60]
    name = f"{stem}-{xxhash.xxh32_hexdigest(encode_json([identity, own]))}.zarr"
    output = OutputSettings.model_construct(path=f"{stacks_folder(campaign.output.path)}/{name}")
    return campaign.model_copy(update={"input": settings, "mosaic": None, "output": output})


def _look_at(stack: Stack, area: shapely.Geometry | None, chosen: MosaicSettings) -> None:
    """A stack that is not wanted is passed over even if it is unfit."""
    error, outline, margin = None, None, 0.0
    if listing := stack.found.listing:
        stack.direction, outline, margin = listing.direction, listing.footprint, 0.05
        stack.dates = (listing.start.date(), listing.end.date()) if listing.start and listing.end else None
    if area is None or outline is None or area.dwithin(outline, margin):
        try:
            if listing and listing.problem:
                raise TomometError(listing.problem)
            footprint = _open(stack)
            outline, margin = footprint.outline(0), footprint.margin / METRES_PER_DEGREE
        except (TomometError, OSError) as caught:  # One stack must not stop the others.
            error = caught
    if area is not None and outline is not None and not area.dwithin(outline, margin):
        stack.drop_as_outside()
        stack.footprint = None
    if any(part.lower() in stack.name.lower() for part in chosen.omit or ()):
        stack.drop(StackStatus.PASSED_OVER, "It is in mosaic.omit.")
    if chosen.dates and stack.dates:
        middle = stack.dates[0] + (stack.dates[1] - stack.dates[0]) / 2
        if not chosen.dates[0] <= middle <= chosen.dates[1]:
            stack.drop(StackStatus.PASSED_OVER, f"Its middle date, {middle}, is not within mosaic.dates.")
    if stack.direction and chosen.direction not in ("both", stack.direction):
        stack.drop(StackStatus.PASSED_OVER, f"It is {stack.direction}.")
    if error:
        stack.fail(error)
    if chosen.dates and not stack.dates:
        stack.drop(
            StackStatus.FAILED,
            "It has no dates to compare with mosaic.dates. Give it input.time, in mosaic.overrides.",
            names_input_key=True,
        )
    if chosen.direction != "both" and not stack.direction:
        stack.drop(StackStatus.FAILED, "Its direction is not known. Leave out mosaic.direction, and use mosaic.omit.")


def _open(stack: Stack) -> Footprint:
    with warnings.catch_warnings(action="ignore"):  # The run opens it again, and gives them.
        scene = open_scene(stack.campaign.input)
    if (footprint := find_footprint(scene)) is None:
        raise InputError("It has no positions, so it cannot be placed. Give input.latitude and input.longitude.")
    stack.direction = stack.direction or footprint.direction
    stack.dates = first_and_last(scene) or stack.dates
    grid = make_grid(scene, stack.campaign.multilook)
    steps = footprint.steps[0] * grid.stride[0], footprint.steps[1] * grid.stride[1]
    stack.footprint = footprint._replace(steps=steps, margin=max(footprint.margin, *steps))
    multilook = stack.campaign.multilook.model_construct(window=grid.window, stride=grid.stride)
    stack.campaign = stack.campaign.model_copy(update={"multilook": multilook})
    attrs = scene.attrs
    names = ("HV" if name.upper() in CROSS_POLAR else name.upper() for name in listed(attrs.get("polarization")))
    stack.kind = {
        "polarisation": ", ".join(names) or None,
        "radiometry": attrs.get("radiometry") and str(attrs["radiometry"]).lower(),
        "z = 0": ("the DEM" if "surface" in scene else "ESA's ground") if attrs["format"] == "biomass" else None,
        "number of looks": "known" if "slc" in scene or "looks" in attrs else "not known",
    }
    return footprint


def _measure_shares(inventory: Inventory) -> None:
    stacks = [stack for stack in inventory.stacks if stack.footprint]
    outlines = [stack.footprint.outline(inventory.longitude) for stack in stacks if stack.footprint]
    whole = inventory.near_area or shapely.union_all(outlines)
    for stack, outline in zip(stacks, outlines, strict=True):
        stack.share = outline.intersection(whole).area / whole.area if whole.area else 0.0


def _drop_older_copies(stacks: list[Stack], longitude: float) -> None:
    """BIOMASS's names show these. Copies in other formats are found by their pixels, once they are processed."""
    known = [
        (stack.found.listing, stack.footprint, stack) for stack in stacks if stack.found.listing and stack.footprint
    ]
    newest: dict[str, list[tuple[Stack, shapely.Geometry]]] = {}
    for listing, footprint, stack in sorted(known, key=lambda entry: entry[0].processing, reverse=True):
        outline, others = footprint.outline(longitude), newest.setdefault(listing.acquisition, [])
        for other, its_outline in others:
            is_later = (
                stack.dates
                and other.dates
                and max(stack.dates[0], other.dates[0]) > min(stack.dates[1], other.dates[1])
            )
            if not is_later and outline.intersection(its_outline).area > outline.area / 2:
                stack.drop(StackStatus.COPY, f"{other.name} is a newer processing of its passes.")
        others += [(stack, outline)] * (stack.status == StackStatus.USED)


def _drop_unlike(stacks: list[Stack]) -> None:
    """Stacks that differ from most are left out. With no majority, the user must choose."""
    for key, remedy in REMEDIES.items():
        counts = Counter(value for stack in stacks if stack.status == StackStatus.USED and (value := stack.kind[key]))
        if len(counts) < 2:
            continue
        usual, count = counts.most_common(1)[0]
        if 2 * count <= counts.total():
            kinds = "".join(f"\n  {stack.name}: {stack.kind[key]}" for stack in stacks if stack.kind[key])
            raise InputError(
                f"Stacks that differ in their {key} cannot make one mosaic. {remedy}, or choose among them with "
                f"mosaic.omit:{kinds}"
            )
        for stack in stacks:
            if stack.kind[key] not in (None, usual):
                stack.drop(
                    StackStatus.FAILED,
                    f"Its {key} is {stack.kind[key]} and the others' is {usual}: they cannot be mixed. {remedy}.",
                    names_input_key=True,
                )
