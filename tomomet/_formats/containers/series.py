"""Files that hold one variable a date or a polarisation."""

import fnmatch
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import xarray as xr

from tomomet._errors import InputError, TomometError
from tomomet._files.lazy import joined, renamed
from tomomet._formats.containers import axes
from tomomet._formats.series.assembly import read_series
from tomomet._formats.series.guess import guess_images, guess_kz, guess_layers, unused_phases
from tomomet._formats.series.members import PLACEHOLDER, Members
from tomomet._maps import PIXELS
from tomomet._settings.input import InputSettings, Parts
from tomomet._stack.choices import listed
from tomomet._stack.wavenumbers import is_stated


class Variables(Members):
    """The numeric arrays of one file or store."""

    noun = "variable"

    def __init__(self, arrays: Mapping[str, xr.Variable], settings: InputSettings) -> None:
        super().__init__(settings)
        self.arrays = {name: array for name, array in arrays.items() if is_numeric(array)}

    def match(self, pattern: str) -> list[str]:
        name = pattern.lstrip("/")
        return [name] if name in self.arrays else [found for found in self.arrays if fnmatch.fnmatchcase(found, name)]

    def load(self, name: str, key: str) -> xr.Variable:
        return as_tracks(self.arrays[name], key, self, self.title(name), name)

    def guess(self) -> Any:
        """The pattern of images, one a date, or of whole stacks, one a polarisation. Anything else is too doubtful."""
        arrays = {name: squeezed for name, array in self.arrays.items() if (squeezed := axes.squeezed(array)).ndim > 1}
        images = guess_images(self, arrays)
        patterns: list[Any] = list(images.values()) if isinstance(images, dict) else [images]
        if not all(isinstance(pattern, str) for pattern in patterns):
            return None
        shapes = {arrays[name].ndim for name in self.match(patterns[0].replace(PLACEHOLDER, "??")) if name in arrays}
        return images if shapes == ({2} if "*" in patterns[0] else {3}) else None


def is_numeric(array: xr.Variable) -> bool:
    return array.dtype.kind in "biufc" and array.size > 0


def names_series(settings: InputSettings, arrays: Mapping[str, xr.Variable]) -> bool:
    """Whether the settings name several variables for the images or for kz."""
    values = [names for _, names in settings.slc] if isinstance(settings.slc, Parts) else [settings.slc]
    values += [] if is_stated(settings) else [settings.kz]
    patterns = [name for value in values for name in listed(value) if name not in arrays]
    several = any(len(listed(value)) > 1 for value in values)
    return not settings.covariance and (several or any(mark in name for name in patterns for mark in "*?[{"))


def read_variables(variables: Variables, settings: InputSettings) -> xr.Dataset:
    real = [name for name, array in variables.arrays.items() if array.dtype.kind != "c"]
    guessed, notes = guess_kz(variables, real) | guess_layers(real), []
    if settings.slc is None:
        if (images := variables.guess()) is None:
            raise InputError(f"{settings.path}: cannot tell which variables are the images. Name them in input.slc.")
        guessed["slc"] = images
        planes = [name for name in real if axes.squeezed(variables.arrays[name]).ndim > 1]
        notes = [] if settings.flattening else unused_phases(variables, planes, images)
    variables.guessed = {key: value for key, value in guessed.items() if getattr(settings, key) is None}
    stack, images = read_series(variables, settings, notes)
    stack.encoding |= {"source_files": [settings.path], "first_image": images.names[0]}
    return stack


def as_tracks(array: xr.Variable, key: str, members: Members, title: str, name: str = "") -> xr.Variable:
    """An array as (track[, azimuth][, range]). One with no axis of tracks is one track."""
    array = axes.squeezed(array)
    stated = members.axes.get(name) if isinstance(members.axes, dict) else members.axes
    own = stated if isinstance(members.axes, dict) else None
    order = own or axes.by_name(array) or _order(array, key, stated, members.sizes, title)
    if order is None or len(order) != array.ndim or not set(order) <= {"track", *PIXELS}:
        raise InputError(
            f"{title}: has the shape {array.shape}, but must be one image, or one stack of a single polarisation. "
            f"Save one variable for each polarisation and name them with {PLACEHOLDER}, or give input.axes."
        )
    array = renamed(array, order)
    result = array if "track" in order else joined("track", [array])
    result = axes.turned(result, ["track", *(axis for axis in PIXELS if axis in order)])
    result.attrs = array.attrs
    return result


def _order(array: xr.Variable, key: str, stated: Any, sizes: dict[str, int], title: str) -> list[str] | None:
    pixels = [axis for axis in stated or PIXELS if axis in PIXELS]
    if sizes and key in ("kz", "flattening") and sizes["track"] in array.shape:
        with suppress(TomometError):
            shape = {axis: sizes[axis] for axis in (*pixels, "track") if axis in sizes}
            return list(map(str, axes.like_data(array, key, shape, {}, title, tracks=True).dims))
    if array.ndim == 1:
        return [next((axis for axis in PIXELS[::-1] if sizes.get(axis) == array.size), "track")]
    if array.ndim != 3:
        return pixels[: array.ndim]
    if stated and len(stated) == 3:
        return list(stated)
    names = iter(pixels)
    guess = axes.by_size(array.shape, False, ())
    return guess and [axis if axis == "track" else next(names, "") for axis in guess]
