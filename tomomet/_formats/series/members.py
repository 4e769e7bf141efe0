"""Finding the members that names and patterns stand for."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import xarray as xr

from tomomet._errors import InputError
from tomomet._formats.parts.images import check_same_size
from tomomet._formats.series.names import in_time_order, is_reordered
from tomomet._settings.input import InputSettings
from tomomet._stack.choices import listed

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
