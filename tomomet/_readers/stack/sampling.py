"""Small squares of a stack, from which its content is judged."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._lazy import Window, blocks, storage_of, try_load
from tomomet._maps import PIXELS

PLACES = ((0.5, 0.5), (0.25, 0.25), (0.75, 0.75), (0.25, 0.75), (0.75, 0.25))
CORNERS = ((0.0, 0.0), (1.0, 1.0))
"""Between them they touch every border."""


def windows(sizes: Mapping[Any, int], size: int, places: Sequence[tuple[float, float]] = PLACES) -> Iterator[Window]:
    """Squares in the first polarisation, by default from several places, the middle first."""
    for place in places:
        window: Window = {"polarization": 0}
        for axis, share in zip(PIXELS, place, strict=True):
            length = sizes.get(axis, 1)
            start = max(0, min(int(share * length), length - size))
            window[axis] = slice(start, start + size)
        yield window


def even_places(variable: xr.Variable, count: int) -> NDArray[np.float64]:
    """(place, 2): shares of the two axes, from the centre on, in an order that spreads them evenly.

    Of images that were fetched in part, they lie in the storage blocks that are held.
    """
    held = storage_of(variable).held_blocks
    steps = np.array([0.7548776662, 0.5698402910])  # The two-dimensional relative of the golden ratio.
    places = (0.5 + np.outer(np.arange(count * (1 if held is None else 2 * held.size)), steps)) % 1
    if held is None:
        return places
    origin, block = storage_of(variable).origin, blocks(variable)
    rows, columns = (
        (origin.get(axis, 0) + shares * variable.sizes[axis]).astype(int) // block[axis]
        for axis, shares in zip(PIXELS, places.T, strict=True)
    )
    is_held = held[rows, columns]
    return (places[is_held] if is_held.any() else places)[:count]


def patches(variable: xr.Variable, size: int, places: Sequence[tuple[float, float]] = PLACES) -> Iterator[NDArray[Any]]:
    held = storage_of(variable).held_blocks
    if places is PLACES and held is not None and not held.all():
        places = even_places(variable, len(PLACES)).tolist()
    found = (try_load(variable, window) for window in windows(variable.sizes, size, places))
    return (patch for patch in found if patch is not None)


def is_zero(layer: xr.Variable) -> bool:
    """Whether a kz or a phase is 0 wherever it is sampled, as the reference track's is."""
    seen = False
    for patch in patches(layer, 4):
        if np.nan_to_num(patch).any():
            return False
        seen |= bool(np.isfinite(patch).any())
    return seen
