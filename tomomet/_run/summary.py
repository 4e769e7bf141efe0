"""What a finished run has to say of its maps."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tomomet._errors import TomometWarning
from tomomet._maps import FLAGS, Flag
from tomomet._run.changes import lacks_corrections
from tomomet._store.map_store import MapStore
from tomomet._store.tally import count_pixels

FEW_LOOKS = 5


@dataclass(frozen=True)
class RunSummary:
    """What a run made."""

    path: str
    """The map store."""
    exports: tuple[Path, ...]
    """The GeoTIFFs and the report."""
    pixels: int
    """Pixels in the maps, over all polarisations."""
    flagged: float
    """The share of them that have a flag, among those in the study area."""
    processed: int
    """Pixels computed by this call: fewer if it resumed, and 0 if the maps were complete."""
    seconds: float
    """The time spent on those pixels, without compiling and calibrating."""
    device: str
    findings: tuple[str, ...]
    """The warnings of the report, if this call wrote one."""
    flags: Mapping[str, float] = field(default_factory=dict)
    """The share of the pixels with each flag that occurs, the commonest first."""


def summarize(store: MapStore, exports: list[Path], processed: int, seconds: float, findings: list[str]) -> RunSummary:
    attrs = _counted(store)
    return RunSummary(
        path=store.path,
        exports=tuple(exports),
        pixels=math.prod(store.metadata["flags/.zarray"]["shape"]),
        flagged=attrs["flagged_pixels"] / attrs["counted_pixels"],
        processed=processed,
        seconds=seconds,
        device=attrs["timings"]["device"],
        findings=tuple(findings),
        flags=_flag_shares(attrs),
    )


def warn_of_maps(store: MapStore) -> None:
    """What must be known of a complete store before anything else."""
    attrs = _counted(store)
    if not attrs["has_heights"]:
        warnings.warn(_explain_no_height(attrs), TomometWarning, stacklevel=2)
    if lacks_corrections(store):
        message = (
            f"{store.path} was made by tomomet {attrs['tomomet_version']}, so it lacks the corrections for terrain "
            "slope and the range response. --overwrite makes it again with them."
        )
        warnings.warn(message, TomometWarning, stacklevel=2)


def _counted(store: MapStore) -> dict[str, Any]:
    return store.attrs if "flag_counts" in store.attrs else store.attrs | count_pixels(store.files, store.metadata)


def _flag_shares(attrs: dict[str, Any]) -> dict[str, float]:
    counts = sorted(attrs["flag_counts"].items(), key=lambda item: -item[1])
    return {word: count / attrs["counted_pixels"] for word, count in counts}


def _explain_no_height(attrs: dict[str, Any]) -> str:
    word, share = next(iter(_flag_shares(attrs).items()), (Flag.NO_DATA.word, 1))
    flag = Flag[word.upper()]
    cause, remedy = FLAGS[flag]
    if flag == Flag.NO_DATA:
        remedy = "A sample counts only if every track has it and its kz: check input.mask, and run tomomet inspect."
    elif flag == Flag.FEW_SAMPLES:
        remedy = "A track or input.mask may have gaps in every window: run tomomet inspect."
    elif flag == Flag.LAYOVER_OR_SHADOW:
        remedy = "Check that the incidence and the slope are in degrees, and not swapped."
    elif attrs.get("looks", FEW_LOOKS) < FEW_LOOKS:
        remedy = (
            f"A pixel has only {attrs['looks']:g} looks. Widen multilook.window, or set input.looks if it has more."
        )
    elif flag == Flag.NO_SIGNAL:
        remedy = "The images may not be coregistered, flattened or phase-calibrated, or kz may belong to other tracks."
    notes = "".join(f" {note}" for note in attrs.get("notes", ()))
    return f"No pixel has a height. {share:.0%} are flagged {word}: {cause[0].lower()}{cause[1:]}{notes} {remedy}"
