"""The stack layout: checking a dataset against it, and putting the dataset in the one form the rest relies on."""

from typing import Any

import numpy as np
import xarray as xr

from tomomet._errors import TomometError
from tomomet._findings import Code, Finding, add_notes, notes_of, warn
from tomomet._maps import PIXELS
from tomomet._stack.angles import check_angle, in_degrees
from tomomet._stack.attributes import known_attributes
from tomomet._stack.checks import check_track_count, check_wavenumbers
from tomomet._stack.content import Examination, examine
from tomomet._stack.fills import describe_fill
from tomomet._stack.times import track_times
from tomomet._stack.variables import AXES as AXES
from tomomet._stack.variables import as_angle, as_data, as_layer, as_wavenumbers, is_plane

LAYERS = ("latitude", "longitude", "mask", "surface")
ANGLES = ("incidence", "slope")


def data_name(stack: xr.Dataset) -> str:
    return "covariance" if "covariance" in stack else "slc"


def conform(dataset: xr.Dataset, source: str) -> xr.Dataset:
    """Check a dataset in the stack layout and return its canonical form, reading only a few samples, and those once.

    The canonical form has ``slc`` (track, azimuth, range) or ``covariance`` (azimuth, range, track_i, track_j), with a
    leading ``polarization`` only if there are several; ``kz`` (track[, azimuth][, range]); and perhaps ``latitude``,
    ``longitude``, ``mask`` and ``surface`` (azimuth, range), ``incidence`` and ``slope`` ([azimuth][, range]) in
    degrees, and the coordinate ``time`` (track).
    Variables that are not in memory are lazily indexed, never dask arrays.
    The data's encoding has ``preferred_chunks`` and ``block_origin``, which say where the storage blocks lie.
    """
    stack = arrange(dataset, source)
    notes, fill = check_values(stack, source)
    if fill is not None:
        text = f"Whole stretches hold the constant {describe_fill(fill)}. If it means no data, make it NaN."
        notes.append(Finding(Code.FILL_VALUE, text))
    add_notes(stack.attrs, notes)
    brought = {note.text for note in notes_of(dataset.attrs)}
    for note in notes_of(stack.attrs):
        if note.text not in brought:
            warn(note, source=source, stacklevel=3)
    return stack


def check_values(stack: xr.Dataset, source: str) -> Examination:
    """Refuse an arranged stack whose values cannot give heights. Returns what is doubtful about them."""
    tracks, examined = stack.sizes["track"], Examination([], None)
    check_track_count(tracks, source)
    kz, data = stack.variables["kz"], stack.variables[data_name(stack)]
    # Arithmetic drops the encoding, so changed values are checked again.
    if kz.encoding.get("checked") != tracks:
        check_wavenumbers(kz, source)
    if data.encoding.get("checked") != tracks:
        examined = examine(data, kz, stack["track"].values.tolist(), source)
    kz.encoding["checked"] = data.encoding["checked"] = tracks
    for name in ANGLES:
        if name in stack:
            check_angle(stack.variables[name], name, source)
    return examined


def arrange(dataset: xr.Dataset, source: str) -> xr.Dataset:
    """The canonical form, checked for names and shapes but not for values."""
    if not isinstance(dataset, xr.Dataset):
        raise TomometError(f"{source}: is not an xarray.Dataset. tomomet.open_stack makes one from a path.")
    name = data_name(dataset)
    for needed in (name, "kz"):
        if needed not in dataset.variables:
            wanted = "kz" if needed == "kz" else "slc or covariance"
            found = ", ".join(map(str, dataset.data_vars)) or "none"
            raise TomometError(f"{source}: has no variable {wanted}, which a stack needs. Its variables: {found}.")
    attrs = known_attributes(dataset, name, source)
    if dataset.sizes.get("polarization") == 1:
        dataset = dataset.isel(polarization=0)
    if "polarization" in dataset.coords:
        names = labels(dataset, "polarization")
        attrs["polarization"] = names if "polarization" in dataset.dims else names[0]
    data = as_data(dataset.variables[name], name, source)
    variables = {name: data, "kz": as_wavenumbers(dataset.variables["kz"], data, source)}
    for layer in LAYERS:
        # Datasets from before the layout had a surface may use that name for something else.
        if layer in dataset.variables and (layer != "surface" or is_plane(dataset.variables[layer])):
            variables[layer] = as_layer(dataset.variables[layer], layer, data, source)
    if ("latitude" in variables) != ("longitude" in variables):
        raise TomometError(f"{source}: has only one of latitude and longitude. Give both, or neither.")
    angles = {key: as_angle(dataset.variables[key], key, data, source) for key in ANGLES if key in dataset.variables}
    angles, notes = in_degrees(angles, source)
    variables |= angles
    coords: dict[str, Any] = {"track": labels(dataset, "track", variables["kz"].sizes["track"])}
    if (times := track_times(dataset, coords["track"])) is not None:
        coords["time"] = ("track", times)
    if "polarization" in data.dims:
        coords["polarization"] = attrs["polarization"] = labels(dataset, "polarization")
    for axis in PIXELS:
        own = axis in dataset.dims and axis in dataset.coords and dataset[axis].dtype.kind in "iuf"
        coords[axis] = dataset.variables[axis] if own else np.arange(data.sizes[axis])
    stack = xr.Dataset(variables, coords, attrs)
    stack.encoding = dict(dataset.encoding)
    add_notes(stack.attrs, notes)
    _follow_slicing(stack)
    return stack


def labels(dataset: xr.Dataset, axis: str, count: int | None = None) -> list[str]:
    """The names along an axis: its coordinate as text, or else numbers from 0."""
    if axis not in dataset.coords:
        return [str(number) for number in range(count or dataset.sizes[axis])]
    values = np.atleast_1d(dataset[axis].values)
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values, unit="auto")
    return [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values]


def crop(stack: xr.Dataset, axis: str, start: int, stop: int) -> xr.Dataset:
    """A part of a canonical stack, with its map transform and block origin moved along."""
    part = stack.isel({axis: slice(start, stop)}).copy()
    _move(part, axis, start, 1)
    part.encoding["grid"] = _grid(part)
    return part


def _grid(stack: xr.Dataset) -> dict[str, tuple[float, float]]:
    """The first coordinate and the step of each evenly spaced pixel axis."""
    grid = {}
    for axis in PIXELS:
        values = stack[axis].values.astype(float)
        steps = np.diff(values)
        if steps.size and steps[0] and np.allclose(steps, steps[0], rtol=1e-3, atol=0):
            grid[axis] = (float(values[0]), float(steps.mean()))
    return grid


def _follow_slicing(stack: xr.Dataset) -> None:
    """Keep a stack in its place on the map when its user has sliced it since it was opened."""
    before, now = stack.encoding.get("grid", {}), _grid(stack)
    for axis in before.keys() & now.keys():
        (old_first, old_step), (first, step) = before[axis], now[axis]
        start, stride = (first - old_first) / old_step, step / old_step
        if abs(start - round(start)) < 0.01 and abs(stride - round(stride)) < 1e-6 and round(stride):
            _move(stack, axis, round(start), round(stride))
    stack.encoding["grid"] = now


def _move(stack: xr.Dataset, axis: str, start: int, stride: int) -> None:
    encoding = stack.variables[data_name(stack)].encoding
    encoding["block_origin"] = {**encoding["block_origin"], axis: encoding["block_origin"][axis] + start}
    if f"{axis}_spacing" in stack.attrs:
        stack.attrs[f"{axis}_spacing"] *= abs(stride)
    if "transform" in stack.attrs:
        matrix = np.reshape(stack.attrs["transform"], (2, 3)).astype(float)
        column = 1 if axis == "azimuth" else 0
        matrix[:, 2] += matrix[:, column] * (start + (1 - stride) / 2)
        matrix[:, column] *= stride
        stack.attrs["transform"] = matrix.ravel().tolist()
