"""Working out which axis of a stored array is which."""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from itertools import combinations, permutations
from typing import Any

import numpy as np
import xarray as xr

from tomomet._errors import InputError, TomometError
from tomomet._lazy import combined, renamed
from tomomet._maps import PIXELS
from tomomet._readers.stack.checks import MAX_TRACKS

SYNONYMS = {
    "azimuth": ("azimuth", "az", "line", "lines", "row", "rows", "y"),
    "range": ("range", "rg", "slant_range", "sample", "samples", "column", "columns", "col", "x"),
    "track": ("track", "tracks", "acquisition", "acquisitions", "pass", "image", "baseline", "time", "date"),
    "track_i": ("track_i",),
    "track_j": ("track_j",),
    "polarization": ("polarization", "polarisation", "polarizations", "polarisations", "pol", "channel"),
}
PART_AXES = ("complex", "ri", "reim", "iq", "part", "component", "band")
UNNAMED = "<axis {}>"
"""What a file's axes are called until they are identified, if the file has no names for them."""


def unnamed(count: int) -> list[str]:
    return [UNNAMED.format(number) for number in range(count)]


def by_name(variable: xr.Variable) -> list[str] | None:
    """Our names for a variable's axes, if the file's names say what all of them are."""
    ours = {synonym: axis for axis, synonyms in SYNONYMS.items() for synonym in synonyms}
    axes = [ours.get(str(dim).lower(), "") for dim in variable.dims]
    return axes if all(axes) and len(set(axes)) == len(axes) else None


def by_size(shape: Sequence[int], covariance: bool, kz_shape: Sequence[int]) -> list[str] | None:
    """A guess for the data's axes: the short ones count tracks and polarisations, the others are azimuth and range."""
    counts = [size for size in shape if 3 <= size <= MAX_TRACKS and shape.count(size) == (2 if covariance else 1)]
    if kz_shape:
        counts = [size for size in counts if size in kz_shape]
    if not counts or (not kz_shape and len(set(counts)) > 1 and min(counts) <= 4):
        return None
    tracks = min(counts)
    names = iter(["track_i", "track_j"] if covariance else ["track"])
    axes = [next(names) if size == tracks else "" for size in shape]
    free = [number for number, axis in enumerate(axes) if not axis]
    if len(free) == 3 and shape[shortest := min(free, key=lambda number: shape[number])] <= 4:
        axes[shortest] = "polarization"
        free.remove(shortest)
    if len(free) not in (1, 2):
        return None
    for number, axis in zip(free, ("azimuth", "range")[-len(free) :], strict=True):
        axes[number] = axis
    return axes


def of_member(array: xr.Variable, key: str, stated: Any, sizes: dict[str, int], title: str) -> list[str] | None:
    """Return the likely axes of one member of a series, whose file does not name them, or None.

    `key` is the input key that it serves, `stated` is ``input.axes``, and `sizes` are the images', if known yet.
    """
    pixels = [axis for axis in stated or PIXELS if axis in PIXELS]
    if sizes and key in ("kz", "flattening") and sizes["track"] in array.shape:
        with suppress(TomometError):
            shape = {axis: sizes[axis] for axis in (*pixels, "track") if axis in sizes}
            return list(map(str, like_data(array, key, shape, {}, title, tracks=True).dims))
    if array.ndim == 1:
        return [next((axis for axis in PIXELS[::-1] if sizes.get(axis) == array.size), "track")]
    if array.ndim != 3:
        return pixels[: array.ndim]
    if stated and len(stated) == 3:
        return list(stated)
    names = iter(pixels)
    guess = by_size(array.shape, False, ())
    return guess and [axis if axis == "track" else next(names, "") for axis in guess]


def named(variable: xr.Variable, axes: Sequence[str], name: str, source: str) -> xr.Variable:
    """The variable with the axes that the user listed, which may leave out those of length 1."""
    if len(axes) < variable.ndim:
        variable = squeezed(variable)
    if len(axes) != variable.ndim or len(set(axes)) != len(axes):
        raise InputError(
            f"{source}: {name} has the shape {variable.shape}, but input.axes gives [{', '.join(axes)}]. "
            "List one different name for each axis."
        )
    return renamed(variable, axes)


def squeezed(variable: xr.Variable) -> xr.Variable:
    return variable.isel({dim: 0 for dim, size in variable.sizes.items() if size == 1})


def turned(variable: xr.Variable, dims: Sequence[str]) -> xr.Variable:
    """The variable with its axes in another order, still unread."""
    return variable if variable.dims == tuple(dims) else combined(np.asarray, dims, variable.dtype, variable)


def part_axis(variable: xr.Variable) -> Hashable | None:
    """The axis along which a real array holds the two parts of complex values, if it has one."""
    found = [
        dim
        for dim, size in variable.sizes.items()
        if size == 2 and (str(dim).lower() in PART_AXES or (dim in unnamed(variable.ndim) and variable.ndim > 3))
    ]
    return found[0] if len(found) == 1 and variable.dtype.kind in "if" else None


def like_data(
    variable: xr.Variable,
    name: str,
    sizes: dict[str, int],
    known: dict[Hashable, str],
    source: str,
    *,
    tracks: bool,
    coarse: bool = False,
) -> xr.Variable:
    """A companion of the data, such as kz, with its axes identified by their names or else by their lengths.

    `sizes` are the data's, in its stored order, and `known` translates the file's names for the data's axes.
    A `coarse` one may have fewer samples than the data.
    """
    variable = squeezed(variable)
    axes = [known.get(dim, "") for dim in variable.dims] if set(variable.dims) <= set(known) else by_name(variable)
    if axes is not None:
        axes = ["track" if axis.startswith("track") else axis for axis in axes]
        if axes.count("track") > 1:
            raise TomometError(f"{source}: {name} has two axes of tracks. Give it with one at most.")
        return renamed(variable, axes)
    offered = {"track" if axis.startswith("track") else axis: size for axis, size in sizes.items()}
    for arrangements in (combinations, permutations):
        fits = [
            option
            for option in arrangements(offered, variable.ndim)
            if tuple(offered[axis] for axis in option) == variable.shape
            and ("track" in option) == tracks
            and "polarization" not in option
        ]
        if len(fits) == 1:
            return renamed(variable, fits[0])
        if fits:
            raise InputError(
                f"{source}: the axes of {name} {variable.shape} could be ({', '.join(fits[0])}) or "
                f"({', '.join(fits[1])}). Give input.axes as a list for each variable: {{{name}: [...], ...}}."
            )
    if coarse and (axes := _coarse_axes(variable, offered, known, tracks)):
        return renamed(variable, axes)
    need = f"one value for each of the {offered.get('track')} tracks, for the scene or" if tracks else "one value"
    raise TomometError(
        f"{source}: {name} has the shape {variable.shape}, but the data is {sizes}. Give {need} a pixel."
    )


def _coarse_axes(
    variable: xr.Variable, sizes: dict[str, int], known: dict[Hashable, str], tracks: bool
) -> list[str] | None:
    """The axes of a table with sizes of its own: by a word in their names, or else in the data's order."""
    axes = []
    for dim in variable.dims:
        words = set(re.split(r"[^a-z]+", str(dim).lower()))
        found = [axis for axis in ("track", *PIXELS) if words & set(SYNONYMS[axis])]
        axes.append(known.get(dim, found[0] if len(found) == 1 else "").partition("_")[0])
    if tracks and "track" not in axes:
        fitting = [
            number for number, size in enumerate(variable.shape) if size == sizes.get("track") and not axes[number]
        ]
        if not fitting:
            return None
        axes[fitting[-1 if list(sizes)[-1] == "track" else 0]] = "track"
    free = [axis for axis in sizes if axis in PIXELS and axis not in axes]
    if axes.count("") not in (0, len(free)):
        return None
    axes = [axis or free.pop(0) for axis in axes]
    return axes if len(set(axes)) == len(axes) else None
