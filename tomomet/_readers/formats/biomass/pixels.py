"""The amplitude and phase of a BIOMASS L1c product, and its look-up tables."""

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
from tomomet._estimators.polar import Places, Polar, Tables, to_complex
from tomomet._geo.interpolation import Nodes, Window, interpolated
from tomomet._lazy import Index, lazy, load, positions, take
from tomomet._readers.files.arrays import hdf5_attributes, hdf5_datasets, open_hdf5
from tomomet._readers.files.folders import File, check_unchanged, stamp
from tomomet._readers.files.rasters import open_dataset, read_bands, reading_raster
from tomomet._readers.formats.biomass.products import Product

BLOCK = 1_400_000
"""Values kept of each table. A table is compressed in pieces of megabytes, too slow to inflate for each window.
That of a standard frame fits whole. For a longer scene, the rows kept move along with the reading."""

SAMPLED_ROWS = 128

PHASES = ("waveNumbers", "flatteningPhaseScreen", "skpCalibrationPhaseScreen")
SLOPES = ("rangeTerrainSlope", "terrainSlope")
"""The range slope, by its names from processor 4.4 on and before."""
OTHERS = ("latitude", "longitude", "height", "incidenceAngle", *SLOPES, "sigmaNought", "gammaNought")

_lock = threading.RLock()


class LookUpTables:
    """One product's tables by name, with NaN for fill and radians for phases, and where their nodes lie."""

    def __init__(self, product: Product) -> None:
        self.file, annotation = product.files["lut"], product.annotation
        with _opened(self.file) as lut:
            # The groups, and the spelling of the screens, have changed between versions of the format.
            stored = {
                name.rpartition("/")[2].replace("Phases", "Phase"): item for name, item in hdf5_datasets(lut).items()
            }
            if not {"relativeAzimuthTime", "slantRangeTime"} <= stored.keys():
                raise FileError(self.file, "has no time axes, so it is no L1c table file", "Download it again.")
            lines = self._times(stored["relativeAzimuthTime"]) / annotation.line_interval
            samples = (
                self._times(stored["slantRangeTime"]) - annotation.first_sample_time
            ) / annotation.sample_interval
            self.grid = (self._nodes(lines, annotation.shape[0]), self._nodes(samples, annotation.shape[1]))
            self.variables = {name: self._variable(stored[name], name) for name in PHASES + OTHERS if name in stored}

    def __getitem__(self, name: str) -> xr.Variable:
        if name not in self.variables:
            raise FileError(self.file, f"has no table {name}", "Download it again.")
        return self.variables[name]

    def on_grid(self, name: str, grid: tuple[Nodes, Nodes]) -> xr.Variable:
        """A table at the nodes of another product."""
        if grid == self.grid:
            return self[name]
        rows, columns = (
            Nodes((own.first - other.first) / other.step, own.step / other.step, own.size)
            for own, other in zip(self.grid, grid, strict=True)
        )
        return interpolated(self[name], (rows, columns), (grid[0].size, grid[1].size))

    def has_values(self, name: str) -> bool:
        """A table can be there and yet hold nothing but fill."""
        rows = range(0, self.grid[0].size, SAMPLED_ROWS)
        return name in self.variables and any(
            np.isfinite(load(self[name][row : row + SAMPLED_ROWS])).any() for row in rows
        )

    def typical(self, name: str) -> float:
        """The median around the middle of the scene, or NaN."""
        start = max(0, (self.grid[0].size - SAMPLED_ROWS) // 2)
        values = load(self[name][start : start + SAMPLED_ROWS : 4, ::4]) if name in self.variables else np.empty(0)
        return float(np.median(values[np.isfinite(values)])) if np.isfinite(values).any() else np.nan

    def _times(self, axis: h5py.Dataset) -> NDArray[np.float64]:
        """Return the times of the nodes along one axis, in seconds."""
        with reading(self.file):
            times = axis[:]
        if times.ndim != 1 or not times.size or times.dtype.kind not in "iuf":
            raise FileError(self.file, "has a time axis that is no list of numbers", "Download it again.")
        return times

    def _nodes(self, places: NDArray[np.float64], size: int) -> Nodes:
        step = (places[-1] - places[0]) / (len(places) - 1) if len(places) > 1 else size
        even = step > 0 and np.allclose(places, places[0] + step * np.arange(len(places)), rtol=0, atol=0.05)
        if not (even and places[0] < 2 * step and places[-1] > size - 1 - 2 * step):
            raise FileError(self.file, "its grid does not cover the image evenly", "Is it from another product?")
        return Nodes(round(float(places[0]), 4), round(float(step), 7), len(places))

    def _variable(self, dataset: h5py.Dataset, name: str) -> xr.Variable:
        if dataset.shape != (self.grid[0].size, self.grid[1].size):
            raise FileError(self.file, f"{name} does not have the size of its time axes", "Download it again.")
        degrees = name in PHASES and str(hdf5_attributes(dataset).get("units")).lower().startswith("deg")
        with reading(self.file):
            dtype = dataset.dtype
        read = partial(_read, self.file, dataset.name, degrees, dataset.shape)
        return lazy(("row", "column"), dataset.shape, dtype, read)


def _read(file: File, name: str, degrees: bool, shape: tuple[int, int], rows: Index, columns: Index) -> NDArray[Any]:
    wanted, parts = positions(rows), []
    height = max(1, BLOCK // shape[1])
    while wanted.size:
        with _lock:
            kept = _kept(file, name, stamp(file.path))
            if not kept.top <= wanted[0] < kept.top + len(kept.values):
                # Some rows before the window stay, for threads that lag behind this one.
                top = max(0, min(int(wanted[0]) - height // 4, shape[0] - height))
                kept.top, kept.values = top, _load(file, name, shape, slice(top, top + height))
            top, block = kept.top, kept.values
        inside, wanted = np.split(wanted, [np.searchsorted(wanted, top + len(block))])
        parts.append(take(block, inside - top, columns))
    values = np.concatenate(parts)
    return np.radians(values) if degrees else values


@dataclass
class _Rows:
    top: int
    values: NDArray[Any]


@lru_cache(maxsize=32)  # Eight passes need three tables each, and the scene seven more.
def _kept(file: File, name: str, _stamp: object) -> _Rows:
    return _Rows(0, np.empty(0))


def read_through(file: File) -> None:
    """Inflate every table, which fails if any byte of it has changed."""
    with _opened(file) as lut, reading(file):
        for table in hdf5_datasets(lut).values():
            for chunk in table.iter_chunks() if table.compression and table.size else ():
                table[chunk]


def forget_tables() -> None:
    _kept.cache_clear()


def _load(file: File, name: str, shape: tuple[int, int], rows: slice) -> NDArray[Any]:
    with _opened(file) as lut, reading(file):
        check_unchanged(file, lut[name].shape, shape)
        values = lut[name][rows]
        fill = np.ravel(lut[name].attrs.get("_FillValue", lut.attrs.get("noDataValue", -9999)))[0]
    if values.dtype.kind != "f":
        raise FileError(file, f"its table {name} holds {values.dtype}, not floats", "Download it again.")
    values[values == fill] = np.nan
    return values


@contextmanager
def _opened(file: File) -> Iterator[h5py.File]:
    with _lock, explain_unreadable(file, "cannot be read", "Download it again."):
        stored = _unpacked(file, stamp(file.path)).file if file.member else file.path
        with open_hdf5(stored) as lut:
            yield lut


class _Unpacked:
    """HDF5 jumps to and fro in its file, which a zip member cannot do. This copy has no name, so it leaves no trace."""

    def __init__(self, member: File) -> None:
        with member.open() as stream, reading(member):
            self.file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self.file.close)
            shutil.copyfileobj(stream, self.file)


@lru_cache(maxsize=8)
def _unpacked(file: File, _stamp: object) -> _Unpacked:
    return _Unpacked(file)


class Pass(NamedTuple):
    """What is needed to decode one acquisition. A table that is not to be applied is None."""

    amplitude: File
    phase: File
    bands: tuple[int, ...]
    no_data: float
    grid: tuple[Nodes, Nodes]
    flattening: xr.Variable | None
    ground: xr.Variable | None
    """The SKP screen."""
    radiometry: xr.Variable | None
    """The factor from beta0 to another measure of power."""
    ends_at_last_node: bool
    """A correction made by the processor leaves out the pixels beyond its tables."""


@dataclass(frozen=True)
class Samples:
    """Reads (polarization, track, azimuth, range) calibrated samples."""

    passes: Sequence[Pass]

    def __call__(self, channels: Index, tracks: Index, rows: Index, columns: Index) -> NDArray[np.complex64]:
        result = np.empty([len(positions(index)) for index in (channels, tracks, rows, columns)], np.complex64)
        stored = np.empty((2, len(result), 1, *result.shape[2:]), np.float32)
        for place, track in enumerate(positions(tracks)):
            one = [self.passes[track]]
            _read_stored(one, channels, rows, columns, stored)
            to_complex(Polar(stored, _read_tables(one, rows, columns)), result[:, place : place + 1])
        return result


class PolarSamples(Samples):
    """Those of passes whose tables lie on one grid, which can also go to the device as they are stored."""

    def polar(self, channels: Index, tracks: Index, rows: Index, columns: Index, out: NDArray[np.float32]) -> None:
        _read_stored([self.passes[track] for track in positions(tracks)], channels, rows, columns, out)

    def tables(self, tracks: Index, rows: slice, columns: slice) -> Tables:
        return _read_tables([self.passes[track] for track in positions(tracks)], rows, columns)


def sample_reader(passes: Sequence[Pass]) -> Samples:
    return (PolarSamples if len({one.grid for one in passes}) == 1 else Samples)(passes)


def _read_stored(passes: list[Pass], channels: Index, rows: Index, columns: Index, out: NDArray[np.float32]) -> None:
    """The amplitudes and the phases, into `out` (2, polarization, track, azimuth, range)."""
    for place, one in enumerate(passes):
        for file, planes in zip((one.amplitude, one.phase), out[:, :, place], strict=True):
            with open_dataset(file, kept=True) as dataset:
                for channel, plane in zip(positions(channels), planes, strict=True):
                    if isinstance(rows, slice) and isinstance(columns, slice) and rows.step == columns.step == 1:
                        window = (rows.start, rows.stop), (columns.start, columns.stop)
                        with reading_raster(file):
                            dataset.read(one.bands[channel] + 1, window=window, out=plane)
                    else:
                        plane[...] = read_bands(dataset, [one.bands[channel]], rows, columns)[0]
        if one.ends_at_last_node:
            amplitude, (lines, samples) = out[0, :, place], one.grid
            amplitude[:, positions(rows) > lines.last + 0.01] = np.nan
            amplitude[:, :, positions(columns) > samples.last + 0.01] = np.nan


def _read_tables(passes: list[Pass], rows: Index, columns: Index) -> Tables:
    """Padded so that all unbroken windows of one size get tables of one size."""
    window = Window(passes[0].grid, rows, columns)
    sides = window.rows, window.columns
    shape = [
        max(int(len(side.before) / nodes.step) + 3, side.before[-1] + 2)
        for side, nodes in zip(sides, passes[0].grid, strict=True)
    ]

    def nodes(tables: list[xr.Variable | None]) -> NDArray[np.float32] | None:
        values = np.zeros((len(tables), *shape), np.float32)
        for out, table in zip(values, tables, strict=True):
            if table is not None:
                part = load(table[window.rows.needed, window.columns.needed])
                out[: part.shape[0], : part.shape[1]] = part
        return values if any(table is not None for table in tables) else None

    factor = nodes([passes[0].radiometry])
    return Tables(
        np.array([one.no_data for one in passes], np.float32),
        nodes([one.flattening for one in passes]),
        nodes([one.ground for one in passes]),
        None if factor is None else factor[0],
        *(Places(side.before.astype(np.int32), side.fraction.astype(np.float32)) for side in sides),
    )
