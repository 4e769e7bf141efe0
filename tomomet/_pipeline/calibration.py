"""Self-calibration: a first pass that measures cells of pixels, and the phase screens and gains fitted to them."""

import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._estimators.calibration.cells import (
    CellMeasurements,
    blank_cells,
    height_in,
    measure_cells,
    typical_gain,
    without_height,
)
from tomomet._estimators.geometry import default_height_range
from tomomet._geo.interpolation import interpolate_table
from tomomet._lazy import Index
from tomomet._maps import PIXELS, Pair
from tomomet._pipeline.corrections import Correction, describe_gains
from tomomet._pipeline.grid import Axis, Grid, values_per_sample
from tomomet._pipeline.patches import Patch
from tomomet._pipeline.survey import average_patch, count_looks, has_enough_samples
from tomomet._readers.stack.layout import data_name

MIN_CELL_SIDE = 8
MAX_CELL_SIDE = 16
AFFORDABLE_WORK = {"slc": 150_000, "covariance": 60_000}
"""A cell grows from the least side to the most, in windows, where cells times tracks squared would pass this."""
MIN_CELL_WINDOWS = 32
"""A cell of a narrow scene is made long enough to hold about this many windows."""
MAX_CELL_PIXELS = 96
"""At most this many pixels of a cell are used, over all polarisations."""
BLOCK_BYTES = 24 * 2**20
"""Cells are read and measured in blocks whose samples and covariances take about this much memory."""
MAX_PHASE_STD = 0.3
"""Cells whose phases are not known to this many radians are left out."""
MIN_REPORTED_SHIFT = 0.5
"""The user is told of the height offset that phase errors usually bring, from this many metres."""

NOTHING_COHERENT = (
    "Self-calibration found too few coherent pixels, so phases and gains are taken as they are. "
    "Try a larger multilook.window."
)
DATUM_LOST = (
    "The errors may have wrapped, so heights can share an unknown offset: z = 0 is no longer the reference surface. "
    "Compare them with a known height."
)
LINK_LOST = "The screens jump between parts of the scene, so the heights of those parts may be offset from each other."


class CellGrid:
    """How self-calibration cuts a stack's windows into cells, and the cells into blocks that are read together.

    Both follow from the scene and the window alone, so the screens do not depend on the tiles.
    """

    def __init__(self, stack: xr.Dataset, grid: Grid, looks_per_sample: float | None) -> None:
        self.map_grid = grid
        self.looks_per_sample = looks_per_sample
        windows = Grid(*map(_without_overlap, grid))  # Overlapping windows would add nothing.
        self.cell_shape = _cell_shape(stack, windows)
        """The windows in a cell."""
        self.shape = _count_parts(windows.shape, self.cell_shape)
        """The cells in the scene."""
        self.block_shape = _block_shape(stack, windows, self.cell_shape)
        """The cells in a block."""
        rows, columns = (cells * side for cells, side in zip(self.block_shape, self.cell_shape, strict=True))
        self.blocks = windows.with_tile((rows, columns))
        """The grid of those windows, whose tiles are the blocks."""

    def measure(self, patch: Patch, block: Pair) -> CellMeasurements:
        """Return the measurements (row, column, ...) of the cells in the patch of one of the tiles of `blocks`."""
        windows = average_patch(patch, self.blocks)
        cell_counts = _count_parts(patch.shape, self.cell_shape)
        polarization, row_in_cell, column_in_cell = self._pixels_used(len(windows.covariance))
        cell_row, cell_column = np.indices(cell_counts).reshape(2, -1, 1)
        rows = cell_row * self.cell_shape[0] + row_in_cell  # (cell, pixel)
        columns = cell_column * self.cell_shape[1] + column_in_cell

        # A cell at the edge overhangs the patch. Its missing pixels get the first one's values, and no looks.
        inside = (rows < patch.shape[0]) & (columns < patch.shape[1])
        rows = np.where(inside, rows, 0)
        columns = np.where(inside, columns, 0)
        samples = windows.count[polarization, rows, columns]
        looks = count_looks(np.maximum(samples, 1), self.looks_per_sample or np.inf)
        looks[~(inside & has_enough_samples(samples, self.blocks.window_samples))] = np.nan

        from_middle = (np.transpose([row_in_cell, column_in_cell]) + 0.5) / self.cell_shape - 0.5
        covariance = windows.covariance[polarization, rows, columns]
        cells = measure_cells(covariance, windows.kz[rows, columns], looks, from_middle)
        return CellMeasurements(*(field.reshape(*cell_counts, *field.shape[1:]) for field in cells))

    def middles(self, axis: int) -> NDArray[np.float64]:
        """Return the middles of the cells along an axis, in pixels of the maps."""
        in_windows = (np.arange(self.shape[axis]) + 0.5) * self.cell_shape[axis] - 0.5
        return in_windows * self.blocks[axis].stride / self.map_grid[axis].stride

    def _pixels_used(self, polarizations: int) -> tuple[NDArray[np.intp], ...]:
        """Return the polarisation, row and column of the pixels that are used in every cell."""
        shape = (polarizations, *self.cell_shape)
        numbers = np.unique(np.linspace(0, math.prod(shape) - 1, MAX_CELL_PIXELS).round()).astype(int)
        return np.unravel_index(numbers, shape)


def fit_screens(
    stack: xr.Dataset,
    cell_grid: CellGrid,
    blocks: dict[Pair, CellMeasurements],
    height_range: tuple[float, float] | None,
) -> xr.Dataset:
    """Return the phase screens and gains that fit the cells of all blocks.

    The dataset has ``phase`` (track, azimuth, range) in radians on the cells' grid, and ``gain`` (track,). Its
    attribute ``correction`` is what the user is told.
    """
    tracks = stack.sizes["track"]
    cells = _join_blocks(cell_grid, blocks, tracks)
    cells.variance[cells.variance > MAX_PHASE_STD**2] = np.nan
    known = np.isfinite(cells.variance)
    if not known.any():
        correction = Correction(applied=False, text=NOTHING_COHERENT, warning=True)
        return _screens_dataset(stack, cell_grid, np.zeros(cells.phase.shape), np.ones(tracks), correction)

    # SciPy takes a fifth of a second to import, and most runs do not calibrate.
    from tomomet._estimators.calibration.screens import fill_gaps, smooth_screen, unwrap_cells

    kz = fill_gaps(cells.kz, known)
    typical_kz = cells.kz[known].mean(0, dtype=float)
    low, high = height_range or map(float, default_height_range(typical_kz))
    phase, keeps_datum, is_linked = unwrap_cells(cells.phase, cells.kz, cells.variance, (low, high))
    screen = smooth_screen(without_height(phase, kz), cells.variance, cells.centre)
    gain = typical_gain(cells.log_gain[known])

    gain_text = describe_gains(20 * np.log10(gain), stack["track"].values)
    text = _describe_errors(screen[known], typical_kz, gain_text, keeps_datum)
    if not is_linked:
        text = f"{text} {LINK_LOST}"
    if not keeps_datum:  # Any offset is then as good as another, so the scene is kept clear of the ends of the search.
        height = np.median(height_in(phase, kz)[known])
        margin = (high - low) / 4
        screen += (height - np.clip(height, low + margin, high - margin)) * (kz - kz.mean(-1, keepdims=True))
    correction = Correction(applied=True, text=text, warning=not (keeps_datum and is_linked))
    return _screens_dataset(stack, cell_grid, screen, gain, correction)


def screens_at(screens: xr.Dataset, rows: Index, columns: Index) -> NDArray[np.float32]:
    """Return the phases (row, column, track), in radians, at slices or increasing indices of the maps."""
    node_rows = screens.variables["row"].values
    node_columns = screens.variables["column"].values
    phases = [
        interpolate_table(table, node_rows, node_columns, rows, columns, beyond="linear")
        for table in screens.variables["phase"].values
    ]
    return np.stack(phases, axis=-1)


def _without_overlap(axis: Axis) -> Axis:
    """Return an axis of the same windows over the same samples, with a stride of at least one window."""
    stride = max(axis.window, axis.stride)
    pixels = (axis.span(axis.pixels) - axis.window) // stride + 1
    return Axis(pixels, axis.window, stride, tile=pixels)


def _cell_shape(stack: xr.Dataset, windows: Grid) -> Pair:
    """Return the size of a cell, in windows."""
    rows, columns = windows.shape
    affordable_side = stack.sizes["track"] * math.sqrt(rows * columns / AFFORDABLE_WORK[data_name(stack)])
    side = int(np.clip(round(affordable_side), MIN_CELL_SIDE, MAX_CELL_SIDE))
    return (
        _even_part_size(rows, max(side, math.ceil(MIN_CELL_WINDOWS / columns))),
        _even_part_size(columns, max(side, math.ceil(MIN_CELL_WINDOWS / rows))),
    )


def _block_shape(stack: xr.Dataset, windows: Grid, cell_shape: Pair) -> Pair:
    """Return the size of a block, in cells. It is about square in samples, and takes about `BLOCK_BYTES`."""
    sample_bytes = 8 * values_per_sample(stack) * math.prod(windows.stride)
    covariance_bytes = 8 * stack.sizes["track"] ** 2 * stack.sizes.get("polarization", 1)
    cells = max(1, BLOCK_BYTES // (math.prod(cell_shape) * (sample_bytes + covariance_bytes)))
    cell_height, cell_width = (side * stride for side, stride in zip(cell_shape, windows.stride, strict=True))
    columns_if_square = math.isqrt(cells * cell_height // cell_width)

    scene_rows, scene_columns = _count_parts(windows.shape, cell_shape)
    columns = _even_part_size(scene_columns, min(columns_if_square, cells))
    return _even_part_size(scene_rows, cells // columns), columns


def _count_parts(shape: Pair, part: Pair) -> Pair:
    """Return how many parts of this size it takes to cover a shape."""
    return math.ceil(shape[0] / part[0]), math.ceil(shape[1] / part[1])


def _even_part_size(total: int, wanted: int) -> int:
    """Return a size no larger than wanted that cuts a total into nearly equal parts."""
    return math.ceil(total / math.ceil(total / max(1, wanted)))


def _join_blocks(cell_grid: CellGrid, blocks: dict[Pair, CellMeasurements], tracks: int) -> CellMeasurements:
    """Return the measurements (row, column, ...) of all cells of the scene."""
    cells = blank_cells(cell_grid.shape, tracks)
    rows, columns = cell_grid.block_shape
    for (row, column), measured in blocks.items():
        for whole, part in zip(cells, measured, strict=True):
            whole[row * rows : (row + 1) * rows, column * columns : (column + 1) * columns] = part
    return cells


def _describe_errors(errors: NDArray[np.float64], kz: NDArray[np.float64], gain_text: str, keeps_datum: bool) -> str:
    """Return the sentences on the phase errors (cell, track) that are removed, and what they mean for the heights."""
    rms = np.sqrt(np.mean(errors**2))
    text = f"Self-calibration removed phase errors of {rms:.2f} rad and {gain_text or 'gains under 1 dB'}."
    if not keeps_datum:
        return f"{text} {DATUM_LOST}"
    # If the tracks' errors are independent, the part that goes with kz is as large as any other.
    shift = rms / np.sqrt(len(kz) - 2) / kz.std()
    if shift < MIN_REPORTED_SHIFT:
        return text
    return f"{text} Such errors usually move heights too, by some {shift:.1f} m, which no stack can reveal."


def _screens_dataset(
    stack: xr.Dataset,
    cell_grid: CellGrid,
    screen: NDArray[np.float64],
    gain: NDArray[np.float64],
    correction: Correction,
) -> xr.Dataset:
    """Return the screens (azimuth, range, track) and the gains as a store's group ``calibration`` holds them."""
    coords: dict[str, Any] = {"track": stack["track"].values}
    for number, (dim, name, axis) in enumerate(zip(PIXELS, ("row", "column"), cell_grid.map_grid, strict=True)):
        in_pixels = cell_grid.middles(number)
        in_samples = in_pixels * axis.stride + (axis.window - 1) / 2
        coords[dim] = (dim, _coordinate_at(stack[dim].values.astype(float), in_samples), stack[dim].attrs)
        coords[name] = (dim, in_pixels, {"long_name": "position in pixels of the maps"})
    variables = {
        "phase": (("track", *PIXELS), np.moveaxis(screen, -1, 0).astype("f4"), {"units": "rad"}),
        "gain": ("track", gain.astype("f4"), {"long_name": "amplitude over that of the median track", "units": "1"}),
    }
    return xr.Dataset(variables, coords, {"correction": correction})


def _coordinate_at(coordinate: NDArray[np.float64], samples: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return a coordinate of the stack at fractional samples. The middle of the last cell can lie beyond the scene."""
    last_step = np.diff(coordinate[-2:]).sum()  # This is 0 if there is only one sample.
    beyond = np.maximum(samples - (len(coordinate) - 1), 0) * last_step
    return np.interp(samples, np.arange(len(coordinate)), coordinate) + beyond
