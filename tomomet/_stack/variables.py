"""The variables of the stack layout, each checked for its axes and type and put in its canonical form."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import InputError, TomometError
from tomomet._files.lazy import arranged, blocks, combined, renamed, with_blocks
from tomomet._files.units import metres_in
from tomomet._maps import PIXELS

AXES = {"slc": ("track", *PIXELS), "covariance": (*PIXELS, "track_i", "track_j")}


def as_data(variable: xr.Variable, name: str, source: str) -> xr.Variable:
    dims = ("polarization", *AXES[name]) if "polarization" in variable.dims else AXES[name]
    # A transect lacks one of the pixel axes.
    if not set(dims) - set(PIXELS) <= set(variable.dims) <= set(dims) or not set(PIXELS) & set(variable.dims):
        raise InputError(
            f"{source}: {name} has the axes {_listed(variable.dims)} but needs {_listed(AXES[name])}, in any order. "
            "Rename them, or give input.axes."
        )
    if variable.dtype.kind != "c":
        raise InputError(
            f"{source}: {name} is real-valued ({variable.dtype}), but heights come from phases. "
            f"Give complex values, or their two parts as input.{name}: {{real: ..., imag: ...}}."
        )
    if variable.sizes.get("track_i") != variable.sizes.get("track_j") or variable.size == 0:
        raise TomometError(f"{source}: {name} is empty or its matrices are not square: {dict(variable.sizes)}.")
    data = arranged(variable, dims, np.complex64)
    stored = {**{dim: sizes[0] for dim, sizes in variable.chunksizes.items()}, **blocks(variable)}
    data.attrs = {}
    kept = ("block_origin", "checked", "held_blocks")
    data.encoding = {key: value for key, value in variable.encoding.items() if key in kept}
    data.encoding.setdefault("block_origin", dict.fromkeys(PIXELS, 0))
    return with_blocks(data, {axis: int(np.max(stored.get(axis, 1))) for axis in PIXELS})


def as_wavenumbers(kz: xr.Variable, data: xr.Variable, source: str) -> xr.Variable:
    if "track" not in kz.dims:
        kz = renamed(kz, ["track" if dim in ("track_i", "track_j") else dim for dim in kz.dims])
    if kz.dims.count("track") != 1 or not set(kz.dims) <= {"track", *PIXELS} or kz.dtype.kind not in "iuf":
        raise TomometError(
            f"{source}: kz is {kz.dtype} with the axes {_listed(kz.dims)}. "
            "It must be real, with the axis track and perhaps azimuth and range."
        )
    tracks = data.sizes.get("track", data.sizes.get("track_i"))
    if kz.sizes["track"] != tracks:
        raise TomometError(
            f"{source}: has {tracks} tracks but kz for {kz.sizes['track']}. Give one kz a track, 0 for the reference."
        )
    _check_pixels(kz, "kz", data, source)
    result = arranged(kz, [dim for dim in AXES["slc"] if dim in kz.dims], kz.dtype if kz.dtype == "f4" else np.float64)
    result.encoding = {key: value for key, value in kz.encoding.items() if key in ("checked", "preferred_chunks")}
    return result


def is_plane(variable: xr.Variable) -> bool:
    return set(variable.dims) <= set(PIXELS) and variable.dtype.kind in "iuf"


def as_layer(variable: xr.Variable, name: str, data: xr.Variable, source: str) -> xr.Variable:
    if not set(variable.dims) <= set(PIXELS):
        raise TomometError(f"{source}: {name} has the axes {_listed(variable.dims)}. It needs {_listed(PIXELS)}.")
    _check_pixels(variable, name, data, source)
    units = str(variable.attrs.get("units", ""))
    scale = metres_in(units) if name == "surface" else np.degrees(1) if units.lower().startswith("rad") else None
    if variable.ndim < 2:
        variable = variable.compute().set_dims({axis: data.sizes[axis] for axis in PIXELS})
    if name != "mask":
        if scale not in (None, 1):
            variable = combined(partial(np.multiply, scale), PIXELS, np.float64, variable)
        return arranged(variable, PIXELS, np.float64)
    if variable.dtype == bool:
        return arranged(variable, PIXELS, bool)
    mask = combined(_is_set, PIXELS, bool, variable)
    return mask.load() if variable._in_memory else mask


def as_angle(variable: xr.Variable, name: str, data: xr.Variable, source: str) -> xr.Variable:
    # The tracks' angles differ by far less than matters.
    variable = variable.isel(track=0, missing_dims="ignore")
    if not set(variable.dims) <= set(PIXELS) or variable.dtype.kind not in "iuf":
        raise TomometError(
            f"{source}: {name} is {variable.dtype} with the axes {_listed(variable.dims)}. "
            "It must be real: one number, or one for each azimuth, range or both."
        )
    _check_pixels(variable, name, data, source)
    return variable


def _is_set(values: NDArray[Any]) -> NDArray[np.bool_]:
    return np.isfinite(values) & (values != 0)


def _check_pixels(variable: xr.Variable, name: str, data: xr.Variable, source: str) -> None:
    if any(variable.sizes.get(axis, data.sizes[axis]) != data.sizes[axis] for axis in PIXELS):
        raise TomometError(f"{source}: {name} is {dict(variable.sizes)}, unlike the images. Put both on one grid.")


def _listed(dims: tuple[Hashable, ...]) -> str:
    return f"({', '.join(map(str, dims))})"
