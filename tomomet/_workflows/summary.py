"""What a finished run has to say of its maps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import xarray as xr

from tomomet._config.campaign import OutputSettings
from tomomet._errors import TomometError
from tomomet._findings import CORRECTION_CODES, Code, Finding, Severity, notes_of, warn
from tomomet._maps import ADJUSTED, FLAGS, Flag
from tomomet._store.contents import is_mosaic
from tomomet._store.map_store import MapStore
from tomomet._store.opening import open_maps, open_survey

if TYPE_CHECKING:
    from tomomet._analysis.references.matching import Matches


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
    """Warnings about the maps and their reference. They do not depend on which exports are written."""
    flags: Mapping[str, float] = field(default_factory=dict)
    """The share of the pixels with each flag that occurs, the commonest first."""
    forest_flagged: float | None = None
    """As `flagged`, for the forest maps, if there are any."""
    forest_flags: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    """What is worth knowing and is no warning: the agreement with the reference, and what heights count from."""
    _findings: tuple[Finding, ...] = field(default=(), repr=False)
    """The `findings` with their codes, for a site that collects those of its stacks."""


def summarize(
    store: MapStore,
    exports: list[Path],
    processed: int,
    seconds: float,
    findings: list[Finding] | None,
    output: OutputSettings | None = None,
    matches: "Matches | None" = None,
) -> RunSummary:
    """`findings` are those of a report, if one has just been written, and `matches` its reference's, if at hand."""
    attrs, maps = store.attrs, open_maps(store.path)
    compared = _compare(maps, output, matches)
    diagnosed = _diagnose(store, maps) if findings is None or "surface" in maps else []
    if findings is None:
        findings = diagnosed
    warnings = tuple(
        finding
        for finding in dict.fromkeys([*findings, *compared])
        # The run has warned of its corrections itself.
        if finding.severity is Severity.WARNING and finding.code not in CORRECTION_CODES.values()
    )
    notes = [finding for finding in (*compared, *diagnosed) if finding.severity is not Severity.WARNING]
    has_forest = "forest_flags" in maps
    if has_forest and "surface" not in maps and attrs.get("height_reference"):
        notes.append(Finding(Code.HEIGHT_REFERENCE, f"Heights count from: {attrs['height_reference']}", Severity.NOTE))
    return RunSummary(
        path=store.path,
        exports=tuple(exports),
        pixels=math.prod(store.metadata["flags/.zarray"]["shape"]),
        flagged=attrs["flagged_pixels"] / attrs["counted_pixels"],
        processed=processed,
        seconds=seconds,
        device=attrs["timings"]["device"],
        findings=tuple(finding.text for finding in warnings),
        flags=_flag_shares(attrs),
        forest_flagged=attrs["forest_flagged_pixels"] / attrs["forest_counted_pixels"] if has_forest else None,
        forest_flags=_flag_shares(attrs, "forest_") if has_forest else {},
        notes=tuple(note.text for note in notes),
        _findings=warnings,
    )


def warn_of_maps(store: MapStore) -> None:
    """What must be known of a complete store before anything else."""
    attrs = store.attrs
    if not attrs["has_heights"]:
        warn(Finding(Code.NO_HEIGHTS, _explain_no_height(attrs)))
    if not store.release.has_corrections:
        message = (
            f"{store.path} was made by tomomet {attrs['tomomet_version']}, so it lacks the corrections for terrain "
            "slope and the range response. --overwrite makes it again with them."
        )
        warn(Finding(Code.MADE_WITHOUT_CORRECTIONS, message))


def _diagnose(store: MapStore, maps: xr.Dataset) -> list[Finding]:
    """Return the warnings about the maps, and a finding if the sign is in doubt without being warned of."""
    from tomomet._analysis.diagnosis import diagnose_maps

    if is_mosaic(maps):  # A mosaic has no sample of the input. Its stacks are judged one by one.
        return []
    found, unjudged = diagnose_maps(maps, open_survey(store.path))
    doubts = (one for one in unjudged if one.code == Code.SIGN_UNDER_ELEVATION_MODEL)
    return found + [replace(one, text=f"Not checked: {one.text}.") for one in doubts]


def _compare(maps: xr.Dataset, output: OutputSettings | None, matches: "Matches | None") -> list[Finding]:
    """Return notes on the agreement with the reference, and the warnings about it."""
    if not (output and output.reference):
        return []
    from tomomet._analysis.references.adjusting import check_adjusted
    from tomomet._analysis.references.columns import Reference, is_in_metres
    from tomomet._analysis.references.comparison import check_reference, pair_up
    from tomomet._analysis.references.matching import match
    from tomomet._analysis.sample import layers_of

    try:
        matches = matches or match(maps, cast(Reference, Reference.of(output)))
        key, layer = next(iter(layers_of(maps, matches.name).items()))
        pairs = pair_up(layer, matches)
    except TomometError as error:  # An export that needs the reference has raised this before.
        return [Finding(Code.REFERENCE_LEFT_OUT, f"The maps are not compared with the reference: {error}")]
    found, unit = pairs.statistics(), " m" * is_in_metres(matches.name)
    figures = f"bias {found.bias:+.2f}{unit}, RMSE {found.rmse:.2f}{unit}"
    line = f"Reference: {found.pairs:,} pairs with {f'{matches.name} {key}'.strip()}, {figures}. {matches.method}"
    adjusted = {str(name): array.attrs for name, array in maps.data_vars.items() if str(name).endswith(ADJUSTED)}
    fits = [
        f"Adjusted: {name} has an RMSE of {fit['held_out_rmse'][0]:.2f}{' m' * (fit['units'] == 'm')} on "
        f"{fit['pairs'][0]:,} pairs that were held out of its fit"
        + (f", without {wild:,} wild ones." if (wild := fit.get("wild_pairs", [0])[0]) else ".")
        for name, fit in adjusted.items()
    ]
    notes = [Finding(Code.REFERENCE_AGREEMENT, line, Severity.NOTE)]
    notes += [Finding(Code.ADJUSTMENT_ERROR, text, Severity.NOTE) for text in fits]
    return [*notes, *check_reference(pairs, matches), *check_adjusted(adjusted)]


def _flag_shares(attrs: dict[str, Any], prefix: str = "") -> dict[str, float]:
    counts = sorted(attrs[f"{prefix}flag_counts"].items(), key=lambda item: -item[1])
    return {word: count / attrs[f"{prefix}counted_pixels"] for word, count in counts}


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
    notes = "".join(f" {note.text}" for note in notes_of(attrs))
    return f"No pixel has a height. {share:.0%} are flagged {word}: {cause[0].lower()}{cause[1:]}{notes} {remedy}"
