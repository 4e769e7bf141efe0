"""MATLAB files: version 7.3, which is HDF5 and is read by window, and versions 5 to 7, which are read whole."""

import itertools
import struct
import threading
import warnings
import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._config.input import InputSettings
from tomomet._errors import TomometError, reading
from tomomet._lazy import Index, combined, joined, lazy, load, take
from tomomet._readers.assembly.complexes import decoded
from tomomet._readers.assembly.named_arrays import assemble
from tomomet._readers.files.arrays import hdf5_attributes, hdf5_variable, is_hdf5, open_hdf5
from tomomet._readers.files.folders import check_unchanged, first_bytes, size_on_disk, stamp
from tomomet._readers.guessing.axes import turned, unnamed

MAX_BYTES = 4 * 10**9
"""The most that is held of files that cannot be read by window. MATLAB itself allows 2 GB a variable."""
MOST_CELLS = 20_000
"""A larger cell or struct array is a table of something else, and would be slow to go through."""
COMPRESSED = 15

Fields = dict[str, xr.Variable]
"""The arrays in one MATLAB value, by what follows its name: nothing for the value itself, or ``.field``."""

_lock = threading.Lock()
_held: dict[str, tuple[object, int, dict[str, Any]]] = {}
"""The stamp, size and variables of the files last read whole, the oldest first."""


def detect(path: Path) -> bool:
    return path.is_file() and (path.suffix.lower() == ".mat" or first_bytes(path, 6) == b"MATLAB")


def read(settings: InputSettings) -> xr.Dataset:
    return assemble(*contents(settings.path), settings)


def contents(path: str) -> tuple[Fields, dict[str, Any]]:
    """Every array of numbers or text, with its axes as MATLAB's size() gives them. Objects are passed over."""
    if first_bytes(path, 10) == b"MATLAB 7.3" or is_hdf5(path):
        with open_hdf5(path) as file:
            values = {name: _from_hdf5(item) for name, item in _children(file).items()}
    else:
        values = {name: _from_whole(value, path, (name,)) for name, value in _whole(path).items()}
    return {name + end: array for name, fields in values.items() for end, array in fields.items()}, {}


def _children(group: h5py.Group) -> dict[str, Any]:
    """Return the variables of a file or the fields of a struct, without MATLAB's own groups such as #refs#."""
    with reading(group.file.filename):
        return {name: group[name] for name in group if not name.startswith("#")}


def _cells(cells: Sequence[Fields], shape: Sequence[int]) -> Fields:
    """A cell or struct array, given in C order, with one more axis at the end for each of its own that is not 1."""
    fields: Fields = {}
    for end in dict.fromkeys(end for cell in cells for end in cell):
        parts = [cell[end] for cell in cells if end in cell]
        largest = max(parts, key=lambda part: part.size)
        # The reference track's kz or phase is often a plain 0 among images.
        parts = [_filled(part, largest) if part.size == 1 < largest.size else part for part in parts]
        if len(parts) < len(cells) or any(part.shape != largest.shape for part in parts):
            fields |= {f"{{{number}}}{end}": cell[end] for number, cell in enumerate(cells, 1) if end in cell}
            continue
        sizes = [size for size in shape if size > 1]
        dims = unnamed(largest.ndim + len(sizes))
        for dim, size in reversed(list(zip(dims[largest.ndim :], sizes, strict=True))):
            parts = [joined(dim, parts[start : start + size]) for start in range(0, len(parts), size)]
        fields[end] = turned(parts[0], dims)
    return fields


def _filled(value: xr.Variable, like: xr.Variable) -> xr.Variable:
    number = np.broadcast_to(load(value).item(), ())
    return lazy(like.dims, like.shape, like.dtype, partial(_read_filled, number, like.shape))


def _read_filled(number: NDArray[Any], shape: tuple[int, ...], *window: Index) -> NDArray[Any]:
    return take(np.broadcast_to(number, shape), *window).copy()


def _text(lines: Sequence[str]) -> Fields:
    values = np.array([line.strip() for line in lines], object)
    return {"": xr.Variable(unnamed(1), values)}


def _from_hdf5(item: h5py.Dataset | h5py.Group, depth: int = 0) -> Fields:
    attrs = hdf5_attributes(item)
    if depth > 8 or attrs.keys() & {"MATLAB_empty", "MATLAB_object_decode", "MATLAB_sparse"}:
        return {}
    if isinstance(item, h5py.Group):
        fields = {name: _from_hdf5(child, depth + 1) for name, child in _children(item).items()}
        return {f".{name}{end}": array for name, arrays in fields.items() for end, array in arrays.items()}
    if not isinstance(item, h5py.Dataset):
        return {}
    path = item.file.filename
    with reading(path):
        size, holds_references = item.size, h5py.check_ref_dtype(item.dtype)
    if not size:
        return {}
    # HDF5 lists the axes in reverse.
    if str(attrs.get("MATLAB_class")) == "char":
        with reading(path):
            lines = ["".join(map(chr, line)) for line in item[()].T.reshape(item.shape[-1], -1)]
        return _text(lines)
    if holds_references:
        with reading(path):
            cells = [item.file[reference] for reference in item[()].T.flat] if size <= MOST_CELLS else []
        return _cells([_from_hdf5(cell, depth + 1) for cell in cells], item.shape[::-1])
    dims = unnamed(item.ndim)
    variable = decoded(hdf5_variable(item, dims[::-1]))
    return {"": combined(np.asarray, dims, variable.dtype, variable)}


def _from_whole(value: Any, path: str, keys: tuple[Any, ...]) -> Fields:
    """`keys` lead from the file's variables to the value."""
    # Objects, such as strings and dates, come as subclasses.
    if type(value) is not np.ndarray or not value.size or (value.dtype.kind in "OV" and value.size > MOST_CELLS):
        return {}
    places = list(itertools.product(*map(range, value.shape))) if value.dtype.kind in "OV" else []
    if names := value.dtype.names:
        records = [dict(_fields(value, names, place, path, keys)) for place in places]
        return _cells(records, value.shape)
    if value.dtype == object:
        return _cells([_from_whole(value[place], path, (*keys, place)) for place in places], value.shape)
    if value.dtype.kind == "U":
        return _text(value.ravel().tolist())
    return {
        "": lazy(unnamed(value.ndim), value.shape, value.dtype, partial(_read, path, keys, value.shape, value.dtype))
    }


def _fields(
    value: NDArray[Any], names: Sequence[str], place: tuple[int, ...], path: str, keys: tuple[Any, ...]
) -> Iterator[tuple[str, xr.Variable]]:
    for name in names:
        for end, array in _from_whole(value[name][place], path, (*keys, name, place)).items():
            yield f".{name}{end}", array


def _read(path: str, keys: tuple[Any, ...], shape: tuple[int, ...], dtype: np.dtype, *window: Index) -> NDArray[Any]:
    value: Any = _whole(path)
    try:
        for key in keys:
            value = value[key]
        layout = value.shape, value.dtype
    except (LookupError, ValueError, AttributeError):  # The file no longer has this variable, field or cell.
        layout = None
    check_unchanged(path, layout, (shape, dtype))
    return take(value, *window).copy()


def _whole(path: str) -> dict[str, Any]:
    from scipy.io import loadmat  # Every `format: auto` imports this module.

    with _lock:
        if path not in _held or _held[path][0] != stamp(path):
            size = check_fits([path], path)
            _held.pop(path, None)
            while size + sum(held[1] for held in _held.values()) > MAX_BYTES:
                del _held[next(iter(_held))]
            with warnings.catch_warnings(), reading(path):
                warnings.filterwarnings("ignore", "Duplicate variable name")  # SciPy calls every object None.
                variables = {name: value for name, value in loadmat(path).items() if not name.startswith("__")}
            _held[path] = stamp(path), size, variables
        return _held[path][2]


def check_fits(paths: Iterable[str], source: str) -> int:
    """The memory that those of these files take which are read whole. All of one stack must fit in it together."""
    size = sum(_unpacked_size(path) for path in paths if not is_hdf5(path))
    if size > MAX_BYTES:
        raise TomometError(
            f"{source}: holds about {size / 1e9:.1f} GB, but MATLAB files before version 7.3 can only be read "
            f"whole, up to {MAX_BYTES / 1e9:.0f} GB. Save it again with save(..., '-v7.3')."
        )
    return size


def _unpacked_size(path: str) -> int:
    """The bytes of a file's variables. A compressed one starts with its own tag, which has its length."""
    total = 0
    with reading(path), open(path, "rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(f"{order}II", tag)
            end = file.tell() + length
            if kind == COMPRESSED:
                length = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(4096), 8))[1]
            total += length
            file.seek(end)
    return max(total, size_on_disk(path))
