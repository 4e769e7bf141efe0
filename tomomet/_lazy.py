"""Arrays that read only the window asked of them, and ways to combine them without reading.

They are xarray variables. Their readers hold paths, never handles or pixels, so they pickle small and any thread or
worker can use them. No other module uses names that xarray does not make public.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray
from xarray.backends import BackendArray
from xarray.backends.zarr import FillValueCoder
from xarray.core import indexing

from tomomet._errors import TomometError, reading

Window = dict[str, Any]


Index = slice | NDArray[np.intp]
"""The positions wanted on one axis: at least one, never falling. A slice has its start, stop and step filled in."""

Reader = Callable[..., NDArray[Any]]
"""Takes one `Index` an axis and returns their outer product, with every axis kept.

It raises a `TomometError` if its file is damaged, so it keeps its calls to a library inside `reading`.
"""

_STORAGE = "tomomet_storage"


class _Windowed(BackendArray):
    def __init__(self, shape: Sequence[int], dtype: DTypeLike, read: Reader) -> None:
        self.shape, self.dtype, self.read = tuple(shape), np.dtype(dtype), read

    def __getitem__(self, key: indexing.ExplicitIndexer) -> NDArray[Any]:
        # xarray fails on an empty slice that runs backwards.
        key = type(key)(tuple(_forwards(index, size) for index, size in zip(key.tuple, self.shape, strict=True)))
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> NDArray[Any]:
        window = [_tidy(index, size) for index, size in zip(key, self.shape, strict=True)]
        shape = [len(positions(index)) for index in window]
        values = np.asarray(self.read(*window), self.dtype) if all(shape) else np.empty(shape, self.dtype)
        return values[(*(0 if isinstance(index, int | np.integer) else slice(None) for index in key), ...)]


def _forwards(index: Any, size: int) -> Any:
    return slice(0, 0) if isinstance(index, slice) and not range(size)[index] else index


def _tidy(index: Any, size: int) -> Index:
    """Evenly spaced positions become a slice, which every library reads faster than a list."""
    if isinstance(index, slice):
        return slice(*index.indices(size))
    wanted = np.atleast_1d(index) % max(size, 1)
    steps = np.unique(np.diff(wanted)) if wanted.size > 1 else np.ones(wanted.size, int)
    if steps.size == 1 and steps[0] > 0:
        return slice(int(wanted[0]), int(wanted[-1]) + 1, int(steps[0]))
    return wanted


def lazy(dims: Sequence[Hashable], shape: Sequence[int], dtype: DTypeLike, read: Reader) -> xr.Variable:
    return xr.Variable(dims, indexing.LazilyIndexedArray(_Windowed(shape, dtype, read)))


def positions(index: Index) -> NDArray[np.intp]:
    return np.arange(index.start, index.stop, index.step) if isinstance(index, slice) else index


def bounds(index: Index) -> tuple[slice, Index]:
    """The unbroken run that covers `index`, and `index` within that run."""
    wanted = positions(index)
    run = slice(int(wanted[0]), int(wanted[-1]) + 1, 1)
    return run, slice(None, None, index.step) if isinstance(index, slice) else wanted - run.start


def take(array: NDArray[Any], *window: Index) -> NDArray[Any]:
    """The outer product of `window` in an array: slices first, as they copy nothing."""
    array = array[tuple(index if isinstance(index, slice) else slice(None) for index in window)]
    for axis, index in enumerate(window):
        if not isinstance(index, slice):
            key: list[Index] = [slice(None)] * axis
            array = array[(*key, index)]
    return array


def renamed(variable: xr.Variable, dims: Sequence[Hashable]) -> xr.Variable:
    """The same values, with new names for the axes."""
    names = dict(zip(variable.dims, dims, strict=True))
    result = variable.copy(deep=False)
    result.dims = tuple(dims)
    return with_blocks(result, {names[dim]: size for dim, size in blocks(variable).items() if dim in names})


def blocks(variable: xr.Variable) -> dict[Hashable, int]:
    """The size of the blocks in which a variable is stored, for the axes where it is known."""
    return dict(variable.encoding.get("preferred_chunks", {}))


def with_blocks(variable: xr.Variable, sizes: Mapping[Any, int]) -> xr.Variable:
    variable.encoding["preferred_chunks"] = dict(sizes)
    return variable


@dataclass(frozen=True)
class Storage:
    """How a variable is stored. It is part of the encoding, which slicing keeps and arithmetic drops."""

    origin: Mapping[str, int] = field(default_factory=dict)
    """Where the first sample lies in the file, by axis. With `blocks`, that says where the storage blocks lie."""
    held_blocks: NDArray[np.bool_] | None = None
    """Which storage blocks are on disk, if the images were fetched in part."""
    checked_tracks: int | None = None
    """The number of tracks with which the values have passed their checks, which are then not made again."""


def storage_of(variable: xr.Variable) -> Storage:
    """Return what is known of how the variable is stored."""
    return variable.encoding.get(_STORAGE, Storage())


def update_storage(variable: xr.Variable, **fields: Any) -> None:
    """Set these fields of the variable's `Storage`."""
    variable.encoding = {**variable.encoding, _STORAGE: replace(storage_of(variable), **fields)}


def copy_storage(source: xr.Variable, target: xr.Variable) -> None:
    """Give `target` the blocks and the `Storage` of `source`, and no other encoding."""
    target.encoding = {key: source.encoding[key] for key in ("preferred_chunks", _STORAGE) if key in source.encoding}


def is_in_memory(variable: xr.Variable) -> bool:
    """Return whether the variable holds its values, so that using them reads nothing."""
    return variable._in_memory


def decode_zarr_fill(stored: str | list[Any], dtype: DTypeLike) -> Any:
    """Return the number that xarray has encoded as text in the ``_FillValue`` of a zarr array of version 3."""
    return FillValueCoder.decode(stored, np.dtype(dtype))


class ReaderView(NamedTuple):
    """A lazy variable as a window of what its reader gives."""

    reader: Reader
    shape: tuple[int, ...]
    """The shape of all that the reader gives."""
    key: tuple[Any, ...]
    """The variable's index into that, with one entry for each axis."""


def view_of_reader(variable: xr.Variable) -> ReaderView | None:
    """Return the reader behind a variable that `lazy` made, or None if more than indexing has been done to it."""
    view: Any = variable._data
    if isinstance(view, indexing.LazilyIndexedArray) and isinstance(view.array, _Windowed):
        return ReaderView(view.array.read, view.array.shape, view.key.tuple)
    return None


def load(variable: xr.Variable) -> NDArray[Any]:
    """Return the values of a variable.

    A file that is damaged, missing or unreadable raises a `TomometError`. Any other exception is a bug.
    """
    return loaded(variable).values


def loaded(variable: xr.Variable, **dask_options: Any) -> xr.Variable:
    """Return the variable with its values in memory. It raises what `load` does."""
    if is_in_memory(variable) or _has_own_reader(variable):
        return variable.compute()
    with reading(variable.encoding.get("source")):  # It is read by xarray or dask.
        return variable.compute(**dask_options)


def _has_own_reader(variable: xr.Variable) -> bool:
    """Return whether `lazy` made the variable, however xarray has wrapped it since."""
    array: Any = variable._data
    while isinstance(array, indexing.ExplicitlyIndexed) and hasattr(array, "array"):
        array = array.array
    return isinstance(array, _Windowed)


def combined(
    function: Callable[..., NDArray[Any]], dims: Sequence[Hashable], dtype: DTypeLike, *inputs: xr.Variable
) -> xr.Variable:
    """`function` of the inputs, sample by sample, with the axes `dims`. An axis that no input has gets length 1."""
    sizes = {dim: size for variable in inputs for dim, size in variable.sizes.items()}
    read = partial(_read_combined, function, tuple(dims), inputs)
    return with_blocks(lazy(dims, [sizes.get(dim, 1) for dim in dims], dtype, read), blocks(inputs[0]))


def _read_combined(
    function: Callable[..., NDArray[Any]], dims: tuple[Hashable, ...], inputs: Sequence[xr.Variable], *window: Index
) -> NDArray[Any]:
    wanted = dict(zip(dims, window, strict=True))
    # The variables of a user's dataset may be dask arrays, and this already runs inside a task.
    parts = [loaded(variable.isel(wanted, missing_dims="ignore"), scheduler="synchronous") for variable in inputs]
    values = function(*(part.set_dims(dims).values for part in parts))
    # The one position of an axis that no input has may be asked for twice.
    shape = tuple(len(positions(index)) for index in window)
    return values if values.shape == shape else np.broadcast_to(values, shape).copy()


def arranged(variable: xr.Variable, dims: Sequence[Hashable], dtype: DTypeLike) -> xr.Variable:
    """The variable with the axes `dims`. xarray's own lazy transpose would index every sample separately."""
    if is_in_memory(variable):
        return variable.set_dims(dims).astype(dtype, copy=False)
    if variable.dims == tuple(dims) and variable.dtype == dtype and variable.chunks is None:
        return variable.copy(deep=False)
    return combined(np.ascontiguousarray, dims, dtype, variable)


def joined(dim: Hashable, parts: Sequence[xr.Variable]) -> xr.Variable:
    """The parts one after another along `dim`, which becomes the first axis if they lack it."""
    first = parts[0]
    dims = first.dims if dim in first.dims else (dim, *first.dims)
    ends = np.cumsum([part.sizes.get(dim, 1) for part in parts])
    shape = [int(ends[-1]) if name == dim else first.sizes[name] for name in dims]
    dtype = np.result_type(*(part.dtype for part in parts))
    read = partial(_read_joined, dims, dims.index(dim), tuple(parts), ends, dtype)
    return with_blocks(lazy(dims, shape, dtype, read), blocks(first))


def _read_joined(
    dims: tuple[Hashable, ...],
    axis: int,
    parts: Sequence[xr.Variable],
    ends: NDArray[np.intp],
    dtype: DTypeLike,
    *window: Index,
) -> NDArray[Any]:
    wanted = positions(window[axis])
    owners = np.searchsorted(ends, wanted, side="right")
    result = np.empty([len(positions(index)) for index in window], dtype)
    for owner in np.unique(owners):
        run, _ = bounds(np.flatnonzero(owners == owner))
        local = {**dict(zip(dims, window, strict=True)), dims[axis]: wanted[run] - (ends[owner - 1] if owner else 0)}
        values = loaded(parts[owner].isel(local, missing_dims="ignore")).set_dims(dims).values
        if owners[0] == owners[-1]:
            return values
        result[(*[slice(None)] * axis, run)] = values
    return result


def zeros_like(variable: xr.Variable) -> xr.Variable:
    return with_blocks(lazy(variable.dims, variable.shape, variable.dtype, _read_zeros), blocks(variable))


def _read_zeros(*window: Index) -> NDArray[np.float32]:
    return np.zeros([len(positions(index)) for index in window], np.float32)


def spread_out(size: int, count: int) -> NDArray[np.intp]:
    """At most `count` indices below `size`: the middles of equal parts."""
    count = min(count, size)
    return ((np.arange(count) + 0.5) * size / count).astype(np.intp)


def try_load(variable: xr.Variable, window: Window) -> NDArray[Any] | None:
    """Return the values in a window, or None for a damaged block. That spoils only its tiles, which the run names."""
    try:
        return load(variable.isel(window, missing_dims="ignore"))
    except TomometError:
        return None
