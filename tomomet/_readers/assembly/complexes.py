"""Complex images from the forms in which files pack them, and their flattening."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import TomometError, UnreadableError
from tomomet._lazy import combined, joined, renamed
from tomomet._maps import PIXELS
from tomomet._readers.guessing.roles import PART_NAMES, guess_parts, is_second_part


def from_parts(parts: dict[str, xr.Variable], source: str) -> xr.Variable:
    """One complex variable from ``real`` and ``imag``, or from ``amplitude`` and ``phase``."""
    (first_name, first), (second_name, second) = parts.items()
    if first.sizes != second.sizes:
        raise TomometError(
            f"{source}: {first_name} has the shape {first.shape} but {second_name} has {second.shape}. "
            "Give both parts of every track."
        )
    if "c" in (first.dtype.kind, second.dtype.kind):
        raise TomometError(f"{source}: {first_name} or {second_name} is complex already. Name it alone.")
    return combined(rectangular if first_name == "real" else _polar, first.dims, np.complex64, first, second)


def from_pair(first: xr.Variable, second: xr.Variable, title: str) -> xr.Variable:
    """One complex variable from two unnamed parts, whose values show whether they are I and Q."""
    return from_parts(dict(zip(guess_parts(first, second, title), (first, second), strict=True)), title)


def from_bands(raster: xr.Variable, title: str) -> xr.Variable:
    """A raster (band, row, column) with two real bands as one with a complex band."""
    bands = [renamed(raster[number], PIXELS) for number in (0, 1)]
    if is_second_part(str(raster.attrs.get("descriptions", [""])[0])):
        bands.reverse()
    image = joined("band", [renamed(from_pair(bands[0], bands[1], title), raster.dims[1:])])
    image.attrs = raster.attrs
    return image


def flattened(slc: xr.Variable, phases: list[xr.Variable], sign: str = "plus") -> xr.Variable:
    """The images times exp(+j phase), or exp(-j phase), for the sum of the phases."""
    return combined(partial(_rotate, 1 if sign == "plus" else -1), slc.dims, np.complex64, slc, *phases)


def wrapped(phase: NDArray[Any]) -> NDArray[np.float32]:
    """Phases of thousands of radians lose their precision in float32, unless whole turns go first."""
    phase = np.asarray(phase, np.float64)
    return (phase - 2 * np.pi * np.rint(phase / (2 * np.pi))).astype(np.float32)


def rectangular(real: NDArray[Any], imag: NDArray[Any]) -> NDArray[np.complex64]:
    result = np.empty(real.shape, np.complex64)
    with np.errstate(over="ignore", invalid="ignore"):
        result.real, result.imag = real, imag
    return result


def _polar(amplitude: NDArray[Any] | float, phase: NDArray[Any]) -> NDArray[np.complex64]:
    with np.errstate(invalid="ignore"):
        phase = wrapped(phase)
        return rectangular(amplitude * np.cos(phase), amplitude * np.sin(phase))


def _rotate(sign: int, slc: NDArray[Any], *phases: NDArray[Any]) -> NDArray[np.complex64]:
    return slc * _polar(1.0, sign * sum(phases[1:], phases[0].astype(np.float64)))


def decoded(variable: xr.Variable) -> xr.Variable:
    """A stored array with compound types made complex, fill values made NaN and CF packing undone."""
    attrs, dtype = variable.attrs, variable.dtype
    if dtype.names and tuple(name.lower() for name in dtype.names) in PART_NAMES:
        result = combined(_from_compound, variable.dims, np.complex64, variable)
    elif dtype.kind in "iufc":
        fills = [_number(attrs[key], key) for key in ("_FillValue", "missing_value") if attrs.get(key) is not None]
        scale, offset = _first(attrs.get("scale_factor", 1)), _first(attrs.get("add_offset", 0))
        if np.isnan(fills).all() and (scale, offset) == (1, 0):
            return variable
        dtype = np.result_type(dtype, np.float32, np.float64 if offset else np.float32)
        result = combined(partial(_unpack, fills, scale, offset), variable.dims, dtype, variable)
    else:
        return variable
    result.attrs = attrs
    return result


def _first(attribute: Any) -> Any:
    return next(iter(np.ravel(attribute)), None)


def _number(attribute: Any, key: str) -> Any:
    """Return the number that the attribute `key` holds, in its stored type."""
    value = _first(attribute)
    if not isinstance(value, np.number | np.bool_):
        raise UnreadableError(f"the attribute {key} of a variable is {attribute}, not a number")
    return value


def _from_compound(values: NDArray[Any]) -> NDArray[np.complex64]:
    return rectangular(*(values[name] for name in values.dtype.names or ()))


def _unpack(fills: list[Any], scale: Any, offset: Any, values: NDArray[Any]) -> NDArray[Any]:
    # They are checked only now, since a variable that the stack does not use may have any attributes.
    scale, offset = _number(scale, "scale_factor"), _number(offset, "add_offset")
    return np.where(np.isin(values, fills), np.nan, values * scale + offset)
