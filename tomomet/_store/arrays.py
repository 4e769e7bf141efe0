"""zarr v2 metadata and chunks as bytes.

A tile is one chunk of each map. Writing those bytes ourselves lets them reach the disk before the tile counts as done,
which the zarr library does not promise.
"""

import json
from typing import Any

import numpy as np
import xarray as xr
from numcodecs import Zstd
from numpy.typing import NDArray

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
