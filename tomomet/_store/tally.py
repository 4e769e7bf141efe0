"""Counting what a store's maps hold, a chunk at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._maps import Flag
from tomomet._store.arrays import chunk_key, decode_chunk
from tomomet._store.files import Files


def count_pixels(files: Files, metadata: dict[str, Any]) -> dict[str, Any]:
    """The attributes that count the pixels and their flags. Those outside a study area are left out."""
    has_area = bool(metadata[".zattrs"]["settings"]["input"].get("area"))
    values, has_height = np.zeros(2 * max(Flag), np.int64), False
    array = metadata["flags/.zarray"]
    for index in np.ndindex(*-(-np.array(array["shape"]) // array["chunks"])):
        flags = _read(files, metadata, "flags", index)
        flags = flags[..., _read(files, metadata, "mask", index[-2:]) > 0] if has_area else flags
        values += np.bincount(flags.ravel(), minlength=len(values))
        has_height = has_height or bool(np.isfinite(_read(files, metadata, "mean_height", index)).any())
    by_flag = {flag.word: int(values[np.arange(len(values)) & flag > 0].sum()) for flag in Flag}
    return {
        "counted_pixels": max(int(values.sum()), 1),
        "flagged_pixels": int(values[1:].sum()),
        "flag_counts": {word: count for word, count in by_flag.items() if count},
        "has_heights": has_height,
    }


def _read(files: Files, metadata: dict[str, Any], name: str, index: tuple[int, ...]) -> NDArray[Any]:
    """A chunk without its padding."""
    array, key = metadata[f"{name}/.zarray"], chunk_key(name, index)
    content = files.read(key)
    if content is None:
        raise TomometError(f"{files.path}: {key} was written but has gone. Use --overwrite to start again.")
    left = np.array(array["shape"]) - np.multiply(index, array["chunks"])
    return decode_chunk(content, array["dtype"], tuple(array["chunks"]))[tuple(map(slice, left))]
