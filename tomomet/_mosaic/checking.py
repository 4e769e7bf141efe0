"""The check of the overlaps: which stacks are used, how they are levelled and weighted, and what must be said."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomomet._config.campaign import MosaicSettings
from tomomet._findings import Code, Finding
from tomomet._mosaic.layer import FROM_ZERO, TABULATED, Channel
from tomomet._mosaic.overlaps import (
    MAD,
    Overlap,
    Overlaps,
    excess_variances,
    find_mirrored,
    groups_of,
    level,
    levelled,
    step_variances,
)
from tomomet._mosaic.placing import Member
from tomomet._mosaic.pooling import Values

SAME_SPECKLE = 0.2
"""Stacks whose heights differ by less than this share of their errors were made from the same samples."""
SAME_PLACE = 0.8
DOUBTFUL, OUTLYING = 2.0, 5.0
"""A stack is named if its errors prove larger than the others' by the first factor, and left out from the second."""
LARGE_OFFSET = 3.0
INTERVAL, TOO_FEW_WITHIN = 1.96, 0.8


@dataclass
class Verdict:
    """Arrays have a value for each stack."""

    used: list[int]
    speckle: NDArray[np.intp]
    """A label that stacks from the same passes share."""
    copies: dict[int, str] = field(default_factory=dict)
    outliers: dict[int, str] = field(default_factory=dict)
    """Those that are left out, each with the reason."""
    on_one_surface: bool = False
    """Whether the stacks' surfaces differ, so that their heights must first be counted from a common one."""
    offsets: dict[Channel, Values] = field(default_factory=dict)
    level_errors: dict[Channel, Values] = field(default_factory=dict)
    excess: dict[Channel, Values] = field(default_factory=dict)
    steps: dict[Channel, Values] = field(default_factory=dict)
    table: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)


class Check:
    def __init__(
        self, overlaps: Overlaps, members: Sequence[Member], settings: MosaicSettings, has_errors: bool
    ) -> None:
        self._overlaps, self._members, self._settings, self._has_errors = overlaps, members, settings, has_errors
        self._heights = overlaps.channels[0]
        self._count = len(members)
        self._bright: dict[int, float] = {}
        self._verdict = Verdict(list(range(self._count)), np.arange(self._count))

    def run(self) -> Verdict:
        verdict = self._verdict
        self._find_repeats()
        self._find_mirrored()
        verdict.on_one_surface = self._surfaces_differ()
        doubts = self._solve()
        if outliers := [number for number, (ratio, _) in doubts.items() if ratio > OUTLYING]:
            for number in outliers:
                self._leave_out(number, doubts[number][1])
            doubts = self._solve()
        for number, (ratio, reason) in doubts.items():
            if ratio <= OUTLYING or number not in outliers:
                text = f"{self._name(number)} {reason} Its errors are widened, so it weighs less."
                verdict.warnings.append(Finding(Code.STACK_DISAGREES, text))
        verdict.warnings += [
            Finding(
                Code.POWER_OFFSET,
                f"The power of {self._name(number)} is about {decibels:.0f} dB from the others'. Check its radiometry.",
            )
            for number, decibels in self._bright.items()
            if number in verdict.used
        ]
        self._tabulate()
        self._warn_of_offsets()
        self._warn_of_errors()
        return verdict

    def _find_repeats(self) -> None:
        verdict, members = self._verdict, self._members
        twins = [
            (first, second)
            for first, second in combinations(verdict.used, 2)
            if members[first].passes and members[first].passes == members[second].passes
        ]
        for overlap in self._overlaps.of(self._heights, verdict.used):
            offset, pair = np.median(overlap.difference), (overlap.first, overlap.second)
            scatter = MAD * np.median(np.abs(overlap.difference - offset) / np.sqrt(overlap.variance))
            if scatter < SAME_SPECKLE * (1 if self._has_errors else 0.1):
                twins.append(pair)
                if abs(offset) < 1 and self._overlaps.coincide(*pair) > SAME_PLACE:
                    older, newer = sorted(pair, key=lambda number: (members[number].made, members[number].name))
                    verdict.copies[older] = f"It has the same pixels as {self._name(newer)}, which is no older."
        verdict.speckle = groups_of(twins, self._count)
        verdict.used = [number for number in verdict.used if number not in verdict.copies]

    def _find_mirrored(self) -> None:
        overlaps = self._overlaps.of(self._heights, self._verdict.used)
        for number, is_outnumbered in find_mirrored(overlaps, self._count).items():
            doubt = "" if is_outnumbered else " As many stacks have the other sign, so check which kind is right."
            self._leave_out(
                number,
                f"seems to have the wrong sign: its heights mirror those of the stacks that it overlaps.{doubt} "
                "Give it the other sign with mosaic.overrides.",
            )

    def _leave_out(self, number: int, reason: str) -> None:
        if self._settings.outliers == "keep":
            text = f"{self._name(number)} {reason} It is used, as mosaic.outliers is keep."
            self._verdict.warnings.append(Finding(Code.OUTLIER_KEPT, text))
            return
        self._verdict.used.remove(number)
        self._verdict.outliers[number] = f"It {reason}"
        text = f"The mosaic lacks {self._name(number)}. It {reason}"
        self._verdict.warnings.append(Finding(Code.STACK_LEFT_OUT, text))

    def _surfaces_differ(self) -> bool:
        """Whether any two stacks agree clearly better in their elevations than in their heights."""
        if not any(channel.name == "surface" for channel in self._overlaps.channels):
            return False
        heights, elevations = (
            {overlap[:2]: np.quantile(np.abs(overlap.difference), 0.75) for overlap in overlaps}
            for overlaps in (
                self._overlaps.of(self._heights, self._verdict.used, as_elevations=b) for b in (False, True)
            )
        )
        return any(size < 0.7 * heights[pair] - 0.2 for pair, size in elevations.items())

    def _compare(self, channel: Channel, among: Sequence[int]) -> list[Overlap]:
        as_elevations = self._verdict.on_one_surface and channel.name in FROM_ZERO and channel.name != "surface"
        return self._overlaps.of(channel, among, as_elevations=as_elevations)

    def _solve(self) -> dict[int, tuple[float, str]]:
        """Settle the offsets and the excess errors. Gives the stacks that stand out: by how much, and in words."""
        verdict, doubts = self._verdict, dict[int, tuple[float, str]]()
        for channel in self._overlaps.channels:
            overlaps, offsets = self._compare(channel, verdict.used), np.zeros(self._count)
            if channel.name in FROM_ZERO and self._settings.level:
                offsets, verdict.level_errors[channel] = level(overlaps, self._count)
                verdict.offsets[channel] = offsets
            overlaps = [one for one in overlaps if verdict.speckle[one.first] != verdict.speckle[one.second]]
            if channel.name == "surface" or not overlaps:
                continue
            excess = verdict.excess[channel] = excess_variances(overlaps, offsets)
            verdict.steps[channel] = step_variances(overlaps, offsets)
            checked = sorted({number for overlap in overlaps for number in overlap[:2]})
            errors = np.sqrt(np.median([np.median(overlap.variance) / 2 for overlap in overlaps]) + excess)
            for number in checked:
                usual = np.median([errors[other] for other in checked if other != number])
                ratio = errors[number] / usual
                if channel.name == "power" and ratio > OUTLYING:
                    self._bright[number] = 10 / np.log(10) * errors[number]
                elif channel.name in TABULATED and ratio > doubts.get(number, (DOUBTFUL,))[0]:
                    doubts[number] = ratio, (
                        f"disagrees with the rest: by the overlaps, its {channel.label} has errors of "
                        f"{errors[number]:.1f} m, and the others' of {usual:.1f} m. Run it alone and read its report."
                    )  # fmt: skip
        return doubts

    def _tabulate(self) -> None:
        verdict = self._verdict
        for channel in (channel for channel in self._overlaps.channels if channel.name in TABULATED):
            for overlap in self._compare(channel, [*verdict.used, *verdict.outliers]):
                offset, is_used = np.median(overlap.difference), not verdict.outliers.keys() & overlap[:2]
                difference = overlap.difference
                if channel in verdict.offsets:
                    difference = levelled(overlap, verdict.offsets[channel]) if is_used else difference - offset
                within = np.mean(difference**2 <= INTERVAL**2 * overlap.variance)
                first, second = (self._members[number] for number in overlap[:2])
                turn = 0 if first.heading is None or second.heading is None else first.heading - second.heading
                verdict.table.append(
                    {"first": first.name, "second": second.name, "map": channel.label}
                    | {"opposite": bool(np.cos(np.radians(turn)) < 0), "used": is_used, "cells": overlap.cells}
                    | {"offset": _rounded(offset), "rms": _rounded(np.sqrt(np.mean(difference**2)))}
                    | {"within": _rounded(within) if self._has_errors else None}
                    | {"correlation": _rounded(overlap.correlation)}
                )

    def _warn_of_offsets(self) -> None:
        verdict = self._verdict
        for channel in verdict.offsets:
            offsets, errors = verdict.offsets[channel], verdict.level_errors[channel]
            if channel != self._heights and (channel.name != "surface" or verdict.on_one_surface):
                continue
            if moved := [number for number in verdict.used if abs(offsets[number]) > LARGE_OFFSET]:
                shifts = ", ".join(f"{self._name(number)} by {offsets[number]:+.1f} m" for number in moved[:8])
                more = f", and {len(moved) - 8} more" if len(moved) > 8 else ""
                error = errors[moved].max()
                level = f" Their common level is uncertain by {error:.1f} m." if error > 1 else ""
                text = (
                    f"The stacks do not share one z = 0. To agree in their overlaps, {channel.label} was shifted: "
                    f"{shifts}{more}.{level}"
                )
                verdict.warnings.append(Finding(Code.HEIGHT_OFFSETS, text))

    def _warn_of_errors(self) -> None:
        rows = [row for row in agreement(self._verdict.table) if (row["within"] or 0) < TOO_FEW_WITHIN]
        if rows and self._has_errors:
            row = min(rows, key=lambda row: row["within"])
            which = "opposite directions" if row["opposite"] else "one direction"
            text = (
                f"The stacks differ by more than their errors allow. Between those of {which}, {row['map']} "
                f"differs by {row['rms']:.1f} m RMS, and only {row['within']:.0%} of the differences are within the "
                "95 % intervals. The mosaic's errors are widened to match."
            )
            self._verdict.warnings.append(Finding(Code.ERRORS_TOO_SMALL, text))

    def _name(self, number: int) -> str:
        return self._members[number].name


def agreement(table: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """The rows of the stacks that are used, pooled for each map, with opposite directions apart."""
    pooled = []
    for label, opposite in product(dict.fromkeys(row["map"] for row in table), (False, True)):
        if rows := [row for row in table if row["used"] and (row["map"], row["opposite"]) == (label, opposite)]:
            cells = [row["cells"] for row in rows]
            rms = np.sqrt(np.average([row["rms"] ** 2 for row in rows], weights=cells))
            shares = [row["within"] for row in rows]
            pooled.append(
                {"map": label, "opposite": opposite, "pairs": len(rows), "cells": sum(cells), "rms": _rounded(rms)}
                | {"within": None if None in shares else _rounded(np.average(shares, weights=cells))}
            )
    return pooled


def _rounded(value: Any) -> float:
    return round(float(value), 3) + 0.0
