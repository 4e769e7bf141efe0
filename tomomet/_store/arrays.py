"""A store's arrays as zarr v2 bytes: writing, reading and counting them. The zarr library takes five times as long.

A tile is one chunk of each map. Writing those bytes ourselves lets them reach the disk before the tile counts as done,
which the zarr library does not promise.
"""

import json
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from numcodecs import Zstd
from numpy.typing import NDArray

from tomomet._errors import StoreError
from tomomet._lazy import Index, lazy, positions, take, with_blocks
from tomomet._maps import Flag, ForestFlag
from tomomet._store.files import Files

CODEC = Zstd(level=1)


def describe_array(name: str, variable: xr.Variable, chunks: tuple[int, ...], fill: float | None) -> dict[str, Any]:
    """The two metadata documents of an array, by key."""
    array = {
        "zarr_format": 2,
        "shape": variable.shape,
        "chunks": chunks,
        "dtype": variable.dtype.str,
        "fill_value": "NaN" if fill is not None and np.isnan(fill) else fill,
        "order": "C",
        "compressor": {"id": "zstd", "level": CODEC.level},
        "filters": None,
    }
    return {f"{name}/.zarray": array, f"{name}/.zattrs": {**variable.attrs, "_ARRAY_DIMENSIONS": variable.dims}}


def encode_small(variables: dict[str, xr.Variable]) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The metadata and the chunks, by key, of arrays that are one chunk each."""
    documents: dict[str, Any] = {}
    chunks = {}
    for name, variable in variables.items():
        if variable.dtype.kind in "OT":
            variable = xr.Variable(variable.dims, np.array(variable.values.tolist(), str), variable.attrs)
        documents |= describe_array(name, variable, tuple(max(size, 1) for size in variable.shape), None)
        if variable.size:
            chunks[chunk_key(name, (0,) * variable.ndim)] = encode_chunk(variable.values, variable.shape)
    return documents, chunks


def chunk_key(name: str, index: tuple[int, ...]) -> str:
    return f"{name}/{'.'.join(map(str, index))}"


def encode_chunk(values: NDArray[Any], shape: tuple[int, ...]) -> bytes:
    """A chunk at the edge of an array is stored whole, so it is padded."""
    if values.shape != shape:
        values = np.pad(values, [(0, full - size) for full, size in zip(shape, values.shape, strict=True)])
    return CODEC.encode(np.ascontiguousarray(values).reshape(-1).view(np.uint8))


def decode_chunk(content: bytes, dtype: str, shape: tuple[int, ...]) -> NDArray[Any]:
    return np.frombuffer(CODEC.decode(content), dtype).reshape(shape)


def encode_json(document: Any) -> bytes:
    return json.dumps(document, indent=1, default=_plain).encode()


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def read_arrays(files: Files, metadata: dict[str, Any]) -> xr.Dataset | None:
    """The dataset that xarray would open, or None if another program has stored some array in its own way."""
    variables = {}
    for key, array in metadata.items():
        name, _, document = key.partition("/")
        if document != ".zarray":
            continue
        attrs = dict(metadata.get(f"{name}/.zattrs", {}))
        codec = (array["compressor"] or {}).get("id"), array["filters"] or None, array["order"]
        is_coded = {"scale_factor", "coordinates"} & attrs.keys() or array.get("dimension_separator", ".") != "."
        if codec != ("zstd", None, "C") or is_coded or not (dims := attrs.pop("_ARRAY_DIMENSIONS", None)):
            return None
        variables[name] = lazy(dims, array["shape"], array["dtype"], partial(_read, files, name, array))
        with_blocks(variables[name], dict(zip(dims, array["chunks"], strict=True))).attrs = attrs
    maps = xr.Dataset(variables, attrs=metadata[".zattrs"])
    maps.encoding["source"] = files.path
    return maps


def _read(files: Files, name: str, array: dict[str, Any], *window: Index) -> NDArray[Any]:
    values = np.empty([len(positions(index)) for index in window], array["dtype"])
    for parts in product(*map(_split, window, array["chunks"])):
        numbers, inside, places = zip(*parts, strict=True)
        content = files.read(key := chunk_key(name, numbers))
        try:
            chunk = None if content is None else decode_chunk(content, array["dtype"], tuple(array["chunks"]))
        except (RuntimeError, ValueError):
            raise StoreError(f"{files.path}: {key} is damaged. Use --overwrite to start again.") from None
        values[places] = float(array["fill_value"] or 0) if chunk is None else take(chunk, *inside)
    return values


def _split(index: Index, size: int) -> list[tuple[int, Index, slice]]:
    """For each chunk along an axis: its number, what is wanted of it, and where that goes."""
    numbers, offsets = np.divmod(positions(index), size)
    starts = np.flatnonzero(np.diff(numbers, prepend=-1)).tolist()
    parts: list[tuple[int, Index, slice]] = []
    for start, stop in zip(starts, [*starts[1:], len(numbers)], strict=True):
        inside = offsets[start:stop]
        wanted = slice(inside[0], inside[-1] + 1, index.step) if isinstance(index, slice) else inside
        parts.append((int(numbers[start]), wanted, slice(start, stop)))
    return parts


def count_pixels(files: Files, metadata: dict[str, Any]) -> dict[str, Any]:
    """The attributes that count the pixels and their flags. Those outside a study area or a mosaic are left out."""
    settings = metadata[".zattrs"]["settings"]
    is_masked = bool(settings["input"].get("area") or settings.get("mosaic"))
    heights = (_read_stored(files, metadata, "mean_height", index) for index in _chunks(metadata, "mean_height"))
    counts: dict[str, Any] = {"has_heights": any(np.isfinite(chunk).any() for chunk in heights)}
    for prefix, kind in (("", Flag), ("forest_", ForestFlag)):
        if f"{prefix}flags/.zarray" not in metadata:
            continue
        values = np.zeros(2 * max(kind), np.int64)
        for index in _chunks(metadata, f"{prefix}flags"):
            flags = _read_stored(files, metadata, f"{prefix}flags", index)
            flags = flags[..., _read_stored(files, metadata, "mask", index[-2:]) > 0] if is_masked else flags
            values += np.bincount(flags.ravel(), minlength=len(values))
        by_flag = {flag.word: int(values[np.arange(len(values)) & flag > 0].sum()) for flag in kind}
        counts |= {
            f"{prefix}counted_pixels": max(int(values.sum()), 1),
            f"{prefix}flagged_pixels": int(values[1:].sum()),
            f"{prefix}flag_counts": {word: count for word, count in by_flag.items() if count},
        }
    return counts


def _chunks(metadata: dict[str, Any], name: str) -> Iterator[tuple[int, ...]]:
    array = metadata[f"{name}/.zarray"]
    return np.ndindex(*-(-np.array(array["shape"]) // array["chunks"]))


def _read_stored(files: Files, metadata: dict[str, Any], name: str, index: tuple[int, ...]) -> NDArray[Any]:
    """A chunk without its padding."""
    array, key = metadata[f"{name}/.zarray"], chunk_key(name, index)
    content = files.read(key)
    if content is None:
        raise StoreError(f"{files.path}: {key} was written but has gone. Use --overwrite to start again.")
    left = np.array(array["shape"]) - np.multiply(index, array["chunks"])
    return decode_chunk(content, array["dtype"], tuple(array["chunks"]))[tuple(map(slice, left))]
