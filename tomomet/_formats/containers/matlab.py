"""MATLAB files: version 7.3, which is HDF5 and is read by window, and versions 5 to 7, which are read whole."""

import math
import threading
from collections.abc import Iterator
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._files import hdf5
from tomomet._files.folders import stamp
from tomomet._files.lazy import Index, combined, joined, lazy, renamed, take
from tomomet._formats.containers.axes import unnamed
from tomomet._formats.containers.variables import assemble, decoded
from tomomet._settings.input import InputSettings

MAX_BYTES = 4 * 10**9
"""The most that is loaded from a file that cannot be read by window. MATLAB itself allows 2 GB a variable."""

_lock = threading.Lock()


def detect(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return path.suffix.lower() == ".mat" or file.read(6) == b"MATLAB"


def read(settings: InputSettings) -> xr.Dataset:
    with open(settings.path, "rb") as file:
        windowed = file.read(10) == b"MATLAB 7.3" or h5py.is_hdf5(settings.path)
    return assemble(_hdf5_arrays(settings.path) if windowed else _whole_arrays(settings.path), {}, settings)


def _cell_axis(parts: list[xr.Variable]) -> xr.Variable | None:
    """A cell array of equal arrays, as one array with a last axis that counts the cells."""
    if not parts or any(part.shape != parts[0].shape for part in parts):
        return None
    dims = unnamed(parts[0].ndim + 1)
    cells = joined(dims[-1], parts)
    return combined(np.asarray, dims, cells.dtype, cells)


def _hdf5_arrays(path: str) -> dict[str, xr.Variable]:
    arrays = {}
    with h5py.File(path) as file:
        for name, dataset in hdf5.datasets(file).items():
            if name.startswith("#") or hdf5.attributes(dataset).get("MATLAB_class") == "char":
                continue
            if h5py.check_ref_dtype(dataset.dtype):
                cells = [file[reference] for reference in dataset[()].ravel()]
                array = _cell_axis([_in_matlab_order(cell) for cell in cells if isinstance(cell, h5py.Dataset)])
            else:
                array = _in_matlab_order(dataset)
            if array is not None:
                arrays[name.replace("/", ".")] = array
    return arrays


def _in_matlab_order(dataset: h5py.Dataset) -> xr.Variable:
    """HDF5 lists the axes in reverse, but users know them as MATLAB's size() gives them."""
    dims = unnamed(dataset.ndim)
    variable = decoded(hdf5.variable(dataset, dims[::-1]))
    return combined(np.asarray, dims, variable.dtype, variable)


def _whole_arrays(path: str) -> dict[str, xr.Variable]:
    from scipy.io import whosmat  # Every `format: auto` imports this module.

    # Compression hides the size, and the list of contents does not say what is complex: count 8 bytes a value.
    size = max(Path(path).stat().st_size, sum(8 * math.prod(shape) for _, shape, _ in whosmat(path)))
    if size > MAX_BYTES:
        raise TomometError(
            f"{path}: holds about {size / 1e9:.1f} GB, but MATLAB files before version 7.3 can only be read whole, "
            f"up to {MAX_BYTES / 1e9:.0f} GB. Save it again with save(..., '-v7.3')."
        )
    arrays = {}
    for name, parts in _contents(path).items():
        variables = [
            lazy(unnamed(part.ndim), part.shape, part.dtype, partial(_read, path, name, number))
            for number, part in enumerate(parts)
        ]
        array = variables[0] if len(variables) == 1 else _cell_axis(variables)
        if array is not None:
            arrays[name] = renamed(array, unnamed(array.ndim))
    return arrays


def _read(path: str, name: str, number: int, *window: Index) -> NDArray[Any]:
    return take(_contents(path)[name][number], *window).copy()


def _contents(path: str) -> dict[str, list[NDArray[Any]]]:
    with _lock:
        return _load(path, stamp(path))


@lru_cache(maxsize=1)
def _load(path: str, _stamp: object) -> dict[str, list[NDArray[Any]]]:
    from scipy.io import loadmat

    return dict(item for name, value in loadmat(path).items() for item in _numeric(name, value))


def _numeric(name: str, value: Any) -> Iterator[tuple[str, list[NDArray[Any]]]]:
    """The numeric arrays in a variable: itself, its cells, or the fields of a struct as ``name.field``."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _numeric(f"{name}.{field}", value[field].item())
    parts = list(value.ravel("F")) if value.dtype == object else [value]
    if all(isinstance(part, np.ndarray) and part.dtype.kind in "biufc" for part in parts):
        yield name, parts
