"""Undoing the ways in which files pack their arrays."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._files.lazy import combined
from tomomet._formats.parts.complexes import rectangular

PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


def decoded(variable: xr.Variable) -> xr.Variable:
    """A stored array with compound types made complex, fill values made NaN and CF packing undone."""
    attrs, dtype = variable.attrs, variable.dtype
    fills = [np.ravel(attrs[key])[0] for key in ("_FillValue", "missing_value") if attrs.get(key) is not None]
    scale, offset = (np.ravel(attrs.get(key, default))[0] for key, default in (("scale_factor", 1), ("add_offset", 0)))
    if dtype.names and tuple(name.lower() for name in dtype.names) in PART_NAMES:
        result = combined(_from_compound, variable.dims, np.complex64, variable)
    elif dtype.kind in "iufc" and (not np.isnan(fills).all() or (scale, offset) != (1, 0)):
        dtype = np.result_type(dtype, np.float32, *([np.float64] if offset else []))
        result = combined(partial(_unpack, fills, scale, offset), variable.dims, dtype, variable)
    else:
        return variable
    result.attrs = attrs
    return result


def _from_compound(values: NDArray[Any]) -> NDArray[np.complex64]:
    return rectangular(*(values[name] for name in values.dtype.names or ()))


def _unpack(fills: list[Any], scale: float, offset: float, values: NDArray[Any]) -> NDArray[Any]:
    return np.where(np.isin(values, fills), np.nan, values * scale + offset)
