"""Lazy arrays in flat binary files."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from tomomet._files.folders import check_size
from tomomet._files.lazy import Index, lazy, take


def raw(path: Path, sizes: Mapping[str, int], dtype: DTypeLike, *, offset: int = 0, basis: str) -> xr.Variable:
    """The array that starts `offset` bytes into a file. `basis` says, for messages, what states its size."""
    dtype, shape = np.dtype(dtype), tuple(sizes.values())
    check_size(path, offset + math.prod(shape) * dtype.itemsize, f"{basis} needs")
    return lazy(tuple(sizes), shape, dtype.newbyteorder("="), partial(_read, str(path), shape, dtype, offset))


def _read(path: str, shape: tuple[int, ...], dtype: np.dtype, offset: int, *window: Index) -> NDArray[Any]:
    return np.array(take(np.memmap(path, dtype, "r", offset, shape), *window), dtype.newbyteorder("="))
