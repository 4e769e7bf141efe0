"""A first campaign file for a stack, with settings that suit it."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tomomet._errors import TomometError
from tomomet._files.writing import write_whole
from tomomet._findings import TomometWarning
from tomomet._first_look.summary import Summary, describe
from tomomet._formats.opening import open_scene
from tomomet._formats.table import FORMATS
from tomomet._maps import PIXELS
from tomomet._numerics.geometry import height_of_ambiguity
from tomomet._paths import is_shape, is_url, locate
from tomomet._settings.input import InputSettings
from tomomet._settings.template import campaign_text
from tomomet._stack.choices import CROSS_POLAR
from tomomet._stack.content import has_false_phases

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
        remarks["calibration.method"] = plan.corrections["phase"]["text"]
        choices["calibration"] = f"Self-calibration is turned on. {plan.corrections['phase']['text']}"
        others = {name: correction for name, correction in plan.corrections.items() if name != "phase"}
        summary = summary._replace(plan=replace(plan, corrections=others))
    if _is_polarimetric(stack, settings):
        values["forest"] = {"ground": "estimate"}
        remarks["forest"] = "It reads every polarisation, and takes longer. Remove it to do without."
        choices["forest"] = "The forest maps are turned on, as the stack is polarimetric."
    for name in ("slope", "range_response"):
        remarks[f"calibration.{name}"] = f"Here: {plan.corrections[name]['text']}" if plan else ""
    if offered := stack.encoding.get("polarizations"):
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
    offered = stack.encoding.get("polarizations", ())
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
    keys = {**stack.encoding.get("guessed", {}), **settings.model_dump(exclude_defaults=True)}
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
