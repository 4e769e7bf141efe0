"""A stack from the named arrays of one file or store, whatever the user called them and however they are laid out."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from tomomet._config.input import InputSettings, Parts
from tomomet._config.loading import did_you_mean
from tomomet._errors import InputError, TomometError, UnreadableError
from tomomet._findings import Code, Finding, add_notes
from tomomet._geo.interpolation import Nodes
from tomomet._lazy import load, renamed
from tomomet._maps import PIXELS
from tomomet._readers.assembly.coarse_grids import on_grid
from tomomet._readers.assembly.complexes import flattened, from_pair, from_parts
from tomomet._readers.assembly.series import Variables, names_series, read_variables
from tomomet._readers.files.dates import as_times, decode_cf_times
from tomomet._readers.guessing import axes
from tomomet._readers.guessing.roles import (
    Arrays,
    guess_image_variables,
    guess_names,
    inventory,
    time_variables,
    unused_phases,
)
from tomomet._readers.source import update_source
from tomomet._readers.stack.choices import choose_polarizations, listed
from tomomet._readers.stack.layout import labels
from tomomet._readers.stack.stated import is_stated


def coordinates(arrays: Arrays, known: dict[Hashable, str], sizes: dict[str, int]) -> dict[str, xr.Variable]:
    coords = {}
    for dim, axis in [*known.items(), *([("track", "track")] if "track_i" in sizes else [])]:
        array = arrays.get(str(dim))
        if array is not None and array.dtype == "S1" and array.ndim == 2:  # Classic netCDF spells text out.
            array = xr.Variable(axis, [b"".join(letters).strip() for letters in load(array)])
        if array is not None and array.shape == (sizes.get(axis, sizes.get("track_i")),):
            units = {key: value for key, value in array.attrs.items() if key in ("units", "long_name")}
            coords[axis] = xr.Variable(axis, load(array), units)
            if axis == "track":
                coords[axis] = decode_cf_times(coords[axis])
    if "polarization" not in sizes and "polarization" in arrays and arrays["polarization"].ndim == 0:
        coords["polarization"] = xr.Variable((), load(arrays["polarization"]))
    return coords


def times(arrays: Arrays, settings: InputSettings, tracks: int | None) -> dict[str, xr.Variable]:
    stated = isinstance(settings.time, str)
    choices = [arrays[name] for name in ([str(settings.time)] if stated else time_variables(arrays)) if name in arrays]
    dates = next((as_times(array) for array in choices if array.size == tracks), None)
    if dates is None and stated:
        raise InputError(
            f"{settings.path}: has no variable {settings.time} with one date a track. List the dates in input.time."
        )
    return {} if dates is None else {"time": xr.Variable("track", dates)}


def map_grid(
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


def coarse_nodes(
    arrays: Arrays, dims: dict[Hashable, str], coords: dict[str, xr.Variable], sizes: dict[str, int]
) -> dict[str, Nodes]:
    """Where a table's entries lie among the data's samples, if its own coordinates say so on every pixel axis."""
    nodes = {}
    for dim, axis in dims.items():
        if axis in PIXELS:
            own = arrays.get(str(dim))
            if own is None or own.ndim != 1 or own.size < 2 or own.dtype.kind not in "iuf" or sizes.get(axis, 1) < 2:
                return {}
            full = coords[axis].values.astype(float) if axis in coords else np.arange(sizes[axis])
            places = (load(own) - full[0]) / (full[-1] - full[0]) * (len(full) - 1)
            steps = np.diff(places)
            # A coordinate that merely counts the entries does not reach across the scene.
            reach = 2 * np.abs(steps).max()
            if not (places.min() < reach and places.max() > len(full) - 1 - reach):
                return {}
            uneven = (steps > 0).all() and np.ptp(steps) > 1e-3 * steps.mean()
            nodes[axis] = Nodes(places[0], steps.mean(), len(places), tuple(places) if uneven else None)
    return nodes


def assemble(arrays: Arrays, attrs: Mapping[str, Any], settings: InputSettings) -> xr.Dataset:
    """The stack among `arrays`. What had to be guessed is in its `StackSource`."""
    attrs = {key: value for key, value in attrs.items() if key not in ("notes", "note_codes", "sign")}
    if names_series(settings, arrays):
        return _from_series(arrays, attrs, settings)
    try:
        guessed = guess_names(arrays, settings)
    except TomometError:
        variables = Variables(arrays, settings)
        if "mean_height" in arrays or guess_image_variables(variables, variables.arrays) is None:
            raise
        return _from_series(arrays, attrs, settings)
    return _from_cube(arrays, attrs, settings, guessed)


def _from_series(arrays: Arrays, attrs: dict[str, Any], settings: InputSettings) -> xr.Dataset:
    stack, images = read_variables(Variables(arrays, settings), settings)
    first = axes.squeezed(arrays[images.names[0]])
    known = dict(zip(first.dims, axes.by_name(first) or (), strict=False))
    coords = coordinates(arrays, known, {str(axis): size for axis, size in stack.sizes.items()})
    if "time" not in stack.coords or isinstance(settings.time, str):
        coords |= times(arrays, settings, stack.sizes["track"])
    stack.coords.update(coords)
    stack.attrs = attrs | stack.attrs | map_grid(arrays, first, coords, known)
    return stack


def _from_cube(arrays: Arrays, attrs: dict[str, Any], settings: InputSettings, guessed: dict[str, Any]) -> xr.Dataset:
    source = settings.path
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
            raise InputError(
                f"{source}: cannot tell the axes of {name} {stored.shape}"
                f"{f' from {kz_name} {kz_shape}, which needs one value a track' if kz_name else ''}. "
                "Give input.axes, such as [range, azimuth, track] or [range, track_i, track_j]."
            )
        if set(PIXELS) <= set(order):
            text = f"The axes of {name} {stored.shape} are taken as [{', '.join(order)}]. Set input.axes."
            notes.append(Finding(Code.AXES_ASSUMED, text))
    data = axes.named(stored, order, name, source)
    dims = stored.dims if len(order) == stored.ndim else axes.squeezed(stored).dims
    known = {dim: axis for dim, axis in zip(dims, order, strict=True) if dim not in axes.unnamed(stored.ndim)}
    sizes = {str(axis): size for axis, size in data.sizes.items()}
    coords = coordinates(arrays, known, sizes)

    def companion(variable: str, key: str) -> xr.Variable:
        array = _get(arrays, variable, key, source)
        # A vector that merely has the name of a position is more likely an axis of some map.
        doubtful = key in guessed and key != "kz" and axes.squeezed(array).ndim < 2
        coarse = key not in ("flattening", "mask") and not doubtful
        if own := given.get(variable):
            result = axes.named(array, own, variable, source)
        else:
            tracks = key in ("kz", "flattening")
            result = axes.like_data(array, variable, sizes, known, source, tracks=tracks, coarse=coarse)
        if coarse:
            own_dims = array.dims if array.ndim == result.ndim else axes.squeezed(array).dims
            dims = dict(zip(own_dims, map(str, result.dims), strict=True))
            result.attrs = {**result.attrs, "nodes": coarse_nodes(arrays, dims, coords, sizes)}
            result, placing = on_grid(result, data, key, f"{source}: {variable}")
            notes.extend(placing)
        if any(sizes.get(str(axis), size) != size for axis, size in result.sizes.items()):
            raise TomometError(f"{source}: {variable} is {dict(result.sizes)}, but {name} is {sizes}. Make them agree.")
        return result

    if settings.flattening:
        if kind == "covariance":
            raise InputError(f"{source}: covariances cannot be flattened afterwards. Remove input.flattening.")
        if data.dtype.kind == "c":
            phases = [companion(phase, "flattening") for phase in listed(settings.flattening)]
            data = flattened(data, phases, settings.flattening_sign)
    data.attrs = stored.attrs
    variables = {kind: data, **({"kz": companion(kz_name, "kz")} if kz_name else {})}
    for keys in (("latitude", "longitude"), ("mask",), ("incidence",), ("slope",), ("surface",)):
        try:
            layers = {key: getattr(settings, key) for key in keys}
            variables |= {key: companion(layer, key) for key, layer in layers.items() if isinstance(layer, str)}
        except TomometError as error:
            if keys[0] not in guessed or isinstance(error, UnreadableError):
                raise
            text = f"{' and '.join(guessed.pop(key) for key in keys)}: not on the data's grid, so not used."
            notes.append(Finding(Code.UNUSED_LAYER, text))
    if guessed.get("slc", "slc") != "slc" and not settings.flattening:
        notes += unused_phases(arrays, stored)
    coords |= times(arrays, settings, sizes.get("track", sizes.get("track_i")))
    attrs |= map_grid(arrays, stored, coords, known)
    add_notes(attrs, notes)
    _check_lengths(variables | coords, source)
    stack = _choose_polarizations(xr.Dataset(variables, coords, attrs), settings)
    # Names that are the layout's own need no key.
    update_source(stack, files=(source,), guessed={key: name for key, name in guessed.items() if key != name})
    return stack


def _one(names: Any, key: str, source: str) -> str:
    if len(listed(names)) != 1:
        raise InputError(f"{source}: input.{key} takes one variable, not a list.")
    return listed(names)[0]


def _get(arrays: Arrays, name: str, key: str, source: str) -> xr.Variable:
    if name.lstrip("/") not in arrays:
        hint = did_you_mean(name, arrays) or f" Its variables: {inventory(arrays)}."
        raise InputError(f"{source}: has no variable {name}, which input.{key} names.{hint}")
    array = arrays[name.lstrip("/")]
    # The layout skips a surface that holds no heights, since older datasets use that name for other things.
    if array.dtype.kind not in "biufc" and key != "surface":
        raise InputError(f"{source}: {name} holds no numbers. Name another variable in input.{key}.")
    return array


def _check_lengths(variables: Mapping[str, xr.Variable], source: str) -> None:
    """Refuse variables that differ in the length of an axis."""
    first_with_axis: dict[Hashable, str] = {}
    for name, variable in variables.items():
        for axis, length in variable.sizes.items():
            other = first_with_axis.setdefault(axis, name)
            if length != variables[other].sizes[axis]:
                raise InputError(
                    f"{source}: {name} has {length} values along {axis}, but {other} has "
                    f"{variables[other].sizes[axis]}. Make them agree, or check input.axes."
                )


def _complex(arrays: Arrays, names: Any, key: str, source: str) -> tuple[str, xr.Variable]:
    """The data as one complex variable, and the name by which messages and ``input.axes`` know it."""
    if isinstance(names, Parts):
        named = {part: _one(name, key, source) for part, name in names if name}
        parts = {part: _get(arrays, name, key, source) for part, name in named.items()}
        name, first = next(iter(named.values())), next(iter(parts.values()))
        data = from_parts(parts, source)
    else:
        first = _get(arrays, name := _one(names, key, source), key, source)
        if (dim := axes.part_axis(first)) is None:
            return name, first
        one, other = (first.isel({dim: number}) for number in (0, 1))
        if str(dim) in ("complex", "ri"):
            data = from_parts({"real": one, "imag": other}, source)
        else:
            # The two longest axes stand in for azimuth and range while the parts are sampled.
            longest = dict(zip(sorted(one.dims, key=one.sizes.__getitem__)[::-1], PIXELS, strict=False))
            dims = [longest.get(dim, f"<other {dim}>") for dim in one.dims]
            data = renamed(from_pair(renamed(one, dims), renamed(other, dims), f"{source}: {name}"), one.dims)
    data.attrs = first.attrs
    return name, data


def _choose_polarizations(stack: xr.Dataset, settings: InputSettings) -> xr.Dataset:
    if "polarization" in stack.dims:
        offered = labels(stack, "polarization")
        chosen = [offered.index(name) for name in choose_polarizations(offered, settings)]
        stack = stack.assign_coords(polarization=offered).isel(polarization=chosen)
    else:
        # A file with one unnamed polarisation is taken to hold the one that the user names.
        if "polarization" in stack.coords:
            in_file = labels(stack, "polarization")
        else:
            in_file = [name for name in np.ravel(stack.attrs.get("polarization", "")).tolist() if name]
        offered = [str(name) for name in in_file[:1]] or [name.upper() for name in listed(settings.polarization)[:1]]
        if offered:
            stack.attrs["polarization"] = choose_polarizations(offered, settings)[0]
    update_source(stack, polarizations=tuple(offered))
    return stack
