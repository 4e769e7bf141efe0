"""The members of a series: finding those that a pattern stands for, and giving each image its kz and other parts."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import xarray as xr

from tomomet._config.input import InputSettings
from tomomet._errors import InputError, TomometError
from tomomet._findings import Code, Finding
from tomomet._lazy import joined, zeros_like
from tomomet._maps import PIXELS
from tomomet._readers.guessing.track_names import (
    ContradictionError,
    Partners,
    are_shifted,
    gaps,
    in_time_order,
    is_named_reference,
    is_reordered,
    match_names,
)
from tomomet._readers.stack.choices import listed
from tomomet._readers.stack.sampling import is_zero


def check_same_size(images: Mapping[str, xr.Variable]) -> None:
    """Refuse images, given by the names of their files, that differ in size."""
    sizes = {name: " x ".join(str(image.sizes.get(axis, 1)) for axis in PIXELS) for name, image in images.items()}
    values = list(sizes.values())
    usual = max(values, key=values.count)
    for name, size in sizes.items():
        if size != usual:
            raise TomometError(
                f"{name}: is {size} samples, but {list(sizes)[values.index(usual)]} is {usual}. "
                "All images must be coregistered to one grid."
            )


def check_complex(images: Mapping[str, xr.Variable]) -> None:
    for name, image in images.items():
        if image.dtype.kind != "c":
            raise InputError(
                f"{name}: is real-valued, but heights come from phases. "
                "Give complex images, or their two parts as input.slc: {real: ..., imag: ...}."
            )


PLACEHOLDER = "{polarization}"
CHANNELS = ("HH", "HV", "VH", "VV", "XX")


class Series(NamedTuple):
    """What one input key names."""

    key: str
    members: dict[str, xr.Variable]
    """By name, each (track[, azimuth][, range]). A member with several bands is several tracks."""
    by_hand: bool
    """The user listed them one by one."""
    reordered: bool
    """A pattern's members are in order of time, which is not that of their names."""

    @property
    def names(self) -> list[str]:
        return list(self.members)

    @property
    def tracks(self) -> int:
        return sum(member.sizes["track"] for member in self.members.values())


class Members(ABC):
    """The files of a folder, or the variables of a file."""

    noun: str

    def __init__(self, settings: InputSettings) -> None:
        self.source, self.axes = settings.path, settings.axes
        self.guessed: dict[str, Any] = {}
        self.sizes: dict[str, int] = {}
        """Of the images, once they are known."""
        self.matched: set[str] = set()
        """The members that were found by pattern or by guess, and not listed one by one."""

    @abstractmethod
    def match(self, pattern: str) -> list[str]:
        """The names that fit a name or pattern."""

    @abstractmethod
    def load(self, name: str, key: str) -> xr.Variable:
        """A member as (track[, azimuth][, range]). `key` is the input key that it is wanted for, or a part of slc."""

    def title(self, name: str) -> str:
        """How a message starts that is about one member."""
        return f"{self.source}: {name}"

    def expand(self, pattern: str, polarization: str) -> list[str]:
        """The names that fit a pattern for one polarisation, in order of time."""
        for spelling in dict.fromkeys((polarization, polarization.lower(), polarization.title())):
            if found := self.match(pattern.replace(PLACEHOLDER, spelling)):
                return in_time_order(found)
        return []

    def find(self, patterns: Any, key: str, polarization: str = "", part: str | None = None) -> Series:
        members: dict[str, xr.Variable] = {}
        groups = [self.expand(pattern, polarization) for pattern in listed(patterns)]
        for pattern, names in zip(listed(patterns), groups, strict=True):
            if not names:
                raise InputError(
                    f"{self.title(pattern.replace(PLACEHOLDER, polarization or PLACEHOLDER))}: no {self.noun} fits "
                    f"this name in input.{key}. It counts from input.path."
                )
            for name in names:
                if name in members:
                    raise InputError(f"{self.title(name)}: is named twice in input.{key}. Remove one.")
                members[name] = self.load(name, part or key)
        check_same_size({self.title(name): member for name, member in members.items()})
        groups = [list(members)] if key in self.guessed else groups
        self.matched.update(name for names in groups if len(names) > 1 for name in names)
        return Series(key, members, len(groups) == len(members) > 1, any(map(is_reordered, groups)))


def check_order(series: Series, by_position: str, source: str, listing: object = None, more: str = "") -> None:
    """Refuse to pair something by position with members whose order is in doubt."""
    if series.reordered:
        raise InputError(
            f"{source}: {by_position} goes by position, but input.{series.key} sorts in one order by name and in "
            f"another by time. List its names one by one in the order meant. In order of time, that is:\n"
            f"  {series.key}: {json.dumps(listing or series.names, ensure_ascii=False)}{more}"
        )


def aligned(images: Series, others: Series, source: str, notes: list[Finding]) -> Series:
    """`others` in the order of `images`, of which each must have its partner."""
    parts = _in_order(images, others, source, notes)
    if None in parts:
        lacking = images.names[parts.index(None)]
        raise TomometError(f"{source}: {lacking} has no partner like {others.names[0]}. Add it, or move that one away.")
    return others._replace(members={str(name): others.members[str(name)] for name in parts})


def per_track(
    images: Series, others: Series, source: str, reference: int | None = None
) -> tuple[xr.Variable, int | None, list[Finding]]:
    """One layer for every track, with zeros for the reference if it has none; which track that is; and any doubt."""
    doubts: list[Finding] = []
    names = _in_order(images, others, source, doubts)
    present = [others.members[name] for name in names if name is not None]
    layers = joined("track", present)
    zeros = (number for number in range(layers.sizes["track"]) if is_zero(layers[number]))
    if None not in names:
        # Were an image missing, and the reference without its file, the counts would agree just as well.
        unsure = bool(doubts) or (
            len(present) == images.tracks and not others.by_hand and match_names(images.names, others.names)[0] is None
        )
        doubt = Finding(
            Code.PAIRED_BY_POSITION,
            f"input.{others.key} is paired with the images by position, and none of it is 0, as the reference track's "
            "would be. Check that no image is missing; listing the names one by one ends this warning.",
        )
        return layers, None, doubts + [doubt] * (unsure and next(zeros, None) is None)
    gap = names.index(None)
    lacking = images.names[gap]
    zero = next(zeros, None)
    named = [name for name in images.names if is_named_reference(name, others.names)]
    if zero is not None:
        rival = f"{[name for name in names if name][min(zero, len(present) - 1)]} holds zeros"
    elif reference not in (None, gap):
        rival = "kz is 0 for another"
    elif len(named) == 1 and named != [lacking]:
        rival = f"that is {named[0]}"
    else:
        present.insert(gap, zeros_like(present[0][:1]))
        doubt = Finding(
            Code.REFERENCE_TRACK_ASSUMED,
            f"{lacking} has nothing in input.{others.key}, so it is taken as the reference track.",
        )
        return joined("track", present), gap, [doubt] if gap and not named and reference is None else []
    raise InputError(
        f"{source}: {lacking} has nothing in input.{others.key}, and it is not the reference track: {rival}. "
        f"Add what is missing, or leave {lacking} out of input.slc."
    )


def _in_order(images: Series, others: Series, source: str, notes: list[Finding]) -> list[str | None]:
    """The names of `others` as the images need them. One may be None, where the reference track would be."""
    one_each = all(series.tracks == len(series.members) for series in (images, others))
    try:
        partners, dated = match_names(images.names, others.names) if one_each else (None, False)
    except ContradictionError as error:
        raise InputError(f"{source}: in input.slc and input.{others.key}, {error}. Check the names.") from None
    by_hand = images.by_hand and others.by_hand
    if partners and None in partners and not (dated or by_hand) and are_shifted(images.names, others.names):
        text = (
            f"The numbers of input.{others.key} start elsewhere than the images', so they are paired in order: "
            f"{images.names[0]} with {others.names[0]}, and so on. Check that nothing is missing at either end."
        )
        notes.append(Finding(Code.PAIRED_BY_POSITION, text))
    elif partners is not None and not (by_hand and images.tracks == others.tracks and _may_mislead(partners, dated)):
        _check_partners(images, others, partners, source, dated)
        places = [place for place in partners if place is not None]
        if by_hand and not dated and places != sorted(places):
            raise InputError(
                f"{source}: the lists in input.slc and input.{others.key} are in different orders, by the numbers in "
                "their names. Give both in one order, or rename them."
            )
        return [None if place is None else others.names[place] for place in partners]
    if images.tracks - others.tracks not in (0, 1):
        raise InputError(f"{source}: {_counts(images, others)} Only the reference track may go without.")
    if not others.by_hand and images.tracks != others.tracks and (skipped := gaps(others.names)):
        raise InputError(f"{source}: {_counts(images, others)} The numbers of the latter skip {skipped[0]}. Add it.")
    check_order(images, f"input.{others.key}", source)
    check_order(others, "input.slc", source)
    return [*[None] * (images.tracks - others.tracks), *others.names]


def _may_mislead(partners: Partners, dated: bool) -> bool:
    """Numbers may count from another start. Dates may be those of processing, but then none of them fits."""
    return partners.count(None) == len(partners) if dated else None in partners


def _check_partners(images: Series, others: Series, partners: Partners, source: str, dated: bool) -> None:
    alone = [name for name, place in zip(images.names, partners, strict=True) if place is None]
    spare = [name for place, name in enumerate(others.names) if place not in partners]
    if spare or len(alone) > 1:
        causes = [f"no image goes with {', '.join(spare)}"] if spare else []
        causes += [f"nothing goes with {', '.join(alone)}"] if len(alone) > 1 or images.tracks == others.tracks else []
        way_out = "list both keys one by one, in the same order" if _may_mislead(partners, dated) else "mend them"
        raise InputError(
            f"{source}: {_counts(images, others)} By the {'dates' if dated else 'numbers'} in the names, "
            f"{' and '.join(causes)}. Add what is missing. If the names mislead, {way_out}."
        )


def _counts(images: Series, others: Series) -> str:
    other = f"input.{others.key}" if others.key != images.key else f"the series of {others.names[0]}"
    word = "and" if images.tracks == others.tracks else "but"
    return f"input.slc names {images.tracks} tracks {word} {other} names {others.tracks}."
