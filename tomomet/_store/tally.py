"""Counting what a store's maps hold, a chunk at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomomet._errors import StoreError
from tomomet._forest_maps import ForestFlag
from tomomet._maps import Flag
from tomomet._store.arrays import chunk_key, decode_chunk
from tomomet._store.files import Files


def count_pixels(files: Files, metadata: dict[str, Any]) -> dict[str, Any]:
    """The attributes that count the pixels and their flags. Those outside a study area or a mosaic are left out."""
    settings = metadata[".zattrs"]["settings"]
    is_masked = bool(settings["input"].get("area") or settings.get("mosaic"))
    heights = (_read(files, metadata, "mean_height", index) for index in _chunks(metadata, "mean_height"))
    counts: dict[str, Any] = {"has_heights": any(np.isfinite(chunk).any() for chunk in heights)}
    for prefix, kind in (("", Flag), ("forest_", ForestFlag)):
        if f"{prefix}flags/.zarray" not in metadata:
            continue
        values = np.zeros(2 * max(kind), np.int64)
        for index in _chunks(metadata, f"{prefix}flags"):
            flags = _read(files, metadata, f"{prefix}flags", index)
            flags = flags[..., _read(files, metadata, "mask", index[-2:]) > 0] if is_masked else flags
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


def _read(files: Files, metadata: dict[str, Any], name: str, index: tuple[int, ...]) -> NDArray[Any]:
    """A chunk without its padding."""
    array, key = metadata[f"{name}/.zarray"], chunk_key(name, index)
    content = files.read(key)
    if content is None:
        raise StoreError(f"{files.path}: {key} was written but has gone. Use --overwrite to start again.")
    left = np.array(array["shape"]) - np.multiply(index, array["chunks"])
    return decode_chunk(content, array["dtype"], tuple(array["chunks"]))[tuple(map(slice, left))]
