"""Self-calibration: a first pass that measures cells of pixels, and the phase screens and gains fitted to them."""

import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._estimators.calibration.cells import (
    Cells,
    blank_cells,
    height_in,
    measure_cells,
    typical_gain,
    without_height,
)
from tomomet._estimators.geometry import default_height_range
from tomomet._geo.interpolation import Nodes, Window
from tomomet._maps import PIXELS, Pair
from tomomet._pipeline.corrections import Correction, describe_gains
from tomomet._pipeline.grid import Axis, Grid
from tomomet._pipeline.patches import Patch
from tomomet._pipeline.survey import average_patch, count_looks, has_enough_samples
from tomomet._readers.stack.layout import data_name

SMALLEST, LARGEST, AFFORDABLE = 8, 16, {"slc": 150_000, "covariance": 60_000}
"""A cell is 8 windows a side. It grows to 16 where cells times tracks squared would pass what a run can afford."""
FEWEST_WINDOWS, MOST_PIXELS = 32, 96
"""The least a cell of a narrow scene holds, and the most that are used of a cell, over all polarisations."""
BLOCK_BYTES = 24 * 2**20


class CellGrid:
    """Its cells and blocks follow from the scene and the window alone, so the screens do not depend on the tiles."""

    def __init__(self, stack: xr.Dataset, grid: Grid, looks_per_sample: float | None) -> None:
        self.maps, self.looks_per_sample = grid, looks_per_sample
        strides = [max(axis.window, axis.stride) for axis in grid]  # Overlapping windows would add nothing.
        shape = [(axis.span(axis.pixels) - axis.window) // step + 1 for axis, step in zip(grid, strides, strict=True)]
        affordable_side = stack.sizes["track"] * math.sqrt(math.prod(shape) / AFFORDABLE[data_name(stack)])
        side = int(np.clip(round(affordable_side), SMALLEST, LARGEST))
        rows, columns = (
            _even_share(size, max(side, math.ceil(FEWEST_WINDOWS / other))) for size, other in (shape, shape[::-1])
        )
        self.cell: Pair = rows, columns
        self.shape: Pair = math.ceil(shape[0] / rows), math.ceil(shape[1] / columns)

        data = stack.variables[data_name(stack)]
        sample = 8 * data.size / math.prod(stack.sizes[dim] for dim in PIXELS)
        matrices = 8 * stack.sizes["track"] ** 2 * stack.sizes.get("polarization", 1)
        cells = max(1, int(BLOCK_BYTES / (rows * columns * (sample * math.prod(strides) + matrices))))
        square = math.isqrt(cells * rows * strides[0] // (columns * strides[1]))
        across = _even_share(self.shape[1], min(square, cells))
        self.block: Pair = _even_share(self.shape[0], cells // across), across
        axes = zip(shape, grid.window, strides, self.cell, self.block, strict=True)
        self.blocks = Grid(*(Axis(size, window, step, min(size, cell * n)) for size, window, step, cell, n in axes))

    def measure(self, patch: Patch, block: Pair) -> Cells:
        """The cells (row, column, ...) of one of the tiles of `blocks`."""
        windows = average_patch(patch, self.blocks)
        count = [math.ceil(size / side) for size, side in zip(patch.shape, self.cell, strict=True)]
        layer, *within = self._chosen(len(windows.covariance))
        corners = np.indices(count).reshape(2, -1, 1)
        rows, columns = (corner * side + at for corner, side, at in zip(corners, self.cell, within, strict=True))
        inside = (rows < patch.shape[0]) & (columns < patch.shape[1])
        rows, columns = rows * inside, columns * inside
        samples = windows.count[layer, rows, columns]
        looks = count_looks(np.maximum(samples, 1), self.looks_per_sample or np.inf)
        looks[~(inside & has_enough_samples(samples, self.blocks.window_samples))] = np.nan
        places = (np.transpose(within) + 0.5) / self.cell - 0.5
        cells = measure_cells(windows.covariance[layer, rows, columns], windows.kz[rows, columns], looks, places)
        return Cells(*(field.reshape(*count, *field.shape[1:]) for field in cells))

    def nodes(self, axis: int) -> NDArray[np.float64]:
        """The middles of the cells along an axis, in pixels of the maps."""
        middles = (np.arange(self.shape[axis]) + 0.5) * self.cell[axis] - 0.5
        return middles * self.blocks[axis].stride / self.maps[axis].stride

    def _chosen(self, polarizations: int) -> tuple[NDArray[np.intp], ...]:
        """The polarisation, row and column of the pixels that are used in every cell."""
        shape = (polarizations, *self.cell)
        return np.unravel_index(np.unique(np.linspace(0, math.prod(shape) - 1, MOST_PIXELS).round()).astype(int), shape)


def _even_share(total: int, wanted: int) -> int:
    """A size no larger than wanted that cuts a total into nearly equal parts."""
    return math.ceil(total / math.ceil(total / max(1, wanted)))


UNSURE = 0.3
"""Cells whose phases are not known to this many radians are left out."""

NOTHING_COHERENT = (
    "Self-calibration found too few coherent pixels, so phases and gains are taken as they are. "
    "Try a larger multilook.window."
)
DATUM_LOST = (
    "The errors may have wrapped, so heights can share an unknown offset: z = 0 is no longer the reference surface. "
    "Compare them with a known height."
)
LINK_LOST = "The screens jump between parts of the scene, so the heights of those parts may be offset from each other."


def fit_screens(
    stack: xr.Dataset, cell_grid: CellGrid, blocks: dict[Pair, Cells], height_range: tuple[float, float] | None
) -> xr.Dataset:
    """``phase`` (track, azimuth, range) on the cells' grid and ``gain`` (track,), from the cells of all blocks."""
    cells = blank_cells(cell_grid.shape, stack.sizes["track"])
    for block, measured in blocks.items():
        place = tuple(
            slice(index * size, (index + 1) * size) for index, size in zip(block, cell_grid.block, strict=True)
        )
        for whole, part in zip(cells, measured, strict=True):
            whole[place] = part
    cells.variance[cells.variance > UNSURE**2] = np.nan
    known = np.isfinite(cells.variance)
    if not known.any():
        correction = Correction(applied=False, text=NOTHING_COHERENT, warning=True)
        return _dataset(stack, cell_grid, np.zeros(cells.phase.shape), np.ones(stack.sizes["track"]), correction)

    # SciPy takes a fifth of a second to import, and most runs do not calibrate.
    from tomomet._estimators.calibration.screens import fill_gaps, smooth_screen, unwrap_cells

    kz, typical_kz = fill_gaps(cells.kz, known), cells.kz[known].mean(0, dtype=float)
    low, high = height_range or map(float, default_height_range(typical_kz))
    phase, sure, linked = unwrap_cells(cells.phase, cells.kz, cells.variance, (low, high))
    screen = smooth_screen(without_height(phase, kz), cells.variance, cells.centre)
    gain = typical_gain(cells.log_gain[known])
    text = _describe(screen[known], typical_kz, describe_gains(20 * np.log10(gain), stack["track"].values), sure)
    if not sure:  # Any offset is then as good as another, so the scene is kept clear of the ends of the search.
        height, margin = np.median(height_in(phase, kz)[known]), (high - low) / 4
        screen += (height - np.clip(height, low + margin, high - margin)) * (kz - kz.mean(-1, keepdims=True))
    text = text if linked else f"{text} {LINK_LOST}"
    return _dataset(stack, cell_grid, screen, gain, Correction(applied=True, text=text, warning=not (sure and linked)))


def screens_at(screens: xr.Dataset, rows: Any, columns: Any) -> NDArray[np.float32]:
    """The phases (row, column, track) at slices or increasing indices of the maps."""
    along, across = (_nodes(screens.variables[name].values) for name in ("row", "column"))
    window = Window((along, across), rows, columns)
    return np.stack([window.surface(window.cells(track)).at() for track in screens.variables["phase"]], axis=-1)


def _nodes(places: NDArray[np.float64]) -> Nodes:
    return Nodes(float(places[0]), float(places[1] - places[0]) if len(places) > 1 else 1.0, len(places))


def _describe(errors: NDArray[np.float64], kz: NDArray[np.float64], gains: str, sure: bool) -> str:
    size, tracks = np.sqrt(np.mean(errors**2)), len(kz)
    text = f"Self-calibration removed phase errors of {size:.2f} rad and {gains or 'gains under 1 dB'}."
    if not sure:
        return f"{text} {DATUM_LOST}"
    # If the tracks' errors are independent, the part that goes with kz is as large as any other.
    shift = size / np.sqrt(tracks - 2) / kz.std()
    if shift < 0.5:
        return text
    return f"{text} Such errors usually move heights too, by some {shift:.1f} m, which no stack can reveal."


def _dataset(
    stack: xr.Dataset,
    cell_grid: CellGrid,
    screen: NDArray[np.float64],
    gain: NDArray[np.float64],
    correction: Correction,
) -> xr.Dataset:
    coords: dict[str, Any] = {"track": stack["track"].values}
    for number, (dim, name, axis) in enumerate(zip(PIXELS, ("row", "column"), cell_grid.maps, strict=True)):
        pixels, samples = cell_grid.nodes(number), stack[dim].values.astype(float)
        at = pixels * axis.stride + (axis.window - 1) / 2
        # The middle of the last cell can lie beyond the scene.
        beyond = np.maximum(at - (len(samples) - 1), 0) * np.diff(samples[-2:]).sum()
        coords[dim] = (dim, np.interp(at, np.arange(len(samples)), samples) + beyond, stack[dim].attrs)
        coords[name] = (dim, pixels, {"long_name": "position in pixels of the maps"})
    variables = {
        "phase": (("track", *PIXELS), np.moveaxis(screen, -1, 0).astype("f4"), {"units": "rad"}),
        "gain": ("track", gain.astype("f4"), {"long_name": "amplitude over that of the median track", "units": "1"}),
    }
    return xr.Dataset(variables, coords, {"correction": correction})
