"""A dask graph with one task for each tile of a user's dataset, which may itself be dask-backed."""

import uuid
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from numpy.typing import NDArray

from tomomet._files.lazy import Index, lazy, take
from tomomet._maps import PIXELS, Pair
from tomomet._stack.layout import ANGLES, LAYERS, arrange, data_name
from tomomet._windows.patches import Patch, Source
from tomomet._windows.tiling import Grid, padded_tile

Work = Callable[[Patch, Pair], Any]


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
    window = {dim: axis.samples_of(part) for dim, axis, part in zip(PIXELS, grid, pixels, strict=True)}
    own = {key: (dims[key], part) for key, part in zip(dims, parts, strict=True)}
    stack = arrange(rest.isel(window, missing_dims="ignore").assign(own), "The stack").drop_encoding()
    if ground is not None:
        stack["ground"] = ground.isel(window, missing_dims="ignore")
    alone = Grid(*(axis._replace(pixels=part.stop - part.start) for axis, part in zip(grid, pixels, strict=True)))
    patch = Source(stack, alone, [], keep_blocks=False).read(
        [slice(0, a.pixels) for a in alone], padded_tile(stack, grid)
    )
    return work(patch._replace(own=grid.range.own_of(tile[1])), tile)
