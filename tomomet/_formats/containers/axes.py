"""Working out which axis of a stored array is which."""

from collections.abc import Hashable, Sequence
from itertools import combinations, permutations

import xarray as xr

from tomomet._errors import TomometError
from tomomet._files.lazy import renamed
from tomomet._stack.checks import MAX_TRACKS

SYNONYMS = {
    "azimuth": ("azimuth", "az", "line", "lines", "row", "rows", "y"),
    "range": ("range", "rg", "slant_range", "sample", "samples", "column", "columns", "col", "x"),
    "track": ("track", "tracks", "acquisition", "acquisitions", "pass", "image", "baseline", "time", "date"),
    "track_i": ("track_i",),
    "track_j": ("track_j",),
    "polarization": ("polarization", "polarisation", "polarizations", "polarisations", "pol", "channel"),
}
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


def named(variable: xr.Variable, axes: Sequence[str], name: str, source: str) -> xr.Variable:
    """The variable with the axes that the user listed, which may leave out those of length 1."""
    if len(axes) < variable.ndim:
        variable = squeezed(variable)
    if len(axes) != variable.ndim or len(set(axes)) != len(axes):
        raise TomometError(
            f"{source}: {name} has the shape {variable.shape}, but input.axes gives [{', '.join(axes)}]. "
            "List one different name for each axis."
        )
    return renamed(variable, axes)


def squeezed(variable: xr.Variable) -> xr.Variable:
    return variable.isel({dim: 0 for dim, size in variable.sizes.items() if size == 1})


def like_data(
    variable: xr.Variable, name: str, sizes: dict[str, int], known: dict[Hashable, str], source: str, *, tracks: bool
) -> xr.Variable:
    """A companion of the data, such as kz, with its axes identified by their names or else by their lengths.

    `sizes` are the data's, in its stored order, and `known` translates the file's names for the data's axes.
    """
    variable = squeezed(variable)
    axes = [known.get(dim, "") for dim in variable.dims] if set(variable.dims) <= set(known) else by_name(variable)
    if axes is not None:
        return renamed(variable, ["track" if axis.startswith("track") else axis for axis in axes])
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
            raise TomometError(
                f"{source}: the axes of {name} {variable.shape} could be ({', '.join(fits[0])}) or "
                f"({', '.join(fits[1])}). Give input.axes as a list for each variable: {{{name}: [...], ...}}."
            )
    need = f"one value for each of the {offered.get('track')} tracks, for the scene or" if tracks else "one value"
    raise TomometError(
        f"{source}: {name} has the shape {variable.shape}, but the data is {sizes}. Give {need} a pixel."
    )
