"""The user's choices among what a stack offers: which stack, polarisations, tracks and sub-window."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeVar

import xarray as xr

from tomomet._config.input import InputSettings
from tomomet._errors import InputError, TomometError
from tomomet._findings import Code, Finding, warn
from tomomet._maps import PIXELS
from tomomet._readers.stack.layout import crop

CROSS_POLAR = ("HV", "XX", "VH")
"""The default, in this order: the canopy shows best in them. XX is BIOMASS's mean of HV and VH."""

MERGE = "Or merge them with a mosaic section, which tomomet init writes."

Item = TypeVar("Item")


class SeveralStacksError(TomometError):
    """A folder holds more than the one stack that was asked for."""

    names: list[str]


def listed(value: str | Sequence[str] | None) -> list[str]:
    return [value] if isinstance(value, str) else list(value or ())


def natural_key(name: object) -> list[int | str]:
    """Sorts pass_2 before pass_10."""
    return [int(part) if index % 2 else part.lower() for index, part in enumerate(re.split(r"([0-9]+)", str(name)))]


def choose_stack(stacks: Mapping[str, Sequence[Item]], settings: InputSettings) -> list[Item]:
    """The tracks of the one stack that the folder holds, or that ``input.stack`` names."""
    found = _matches(settings.stack, list(stacks)) if settings.stack else list(stacks)
    if len(found) != 1:
        problem = f"holds {len(found)} stacks" if found else f"has no stack named like {settings.stack!r}"
        choices = "".join(f"\n  {name} ({len(stacks[name])} tracks)" for name in sorted(found or stacks))
        message = (
            f"{settings.path}: {problem}. Choose one by any part of its name, with input.stack or --stack:{choices}"
        )
        if not found:
            raise TomometError(message)
        error = SeveralStacksError(f"{message}\n{MERGE}")
        error.names = sorted(found)
        raise error
    return list(stacks[found[0]])


def choose_polarizations(offered: Sequence[str], settings: InputSettings) -> list[str]:
    """The names among `offered` that the user asked for, or else the cross-polar one."""
    known = {name.upper(): name for name in offered}
    cross = [known[name] for name in CROSS_POLAR if name in known]
    if settings.polarization is None:
        default = (cross or offered)[0]
        if len(offered) > 1:
            message = f"Using polarisation {default} of {', '.join(offered)}. Choose with input.polarization."
            warn(Finding(Code.POLARIZATION_ASSUMED, message))
        return [default]
    if "XX" in known:
        known = {"HV": known["XX"], "VH": known["XX"], **known}
    for name in listed(settings.polarization):
        if name.strip().upper() not in known:
            raise InputError(
                f"{settings.path}: has no polarisation {name}. Set input.polarization to {' or '.join(offered)}."
            )
    return list(dict.fromkeys(known[name.strip().upper()] for name in listed(settings.polarization)))


def choose_tracks(stack: xr.Dataset, settings: InputSettings) -> xr.Dataset:
    if settings.tracks is None:
        return stack
    chosen = track_numbers(stack["track"].values.tolist(), settings)
    return stack.isel(dict.fromkeys(("track", "track_i", "track_j"), chosen), missing_dims="ignore")


def track_numbers(names: list[str], settings: InputSettings) -> list[int]:
    """Where the chosen tracks are among `names`."""
    chosen: list[int] = []
    for track in settings.tracks or range(len(names)):
        if isinstance(track, int) and track < len(names):
            number = track
        # Only a long number, such as a date, can be meant as part of a name.
        elif len(found := _matches(str(track), names)) == 1 and (isinstance(track, str) or track >= 1000):
            number = names.index(found[0])
        else:
            choices = "".join(f"\n  {number}: {name}" for number, name in enumerate(names))
            raise InputError(f"{settings.path}: {track!r} in input.tracks names no single track of:{choices}")
        if number in chosen:
            raise InputError(f"{settings.path}: input.tracks has {names[number]} twice. Remove one.")
        chosen.append(number)
    return chosen


def choose_window(stack: xr.Dataset, settings: InputSettings) -> xr.Dataset:
    for axis in PIXELS:
        if ends := getattr(settings, axis):
            if ends[1] > stack.sizes[axis]:
                raise InputError(
                    f"{settings.path}: has {stack.sizes[axis]} samples in {axis}, but input.{axis} is {list(ends)}. "
                    f"Keep it within [0, {stack.sizes[axis]}]."
                )
            stack = crop(stack, axis, *ends)
    return stack


def _matches(part: str, names: list[str]) -> list[str]:
    part = part.lower()
    return [name for name in names if name.lower() == part] or [name for name in names if part in name.lower()]
