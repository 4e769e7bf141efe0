"""What names say about tracks: their order in time, which belong together, and which are absent."""

import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from datetime import datetime
from itertools import product

from tomomet._readers.files.dates import find_dates, own_dates, without_dates
from tomomet._readers.stack.choices import natural_key

Keys = Sequence[Hashable]
Partners = list[int | None]
"""For each name of one series, its place in another, or None."""


class ContradictionError(Exception):
    """Two series of names cannot stand for the same tracks."""


def in_time_order(names: Sequence[str]) -> list[str]:
    """By date where the names have one, and otherwise with pass_2 before pass_10."""
    names = sorted(names, key=lambda name: natural_key(name.removesuffix(".vrt")))
    dates = _dates(names)
    dated = iter(sorted((name for name in names if name in dates), key=dates.__getitem__))
    return [next(dated) if name in dates else name for name in names]


def is_reordered(names: Sequence[str]) -> bool:
    """Whether the order of time is not that of the alphabet, so that a list by position could mean either."""
    return in_time_order(names) != sorted(names, key=lambda name: natural_key(name.removesuffix(".vrt")))


def match_names(images: Sequence[str], others: Sequence[str]) -> tuple[Partners | None, bool]:
    """Each image's partner by date, number or word, and whether dates decided. None if the names show nothing."""
    numbers = _own_marks(images), _own_marks(others)
    if (image_dates := _dates(images)) and (other_dates := _dates(others)):
        mine, theirs = [image_dates.get(name) for name in images], [other_dates.get(name) for name in others]
        days = [date and date.date() for date in mine], [date and date.date() for date in theirs]
        _check_one_reference(others, set(days[0]))
        with_numbers = (list(zip(*side, strict=True)) for side in zip(days, numbers, strict=True))
        for keys in (days, (mine, theirs), tuple(with_numbers)):
            if all(map(_distinct, keys)):
                partners = _partners(*keys)
                if _distinct(numbers[0]) and Counter(numbers[0]) == Counter(numbers[1]):
                    _check_agreement(images, others, partners, _partners(*numbers))
                return partners, True
    ways = [_partners(*keys) for keys in product(*map(_keyings, numbers))]
    best = max(ways, key=_count, default=[])
    if _count(best):
        return best, False
    words = _own_marks(images, "[a-z]+"), _own_marks(others, "[a-z]+")
    by_word = _partners(*words) if all(map(_distinct, words)) else []
    return (by_word if _count(by_word) == len(others) else None), False


def are_shifted(images: Sequence[str], others: Sequence[str]) -> bool:
    """Whether two series count alike from different starts, as slc_0 to slc_6 and kz_1 to kz_7 do."""
    mine, theirs = _own_marks(images), _own_marks(others)
    if len(mine) != len(theirs) or any(len(marks) != 1 for marks in mine + theirs):
        return False
    shifts = {int(other) - int(own) for (own,), (other,) in zip(mine, theirs, strict=True)}
    return len(shifts) == 1 and shifts != {0}


def is_named_reference(image: str, others: Sequence[str]) -> bool:
    """Whether an image is called the reference, or has the date that all the other names share."""
    own, *found = ({date.date() for date in dates} for dates in find_dates([image, *others]))
    shared = set.intersection(*found) if all(len(dates) > 1 for dates in found) else set()
    return bool(own & shared or re.search(r"(?<![a-z])(mst|master|ref|reference|primary)(?![a-z])", image.lower()))


def gaps(names: Sequence[str]) -> list[int]:
    """The numbers that a nearly unbroken count skips."""
    marks = _own_marks(names)
    are_dates = own_dates(names) and without_dates(names[0]) == names[0]
    if are_dates or not _distinct(marks) or any(len(own) != 1 for own in marks):
        return []
    numbers = {int(own[0]) for own in marks}
    if max(numbers) - min(numbers) >= 1.5 * len(numbers):
        return []
    return sorted(set(range(min(numbers), max(numbers))) - numbers)


def shape_of(name: str) -> str:
    """A name with a * for each date, number and SNAP role: what all names of a series have in common."""
    name = re.sub(r"(?<![A-Za-z])(?:mst|slv[0-9]+|ref|sec[0-9]+)(?=_\*)|[0-9]+", "*", without_dates(name))
    return re.sub(r"\*(?:_?\*)+", "*", name)


def _dates(names: Sequence[str]) -> dict[str, datetime]:
    """Each name's date, if all have one but perhaps the reference, which is often just called that."""
    with_digits = [name for name in names if re.search("[0-9]{2}", name)]
    with_dates = [name for name in names if without_dates(name) != name]
    for some in (names, with_dates, with_digits):
        if len(some) >= len(names) - 1 and (dates := own_dates(some)):
            return dict(zip(some, dates, strict=True))
    return {}


def _own_marks(names: Sequence[str], kind: str = "[0-9]+") -> list[tuple[str, ...]]:
    """For each name, the numbers or words that tell it from the others, dates apart. Having none counts as 0."""
    marks = [[mark.lstrip("0") or "0" for mark in re.findall(kind, without_dates(name).lower())] for name in names]
    if len(set(map(len, marks))) == 1:
        columns = [column for column in zip(*marks, strict=True) if len(set(column)) > 1]
        own = [[column[number] for column in dict.fromkeys(columns)] for number in range(len(names))]
    else:
        shared = Counter(marks[0])
        for row in marks:
            shared &= Counter(row)
        own = [list(Counter(row) - shared) for row in marks]
    return [tuple(row) or ("0",) for row in own]


def _keyings(marks: list[tuple[str, ...]]) -> Iterator[Keys]:
    """All of a name's numbers together, then each alone, as far as they tell the names apart."""
    columns = [[(mark,) for mark in column] for column in zip(*marks, strict=False)]
    return filter(_distinct, [marks, *columns])


def _distinct(keys: Keys) -> bool:
    return len(set(keys)) == len(keys)


def _partners(mine: Keys, theirs: Keys) -> Partners:
    places = {key: number for number, key in enumerate(theirs)}
    return [places.get(key) for key in mine]


def _count(partners: Partners) -> int:
    return sum(partner is not None for partner in partners)


def _check_agreement(images: Sequence[str], others: Sequence[str], by_date: Partners, by_number: Partners) -> None:
    for image, dated, numbered in zip(images, by_date, by_number, strict=True):
        if numbered is not None and dated != numbered:
            raise ContradictionError(f"{image} and {others[numbered]} have the same number but different dates")


def _check_one_reference(names: Sequence[str], days: set[Hashable]) -> None:
    pairs = [{date.date() for date in dates} & days for dates in find_dates(names)]
    if all(len(pair) > 1 for pair in pairs) and not set.intersection(*pairs):
        raise ContradictionError(f"{names[0]} to {names[-1]} are pairs of dates with no common reference track")
