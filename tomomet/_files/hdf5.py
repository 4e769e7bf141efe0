"""Lazy arrays in an HDF5 file, which is what netCDF-4 and MATLAB 7.3 files are."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._files.lazy import Index, bounds, lazy, take, with_blocks

LINKS = ("DIMENSION_LIST", "REFERENCE_LIST")


def datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    found: dict[str, Any] = {}
    file.visititems(found.__setitem__)
    return {name: item for name, item in found.items() if isinstance(item, h5py.Dataset) and item.shape is not None}


def attributes(item: h5py.HLObject) -> dict[str, Any]:
    values = {key: item.attrs[key] for key in item.attrs if key not in LINKS}
    return {
        key: value.decode(errors="replace") if isinstance(value, bytes) else value
        for key, value in values.items()
        if not isinstance(value, h5py.Empty)
    }


def variable(dataset: h5py.Dataset, dims: Sequence[str]) -> xr.Variable:
    result = lazy(dims, dataset.shape, dataset.dtype, partial(_read, dataset.file.filename, dataset.name))
    result.attrs = attributes(dataset)
    return with_blocks(result, dict(zip(dims, dataset.chunks or (), strict=False)))


def _read(path: str, name: str, *window: Index) -> NDArray[Any]:
    outer, inner = map(list, zip(*map(bounds, window), strict=True)) if window else ([], [])
    # HDF5 is slow at picking single samples, so only the first axis that skips far is left to it.
    for axis, index in enumerate(window):
        if axis < len(window) - 1 and outer[axis].stop - outer[axis].start > 2 * np.r_[index].size:
            outer[axis], inner[axis] = index, slice(None)
            if not isinstance(index, slice):
                outer[axis], inner[axis] = np.unique(index, return_inverse=True)
                break
    with h5py.File(path) as file:
        return take(np.asarray(file[name][tuple(outer)]), *inner)
