"""The BIOMASS stacks in a folder, as their names and annotations describe them."""

import os
import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import ArrayLike

from tomomet._errors import TomometError
from tomomet._formats.biomass.products import Member, Product, acquisition, check_members, find_stacks

DESCRIBED = re.compile(r"\w+_([AD])_\d\d_\w{6}")


class Listed(NamedTuple):
    name: str
    """For ``input.stack``."""
    path: str
    """The narrowest folder that holds the stack, for ``input.path``."""
    start: datetime | None
    end: datetime | None
    direction: str | None
    passes: int
    polarizations: tuple[str, ...]
    footprint: shapely.Polygon | None
    """In longitude and latitude. At the date line, its longitudes pass 180."""
    acquisition: str
    """The same for all processings of the same passes."""
    processing: tuple[str, str]
    """The newest processing has the largest."""
    problem: str | None
    """Why the stack cannot be opened, as far as can be seen without its images."""


def list_stacks(folder: str | Path) -> list[Listed]:
    """In order of time."""
    stacks = [_describe(name, members) for name, members in find_stacks(Path(folder)).items()]
    return sorted(stacks, key=lambda stack: (stack.start or datetime.max, stack.name))


def identify(names: list[str]) -> tuple[str, tuple[str, str]]:
    """The acquisition and the processing of a stack, from the names of its products."""
    first = min(names)
    # Commissioning has no cycles, so only the date tells its visits to a frame apart.
    visit = "" if first[54:56].isdigit() else f"_{first[15:23]}"
    return acquisition(first) + visit, max((name[71:73], name[74:80]) for name in names)


def start_time(name: str) -> datetime | None:
    with suppress(ValueError):
        return datetime.strptime(name[15:30], "%Y%m%dT%H%M%S")
    return None


def _describe(name: str, members: list[Member]) -> Listed:
    problem = None
    try:
        check_members(members)
    except TomometError as error:
        problem = str(error)
    products = [member for member in members if isinstance(member, Product)]
    annotation = next((product.annotation for product in sorted(products, key=lambda one: not one.is_primary)), None)
    times = [time for member in members if (time := start_time(member.name))]
    direction = annotation.direction if annotation else None
    # The identifier of a stack that lacks passes still gives its span and its direction.
    if problem and (match := DESCRIBED.fullmatch(members[0].stack_id or "")):
        times += filter(None, (start_time(match[0]), start_time(match[0][16:])))
        direction = direction or {"A": "ascending", "D": "descending"}[match[1]]
    folders = [os.path.dirname(os.path.abspath(file.path)) for member in members for file in member.files.values()]
    return Listed(
        name,
        os.path.commonpath(folders),
        min(times, default=None),
        max(times, default=None),
        direction,
        len(products),
        annotation.polarizations if annotation else (),
        _footprint(annotation.footprint) if annotation else None,
        *identify([member.name for member in members]),
        problem,
    )


def footprint(corners: ArrayLike) -> shapely.Polygon | None:
    """Around points (n, 2) of longitude and latitude, taking the short way at the date line."""
    longitude, latitude = np.transpose(np.asarray(corners, float))
    hull = shapely.multipoints(np.transpose([np.unwrap(longitude, period=360), latitude])).convex_hull
    return hull if hull.area > 0 else None


def _footprint(text: str) -> shapely.Polygon | None:
    with suppress(ValueError):
        return footprint(np.array(text.split(), float).reshape(-1, 2)[:, ::-1])
    return None
