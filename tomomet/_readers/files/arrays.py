"""Lazy arrays in flat binary files, DLR's RAT files and HDF5 files."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from tomomet._errors import TomometError
from tomomet._lazy import Index, bounds, lazy, take, with_blocks
from tomomet._readers.files.folders import check_size


def raw(path: Path, sizes: Mapping[str, int], dtype: DTypeLike, *, offset: int = 0, basis: str) -> xr.Variable:
    """The array that starts `offset` bytes into a file. `basis` says, for messages, what states its size."""
    dtype, shape = np.dtype(dtype), tuple(sizes.values())
    check_size(path, offset + math.prod(shape) * dtype.itemsize, f"{basis} needs")
    return lazy(tuple(sizes), shape, dtype.newbyteorder("="), partial(_read, str(path), shape, dtype, offset))


def _read(path: str, shape: tuple[int, ...], dtype: np.dtype, offset: int, *window: Index) -> NDArray[Any]:
    return np.array(take(np.memmap(path, dtype, "r", offset, shape), *window), dtype.newbyteorder("="))


TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}


def rat_image(path: Path) -> xr.Variable:
    """The (azimuth, range) image in a RAT file."""
    with path.open("rb") as file:
        header = file.read(52).ljust(52, b"\0")
    order = "<"
    words = np.frombuffer(header, "<i4").tolist()
    if header.startswith(b"RAT2"):
        count, sizes, code, offset = words[2], words[4:6], words[12], 1000
    else:
        if not 0 <= words[0] <= 9:
            order, words = ">", np.frombuffer(header, ">i4").tolist()
        count, sizes, code, offset = words[0], words[1:3], words[3], 112 if order == "<" else 116
    if count != 2 or code not in TYPES or min(sizes) < 1:
        raise TomometError(f"{path}: has no RAT header of a two-dimensional image. Download or copy it again.")
    return raw(path, {"azimuth": sizes[1], "range": sizes[0]}, order + TYPES[code], offset=offset, basis="its header")


LINKS = ("DIMENSION_LIST", "REFERENCE_LIST")


def hdf5_datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    found: dict[str, Any] = {}
    file.visititems(found.__setitem__)
    return {name: item for name, item in found.items() if isinstance(item, h5py.Dataset) and item.shape is not None}


def hdf5_attributes(item: h5py.HLObject) -> dict[str, Any]:
    values = {key: item.attrs[key] for key in item.attrs if key not in LINKS}
    return {
        key: value.decode(errors="replace") if isinstance(value, bytes) else value
        for key, value in values.items()
        if not isinstance(value, h5py.Empty)
    }


def hdf5_variable(dataset: h5py.Dataset, dims: Sequence[str]) -> xr.Variable:
    result = lazy(dims, dataset.shape, dataset.dtype, partial(_read_hdf5, dataset.file.filename, dataset.name))
    result.attrs = hdf5_attributes(dataset)
    return with_blocks(result, dict(zip(dims, dataset.chunks or (), strict=False)))


def _read_hdf5(path: str, name: str, *window: Index) -> NDArray[Any]:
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
