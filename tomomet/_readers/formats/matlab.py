"""MATLAB files: version 7.3, which is HDF5 and is read by window, and versions 5 to 7, which are read whole.

Structs and cells are unpacked to plain arrays. A field becomes ``name.field``. Cells of one shape become one array,
with the axes of the cell array last, and others become ``name{1}``, ``name{2}`` and so on.
"""

import itertools
import struct
import threading
import warnings
import zlib
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._config.input import InputSettings
from tomomet._errors import TomometError, reading
from tomomet._lazy import Index, lazy_concatenation, lazy_elementwise, lazy_variable, load, take
from tomomet._readers.assembly.complexes import decode_stored_array
from tomomet._readers.assembly.named_arrays import assemble_stack
from tomomet._readers.files.arrays import hdf5_attributes, hdf5_variable, is_hdf5, open_hdf5
from tomomet._readers.files.folders import check_unchanged, file_stamp, first_bytes, size_on_disk
from tomomet._readers.guessing.axes import placeholder_dims, transpose_lazily

MAX_LOADED_BYTES = 4 * 10**9
"""No more than this is held of files that cannot be read by window. MATLAB itself allows 2 GB a variable."""
MAX_CELLS = 20_000
"""A larger cell or struct array is a table of something else, and would be slow to go through."""
MAX_NESTING = 8
"""Cells and structs are followed this deep in version 7.3, whose references may form a loop."""
SKIPPED_IF_MARKED = {"MATLAB_empty", "MATLAB_object_decode", "MATLAB_sparse"}
"""In version 7.3, a value with one of these attributes is no plain array."""
HEADER_BYTES = 128
"""Before version 7.3, a file starts with this many bytes, of which the last two show its byte order."""
COMPRESSED_ELEMENT = 15
"""Before version 7.3, this type code marks a compressed variable."""

ArraysBySuffix = dict[str, xr.Variable]
"""The arrays in one MATLAB value, by what follows its name: nothing for the value itself, or ``.field``."""


class _LoadedFile(NamedTuple):
    """A file that has been read whole."""

    stamp: object
    size: int
    variables: dict[str, Any]


_lock = threading.Lock()
_loaded_files: dict[str, _LoadedFile] = {}
"""These are the files last read whole, by path, the oldest first."""


def detect(path: Path) -> bool:
    """Return whether the path is a file with MATLAB's ending or signature."""
    return path.is_file() and (path.suffix.lower() == ".mat" or first_bytes(path, 6) == b"MATLAB")


def read(settings: InputSettings) -> xr.Dataset:
    """Return the lazy stack among the file's variables."""
    return assemble_stack(open_arrays(settings.path), {}, settings)


def open_arrays(path: str) -> dict[str, xr.Variable]:
    """Return every array of numbers or text, with its axes as MATLAB's size() gives them. Objects are skipped."""
    if first_bytes(path, 10) == b"MATLAB 7.3" or is_hdf5(path):
        with open_hdf5(path) as file:
            values = {name: _arrays_in_hdf5_item(item) for name, item in _children(file).items()}
    else:
        values = {name: _arrays_in_loaded_value(value, path, (name,)) for name, value in _load_whole(path).items()}
    return {name + suffix: array for name, arrays in values.items() for suffix, array in arrays.items()}


def check_fits_in_memory(paths: Iterable[str], source: str) -> int:
    """Return the bytes that those of these files take which are read whole. All of one stack must fit together."""
    size = sum(_unpacked_size(path) for path in paths if not is_hdf5(path))
    if size > MAX_LOADED_BYTES:
        raise TomometError(
            f"{source}: holds about {size / 1e9:.1f} GB, but MATLAB files before version 7.3 can only be read "
            f"whole, up to {MAX_LOADED_BYTES / 1e9:.0f} GB. Save it again with save(..., '-v7.3')."
        )
    return size


# Structs, cells and text, in either version.


def _join_fields(arrays_by_field: Mapping[str, ArraysBySuffix]) -> ArraysBySuffix:
    """Return the arrays of a struct, given those of each of its fields."""
    return {f".{field}{suffix}": array for field, arrays in arrays_by_field.items() for suffix, array in arrays.items()}


def _join_cells(cells: Sequence[ArraysBySuffix], shape: Sequence[int]) -> ArraysBySuffix:
    """Return the arrays of a cell or struct array of this shape, given those of each of its cells in C order."""
    arrays: ArraysBySuffix = {}
    for suffix in dict.fromkeys(suffix for cell in cells for suffix in cell):
        by_number = {number: cell[suffix] for number, cell in enumerate(cells, 1) if suffix in cell}
        largest = max(by_number.values(), key=lambda part: part.size)
        # The reference track's kz or phase is often a plain 0 among images.
        parts = [
            _broadcast_scalar(part, largest) if part.size == 1 < largest.size else part for part in by_number.values()
        ]
        if len(parts) == len(cells) and all(part.shape == largest.shape for part in parts):
            arrays[suffix] = _stack_cells(parts, shape)
        else:
            arrays |= {f"{{{number}}}{suffix}": part for number, part in by_number.items()}
    return arrays


def _stack_cells(parts: list[xr.Variable], shape: Sequence[int]) -> xr.Variable:
    """Return arrays of one shape as one, with one more axis at the end for each length in `shape` that is not 1."""
    cell_ndim = parts[0].ndim
    sizes = [size for size in shape if size > 1]
    dims = placeholder_dims(cell_ndim + len(sizes))
    for dim, size in reversed(list(zip(dims[cell_ndim:], sizes, strict=True))):
        parts = [lazy_concatenation(dim, parts[start : start + size]) for start in range(0, len(parts), size)]
    return transpose_lazily(parts[0], dims)


def _broadcast_scalar(scalar: xr.Variable, like: xr.Variable) -> xr.Variable:
    """Return a lazy array like `like` that holds the scalar's value everywhere."""
    value = np.asarray(load(scalar).item())
    return lazy_variable(like.dims, like.shape, like.dtype, partial(_read_constant, value, like.shape))


def _read_constant(value: NDArray[Any], shape: tuple[int, ...], *window: Index) -> NDArray[Any]:
    return take(np.broadcast_to(value, shape), *window).copy()


def _text_array(lines: Sequence[str]) -> ArraysBySuffix:
    values = np.array([line.strip() for line in lines], object)
    return {"": xr.Variable(placeholder_dims(1), values)}


# Version 7.3.


def _children(group: h5py.Group) -> dict[str, Any]:
    """Return the variables of a file or the fields of a struct, without MATLAB's own groups such as #refs#."""
    with reading(group.file.filename):
        return {name: group[name] for name in group if not name.startswith("#")}


def _arrays_in_hdf5_item(item: h5py.Dataset | h5py.Group, depth: int = 0) -> ArraysBySuffix:
    """Return the arrays in one value, which lies inside `depth` structs or cells."""
    attrs = hdf5_attributes(item)
    if depth > MAX_NESTING or attrs.keys() & SKIPPED_IF_MARKED:
        return {}
    if isinstance(item, h5py.Group):
        return _join_fields({name: _arrays_in_hdf5_item(child, depth + 1) for name, child in _children(item).items()})
    if not isinstance(item, h5py.Dataset):
        return {}
    path = item.file.filename
    with reading(path):
        size = item.size
        holds_references = h5py.check_ref_dtype(item.dtype)
    if not size:
        return {}
    # HDF5 lists the axes in reverse.
    if str(attrs.get("MATLAB_class")) == "char":
        with reading(path):
            lines = ["".join(map(chr, line)) for line in item[()].T.reshape(item.shape[-1], -1)]
        return _text_array(lines)
    if holds_references:
        if size > MAX_CELLS:
            return {}
        with reading(path):
            cells = [item.file[reference] for reference in item[()].T.flat]
        return _join_cells([_arrays_in_hdf5_item(cell, depth + 1) for cell in cells], item.shape[::-1])
    dims = placeholder_dims(item.ndim)
    variable = decode_stored_array(hdf5_variable(item, dims[::-1]))
    return {"": lazy_elementwise(np.asarray, dims, variable.dtype, variable)}


# Versions 5 to 7.


def _arrays_in_loaded_value(value: Any, path: str, keys: tuple[Any, ...]) -> ArraysBySuffix:
    """Return the arrays in one value that SciPy has loaded. `keys` lead from the file's variables to the value.

    The arrays hold those keys and not the values, so that they pickle small.
    """
    # Objects, such as strings and dates, come as subclasses.
    if type(value) is not np.ndarray or not value.size:
        return {}
    if value.dtype.kind in "OV" and value.size > MAX_CELLS:
        return {}
    if value.dtype.names:
        records = []
        for index in _indices(value):
            fields = {
                name: _arrays_in_loaded_value(value[name][index], path, (*keys, name, index))
                for name in value.dtype.names
            }
            records.append(_join_fields(fields))
        return _join_cells(records, value.shape)
    if value.dtype == object:
        return _join_cells(
            [_arrays_in_loaded_value(value[index], path, (*keys, index)) for index in _indices(value)], value.shape
        )
    if value.dtype.kind == "U":
        return _text_array(value.ravel().tolist())
    read_window = partial(_read_window, path, keys, value.shape, value.dtype)
    return {"": lazy_variable(placeholder_dims(value.ndim), value.shape, value.dtype, read_window)}


def _indices(array: NDArray[Any]) -> Iterable[tuple[int, ...]]:
    return itertools.product(*map(range, array.shape))


def _read_window(
    path: str, keys: tuple[Any, ...], shape: tuple[int, ...], dtype: np.dtype, *window: Index
) -> NDArray[Any]:
    """Return a window of the array that `keys` lead to, which had this shape and dtype at opening."""
    value: Any = _load_whole(path)
    try:
        for key in keys:
            value = value[key]
        layout = value.shape, value.dtype
    except (LookupError, ValueError, AttributeError):  # The file no longer has this variable, field or cell.
        layout = None
    check_unchanged(path, layout, (shape, dtype))
    return take(value, *window).copy()


def _load_whole(path: str) -> dict[str, Any]:
    """Return a file's variables. They are kept for the next call, in place of the oldest if memory is short."""
    from scipy.io import loadmat  # Every `format: auto` imports this module.

    with _lock:
        if path not in _loaded_files or _loaded_files[path].stamp != file_stamp(path):
            size = check_fits_in_memory([path], path)
            _loaded_files.pop(path, None)
            while size + sum(file.size for file in _loaded_files.values()) > MAX_LOADED_BYTES:
                oldest = next(iter(_loaded_files))
                del _loaded_files[oldest]
            with warnings.catch_warnings(), reading(path):
                warnings.filterwarnings("ignore", "Duplicate variable name")  # SciPy calls every object None.
                variables = {name: value for name, value in loadmat(path).items() if not name.startswith("__")}
            _loaded_files[path] = _LoadedFile(file_stamp(path), size, variables)
        return _loaded_files[path].variables


def _unpacked_size(path: str) -> int:
    """Return the bytes of a file's variables. A compressed one starts with its own tag, which has its length."""
    total = 0
    with reading(path), open(path, "rb") as file:
        byte_order = {b"IM": "<", b"MI": ">"}.get(file.read(HEADER_BYTES)[HEADER_BYTES - 2 :])
        while byte_order and len(tag := file.read(8)) == 8:
            element_type, length = struct.unpack(f"{byte_order}II", tag)
            end = file.tell() + length
            if element_type == COMPRESSED_ELEMENT:
                inner_tag = zlib.decompressobj().decompress(file.read(4096), 8)
                _, length = struct.unpack(f"{byte_order}II", inner_tag)
            total += length
            file.seek(end)
    return max(total, size_on_disk(path))
