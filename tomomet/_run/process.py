"""Maps as a lazy dataset, for users who bring their own dask workflow."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._device.compute import compute_maps
from tomomet._device.devices import pick_device, warn_of_failed_gpu
from tomomet._findings import Code, Finding, warn
from tomomet._instrument.first_pass import FirstPass
from tomomet._instrument.screens import fit_screens
from tomomet._maps import Pair
from tomomet._paths import locate
from tomomet._planning.forest_inputs import with_ground, with_neighbours
from tomomet._planning.inputs import Inputs
from tomomet._planning.layout import describe_maps
from tomomet._planning.memory import default_tile
from tomomet._planning.recipe import Setup
from tomomet._planning.study import study_stack
from tomomet._settings.campaign import Campaign
from tomomet._settings.loading import validate
from tomomet._stack.cross_polar import align_cross_polar
from tomomet._stack.layout import conform
from tomomet._windows.patches import Patch, Source
from tomomet._windows.tiling import make_grid
from tomomet._workers.graph import GivenStack, split_stack
from tomomet._workers.scheduling import has_client

Keys = Mapping[str, Any]


def process(
    stack: xr.Dataset,
    *,
    window: tuple[int, int] | None = None,
    window_metres: tuple[float, float] | None = None,
    stride: tuple[int, int] | None = None,
    looks: float | None = None,
    oversampling: float | None = None,
    method: str = "momet",
    order: int | str = "auto",
    weighting: str = "identity",
    height_range: tuple[float, float] | None = None,
    higher_moments: bool = False,
    tile: tuple[int, int] | None = None,
    device: str = "auto",
    calibration: Keys | None = None,
    forest: Keys | bool | None = None,
    tomogram: Keys | bool | None = None,
) -> xr.Dataset:
    """The maps of a stack, as a lazy dask-backed dataset. Each option is the campaign key of the same name.

    A few small patches are read at once, to check the geometry and measure the oversampling. The rest is read and
    computed when values are asked for, on dask's current scheduler. Compute the maps you need in one call, as in
    ``maps[["mean_height", "spread"]].compute()``: a tile makes them all together.

    Parameters
    ----------
    stack
        From `open_stack`, or any dataset in the stack layout: in memory, lazily indexed or dask-backed.
        A scatterer at height z gives exp(+j kz z).
    window, window_metres, stride
        The samples averaged, azimuth by range, or their extent on the ground; and the samples between pixels.
        The window is (7, 7) for SLCs and (1, 1) for covariances by default, and the stride is the window.
    looks, oversampling
        Independent looks in one covariance or one full window of SLCs; or SLC samples per look.
    method, order, weighting, height_range, higher_moments
        As for `estimate`.
    tile
        The size of the dask chunks, in pixels of the maps.
    device
        "auto", "cpu" or "gpu".
    calibration, forest, tomogram
        The keys of these sections, as in ``calibration={"method": "self"}``. ``True`` or ``{}`` turns the forest maps
        or the tomogram on with their defaults. Both use every polarisation of `stack`. Self-calibration is not lazy:
        it goes through the stack before this function returns.

    Returns
    -------
    xarray.Dataset
        The maps that ``tomomet run`` stores. The attributes ``settings``, ``corrections`` and ``instrument`` are JSON
        text, so that netCDF can hold them.
    """
    source = str(getattr(stack, "attrs", {}).get("source", "The stack"))
    fit = {"order": order, "weighting": weighting, "height_range": height_range, "higher_moments": higher_moments}
    sections = {
        "input": {"path": source, "looks": looks, "oversampling": oversampling},
        "multilook": {"window": window, "window_metres": window_metres, "stride": stride},
        "estimator": {"method": method, **fit},
        "compute": {"tile": tile, "device": device},
        "output": {"path": "none"},
    }
    optional = {"calibration": calibration, "forest": forest, "tomogram": tomogram}
    sections |= {name: _section(keys) for name, keys in optional.items() if keys is not None and keys is not False}
    campaign = validate(Campaign, sections, "process")
    if campaign.forest and campaign.forest.raster:
        located = campaign.forest.model_copy(update={"ground": locate(campaign.forest.raster)})
        campaign = campaign.model_copy(update={"forest": located})
    if not has_client():
        pick_device(campaign.compute.device)
        warn_of_failed_gpu(campaign.compute.device)

    dataset, given = stack, split_stack(stack)
    stack = conform(given.stack, source)
    if campaign.forest and (aligned := align_cross_polar(stack, dataset)) is not dataset:
        given = split_stack(aligned)
        stack = conform(given.stack, source)
    grid = with_neighbours(make_grid(stack, campaign.multilook), stack, campaign)
    stack = with_ground(stack, campaign.forest, grid.window)
    given = given._replace(ground=stack.variables.get("ground"))
    inputs = Inputs(stack, stack, grid, stack.sizes.get("polarization", 1))
    grid = grid.with_tile(campaign.compute.tile or default_tile(stack, grid, campaign))
    setup, _, corrections = study_stack(inputs, Source(stack, grid, []), campaign)
    if campaign.calibration.method == "self":
        screens = _calibrate(given, stack, setup)
        setup, corrections = replace(setup, screens=screens), corrections | {"phase": screens.attrs["correction"]}

    maps = describe_maps(stack, setup)
    settings = campaign.model_dump(exclude={"output"}) | {
        "input": {"looks": campaign.input.looks, "oversampling": campaign.input.oversampling},
        "multilook": {"window": grid.window, "stride": grid.stride},
        "compute": {"device": campaign.compute.device, "tile": grid.tile},
    }
    texts = {"settings": settings, "corrections": corrections, "instrument": maps.attrs["instrument"]}
    maps.attrs |= {name: json.dumps(value) for name, value in texts.items()}
    tiles = given.map_tiles(partial(_make_tile, setup), grid)
    return maps.copy(data={name: _pick(tiles, str(name), blank.variable) for name, blank in maps.data_vars.items()})


def _section(keys: Any) -> Any:
    if not isinstance(keys, Mapping):
        return {} if keys is True else keys
    return {key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in keys.items()}


def _calibrate(given: GivenStack, stack: xr.Dataset, setup: Setup) -> xr.Dataset:
    first = FirstPass(stack, setup.grid, setup.looks_per_sample)
    blocks = given._replace(ground=None).map_tiles(partial(_measure, first), first.grid).to_delayed()
    (cells,) = dask.compute({tile: blocks[tile] for tile in first.grid.tiles()})
    screens = fit_screens(stack, first, cells, setup.recipe.options.height_range)
    if screens.attrs["correction"]["warning"]:
        warn(Finding(Code.PHASE_ERRORS, screens.attrs["correction"]["text"]), stacklevel=3)
    return screens


def _measure(first: FirstPass, patch: Patch, tile: Pair) -> Any:
    return first.measure(patch)


def _make_tile(setup: Setup, patch: Patch, tile: Pair) -> dict[str, NDArray[Any]]:
    return compute_maps(patch, setup, setup.grid.pixels_of(tile)).maps


def _pick(tiles: da.Array, name: str, blank: xr.Variable) -> da.Array:
    leading = blank.shape[:-2]
    chunks = (*((size,) for size in leading), *tiles.chunks)
    meta = np.empty((0,) * blank.ndim, blank.dtype)
    return tiles.map_blocks(_get, name, chunks=chunks, new_axis=list(range(len(leading))) or None, meta=meta)


def _get(maps: dict[str, NDArray[Any]], key: str) -> NDArray[Any]:
    return np.require(maps[key], requirements="W")  # Users change what they get, and JAX's arrays are read-only.
