"""Maps as a lazy dataset, for users who bring their own dask workflow."""

import json
import uuid
from collections.abc import Hashable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from numpy.typing import NDArray

from tomomet._files.lazy import Index, lazy, take
from tomomet._maps import PIXELS, Pair
from tomomet._numerics.options import Options
from tomomet._pipeline.compute import Recipe, compute_maps
from tomomet._pipeline.devices import pick_device
from tomomet._pipeline.memory import default_tile
from tomomet._pipeline.planning import describe_maps, study_stack
from tomomet._pipeline.scheduling import has_client
from tomomet._settings.estimator import EstimatorSettings
from tomomet._settings.input import InputSettings
from tomomet._settings.loading import validate
from tomomet._settings.processing import ComputeSettings, MultilookSettings
from tomomet._stack.layout import ANGLES, LAYERS, arrange, conform, data_name
from tomomet._windows.patches import Source
from tomomet._windows.tiling import Grid, make_grid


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

    Returns
    -------
    xarray.Dataset
        The maps that ``tomomet run`` stores. ``attrs["settings"]`` is JSON text, so that netCDF can hold it.
    """
    source = str(getattr(stack, "attrs", {}).get("source", "The stack"))
    stated = validate(InputSettings, {"path": source, "looks": looks, "oversampling": oversampling}, "process")
    multilook = validate(
        MultilookSettings, {"window": window, "window_metres": window_metres, "stride": stride}, "process"
    )
    fit = {"order": order, "weighting": weighting, "height_range": height_range, "higher_moments": higher_moments}
    estimator = validate(EstimatorSettings, {"method": method, **fit}, "process")
    compute = validate(ComputeSettings, {"tile": tile, "device": device}, "process")
    options = Options(**estimator.model_dump())
    if not has_client():
        pick_device(compute.device)

    given, chunked = _split(stack)
    stack = conform(given, source)
    grid = make_grid(stack, multilook)
    grid = grid.with_tile(compute.tile or default_tile(stack, grid))
    recipe = Recipe(grid, options, study_stack(Source(stack, grid, []), stated, options)[1], compute.device)
    maps = describe_maps(stack, recipe)
    maps.attrs["settings"] = json.dumps(
        {
            "input": {"looks": stated.looks, "oversampling": stated.oversampling},
            "multilook": {"window": grid.window, "stride": grid.stride},
            "estimator": estimator.model_dump(),
            "compute": {"device": compute.device, "tile": grid.tile},
        }
    )
    tiles = _tiles(given, chunked, recipe)
    return maps.copy(data={name: _pick(tiles, str(name), blank.variable) for name, blank in maps.data_vars.items()})


def _split(stack: xr.Dataset) -> tuple[xr.Dataset, dict[Hashable, xr.Variable]]:
    """The stack with its dask-backed variables lazily indexed instead, and those variables."""
    if not isinstance(stack, xr.Dataset):
        return stack, {}  # conform says what is wrong with it.
    chunked = {name: variable for name, variable in stack.variables.items() if variable.chunks}
    stack = stack.copy()
    for name, variable in chunked.items():
        stack[name] = lazy(variable.dims, variable.shape, variable.dtype, partial(_compute_window, variable.data))
        stack[name].attrs = variable.attrs
    return stack, chunked


def _compute_window(array: da.Array, *window: Index) -> NDArray[Any]:
    return np.asarray(take(array, *window))  # type: ignore[arg-type]


def _tiles(given: xr.Dataset, chunked: dict[Hashable, xr.Variable], recipe: Recipe) -> da.Array:
    """An array whose blocks are dictionaries, each with all the maps of one tile.

    What the user gave as dask arrays stays part of the graph. The rest is read by the tile itself.
    """
    grid, name = recipe.grid, f"tomomet-{uuid.uuid4().hex}"
    dims = {
        key: variable.dims for key, variable in chunked.items() if key in (data_name(given), "kz", *LAYERS, *ANGLES)
    }
    arrays: list[Any] = [_by_tile(chunked[key], grid) for key in dims]
    shared = DataNode(f"stack-{name}", (given.drop_vars(chunked), dims, recipe))
    graph: dict[Any, Any] = {shared.key: shared}
    for tile in grid.tiles():
        place: dict[Hashable, int] = dict(zip(PIXELS, tile, strict=True))
        blocks = ([place.get(dim, 0) for dim in names] for names in dims.values())
        parts = (TaskRef((array.name, *block)) for array, block in zip(arrays, blocks, strict=True))
        graph[name, *tile] = Task((name, *tile), _make_tile, shared.ref(), tile, *parts)
    layers = HighLevelGraph.from_collections(name, graph, arrays)
    return da.Array(layers, name, da.core.normalize_chunks(grid.tile, grid.shape), dtype=object)


def _by_tile(variable: xr.Variable, grid: Grid) -> da.Array:
    """A dask-backed variable with one chunk for each tile, halo included."""
    array = variable.data
    for dim, axis in zip(PIXELS, grid, strict=True):
        if dim in variable.dims:
            number = variable.dims.index(dim)
            windows = (axis.samples_of(axis.pixels_of(tile)) for tile in range(axis.tiles))
            parts = [array[(slice(None),) * number + (window,)] for window in windows]
            array = da.concatenate(parts, number).rechunk({number: tuple(part.shape[number] for part in parts)})
    return array.rechunk({number: -1 for number, dim in enumerate(variable.dims) if dim not in PIXELS})


def _make_tile(
    shared: tuple[xr.Dataset, dict[Hashable, tuple[Hashable, ...]], Recipe], tile: Pair, *parts: NDArray[Any]
) -> dict[str, NDArray[Any]]:
    rest, dims, recipe = shared
    grid = recipe.grid
    window = {dim: axis.samples_of(part) for dim, axis, part in zip(PIXELS, grid, grid.pixels_of(tile), strict=True)}
    own = {key: (dims[key], part) for key, part in zip(dims, parts, strict=True)}
    stack = arrange(rest.isel(window, missing_dims="ignore").assign(own), "The stack").drop_encoding()
    alone = Grid(*(axis._replace(pixels=size) for axis, size in zip(grid, grid.shape_of(tile), strict=True)))
    return compute_maps(Source(stack, alone, [(0, 0)]).read_tile((0, 0)), recipe)


def _pick(tiles: da.Array, name: str, blank: xr.Variable) -> da.Array:
    leading = blank.shape[:-2]
    chunks = (*((size,) for size in leading), *tiles.chunks)
    meta = np.empty((0,) * blank.ndim, blank.dtype)
    return tiles.map_blocks(_get, name, chunks=chunks, new_axis=[0] if leading else None, meta=meta)


def _get(maps: dict[str, NDArray[Any]], key: str) -> NDArray[Any]:
    return np.require(maps[key], requirements="W")  # Users change what they get, and JAX's arrays are read-only.
