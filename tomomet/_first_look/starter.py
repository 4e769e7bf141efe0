"""A first campaign file for a stack, with settings that suit it."""

import math
from pathlib import Path
from typing import Any

import xarray as xr

from tomomet._errors import TomometError
from tomomet._first_look.summary import Summary, summarize
from tomomet._formats.table import FORMATS
from tomomet._maps import PIXELS
from tomomet._numerics.looks import measure_oversampling
from tomomet._paths import is_url, locate, write_whole
from tomomet._settings.input import InputSettings
from tomomet._settings.processing import LARGEST_WINDOW
from tomomet._settings.template import campaign_text
from tomomet._stack.sampling import patches

ENOUGH_LOOKS = 50
TOO_FEW_LOOKS = 25
"""Covariances with fewer looks than this are averaged further. Others keep their resolution."""


def write_starter(settings: InputSettings, target: Path, *, overwrite: bool = False) -> tuple[Summary, str]:
    """Write the campaign file. Returns what was found in the stack, and a sentence about the window."""
    if target.suffix.lower() not in (".yaml", ".yml") or target.is_dir():
        raise TomometError(f"{target}: a campaign file needs a name that ends in .yaml.")
    if target.exists() and not overwrite:
        raise TomometError(f"{target}: exists already. Choose another name with --output, or pass --overwrite.")
    summary = summarize(settings)
    stack = summary.stack
    window, remark = _choose_window(stack, settings)
    # Several campaign files in one folder must not share their outputs.
    prefix = "" if target.stem == "campaign" else f"{target.stem}_"
    values = {
        "input": _input_keys(stack, settings, target.absolute().parent.resolve()),
        "multilook": {"window": window},
        "output": {"path": f"{prefix}maps.zarr", "geotiff": f"{prefix}geotiff", "report": f"{prefix}report.html"},
    }
    remarks = {"multilook.window": remark, "input.sign": f"Here it is {stack.attrs['sign']}."}
    if offered := stack.encoding.get("polarizations"):
        remarks["input.polarization"] = f"This stack has {', '.join(offered)}."
    for axis in PIXELS:
        remarks[f"input.{axis}"] = "" if getattr(settings, axis) else f"This stack has {stack.sizes[axis]}."
    heading = [
        "A tomomet campaign. Paths count from this file. To use a key that is commented out, remove its # and space.",
        stack.attrs.get("height_reference", ""),
        *(f"Check: {note}" for note in summary.notes),
    ]
    text = campaign_text(
        values, heading=heading, remarks=remarks, examples=_examples(stack, window), omit=_other_keys(stack)
    )
    write_whole(target, text)
    return summary, f"Window: {window[0]} x {window[1]} samples. {remark}"


def _input_keys(stack: xr.Dataset, settings: InputSettings, folder: Path) -> dict[str, Any]:
    keys = {**stack.encoding.get("guessed", {}), **settings.model_dump(exclude_defaults=True)}
    keys |= {"path": _from_folder(stack.attrs["source"], folder), "format": stack.attrs["format"]}
    if isinstance(settings.area, str):
        keys["area"] = _from_folder(locate(settings.area), folder)
    if "polarization" in stack.attrs:
        keys["polarization"] = stack.attrs["polarization"]
    return keys


def _from_folder(path: str, folder: Path) -> str:
    """A relative path if the stack is near, so that the two can be moved together."""
    if not is_url(path):
        for base, up in ((folder, Path()), (folder.parent, Path(".."))):
            if Path(path).is_relative_to(base) and base != base.parent:
                return (up / Path(path).relative_to(base)).as_posix()
    return path


def _examples(stack: xr.Dataset, window: list[int]) -> dict[str, Any]:
    """Values for the keys that are commented out. Each works on this stack, alone or with all the others."""
    shape = [stack.sizes[axis] // side for axis, side in zip(PIXELS, window, strict=True)]
    examples = {
        "input.tracks": list(range(stack.sizes["track"])),
        **{f"input.{axis}": [0, stack.sizes[axis]] for axis in PIXELS},
        "input.sign": stack.attrs["sign"],
        "input.radiometry": stack.attrs.get("radiometry"),
        **{f"input.{key}": stack.attrs.get(key) for key in ("looks", "range_bandwidth", "range_window")},
        "multilook.stride": [-(-side // 2) for side in window],
        "estimator.height_range": [-20, 80],
        "compute.tile": [256, 256],
        "compute.workers": 2,
        "output.slices": [shape[0] // 2],
    }
    if all(spacing := [stack.attrs.get(f"{axis}_spacing") for axis in PIXELS]):
        examples["input.spacing"] = [float(f"{metres:.4g}") for metres in spacing]  # type: ignore[str-format]
    return examples


def _other_keys(stack: xr.Dataset) -> set[str]:
    """The input keys that this stack has no use for."""
    own = FORMATS[stack.attrs["format"]].keys
    keys = {key for entry in FORMATS.values() for key in entry.keys if key not in own} | {"stack", "kz"}
    keys |= {"slc", "covariance"} | (
        {"oversampling", "flattening", "flattening_sign"} if "covariance" in stack else set()
    )
    return {f"input.{key}" for key in keys}


def _choose_window(stack: xr.Dataset, settings: InputSettings) -> tuple[list[int], str]:
    """The smallest window that is about square on the ground and holds enough looks, and a sentence about it."""
    spacing = [stack.attrs.get(f"{axis}_spacing", 0.0) for axis in PIXELS]
    if "covariance" in stack and stack.attrs.get("looks", TOO_FEW_LOOKS) >= TOO_FEW_LOOKS:
        return [1, 1], "These covariances are averaged already."
    images = list(patches(stack.variables["slc"], 64)) if "slc" in stack and not settings.oversampling else []
    # Inverse weighting and the Capon profiles need clearly more looks than tracks.
    wanted = max(ENOUGH_LOOKS, 2 * stack.sizes["track"])
    steps = spacing if all(spacing) else [1.0, 1.0]
    limits = [min(stack.sizes[axis], LARGEST_WINDOW) for axis in PIXELS]
    for count in range(1, LARGEST_WINDOW + 1):
        sides = (max(1, round(count * max(steps) / step)) for step in steps)
        window = [min(side, limit) for side, limit in zip(sides, limits, strict=True)]
        looks = math.prod(window) * stack.attrs.get("looks", 1)
        if "slc" in stack and (looks >= wanted or window == limits):
            looks /= settings.oversampling or measure_oversampling(images, (window[0], window[1]))
        if looks >= wanted or window == limits:
            break
    ground = f"{window[0] * steps[0]:.0f} x {window[1] * steps[1]:.0f} m on the ground and " if all(spacing) else ""
    return window, f"This one is {ground}about {looks:.0f} looks."
