"""A store's arrays straight from their chunks. The zarr library takes five times as long for a tile's worth."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import StoreError
from tomomet._files.lazy import Index, lazy, positions, take, with_blocks
from tomomet._store.arrays import chunk_key, decode_chunk
from tomomet._store.files import Files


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
