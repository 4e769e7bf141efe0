"""Reading the values of a BIOMASS L1c product: its look-up tables, and its images of amplitude and phase.

The tables, in one netCDF file, hold kz, the phase screens and the geometry at nodes a few lines and samples apart.
"""

import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._errors import FileError, explain_unreadable, reading
from tomomet._estimators.polar import CorrectionTables, NodePositions, Polar, to_complex
from tomomet._geo.interpolation import AxisCells, Nodes, TableWindow, interpolate_lazily
from tomomet._lazy import Index, index_array, lazy_variable, load, take
from tomomet._readers.files.arrays import hdf5_attributes, hdf5_datasets, open_hdf5
from tomomet._readers.files.folders import File, check_unchanged, file_stamp
from tomomet._readers.files.rasters import open_dataset, read_bands, reading_raster
from tomomet._readers.formats.biomass.products import L1cProduct

KZ_TABLE = "waveNumbers"
FLATTENING_TABLE = "flatteningPhaseScreen"
SKP_TABLE = "skpCalibrationPhaseScreen"
INCIDENCE_TABLE = "incidenceAngle"
SLOPE_TABLES = ("rangeTerrainSlope", "terrainSlope")
"""These are the names of the range slope from processor 4.4 on, and before."""
RADIOMETRY_TABLES = {"sigma0": "sigmaNought", "gamma0": "gammaNought"}
"""These tables hold the factor on the power from beta0 to another measure."""
PHASE_TABLES = (KZ_TABLE, FLATTENING_TABLE, SKP_TABLE)
"""These are in radians, or in degrees in the oldest products."""
USED_TABLES = (
    *PHASE_TABLES,
    "latitude",
    "longitude",
    "height",
    INCIDENCE_TABLE,
    *SLOPE_TABLES,
    *RADIOMETRY_TABLES.values(),
)

MAX_CACHED_VALUES = 1_400_000
"""This many values of each table are kept in memory.

A table is compressed in pieces of megabytes, too slow to inflate for each window. That of a standard frame fits whole.
For a longer scene, the rows that are kept move along with the reading.
"""
SAMPLED_ROWS = 128
"""A table is examined this many rows at a time."""
LAST_NODE_TOLERANCE = 0.01
"""A sample lies beyond the last node if it does by more than this many samples, since the nodes are rounded."""

_lock = threading.RLock()


# The look-up tables.


class LookUpTables:
    """One product's lazy tables by name, with NaN for fill and radians for phases, and where their nodes lie."""

    def __init__(self, product: L1cProduct) -> None:
        self.file = product.files["lut"]
        annotation = product.annotation
        with _open_table_file(self.file) as lut:
            # The groups, and the spelling of the screens, have changed between versions of the format.
            datasets = {
                path.rpartition("/")[2].replace("Phases", "Phase"): item for path, item in hdf5_datasets(lut).items()
            }
            if not {"relativeAzimuthTime", "slantRangeTime"} <= datasets.keys():
                raise FileError(self.file, "has no time axes, so it is no L1c table file", "Download it again.")
            azimuth_times = self._read_times(datasets["relativeAzimuthTime"])
            range_times = self._read_times(datasets["slantRangeTime"])
            lines = azimuth_times / annotation.line_interval
            samples = (range_times - annotation.first_sample_time) / annotation.sample_interval
            self.grid = (self._even_nodes(lines, annotation.shape[0]), self._even_nodes(samples, annotation.shape[1]))
            self.variables = {name: self._lazy_table(datasets[name], name) for name in USED_TABLES if name in datasets}

    def __getitem__(self, name: str) -> xr.Variable:
        """Return a table (row, column). A product that lacks it is refused."""
        if name not in self.variables:
            raise FileError(self.file, f"has no table {name}", "Download it again.")
        return self.variables[name]

    def at_nodes(self, name: str, grid: tuple[Nodes, Nodes]) -> xr.Variable:
        """Return a table at the nodes of another product."""
        if grid == self.grid:
            return self[name]
        rows, columns = (
            Nodes((source.first - target.first) / target.step, source.step / target.step, source.size)
            for source, target in zip(self.grid, grid, strict=True)
        )
        return interpolate_lazily(self[name], (rows, columns), (grid[0].size, grid[1].size))

    def has_values(self, name: str) -> bool:
        """Return whether a table is there and holds anything but fill."""
        if name not in self.variables:
            return False
        first_rows = range(0, self.grid[0].size, SAMPLED_ROWS)
        return any(np.isfinite(load(self[name][row : row + SAMPLED_ROWS])).any() for row in first_rows)

    def central_value(self, name: str) -> float:
        """Return a table's median around the middle of the scene, or NaN if it has no values there."""
        if name not in self.variables:
            return np.nan
        first_row = max(0, (self.grid[0].size - SAMPLED_ROWS) // 2)
        values = load(self[name][first_row : first_row + SAMPLED_ROWS : 4, ::4])
        finite_values = values[np.isfinite(values)]
        return float(np.median(finite_values)) if finite_values.size else np.nan

    def _read_times(self, axis: h5py.Dataset) -> NDArray[np.float64]:
        """Return the times of the nodes along one axis, in seconds."""
        with reading(self.file):
            times = axis[:]
        if times.ndim != 1 or not times.size or times.dtype.kind not in "iuf":
            raise FileError(self.file, "has a time axis that is no list of numbers", "Download it again.")
        return times

    def _even_nodes(self, samples: NDArray[np.float64], image_size: int) -> Nodes:
        """Return the nodes that lie at these samples. They must be evenly spaced, and reach across the image."""
        count = len(samples)
        step = (samples[-1] - samples[0]) / (count - 1) if count > 1 else image_size
        is_even = step > 0 and np.allclose(samples, samples[0] + step * np.arange(count), rtol=0, atol=0.05)
        reaches_edges = samples[0] < 2 * step and samples[-1] > image_size - 1 - 2 * step
        if not (is_even and reaches_edges):
            raise FileError(self.file, "its grid does not cover the image evenly", "Is it from another product?")
        return Nodes(round(float(samples[0]), 4), round(float(step), 7), count)

    def _lazy_table(self, dataset: h5py.Dataset, name: str) -> xr.Variable:
        if dataset.shape != (self.grid[0].size, self.grid[1].size):
            raise FileError(self.file, f"{name} does not have the size of its time axes", "Download it again.")
        is_in_degrees = name in PHASE_TABLES and str(hdf5_attributes(dataset).get("units")).lower().startswith("deg")
        with reading(self.file):
            dtype = dataset.dtype
        read = partial(_read_table_window, self.file, dataset.name, is_in_degrees, dataset.shape)
        return lazy_variable(("row", "column"), dataset.shape, dtype, read)


def verify_tables(file: File) -> None:
    """Inflate every table, which fails if any byte of it has changed."""
    with _open_table_file(file) as lut, reading(file):
        for table in hdf5_datasets(lut).values():
            if table.compression and table.size:
                for chunk in table.iter_chunks():
                    table[chunk]


def clear_table_cache() -> None:
    """Free the memory of the tables that have been read."""
    _cached_rows.cache_clear()


@dataclass
class _CachedRows:
    """The rows of one table that are in memory."""

    first_row: int
    values: NDArray[Any]


@lru_cache(maxsize=32)  # Eight passes need three tables each, and the scene seven more.
def _cached_rows(file: File, name: str, _stamp: object) -> _CachedRows:
    """Return the table's entry in the cache, which starts empty and which the caller fills."""
    return _CachedRows(0, np.empty(0))


def _read_table_window(
    file: File, name: str, is_in_degrees: bool, shape: tuple[int, int], rows: Index, columns: Index
) -> NDArray[Any]:
    """Return a window of a table through its cache, with degrees turned to radians."""
    remaining_rows = index_array(rows)
    parts = []
    while remaining_rows.size:
        first_row, block = _rows_around(file, name, shape, int(remaining_rows[0]))
        count_in_block = np.searchsorted(remaining_rows, first_row + len(block))
        parts.append(take(block, remaining_rows[:count_in_block] - first_row, columns))
        remaining_rows = remaining_rows[count_in_block:]
    values = np.concatenate(parts)
    return np.radians(values) if is_in_degrees else values


def _rows_around(file: File, name: str, shape: tuple[int, int], row: int) -> tuple[int, NDArray[Any]]:
    """Return the first row and the values of a block that holds this row, which is read unless it is the cached one."""
    with _lock:
        cached = _cached_rows(file, name, file_stamp(file.path))
        if not cached.first_row <= row < cached.first_row + len(cached.values):
            row_count = max(1, MAX_CACHED_VALUES // shape[1])
            # Some rows before the window stay, for threads that lag behind this one.
            first_row = max(0, min(row - row_count // 4, shape[0] - row_count))
            cached.values = _load_rows(file, name, shape, slice(first_row, first_row + row_count))
            cached.first_row = first_row
        return cached.first_row, cached.values


def _load_rows(file: File, name: str, shape: tuple[int, int], rows: slice) -> NDArray[Any]:
    """Return some rows of a table from its file, with NaN for fill."""
    with _open_table_file(file) as lut, reading(file):
        check_unchanged(file, lut[name].shape, shape)
        values = lut[name][rows]
        fill = np.ravel(lut[name].attrs.get("_FillValue", lut.attrs.get("noDataValue", -9999)))[0]
    if values.dtype.kind != "f":
        raise FileError(file, f"its table {name} holds {values.dtype}, not floats", "Download it again.")
    values[values == fill] = np.nan
    return values


@contextmanager
def _open_table_file(file: File) -> Iterator[h5py.File]:
    """Yield a product's file of tables, from disk or from its zip, to one thread at a time."""
    with _lock, explain_unreadable(file, "cannot be read", "Download it again."):
        seekable = _temporary_copy(file, file_stamp(file.path)).file if file.member else file.path
        with open_hdf5(seekable) as lut:
            yield lut


class _TemporaryCopy:
    """A zip member, unpacked because HDF5 jumps to and fro in its file. The copy has no name, so it leaves no trace."""

    def __init__(self, member: File) -> None:
        with member.open() as stream, reading(member):
            self.file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self.file.close)
            shutil.copyfileobj(stream, self.file)


@lru_cache(maxsize=8)
def _temporary_copy(member: File, _stamp: object) -> _TemporaryCopy:
    return _TemporaryCopy(member)


# The images.


class PassDecoding(NamedTuple):
    """What is needed to decode one pass. A table that is not to be applied is None."""

    amplitude: File
    phase: File
    bands: tuple[int, ...]
    """This is the band of each chosen polarisation, from 0."""
    no_data: float
    grid: tuple[Nodes, Nodes]
    flattening_screen: xr.Variable | None
    skp_screen: xr.Variable | None
    power_factor: xr.Variable | None
    """This turns beta0 into another measure of power."""
    ends_at_last_node: bool
    """Whether the pixels beyond the tables are void, as a correction made by the processor leaves them out."""


@dataclass(frozen=True)
class SampleReader:
    """The reader of a stack's calibrated samples."""

    passes: Sequence[PassDecoding]

    def __call__(self, channels: Index, tracks: Index, rows: Index, columns: Index) -> NDArray[np.complex64]:
        """Return a window of the samples (polarization, track, azimuth, range)."""
        samples = np.empty([len(index_array(index)) for index in (channels, tracks, rows, columns)], np.complex64)
        stored = np.empty((2, len(samples), 1, *samples.shape[2:]), np.float32)
        for index, decoding in enumerate(self._select(tracks)):
            _read_amplitudes_and_phases([decoding], channels, rows, columns, stored)
            to_complex(Polar(stored, _read_corrections([decoding], rows, columns)), samples[:, index : index + 1])
        return samples

    def _select(self, tracks: Index) -> list[PassDecoding]:
        return [self.passes[track] for track in index_array(tracks)]


class PolarSampleReader(SampleReader):
    """The reader of passes whose tables lie on one grid. Their images can also go to the device as they are stored."""

    def polar(self, channels: Index, tracks: Index, rows: Index, columns: Index, out: NDArray[np.float32]) -> None:
        """Write the amplitudes and the phases into `out` (2, polarization, track, azimuth, range)."""
        _read_amplitudes_and_phases(self._select(tracks), channels, rows, columns, out)

    def tables(self, tracks: Index, rows: slice, columns: slice) -> CorrectionTables:
        """Return the corrections around a window. Their shapes depend on its size alone."""
        return _read_corrections(self._select(tracks), rows, columns)


def make_sample_reader(passes: Sequence[PassDecoding]) -> SampleReader:
    """Return the reader for these passes, which is a `PolarSampleReader` if it can be."""
    share_one_grid = len({decoding.grid for decoding in passes}) == 1
    return PolarSampleReader(passes) if share_one_grid else SampleReader(passes)


def _read_amplitudes_and_phases(
    passes: list[PassDecoding], channels: Index, rows: Index, columns: Index, out: NDArray[np.float32]
) -> None:
    """Write the amplitudes and the phases into `out` (2, polarization, track, azimuth, range)."""
    for index, decoding in enumerate(passes):
        amplitudes, phases = out[:, :, index]
        bands = [decoding.bands[channel] for channel in index_array(channels)]
        _read_image(decoding.amplitude, bands, rows, columns, amplitudes)
        _read_image(decoding.phase, bands, rows, columns, phases)
        if decoding.ends_at_last_node:
            line_nodes, sample_nodes = decoding.grid
            amplitudes[:, index_array(rows) > line_nodes.last + LAST_NODE_TOLERANCE] = np.nan
            amplitudes[:, :, index_array(columns) > sample_nodes.last + LAST_NODE_TOLERANCE] = np.nan


def _read_image(file: File, bands: list[int], rows: Index, columns: Index, out: NDArray[np.float32]) -> None:
    """Write a window of these bands into `out` (band, row, column). GDAL writes an unbroken one with no copy."""
    with open_dataset(file, kept=True) as dataset:
        for band, plane in zip(bands, out, strict=True):
            if isinstance(rows, slice) and isinstance(columns, slice) and rows.step == columns.step == 1:
                window = (rows.start, rows.stop), (columns.start, columns.stop)
                with reading_raster(file):
                    dataset.read(band + 1, window=window, out=plane)
            else:
                plane[...] = read_bands(dataset, [band], rows, columns)[0]


def _read_corrections(passes: list[PassDecoding], rows: Index, columns: Index) -> CorrectionTables:
    """Return the nodes of the passes' tables around a window, padded so that unbroken windows of one size agree."""
    row_nodes, column_nodes = passes[0].grid
    window = TableWindow(passes[0].grid, rows, columns)
    shape = (_padded_node_count(window.rows, row_nodes), _padded_node_count(window.columns, column_nodes))
    power_factor = _read_padded([passes[0].power_factor], window, shape)
    return CorrectionTables(
        no_data=np.array([decoding.no_data for decoding in passes], np.float32),
        flattening=_read_padded([decoding.flattening_screen for decoding in passes], window, shape),
        ground=_read_padded([decoding.skp_screen for decoding in passes], window, shape),
        radiometry=None if power_factor is None else power_factor[0],
        rows=NodePositions(window.rows.before.astype(np.int32), window.rows.fraction.astype(np.float32)),
        columns=NodePositions(window.columns.before.astype(np.int32), window.columns.fraction.astype(np.float32)),
    )


def _padded_node_count(cells: AxisCells, nodes: Nodes) -> int:
    """Return enough nodes for these samples, and for as many in a row wherever they start."""
    return max(int(len(cells.before) / nodes.step) + 3, cells.before[-1] + 2)


def _read_padded(
    tables: list[xr.Variable | None], window: TableWindow, shape: tuple[int, int]
) -> NDArray[np.float32] | None:
    """Return the window's nodes as (table, *shape), with zeros for padding and for a None, or None if all are."""
    if all(table is None for table in tables):
        return None
    values = np.zeros((len(tables), *shape), np.float32)
    for padded, table in zip(values, tables, strict=True):
        if table is not None:
            nodes = load(table[window.rows.needed, window.columns.needed])
            padded[: nodes.shape[0], : nodes.shape[1]] = nodes
    return values
