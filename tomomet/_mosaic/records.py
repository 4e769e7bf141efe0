"""What a mosaic's store says of its stacks, and what the run says of the mosaic."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import shapely

from tomomet._findings import Code, Finding
from tomomet._maps import StackStatus
from tomomet._mosaic.checking import Verdict
from tomomet._mosaic.inventory import Inventory, Stack
from tomomet._mosaic.placing import Member

NAMED = 4


def member(stack: Stack) -> Member:
    made, listing = 0.0, stack.found.listing
    with suppress(OSError):
        made = os.path.getmtime(stack.found.path)
    # Frames of one track that start on one day are cut from the same passes.
    passes = listing and stack.dates and f"{listing.name.partition('_')[0]} {stack.direction} {stack.dates}"
    return Member(stack.name, stack.campaign.output.path, stack.footprint and stack.footprint.heading, passes, made)


def lack(stack: Stack) -> Finding:
    return Finding(Code.STACK_LEFT_OUT, f"The mosaic lacks {stack.name}. {stack.reason}")


def site_attrs(inventory: Inventory, members: Sequence[Stack], verdict: Verdict, path: str) -> dict[str, Any]:
    """`members` are the stacks that the verdict numbers."""
    offsets = {}
    for number, stack in enumerate(members):
        for status, reasons in ((StackStatus.COPY, verdict.copies), (StackStatus.OUTLIER, verdict.outliers)):
            if number in reasons:
                stack.drop(status, reasons[number])
        offsets[stack.name] = {
            channel.label: round(float(values[number]), 3) + 0.0 for channel, values in verdict.offsets.items()
        }
    folder = os.path.dirname(path.rstrip("/"))
    stacks = [
        {
            "name": stack.name,
            "store": f"..{stack.campaign.output.path.removeprefix(folder)}" if stack.name in offsets else None,
            "dates": stack.dates and [str(day) for day in stack.dates],
            "direction": stack.direction,
            "share": round(stack.share, 4),
            "status": stack.status,
            "reason": stack.reason,
            "offset": next(iter(offsets.get(stack.name, {}).values()), 0.0),
            "offsets": offsets.get(stack.name, {}),
            "outline": _outline(stack, inventory.longitude),
        }
        for stack in inventory.stacks
    ]
    days = [str(day) for stack in inventory.used for day in stack.dates or ()]
    return {"stacks": stacks} | ({"dates": [min(days), max(days)]} if days else {})


def site_warnings(
    inventory: Inventory, members: Sequence[Stack], verdict: Verdict, remarks: Mapping[Finding, list[str]]
) -> list[Finding]:
    """Return what the mosaic lacks, and what is doubtful about its stacks. Call it after `site_attrs`."""
    warnings = [lack(stack) for stack in inventory.stacks if stack.status == StackStatus.FAILED] + verdict.warnings
    if inventory.is_biomass and (gap := inventory.describe_gap()):  # Only these can the user go and get.
        warnings.append(Finding(Code.AREA_NOT_COVERED, gap))
    for finding, names in remarks.items():
        who = ", ".join(names[:NAMED])
        if len(names) == len(members) > 1:
            who = "Every stack"
        elif len(names) > NAMED:
            who += f" and {len(names) - NAMED} more"
        warnings.append(replace(finding, text=f"{who}: {finding.text}"))
    return warnings


def add_timings(timings: Sequence[dict[str, Any]]) -> dict[str, Any]:
    sums = {key: sum(one.get(key, 0) for one in timings) for key in ("seconds", "pixels", "compiling", "calibrating")}
    rate = sums["pixels"] / sums["seconds"] if sums["seconds"] else 0.0
    return sums | {"pixels_per_second": rate, "device": timings[-1]["device"]}


def describe_mosaic(attrs: Mapping[str, Any]) -> str:
    counts = Counter(stack["status"] for stack in attrs["stacks"])
    others = ", ".join(f"{status}: {count}" for status, count in counts.items() if status != StackStatus.USED)
    lines = [
        f"The mosaic has {counts[StackStatus.USED]} of the {counts.total()} stacks{f' ({others})' if others else ''}, "
        f"in cells of {attrs['azimuth_spacing']:.4g} m."
    ]
    lines += [
        f"{stack['name']} is a copy, and counts once. {stack['reason']}"
        for stack in attrs["stacks"]
        if stack["status"] == StackStatus.COPY
    ]
    for row in attrs["agreement"]:
        if row["map"].partition(" ")[0] in ("mean_height", "canopy_height"):
            within = (
                "" if row["within"] is None else f", and {row['within']:.0%} of the differences are within the errors"
            )
            which = "opposite directions" if row["opposite"] else "one direction"
            lines.append(f"Where stacks of {which} overlap, {row['map']} differs by {row['rms']:.1f} m RMS{within}.")
    return "\n".join(lines)


def _outline(stack: Stack, longitude: float) -> list[list[float]] | None:
    if stack.footprint is None:
        return None
    outline = stack.footprint.outline(longitude)
    return shapely.get_coordinates(outline.simplify(0.002 * outline.length)).round(6).tolist()
