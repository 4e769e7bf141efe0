"""A first campaign file for a folder of several stacks."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from tomomet._errors import TomometError
from tomomet._first_look.starter import Draft, draft_campaign, from_folder
from tomomet._first_look.summary import Summary, summarize
from tomomet._mosaic.grid import choose_site_grid, name_of
from tomomet._paths import locate
from tomomet._settings.campaign import Campaign
from tomomet._settings.input import InputSettings
from tomomet._settings.mosaic import MosaicSettings
from tomomet._settings.output import OutputSettings
from tomomet._site.finding import NoStacksError
from tomomet._site.inventory import Inventory, describe_stacks, refuse_empty, take_inventory
from tomomet._stack.choices import listed

SURVEYED = 4
"""The stacks with the largest shares of the area settle the window, the forest maps and self-calibration."""
UNLIKE = 1.5
"""Where the stacks' samples differ in size by this factor, the window is given in metres."""


def look_for_site(settings: InputSettings) -> Inventory | None:
    """The stacks under ``input.path``, if it stands for several and one of them can be placed."""
    output = OutputSettings.model_construct(path=locate("site.zarr"))
    campaign = Campaign.model_construct(input=settings, mosaic=MosaicSettings.model_construct(), output=output)
    try:
        inventory = take_inventory(campaign)
    except NoStacksError:
        return None
    is_pattern = set(str(settings.path)) & set("*?[") and not Path(str(settings.path)).exists()
    is_site = (len(inventory.stacks) > 1 or is_pattern) and any(
        stack.kind or stack.found.listing for stack in inventory.stacks
    )
    return inventory if is_site else None


def list_site(settings: InputSettings) -> str | None:
    """A table of the stacks, if there are several."""
    site = look_for_site(settings)
    return site and describe_stacks(site)


def draft_site(inventory: Inventory, settings: InputSettings, target: Path) -> Draft:
    refuse_empty(inventory, settings)
    summaries: dict[str, tuple[Summary, InputSettings]] = {}
    for stack in sorted(inventory.used, key=lambda stack: -stack.share):
        if len(summaries) < SURVEYED:
            try:
                summaries[stack.name] = summarize(stack.campaign.input), stack.campaign.input
            except TomometError as error:
                stack.fail(error)
    refuse_empty(inventory, settings)
    drafts = [draft_campaign(*surveyed, target) for surveyed in summaries.values()]
    draft = next((one for one in drafts if "calibration" in one.values), drafts[0])
    values, folder = draft.values, target.absolute().parent.resolve()
    if not all("forest" in one.values for one in drafts):
        values.pop("forest", None)
        draft.choices.pop("forest", None)

    # What was guessed of one stack, such as the names of its variables, need not hold for the next.
    keys: dict[str, Any] = settings.model_dump(exclude_defaults=True)
    keys |= {key: values["input"][key] for key in ("area", "polarization") if key in values["input"]}
    paths = [from_folder(locate(path), folder) for path in listed(settings.path)]
    values["input"] = keys | {"path": paths[0] if isinstance(settings.path, str) else paths}

    strides = {stack.name: stack.campaign.multilook.stride or (1, 1) for stack in inventory.stacks}
    footprints = {stack.name: stack.footprint for stack in inventory.stacks if stack.footprint}
    samples = np.array([np.divide(footprint.steps, strides[name]) for name, footprint in footprints.items()])
    pixels = samples * values["multilook"]["window"]
    if (samples.max(axis=0) > UNLIKE * samples.min(axis=0)).any():
        windows = [
            np.divide(footprints[name].steps, strides[name]) * one.window.sides for name, (one, _) in summaries.items()
        ]
        pixels[:] = metres = [math.ceil(side) for side in np.max(windows, axis=0)]
        values["multilook"] = {"window_metres": metres}
        draft.choices["multilook"] = f"Window: {metres[0]} x {metres[1]} m, as the stacks' samples differ in size."
    sized = [one._replace(steps=tuple(steps)) for one, steps in zip(footprints.values(), pixels.tolist(), strict=True)]
    grid = choose_site_grid(sized, inventory.near_area, None, None)
    values["mosaic"] = {"direction": "both"}
    values["output"] |= {"path": values["output"]["path"].replace("maps.zarr", "site.zarr"), "spacing": grid.spacing}
    if len(name := name_of(grid.crs)) < 20:
        values["output"]["crs"] = name
    draft.choices["mosaic"] = (
        f"Mosaic: {grid.shape[0]:,} x {grid.shape[1]:,} cells of {grid.spacing:g} m, in {grid.crs.name}."
    )

    days = [day for stack in inventory.used for day in stack.dates or ()]
    table = describe_stacks(inventory)
    notes = {note: name for name, (summary, _) in reversed(summaries.items()) for note in summary.notes}
    checks = [f"Check: {name}: {note.text}" for note, name in notes.items()]
    own = {"input.tracks", "input.azimuth", "input.range", "input.spacing", "input.sign", "output.slices"}
    return draft._replace(
        heading=[draft.heading[0], draft.heading[1], *checks],
        remarks=draft.remarks | {"input.path": "With a mosaic section: a folder of stacks, a pattern or a list."},
        examples={key: value for key, value in draft.examples.items() if not key.startswith("input.")}
        | ({"mosaic.dates": [str(min(days)), str(max(days))]} if days else {}),
        omit=(draft.omit | own) - {"mosaic"},
        found="\n".join([table, *[""] * bool(checks), *checks]),
    )
