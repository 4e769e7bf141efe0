"""The profiles of places: of many for the page, from what the run kept, and of one from the input."""

import math
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._analysis.profiles import Profiles, Seen, correct_kept, make_profiles, values_at
from tomomet._analysis.sample import choose_polarization, positions_at, read_pixels, split_polarizations
from tomomet._analysis.slices import Cut, InputUnavailableError, read_lines
from tomomet._errors import TomometError
from tomomet._findings import Code, Finding, warn
from tomomet._geo.positions import describe_bounds, is_located
from tomomet._geo.resampling import find_pixels
from tomomet._maps import PIXELS, StackStatus
from tomomet._paths import is_url
from tomomet._pipeline.kept_covariances import MOST_PIXELS, read_kept
from tomomet._store.contents import is_mosaic, is_usable
from tomomet._store.files import open_files
from tomomet._store.opening import open_calibration, open_maps

Store = str | os.PathLike[str]
MOST_STACKS = 6
"""In the figure of one place."""


class Member(NamedTuple):
    """A stack that is part of a mosaic."""

    name: str
    store: str
    maps: xr.Dataset
    """Of one polarisation."""
    offset: float
    """What the mosaic adds to its heights."""


def kept_pixels(store: Store, maps: xr.Dataset) -> Seen | None:
    """`maps` are those of the first polarisation of one stack."""
    kept = read_kept(open_files(store))
    return kept and correct_kept(store, maps, kept)


def mosaic_profiles(store: Store, maps: xr.Dataset) -> dict[str, Profiles]:
    """By stack, at pixels of the mosaic and with its heights. Each place takes the first stack usable there."""
    shape = np.array([maps.sizes[axis] for axis in PIXELS])
    step = math.ceil(math.sqrt(max(maps.attrs["counted_pixels"], 1) / MOST_PIXELS))
    taken, found = np.zeros(-(-shape // step), bool), {}
    for member in _members(store, maps, None):
        if (kept := read_kept(open_files(member.store))) is None:
            continue
        pixels = find_pixels(maps, positions_at(member.maps, kept.pixels))
        usable = is_usable(read_pixels(member.maps["flags"], kept.pixels), "flags")
        free = np.flatnonzero(usable & (pixels[:, 0] >= 0) & ~taken[*(pixels // step).T])
        chosen = free[np.unique(pixels[free] // step @ [2**32, 1], return_index=True)[1]]
        if chosen.size:
            taken[*(pixels[chosen] // step).T] = True
            own = make_profiles(correct_kept(member.store, member.maps, kept.where(chosen)), follow=True)
            found[member.name] = own._replace(pixels=pixels[chosen], shift=own.shift + member.offset)
    if not found:
        return {}
    values, start = values_at(maps, np.concatenate([each.pixels for each in found.values()])), 0
    for name, each in found.items():
        part = slice(start, start := start + len(each.pixels))
        found[name] = each._replace(maps={key: column[part] for key, column in values.items()})
    return found


def locate(maps: xr.Dataset, at: Sequence[float]) -> NDArray[np.intp]:
    """The row and column (1, 2) at a longitude and latitude. Maps without positions take a row and a column."""
    try:
        place = np.array(at, float).reshape(2, 1)
    except (TypeError, ValueError):
        raise TomometError(f"at must be two numbers, (longitude, latitude), not {at!r}.") from None
    rows, columns = (maps.sizes[axis] for axis in PIXELS)
    if not is_located(maps):
        if not ((place >= 0) & (place < [[rows], [columns]]) & (place == np.floor(place))).all():
            raise TomometError(
                f"The maps have no latitude and longitude, so at counts their pixels: (azimuth from 0 to {rows - 1}, "
                f"range from 0 to {columns - 1}), not {at!r}."
            )
        return place.T.astype(np.intp)
    pixel, turned = find_pixels(maps, np.hstack([place, place[::-1]]))
    if pixel[0] < 0:
        swapped = " The longitude comes first." if turned[0] >= 0 else ""
        raise TomometError(f"at={at!r} is outside the maps. {describe_bounds(maps)}{swapped}")
    return pixel[None]


def profiles_at(store: Store, polarization: str | None, at: Sequence[float]) -> dict[str, Profiles]:
    """The profile of one pixel, under no name. For a mosaic, that of each stack there, with the mosaic's heights."""
    maps = choose_polarization(open_maps(store), polarization)
    pixel = locate(maps, at)
    if not is_mosaic(maps):
        found = {"": _one_profile(store, maps, pixel)}
    else:
        found, values = {}, values_at(maps, pixel)
        for member in _members(store, maps, polarization):
            if (own := find_pixels(member.maps, np.array(at, float).reshape(2, 1)))[0, 0] >= 0:
                profile = _one_profile(member.store, member.maps, own)
                found[member.name] = profile._replace(pixels=pixel, maps=values, shift=profile.shift + member.offset)
            if len(found) == MOST_STACKS:
                break
    found = {name: profile for name, profile in found.items() if np.isfinite(profile.power).all()}
    if not found:
        raise TomometError(f"There is no profile at={at!r}: no stack has data there. The map of flags says why.")
    return found


def _one_profile(store: Store, maps: xr.Dataset, pixel: NDArray[np.intp]) -> Profiles:
    try:
        (line,) = read_lines(maps, [Cut("azimuth", *pixel[0].tolist())], open_calibration(store))
    except InputUnavailableError as error:
        first = next(iter(split_polarizations(open_maps(store))))
        if first not in split_polarizations(maps) or (line := kept_pixels(store, maps)) is None:  # type: ignore[assignment]
            raise
        message = f"{error} The profile is of the nearest pixel that the run kept."
        warn(Finding(Code.NEAREST_PROFILE, message), stacklevel=4)
    return make_profiles(line.where([np.argmin(np.hypot(*(line.pixels - pixel).T))]))


def _members(store: Store, maps: xr.Dataset, polarization: str | None) -> Iterator[Member]:
    """The stacks that a mosaic used, as far as their stores are still there."""
    for stack in maps.attrs["stacks"]:
        if stack["status"] != StackStatus.USED or not stack["store"]:
            continue
        root, path = str(store).rstrip("/"), stack["store"]
        scheme, mark, root = root.rpartition("://") if is_url(root) else ("", "", root)
        path = path if is_url(path) else scheme + mark + os.path.normpath(os.path.join(root, path))
        try:
            own = choose_polarization(open_maps(path), polarization)
        except TomometError:
            continue
        offset = stack["offsets"].get(f"mean_height {next(iter(split_polarizations(own)))}", stack["offset"])
        yield Member(stack["name"], path, own, offset or 0.0)
