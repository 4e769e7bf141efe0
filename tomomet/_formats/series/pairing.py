"""Giving each image its kz, its flattening phase or its other part."""

import json

import xarray as xr

from tomomet._errors import InputError, TomometError
from tomomet._files.lazy import joined, zeros_like
from tomomet._findings import Code, Finding
from tomomet._formats.series.members import Series
from tomomet._formats.series.names import (
    ContradictionError,
    Partners,
    are_shifted,
    gaps,
    is_named_reference,
    match_names,
)
from tomomet._stack.sampling import is_zero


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
