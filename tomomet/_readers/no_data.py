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

from tomomet._lazy import lazy_elementwise
from tomomet._units import COMMON_FILL_VALUES, MAX_MAGNITUDE

LAYER_FILL_VALUES = (*COMMON_FILL_VALUES, -999, 9999, -32767, 32767, 65535, -999999)
"""No height, position, angle or kz has such a value."""
MIN_ELEVATION = -1000
"""No ground lies lower, in metres. DEMs mark their voids with -10000 or -32768."""
MAX_HEIGHT = 9000
"""No height on Earth is this many metres from 0."""
NEGATIVE_CODES = (-1, -9, -88, -99, -100, -127, -128, -888)
POSITIVE_CODES = (99, 101, 102, 103, 127, 200, *range(250, 256), 999)
"""Global canopy maps use 101 to 103 for water, snow and no data, and bytes often keep their last values for such."""
MAX_CANOPY_HEIGHT = 85
"""Few trees are taller, so a file with other values above this holds something else, which may well be 101."""

MIN_FILL_RUN = 16
"""Speckle never repeats a value this often in a row."""
MIN_FILL_MAGNITUDE = 100
"""Above this, a fill is known by its magnitude, which flattening keeps. Dark integer images repeat small ones."""

Values = TypeVar("Values", bound=NDArray[np.floating])


def blank_fill_values(values: NDArray[Any]) -> NDArray[Any]:
    """Return the values of a layer, such as kz, a position or an angle, with NaN for fill values."""
    with np.errstate(invalid="ignore"):
        magnitudes = np.abs(values)
        if not (magnitudes >= np.abs(LAYER_FILL_VALUES).min()).any():
            return values
        return np.where(np.isin(values, LAYER_FILL_VALUES) | (magnitudes > MAX_MAGNITUDE), np.nan, values)


def blank_dem_voids(elevations: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return a DEM's elevations in metres, with NaN for its voids."""
    return np.where(elevations > MIN_ELEVATION, elevations, np.nan)


def without_codes(values: Values, metres: float, of_canopy: bool, codes_seen: set[float]) -> Values:
    """Return heights in a unit of that many `metres` as metres, with NaN for the codes of no data.

    A number that could be a height is a code only if it stands apart from the other values. The codes are added to
    `codes_seen`.
    """
    is_code = np.isin(values, LAYER_FILL_VALUES) | (np.abs(values) >= MAX_HEIGHT / metres)
    is_negative_code = np.isin(values, NEGATIVE_CODES)
    is_positive_code = np.isin(values, POSITIVE_CODES)
    others = values[~(is_code | is_negative_code | is_positive_code | np.isnan(values))]
    lowest = others.min(initial=0)
    if of_canopy and lowest >= 0:
        is_code |= is_negative_code
    elif others.size or of_canopy:
        is_code |= is_negative_code & (values < lowest - 50)
    if of_canopy and metres == 1 and others.max(initial=0) < MAX_CANOPY_HEIGHT:
        is_code |= is_positive_code
    codes_seen.update(np.unique(values[is_code])[:10].tolist())
    return np.where(is_code, np.nan, values * values.dtype.type(metres))  # type: ignore[return-value]


def find_fill(patches: Iterable[NDArray[np.complex64]]) -> complex | None:
    """Return the constant that fills whole parts of these patches, or None unless there is exactly one.

    Each patch holds images (track, azimuth, range) or matrices (azimuth, range, track, track).
    """
    constants: dict[complex, complex] = {}
    for patch in patches:
        if patch.ndim == 4:
            power = patch[..., 0, 0]
            is_constant = (patch == power[..., None, None]).all(axis=(2, 3))
            is_implausible = (power.real < 0) | (np.abs(power.real) > 9 * MIN_FILL_MAGNITUDE)
            values = power[is_constant & is_implausible]
        else:
            values = np.concatenate([_run_starts(patch), _run_starts(patch.swapaxes(1, 2))])
        # Ones stand for the primary among interferograms.
        values = values[np.isfinite(values) & (values != 0) & (values != 1)]
        signatures, first = np.unique(_fill_signatures(values), return_index=True)
        for signature, value in zip(signatures.tolist(), values[first], strict=True):
            constants[complex(f"{signature:.5g}")] = complex(value)
    # Several constants are a model's images, not fills.
    return next(iter(constants.values())) if len(constants) == 1 else None


def blank_image_fill(values: NDArray[np.complex64], fill: complex) -> NDArray[np.complex64]:
    """Return images or matrices with NaN in place of the constant that `find_fill` found."""
    with np.errstate(all="ignore"):
        is_fill = _is_same(_fill_signatures(values), _fill_signatures(np.array(fill, np.complex64)))
        return np.where(is_fill, np.complex64(np.nan), values)


def without_fill(data: xr.Variable, fill: complex) -> xr.Variable:
    """Return a stack's data as a lazy variable with NaN in place of the constant that `find_fill` found."""
    result = lazy_elementwise(partial(blank_image_fill, fill=fill), data.dims, data.dtype, data)
    result.encoding = dict(data.encoding)
    return result


def describe_fill(fill: complex) -> str:
    """Return a fill value as the words that follow "the constant" in a message."""
    if fill.imag in (0, fill.real):
        return f"{fill.real:.6g}"
    return f"of magnitude {abs(fill):.6g}"


def _fill_signatures(values: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """Return what fills are compared by: half the magnitude of large values, and small ones as they are."""
    with np.errstate(all="ignore"):
        half = np.abs(values / 2)  # The whole magnitude of the largest float would overflow.
        return np.where(half > MIN_FILL_MAGNITUDE / 2, half, values)


def _is_same(values: NDArray[np.complex64], other: NDArray[np.complex64]) -> NDArray[np.bool_]:
    return np.abs(values - other) <= 1e-6 * np.abs(other)


def _run_starts(patch: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """Return the values that start a run of one constant along the last axis."""
    if patch.shape[-1] < MIN_FILL_RUN:
        return np.empty(0, np.complex64)
    signatures = _fill_signatures(patch)
    with np.errstate(all="ignore"):
        changes = np.cumsum(~_is_same(signatures, np.roll(signatures, 1, axis=-1)), axis=-1)
    starts = patch.shape[-1] - MIN_FILL_RUN + 1
    starts_run = changes[..., MIN_FILL_RUN - 1 :] == changes[..., :starts]
    return patch[..., :starts][starts_run]
