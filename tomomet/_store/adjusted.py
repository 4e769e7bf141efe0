"""The one map that is added to a store after it is complete: another map, scaled and shifted."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tomomet._errors import StoreError
from tomomet._store.arrays import decode_chunk, encode_chunk
from tomomet._store.map_store import MapStore

ADJUSTED = "_adjusted"

Line = tuple[float, float | Callable[..., Any]]
"""A scale, and an offset or a function that gives the offsets at some rows and columns."""


def adjusted_maps(store: MapStore) -> dict[str, dict[str, Any]]:
    """The attributes of each, by its name."""
    keys = (key for key in store.metadata if key.endswith(f"{ADJUSTED}/.zattrs"))
    return {key.partition("/")[0]: store.metadata[key] for key in keys}


def remove_adjusted(store: MapStore) -> None:
    for name in adjusted_maps(store):
        store.update_metadata({f"{name}/.zarray": None, f"{name}/.zattrs": None})
        store.files.remove(name)


def write_adjusted(store: MapStore, original: str, lines: Sequence[Line], attrs: dict[str, Any]) -> None:
    """`lines` holds one for each polarisation. The metadata goes last, so the map appears whole."""
    name, array = original + ADJUSTED, store.metadata[f"{original}/.zarray"]
    shape, chunks = np.array(array["shape"]), tuple(array["chunks"])
    for index in np.ndindex(*-(-shape // chunks)):
        key = ".".join(map(str, index))
        content = store.files.read(f"{original}/{key}")
        if content is None:
            raise StoreError(f"{store.path}: {original}/{key} has gone. Use --overwrite to start again.")
        scale, offset = lines[index[0] if len(index) > 2 else 0]
        if callable(offset):
            offset = offset(*(n * size + np.arange(size) for n, size in zip(index[-2:], chunks[-2:], strict=True)))
        values = scale * decode_chunk(content, array["dtype"], chunks).astype(float) + offset
        store.files.write({f"{name}/{key}": encode_chunk(values.astype(array["dtype"]), chunks)})
    store.update_metadata({f"{name}/.zarray": array, f"{name}/.zattrs": store.metadata[f"{original}/.zattrs"] | attrs})
