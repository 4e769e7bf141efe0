"""Small squares of a stack, from which its content is judged."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._maps import PIXELS

PLACES = ((0.5, 0.5), (0.25, 0.25), (0.75, 0.75), (0.25, 0.75), (0.75, 0.25))
CORNERS = ((0.0, 0.0), (1.0, 1.0))
"""Between them they touch every border."""

Window = dict[str, Any]


def windows(sizes: Mapping[Any, int], size: int, places: Sequence[tuple[float, float]] = PLACES) -> Iterator[Window]:
    """Squares in the first polarisation, by default from several places, the middle first."""
    for place in places:
        window: Window = {"polarization": 0}
        for axis, share in zip(PIXELS, place, strict=True):
            length = sizes.get(axis, 1)
            start = max(0, min(int(share * length), length - size))
            window[axis] = slice(start, start + size)
        yield window


def read(variable: xr.Variable, window: Window) -> NDArray[Any] | None:
    """None for a damaged block, which spoils only its own tiles. The run names them."""
    with suppress(Exception):
        return variable.isel(window, missing_dims="ignore").values
    return None


def patches(variable: xr.Variable, size: int, places: Sequence[tuple[float, float]] = PLACES) -> Iterator[NDArray[Any]]:
    found = (read(variable, window) for window in windows(variable.sizes, size, places))
    return (patch for patch in found if patch is not None)


def is_zero(layer: xr.Variable) -> bool:
    """Whether a kz or a phase is 0 wherever it is sampled, as the reference track's is."""
    seen = False
    for patch in patches(layer, 4):
        if np.nan_to_num(patch).any():
            return False
        seen |= bool(np.isfinite(patch).any())
    return seen
