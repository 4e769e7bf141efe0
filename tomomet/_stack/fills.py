"""Numbers that stand for missing data although the files do not say so."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._files.lazy import combined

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
