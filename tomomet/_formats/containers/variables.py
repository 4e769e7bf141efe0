"""A stack from the named arrays of one file or store, whatever the user called them and however they are turned."""

import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import TomometError
from tomomet._files.lazy import combined
from tomomet._formats.containers import axes
from tomomet._formats.parts.complexes import flattened, from_parts, rectangular, unused_flattening
from tomomet._maps import PIXELS
from tomomet._settings.input import InputSettings, Parts
from tomomet._settings.loading import did_you_mean
from tomomet._stack.choices import choose_polarizations, listed
from tomomet._stack.layout import labels
from tomomet._stack.times import as_times
from tomomet._stack.wavenumbers import is_stated

Arrays = Mapping[str, xr.Variable]

PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"))
LAYER_NAMES = {
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon"),
    "mask": ("mask",),
    "incidence": ("incidence", "incidence_angle"),
    "slope": ("slope",),
}


def assemble(arrays: Arrays, attrs: Mapping[str, Any], settings: InputSettings) -> xr.Dataset:
    """The stack among `arrays`. What had to be guessed is in ``encoding["guessed"]``, as input keys."""
    source = settings.path
    guessed = _guess_names(arrays, settings)
    settings = InputSettings(**{**settings.model_dump(), **guessed})
    kind = "covariance" if settings.covariance else "slc"
    name, stored = _complex(arrays, settings.covariance or settings.slc, kind, source)
    kz_name = None if is_stated(settings) or settings.kz is None else _one(settings.kz, "kz", source)
    given = settings.axes if isinstance(settings.axes, dict) else {name: settings.axes}
    order, notes = given.get(name) or axes.by_name(stored), []
    if order is None:
        kz_shape = _get(arrays, kz_name, "kz", source).shape if kz_name else ()
        order = guessed["axes"] = axes.by_size(axes.squeezed(stored).shape, kind == "covariance", kz_shape)
        if order is None:
            raise TomometError(
                f"{source}: cannot tell the axes of {name} {stored.shape}"
                f"{f' from {kz_name} {kz_shape}, which needs one value a track' if kz_name else ''}. "
                "Give input.axes, such as [range, azimuth, track] or [range, track_i, track_j]."
            )
        if set(PIXELS) <= set(order):
            notes.append(f"The axes of {name} {stored.shape} are taken as [{', '.join(order)}]. Set input.axes.")
    data = axes.named(stored, order, name, source)
    dims = stored.dims if len(order) == stored.ndim else axes.squeezed(stored).dims
    known = {dim: axis for dim, axis in zip(dims, order, strict=True) if dim not in axes.unnamed(stored.ndim)}
    sizes = {str(axis): size for axis, size in data.sizes.items()}

    def companion(variable: str, key: str) -> xr.Variable:
        array = _get(arrays, variable, key, source)
        if own := given.get(variable):
            result = axes.named(array, own, variable, source)
        else:
            result = axes.like_data(array, variable, sizes, known, source, tracks=key in ("kz", "flattening"))
        if any(sizes.get(str(axis), size) != size for axis, size in result.sizes.items()):
            raise TomometError(f"{source}: {variable} is {dict(result.sizes)}, but {name} is {sizes}. Make them agree.")
        return result

    if settings.flattening:
        if kind == "covariance":
            raise TomometError(f"{source}: covariances cannot be flattened afterwards. Remove input.flattening.")
        if data.dtype.kind == "c":
            phases = [companion(phase, "flattening") for phase in listed(settings.flattening)]
            data = flattened(data, phases, settings.flattening_sign)
    data.attrs = stored.attrs
    variables = {kind: data, **({"kz": companion(kz_name, "kz")} if kz_name else {})}
    for keys in (("latitude", "longitude"), ("mask",), ("incidence",), ("slope",)):
        try:
            layers = {key: getattr(settings, key) for key in keys}
            variables |= {key: companion(layer, key) for key, layer in layers.items() if isinstance(layer, str)}
        except TomometError:
            if keys[0] not in guessed:
                raise
            notes.append(f"{' and '.join(guessed.pop(key) for key in keys)}: not on the data's grid, so not used.")
    if guessed.get("slc", "slc") != "slc" and not settings.flattening:
        notes += _unused_phases(arrays, stored)
    coords = _coordinates(arrays, known, sizes)
    coords |= _time(arrays, settings, sizes.get("track", sizes.get("track_i")))
    attrs = {key: value for key, value in attrs.items() if key not in ("notes", "sign")}
    attrs |= _map_grid(arrays, stored, coords, known) | ({"notes": notes} if notes else {})
    stack = _choose_polarizations(xr.Dataset(variables, coords, attrs), settings)
    # Names that are the layout's own need no key.
    stack.encoding |= {"source_files": [source], "guessed": {k: v for k, v in guessed.items() if k != v}}
    return stack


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


def _guess_names(arrays: Arrays, settings: InputSettings) -> dict[str, Any]:
    guessed: dict[str, Any] = {}
    if settings.kz is None:
        close = [name for name in arrays if re.search(r"(?<![a-z])kz|wavenumber", name.lower())]
        if "kz" in arrays or len(close) == 1:
            guessed["kz"] = "kz" if "kz" in arrays else close[0]
    if not (settings.slc or settings.covariance):
        guessed |= _guess_data(arrays, settings)
    found = {key: name for key, names in LAYER_NAMES.items() for name in reversed(names) if name in arrays}
    return guessed | {
        key: name
        for key, name in found.items()
        if getattr(settings, key) is None and (not key.endswith("itude") or {"latitude", "longitude"} <= set(found))
    }


def _guess_data(arrays: Arrays, settings: InputSettings) -> dict[str, Any]:
    found: dict[str, Any] = {name: name for name, array in arrays.items() if array.dtype.kind == "c" and array.ndim > 1}
    for name in arrays:
        for real, imag in PART_NAMES:
            if name.endswith(f"_{real}") and (stem := name.removesuffix(f"_{real}")) + f"_{imag}" in arrays:
                found[stem] = {"real": name, "imag": f"{stem}_{imag}"}
    for kind in ("covariance", "slc"):
        if kind in arrays or kind in found:
            return {kind: found.get(kind, kind)}
    cubes = {name: value for name, value in found.items() if name not in arrays or arrays[name].ndim > 2}
    found = cubes or found
    if len(found) != 1:
        if "mean_height" in arrays:
            raise TomometError(f"{settings.path}: holds maps, not a stack. Give the stack that they were made from.")
        raise TomometError(
            f"{settings.path}: has {'several complex variables' if found else 'no complex variable'}. "
            f"Name the data in input.slc or input.covariance. Its variables: {_inventory(arrays)}."
        )
    (value,) = found.values()
    array = arrays[value if isinstance(value, str) else value["real"]]
    stated = settings.axes if isinstance(settings.axes, tuple) else axes.by_name(array)
    # Unnamed matrices show as two equal axes, shorter than the longest.
    paired = any(array.shape.count(size) == 2 and 2 < size < max(array.shape) for size in array.shape)
    square = "track_i" in stated if stated else paired
    return {"covariance" if square else "slc": value}


def _unused_phases(arrays: Arrays, data: xr.Variable) -> list[str]:
    names = [
        name for name, array in arrays.items() if re.search("pha|flat", name.lower()) and 2 < array.ndim <= data.ndim
    ]
    return [unused_flattening(", ".join(names))] if names else []


def _inventory(arrays: Arrays) -> str:
    shown = [f"{name} {array.shape}" for name, array in arrays.items()]
    return ", ".join(shown[:20] + ["..."] * (len(shown) > 20)) or "none"


def _one(names: Any, key: str, source: str) -> str:
    if len(listed(names)) != 1:
        raise TomometError(f"{source}: input.{key} takes one variable, not a list.")
    return listed(names)[0]


def _get(arrays: Arrays, name: str, key: str, source: str) -> xr.Variable:
    if name.lstrip("/") not in arrays:
        hint = did_you_mean(name, arrays) or f" Its variables: {_inventory(arrays)}."
        raise TomometError(f"{source}: has no variable {name}, which input.{key} names.{hint}")
    return arrays[name.lstrip("/")]


def _complex(arrays: Arrays, names: Any, key: str, source: str) -> tuple[str, xr.Variable]:
    """The data as one complex variable, and the name by which messages and ``input.axes`` know it."""
    if isinstance(names, Parts):
        named = {part: _one(name, key, source) for part, name in names if name}
        parts = {part: _get(arrays, name, key, source) for part, name in named.items()}
        name, first = next(iter(named.values())), next(iter(parts.values()))
    else:
        first = _get(arrays, name := _one(names, key, source), key, source)
        if first.dtype.kind == "c" or first.shape[-1:] != (2,) or str(first.dims[-1]) not in ("complex", "ri"):
            return name, first
        parts = {"real": first[..., 0], "imag": first[..., 1]}
    data = from_parts(parts, source)
    data.attrs = first.attrs
    return name, data


def _coordinates(arrays: Arrays, known: dict[Hashable, str], sizes: dict[str, int]) -> dict[str, xr.Variable]:
    coords = {}
    for dim, axis in [*known.items(), *([("track", "track")] if "track_i" in sizes else [])]:
        array = arrays.get(str(dim))
        if array is not None and array.dtype == "S1" and array.ndim == 2:  # Classic netCDF spells text out.
            array = xr.Variable(axis, [b"".join(letters).strip() for letters in array.values])
        if array is not None and array.shape == (sizes.get(axis, sizes.get("track_i")),):
            units = {key: value for key, value in array.attrs.items() if key in ("units", "long_name")}
            coords[axis] = xr.Variable(axis, array.values, units)
            if axis == "track" and " since " in str(units.get("units")):
                with suppress(ValueError, OverflowError, ImportError):
                    coords[axis] = xr.coders.CFDatetimeCoder().decode(coords[axis]).compute()
    if "polarization" not in sizes and "polarization" in arrays and arrays["polarization"].ndim == 0:
        coords["polarization"] = xr.Variable((), arrays["polarization"].values)
    return coords


def _time(arrays: Arrays, settings: InputSettings, tracks: int | None) -> dict[str, xr.Variable]:
    stated = isinstance(settings.time, str)
    array = _get(arrays, str(settings.time), "time", settings.path) if stated else arrays.get("time")
    times = as_times(array) if array is not None and array.size == tracks else None
    if times is None and stated:
        raise TomometError(f"{settings.path}: {settings.time} is not one date a track. List the dates in input.time.")
    return {} if times is None else {"time": xr.Variable("track", times)}


def _map_grid(
    arrays: Arrays, data: xr.Variable, coords: dict[str, xr.Variable], known: dict[Hashable, str]
) -> dict[str, Any]:
    """The CRS and transform of data with a CF grid mapping and evenly spaced y and x."""
    mapping = arrays.get(str(data.attrs.get("grid_mapping")))
    crs = None if mapping is None else mapping.attrs.get("crs_wkt", mapping.attrs.get("spatial_ref"))
    if not crs or not all(axis in coords and coords[axis].size > 1 for axis in PIXELS):
        return {}
    rows, columns = (coords[axis].values.astype(float) for axis in PIXELS)
    down, across = np.diff(rows).mean(), np.diff(columns).mean()
    matrix = [[across, 0.0, columns[0] - across / 2], [0.0, down, rows[0] - down / 2]]
    return {"crs": crs, "transform": np.ravel(matrix[::-1] if known.get("x") == "azimuth" else matrix).tolist()}


def _choose_polarizations(stack: xr.Dataset, settings: InputSettings) -> xr.Dataset:
    if "polarization" in stack.dims:
        offered = labels(stack, "polarization")
        chosen = [offered.index(name) for name in choose_polarizations(offered, settings)]
        stack = stack.assign_coords(polarization=offered).isel(polarization=chosen)
    else:
        # A file with one unnamed polarisation is taken to hold the one that the user names.
        own = labels(stack, "polarization") if "polarization" in stack.coords else stack.attrs.get("polarization")
        offered = listed(own)[:1] or [name.upper() for name in listed(settings.polarization)[:1]]
        if offered:
            stack.attrs["polarization"] = choose_polarizations(offered, settings)[0]
    stack.encoding["polarizations"] = offered
    return stack
