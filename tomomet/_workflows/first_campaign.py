"""The campaign file that ``init`` writes for a stack or a site, with settings that suit it."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tomomet._config.campaign import Campaign, MosaicSettings, OutputSettings
from tomomet._config.input import InputSettings
from tomomet._config.template import campaign_text
from tomomet._errors import TomometError
from tomomet._estimators.geometry import height_of_ambiguity
from tomomet._findings import TomometWarning
from tomomet._maps import PIXELS
from tomomet._mosaic.finding import NoStacksError
from tomomet._mosaic.inventory import Inventory, describe_stacks, refuse_empty, take_inventory
from tomomet._mosaic.placing import choose_site_grid, name_of
from tomomet._paths import is_shape, is_url, locate
from tomomet._readers.formats.table import FORMATS
from tomomet._readers.opening import open_scene
from tomomet._readers.source import source_of
from tomomet._readers.stack.checks import has_false_phases
from tomomet._readers.stack.choices import CROSS_POLAR, listed
from tomomet._workflows.inspection import Summary, describe, summarize
from tomomet._writing import write_whole

HINTS = {
    "input.incidence": "[25, 55]",
    "input.time": "[2020-03-12, 2020-03-24, ...]",
    "input.range_bandwidth": "6.0e6",
    "multilook.window_metres": "[200, 200]",
    "compute.scheduler": "tcp://127.0.0.1:8786",
}
"""Values that would not work on every stack or machine, and so are shown only in a key's explanation."""


class Draft(NamedTuple):
    """A campaign file, in the parts that `campaign_text` takes, and what `init` says of it."""

    values: dict[str, dict[str, Any]]
    heading: list[str]
    remarks: dict[str, str]
    examples: dict[str, Any]
    omit: set[str]
    found: str
    choices: dict[str, str]
    """A sentence on each section of the file whose values were chosen for the user."""

    def write(self, target: Path) -> None:
        parts: dict[str, Any] = {key: getattr(self, key) for key in ("heading", "remarks", "examples", "omit")}
        write_whole(target, campaign_text(self.values, **parts))


def check_target(target: Path, *, overwrite: bool) -> None:
    if target.suffix.lower() not in (".yaml", ".yml") or target.is_dir():
        raise TomometError(f"{target}: a campaign file needs a name that ends in .yaml.")
    if target.exists() and not overwrite:
        raise TomometError(f"{target}: exists already. Choose another name with --output, or pass --overwrite.")


def draft_campaign(summary: Summary, settings: InputSettings, target: Path) -> Draft:
    stack, (window, _, remark), plan = summary.scene, summary.window, summary.plan
    # Several campaign files in one folder must not share their outputs.
    prefix = "" if target.stem == "campaign" else f"{target.stem}_"
    values: dict[str, dict[str, Any]] = {
        "input": _input_keys(stack, settings, target.absolute().parent.resolve()),
        "multilook": {"window": window},
        "output": {"path": f"{prefix}maps.zarr", "geotiff": f"{prefix}geotiff", "report": f"{prefix}report.html"},
    }
    remarks = {"multilook.window": remark, "input.sign": f"Here it is {stack.attrs['sign']}."}
    remarks |= {key: f"For example {text}." for key, text in HINTS.items()}
    choices = {"multilook": f"Window: {window[0]} x {window[1]} samples. {remark}"}
    if plan and plan.needs_calibration:
        values["calibration"] = {"method": "self"}
        remarks["calibration.method"] = plan.entries["phase"]["text"]
        choices["calibration"] = f"Self-calibration is turned on. {plan.entries['phase']['text']}"
        others = {name: correction for name, correction in plan.entries.items() if name != "phase"}
        summary = summary._replace(plan=replace(plan, entries=others))
    if _is_polarimetric(stack, settings):
        values["forest"] = {"ground": "estimate"}
        remarks["forest"] = "It reads every polarisation, and takes longer. Remove it to do without."
        choices["forest"] = "The forest maps are turned on, as the stack is polarimetric."
    for name in ("slope", "range_response"):
        remarks[f"calibration.{name}"] = f"Here: {plan.entries[name]['text']}" if plan else ""
    if offered := source_of(stack).polarizations:
        remarks["input.polarization"] = f"This stack has {', '.join(offered)}."
    for axis in PIXELS:
        remarks[f"input.{axis}"] = "" if getattr(settings, axis) else f"This stack has {stack.sizes[axis]}."
    heading = [
        "A tomomet campaign. Paths count from this file. To use a key that is commented out, remove its # and space.",
        stack.attrs.get("height_reference", ""),
        *(f"Check: {note.text}" for note in summary.notes),
    ]
    return Draft(values, heading, remarks, _examples(summary), _other_keys(stack), describe(summary), choices)


def _is_polarimetric(stack: xr.Dataset, settings: InputSettings) -> bool:
    """Whether there are co-polar and cross-polar images, all complete, from which to tell ground from canopy."""
    offered = source_of(stack).polarizations
    names = {name.upper() for name in offered}
    if not (names & {"HH", "VV"} and names & set(CROSS_POLAR)) or not _has_looks(stack) or has_false_phases(stack):
        return False
    try:
        with warnings.catch_warnings(action="ignore", category=TomometWarning):
            open_scene(settings.model_copy(update={"polarization": tuple(offered)}))
    except TomometError:
        return False
    return True


def _has_looks(stack: xr.Dataset) -> bool:
    return "slc" in stack or "looks" in stack.attrs


def _input_keys(stack: xr.Dataset, settings: InputSettings, folder: Path) -> dict[str, Any]:
    keys = {**source_of(stack).guessed, **settings.model_dump(exclude_defaults=True)}
    keys |= {"path": from_folder(stack.attrs["source"], folder), "format": stack.attrs["format"]}
    if isinstance(settings.surface, str) and Path(locate(settings.surface)).exists():
        keys["surface"] = from_folder(locate(settings.surface), folder)
    if isinstance(settings.area, str):
        keys["area"] = from_folder(locate(settings.area), folder)
    if "polarization" in stack.attrs:
        keys["polarization"] = stack.attrs["polarization"]
    return keys


def from_folder(path: str, folder: Path) -> str:
    """A relative path if the stack is near, so that the two can be moved together."""
    if not (is_url(path) or is_shape(path)):
        for base, up in ((folder, Path()), (folder.parent, Path(".."))):
            if Path(path).is_relative_to(base) and base != base.parent:
                return (up / Path(path).relative_to(base)).as_posix()
    return path


def _examples(summary: Summary) -> dict[str, Any]:
    """Values for the keys that are commented out. Each works on this stack, alone or with all the others."""
    stack, window = summary.scene, summary.window.sides
    span = min(100, 5 * (np.nan_to_num(height_of_ambiguity(summary.kz).min(), nan=100) // 5))
    examples = {
        "input.tracks": list(range(stack.sizes["track"])),
        **{f"input.{axis}": [0, stack.sizes[axis]] for axis in PIXELS},
        "input.sign": stack.attrs["sign"],
        "input.radiometry": stack.attrs.get("radiometry"),
        **{f"input.{key}": stack.attrs.get(key) for key in ("looks", "range_bandwidth", "range_window")},
        "multilook.stride": [-(-side // 2) for side in window],
        "estimator.height_range": [-round(0.2 * span), round(0.8 * span)],
        "compute.tile": [256, 256],
        "compute.workers": 2,
        "output.slices": [summary.stack.sizes["azimuth"] // window[0] // 2],
    }
    if not _has_looks(stack):
        examples["input.looks"] = 50
    if all(spacing := [stack.attrs.get(f"{axis}_spacing") for axis in PIXELS]):
        examples["input.spacing"] = [float(f"{metres:.4g}") for metres in spacing]  # type: ignore[str-format]
    return examples


def _other_keys(stack: xr.Dataset) -> set[str]:
    """The keys and sections that this stack has no use for."""
    own = FORMATS[stack.attrs["format"]].keys
    keys = {key for entry in FORMATS.values() for key in entry.keys if key not in own} | {"stack", "kz"}
    keys |= {"slc", "covariance"} | (
        {"oversampling", "flattening", "flattening_sign"} if "covariance" in stack else set()
    )
    forest = "polarization" in stack.attrs and _has_looks(stack)
    return {f"input.{key}" for key in keys} | {"mosaic"} | (set() if forest else {"forest"})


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
