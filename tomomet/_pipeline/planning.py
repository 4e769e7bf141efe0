"""What is settled once for a whole stack: the looks, the fitness of its geometry, and the layout of its maps."""

import math
import warnings
from typing import Any

import numpy as np
import xarray as xr

from tomomet._errors import TomometError, TomometWarning
from tomomet._maps import MAPS, PIXELS, Flag
from tomomet._numerics.looks import measure_oversampling
from tomomet._numerics.options import Options, check_geometry
from tomomet._pipeline.compute import Recipe
from tomomet._settings.input import InputSettings
from tomomet._version import __version__
from tomomet._windows.patches import Source
from tomomet._windows.survey import Survey, survey_input
from tomomet._windows.tiling import Grid

CARRIED_ATTRS = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "mask": {"long_name": "the input's mask at the centre of the window, 1 to process", "units": "1"},
}


def study_stack(source: Source, settings: InputSettings, options: Options) -> tuple[Survey, float | None]:
    """Survey the input and refuse a geometry unfit for the options. Also gives the looks that one sample adds."""
    survey = survey_input(source)
    if not len(survey.kz) and "mask" in source.stack:  # A few small plots in a large scene are easily missed.
        survey = survey_input(Source(source.stack.drop_vars("mask"), source.grid, []))
    kz = np.concatenate([survey.swath_kz.values, survey.kz])
    kz = kz[np.isfinite(kz).all(axis=1)]
    name = source.stack.attrs.get("source", "The stack")
    if not len(kz):
        raise TomometError(f"{name}: kz is missing for some track wherever it was sampled. Leave that track out.")
    check_geometry(kz, options)
    return survey, _looks_per_sample(source, survey, settings)


def describe_maps(stack: xr.Dataset, recipe: Recipe) -> xr.Dataset:
    """The maps' dimensions, types, coordinates and attributes. The values are placeholders that take no memory."""
    grid = recipe.grid

    def blank(dims: tuple[str, ...], dtype: type, attrs: dict[str, Any]) -> xr.Variable:
        shape = [*(stack.sizes[dim] for dim in dims[:-2]), *grid.shape]
        return xr.Variable(dims, np.broadcast_to(dtype(0), shape), attrs)

    dims = ("polarization", *PIXELS) if "polarization" in stack.dims else PIXELS
    maps = {
        name: blank(dims, np.uint16 if name == "flags" else np.float32, MAPS[name]._asdict()) for name in recipe.names
    }
    maps["flags"].attrs |= {
        "flag_masks": np.array([flag.value for flag in Flag], np.uint16),
        "flag_meanings": " ".join(flag.word for flag in Flag),
    }
    for name, attrs in CARRIED_ATTRS.items():
        if name in stack:
            maps[name] = blank(PIXELS, np.uint8 if name == "mask" else np.float64, attrs)

    coords = {}
    for dim, axis in zip(PIXELS, grid, strict=True):
        before, after = (stack[dim].values[side] for side in axis.centres())
        coords[dim] = xr.Variable(
            dim, before + (after - before) / 2 if axis.window % 2 == 0 else before, stack[dim].attrs
        )
    if "polarization" in dims:
        coords["polarization"] = xr.Variable("polarization", stack["polarization"].values)
    return xr.Dataset(maps, coords, _describe_scene(stack.attrs, grid, recipe.looks_per_sample))


def _describe_scene(stack_attrs: dict[str, Any], grid: Grid, looks_per_sample: float | None) -> dict[str, Any]:
    attrs = {**stack_attrs, "tomomet_version": __version__}
    if looks_per_sample is not None:
        attrs["looks"] = round(max(1.0, looks_per_sample * math.prod(grid.window)), 2)
    for dim, axis in zip(PIXELS, grid, strict=True):
        if f"{dim}_spacing" in attrs:
            attrs[f"{dim}_spacing"] = float(attrs[f"{dim}_spacing"]) * axis.stride
    if "transform" in attrs:
        # A pixel of the maps is one stride wide, and centred on its window.
        row, column = ((axis.window - axis.stride) / 2 for axis in grid)
        scaling = [[grid.range.stride, 0, column], [0, grid.azimuth.stride, row], [0, 0, 1]]
        attrs["transform"] = (np.reshape(attrs["transform"], (2, 3)) @ scaling).ravel().tolist()
    return attrs


def _looks_per_sample(source: Source, survey: Survey, settings: InputSettings) -> float | None:
    stack, window = source.stack, source.grid.window
    name = stack.attrs.get("source", "The stack")
    if "covariance" in stack:
        looks = settings.looks or stack.attrs.get("looks")
        if not looks:
            _warn(f"{name} does not give its number of looks, so there are no error maps. Set input.looks to get them.")
            return None
        return float(looks) / (settings.oversampling or 1 if window != (1, 1) else 1)
    if settings.looks:
        if settings.looks > math.prod(window):
            raise TomometError(
                f"input.looks is {settings.looks:g}, but a window holds only {math.prod(window)} samples of {name}. "
                "Leave it out to have the looks measured."
            )
        return settings.looks / math.prod(window)
    if settings.oversampling:
        return 1 / settings.oversampling
    if not survey.images:
        _warn(
            f"{name} has no valid samples where its oversampling is measured, so the errors assume independent "
            "samples and may be too small. Set input.oversampling."
        )
    return 1 / measure_oversampling(survey.images, window)


def _warn(message: str) -> None:
    warnings.warn(message, TomometWarning, stacklevel=2)
