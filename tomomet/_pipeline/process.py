"""Maps as a lazy dataset, for users who bring their own dask workflow."""

import json
import os
import uuid
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from numpy.typing import NDArray

from tomomet._config.campaign import Campaign
from tomomet._config.loading import validate
from tomomet._errors import reading
from tomomet._jit.devices import pick_device, warn_of_failed_gpu
from tomomet._lazy import Index, lazy, take
from tomomet._maps import PIXELS, Pair
from tomomet._paths import locate
from tomomet._pipeline.calibration import CellGrid, fit_screens
from tomomet._pipeline.grid import Grid, padded_tile
from tomomet._pipeline.map_layout import describe_maps
from tomomet._pipeline.patches import Patch, PatchReader
from tomomet._pipeline.plan import RunPlan, plan_run, prepare_inputs
from tomomet._pipeline.tile import compute_maps
from tomomet._pipeline.workers import Work, has_client
from tomomet._readers.stack.cross_polar import align_cross_polar
from tomomet._readers.stack.layout import ANGLES, LAYERS, arrange, conform, data_name


class GivenStack(NamedTuple):
    stack: xr.Dataset
    """With its dask-backed variables lazily indexed instead."""
    chunked: dict[Hashable, xr.Variable]
    """Those variables."""
    ground: xr.Variable | None = None

    def map_tiles(self, work: Work, grid: Grid) -> da.Array:
        """An array whose blocks are what `work` makes of each tile's patch.

        What the user gave as dask arrays stays part of the graph. The rest is read by the tile itself.
        """
        name, used = f"tomomet-{uuid.uuid4().hex}", (data_name(self.stack), "kz", *LAYERS, *ANGLES)
        dims = {key: variable.dims for key, variable in self.chunked.items() if key in used}
        arrays: list[Any] = [_by_tile(self.chunked[key], grid) for key in dims]
        shared = DataNode(f"stack-{name}", (self.stack.drop_vars(self.chunked), self.ground, dims, grid, work))
        graph: dict[Any, Any] = {shared.key: shared}
        for tile in grid.tiles():
            place: dict[Hashable, int] = dict(zip(PIXELS, tile, strict=True))
            blocks = ([place.get(dim, 0) for dim in names] for names in dims.values())
            parts = (TaskRef((array.name, *block)) for array, block in zip(arrays, blocks, strict=True))
            graph[name, *tile] = Task((name, *tile), _work_on_tile, shared.ref(), tile, *parts)
        layers = HighLevelGraph.from_collections(name, graph, arrays)
        return da.Array(layers, name, da.core.normalize_chunks(grid.tile, grid.shape), dtype=object)


def split_stack(stack: xr.Dataset) -> GivenStack:
    if not isinstance(stack, xr.Dataset):
        return GivenStack(stack, {})  # conform says what is wrong with it.
    chunked = {name: variable for name, variable in stack.variables.items() if variable.chunks}
    stack = stack.copy()
    for name, variable in chunked.items():
        stack[name] = lazy(variable.dims, variable.shape, variable.dtype, partial(_compute_window, variable.data))
        stack[name].attrs = variable.attrs
    return GivenStack(stack, chunked)


def _compute_window(array: da.Array, *window: Index) -> NDArray[Any]:
    with reading(None):
        return np.asarray(take(array, *window))  # type: ignore[arg-type]


def _by_tile(variable: xr.Variable, grid: Grid) -> da.Array:
    """A dask-backed variable with one chunk for each tile, halo included."""
    array = variable.data
    for dim, axis in zip(PIXELS, grid, strict=True):
        if dim in variable.dims:
            number = variable.dims.index(dim)
            windows = (axis.samples_of(axis.read_for(tile)) for tile in range(axis.tiles))
            parts = [array[(slice(None),) * number + (window,)] for window in windows]
            array = da.concatenate(parts, number).rechunk({number: tuple(part.shape[number] for part in parts)})
    return array.rechunk({number: -1 for number, dim in enumerate(variable.dims) if dim not in PIXELS})


def _work_on_tile(shared: tuple[Any, ...], tile: Pair, *parts: NDArray[Any]) -> Any:
    rest, ground, dims, grid, work = shared
    pixels = grid.read_for(tile)
    window, part = grid.part(pixels)
    own = {key: (dims[key], values) for key, values in zip(dims, parts, strict=True)}
    stack = arrange(rest.isel(window, missing_dims="ignore").assign(own), "The stack").drop_encoding()
    if ground is not None:
        stack["ground"] = ground.isel(window, missing_dims="ignore")
    patch = PatchReader(stack, part, keep_blocks=False).read(part.pixels_of((0, 0)), padded_tile(stack, grid))
    return work(patch._replace(pixels=pixels, own=grid.range.own_of(tile[1])), tile)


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
    return _lazy_maps(stack, source, campaign)


def _lazy_maps(dataset: xr.Dataset, source: str, campaign: Campaign) -> xr.Dataset:
    """Return the maps of a user's dataset, with one dask task for each tile."""
    given = split_stack(dataset)
    scene = conform(given.stack, source)
    if campaign.forest and (aligned := align_cross_polar(scene, dataset)) is not dataset:
        given = split_stack(aligned)
        scene = conform(given.stack, source)
    inputs = prepare_inputs(scene, campaign, scene.sizes.get("polarization", 1))
    plan, _ = plan_run(inputs, campaign)
    if campaign.calibration.method == "self":
        plan = plan.with_screens(_calibrate(given, inputs.stack, plan))

    maps = describe_maps(inputs.stack, plan)
    settings = campaign.model_dump(exclude={"output"}) | {
        "input": {"looks": campaign.input.looks, "oversampling": campaign.input.oversampling},
        "multilook": {"window": plan.grid.window, "stride": plan.grid.stride},
        "compute": {"device": campaign.compute.device, "tile": plan.grid.tile},
    }
    texts = {"settings": settings, "corrections": plan.corrections, "instrument": maps.attrs["instrument"]}
    maps.attrs |= {name: json.dumps(value) for name, value in texts.items()}
    given = given._replace(ground=inputs.stack.variables.get("ground"))
    tiles = given.map_tiles(partial(_make_tile, plan), plan.grid)
    return maps.copy(data={name: _pick(tiles, str(name), blank.variable) for name, blank in maps.data_vars.items()})


def _section(keys: Any) -> Any:
    if not isinstance(keys, Mapping):
        return {} if keys is True else keys
    return {key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in keys.items()}


def _calibrate(given: GivenStack, stack: xr.Dataset, plan: RunPlan) -> xr.Dataset:
    cells = CellGrid(stack, plan.grid, plan.looks_per_sample)
    delayed = given.map_tiles(cells.measure, cells.blocks).to_delayed()
    (blocks,) = dask.compute({tile: delayed[tile] for tile in cells.blocks.tiles()})
    return fit_screens(stack, cells, blocks, plan.options.height_range)


def _make_tile(plan: RunPlan, patch: Patch, tile: Pair) -> dict[str, NDArray[Any]]:
    return compute_maps(patch, plan).maps


def _pick(tiles: da.Array, name: str, blank: xr.Variable) -> da.Array:
    leading = blank.shape[:-2]
    chunks = (*((size,) for size in leading), *tiles.chunks)
    meta = np.empty((0,) * blank.ndim, blank.dtype)
    return tiles.map_blocks(_get, name, chunks=chunks, new_axis=list(range(len(leading))) or None, meta=meta)


def _get(maps: dict[str, NDArray[Any]], key: str) -> NDArray[Any]:
    return np.require(maps[key], requirements="W")  # Users change what they get, and JAX's arrays are read-only.
