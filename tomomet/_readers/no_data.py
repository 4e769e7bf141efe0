"""Numbers that stand for no data, although their files do not say so.

There is a rule for each kind of value, since a number that no angle has may well be a height: `blank_fill_values` for
kz, positions and angles, `blank_dem_voids` and `without_codes` for heights, and `find_fill` for images. What a file
declares as no data is left to its reader. Later, the multilook skips samples with a common fill value, and
`_geo.positions` drops positions that are not on Earth.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._lazy import combined
from tomomet._units import COMMON_FILL_VALUES, MAX_MAGNITUDE

FILLS = (*COMMON_FILL_VALUES, -999, 9999, -32767, 32767, 65535, -999999)
"""No height, position, angle or kz has such a value."""
MIN_ELEVATION = -1000
"""No ground lies lower, in metres. DEMs mark their voids with -10000 or -32768."""
HIGHEST = 9000
"""No height on Earth is this many metres from 0."""
BELOW = (-1, -9, -88, -99, -100, -127, -128, -888)
ABOVE = (99, 101, 102, 103, 127, 200, *range(250, 256), 999)
"""Global canopy maps use 101 to 103 for water, snow and no data, and bytes often keep their last values for such."""
TALL = 85
"""Few trees are taller, so a file with other values above this holds something else, which may well be 101."""

Values = TypeVar("Values", bound=NDArray[np.floating])


def blank_fill_values(values: NDArray[Any]) -> NDArray[Any]:
    """Return the values of a layer, such as kz, a position or an angle, with NaN for fill values."""
    with np.errstate(invalid="ignore"):
        magnitudes = np.abs(values)
        if not (magnitudes >= np.abs(FILLS).min()).any():
            return values
        return np.where(np.isin(values, FILLS) | (magnitudes > MAX_MAGNITUDE), np.nan, values)


def blank_dem_voids(elevations: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return a DEM's elevations in metres, with NaN for its voids."""
    return np.where(elevations > MIN_ELEVATION, elevations, np.nan)


def without_codes(values: Values, metres: float, of_canopy: bool, found: set[float]) -> Values:
    """Values in a unit of that many `metres`, as metres with NaN for codes. The codes are added to `found`.

    A number that could be a height is a code only if it stands apart from the other values.
    """
    is_code = np.isin(values, FILLS) | (np.abs(values) >= HIGHEST / metres)
    below, above = np.isin(values, BELOW), np.isin(values, ABOVE)
    others = values[~(is_code | below | above | np.isnan(values))]
    lowest = others.min(initial=0)
    if of_canopy and lowest >= 0:
        is_code |= below
    elif others.size or of_canopy:
        is_code |= below & (values < lowest - 50)
    if of_canopy and metres == 1 and others.max(initial=0) < TALL:
        is_code |= above
    found.update(np.unique(values[is_code])[:10].tolist())
    return np.where(is_code, np.nan, values * values.dtype.type(metres))  # type: ignore[return-value]


RUN = 16
"""Speckle never repeats a value this often in a row."""
LARGE = 100
"""Above this, a fill is known by its magnitude, which flattening keeps. Dark integer images repeat small ones."""


def find_fill(patches: Iterable[NDArray[np.complex64]]) -> complex | None:
    """The constant that whole stretches of images (track, azimuth, range) or matrices hold, if there is one."""
    found: dict[complex, complex] = {}
    for patch in patches:
        if patch.ndim == 4:
            corner = patch[..., 0, 0]
            constant = (patch == corner[..., None, None]).all(axis=(2, 3))
            values = corner[constant & ((corner.real < 0) | (np.abs(corner.real) > 9 * LARGE))]
        else:
            values = np.concatenate([_repeated(patch), _repeated(patch.swapaxes(1, 2))])
        # Ones stand for the primary among interferograms.
        values = values[np.isfinite(values) & (values != 0) & (values != 1)]
        marks, first = np.unique(_marks(values), return_index=True)
        found |= {
            complex(f"{mark:.5g}"): complex(value) for mark, value in zip(marks.tolist(), values[first], strict=True)
        }
    # Several constants are a model's images, not fills.
    return next(iter(found.values())) if len(found) == 1 else None


def blank(values: NDArray[np.complex64], fill: complex) -> NDArray[np.complex64]:
    with np.errstate(all="ignore"):
        return np.where(_same(_marks(values), _marks(np.array(fill, np.complex64))), np.complex64(np.nan), values)


def without_fill(data: xr.Variable, fill: complex) -> xr.Variable:
    result = combined(partial(blank, fill=fill), data.dims, data.dtype, data)
    result.encoding = dict(data.encoding)
    return result


def describe_fill(fill: complex) -> str:
    if fill.imag in (0, fill.real):
        return f"{fill.real:.6g}"
    return f"of magnitude {abs(fill):.6g}"


def _marks(values: NDArray[np.complex64]) -> NDArray[np.complex64]:
    with np.errstate(all="ignore"):
        half = np.abs(values / 2)  # The whole magnitude of the largest float would overflow.
        return np.where(half > LARGE / 2, half, values)


def _same(one: NDArray[np.complex64], other: NDArray[np.complex64]) -> NDArray[np.bool_]:
    return np.abs(one - other) <= 1e-6 * np.abs(other)


def _repeated(patch: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """The values that start a run along the last axis."""
    if patch.shape[-1] < RUN:
        return np.empty(0, np.complex64)
    marks = _marks(patch)
    with np.errstate(all="ignore"):
        changes = np.cumsum(~_same(marks, np.roll(marks, 1, axis=-1)), axis=-1)
    return patch[..., : patch.shape[-1] - RUN + 1][changes[..., RUN - 1 :] == changes[..., : patch.shape[-1] - RUN + 1]]
