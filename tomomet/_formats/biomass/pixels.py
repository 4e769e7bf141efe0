"""Reading the amplitude and phase of BIOMASS L1c products, with the tables that `_numerics/polar.py` applies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._files import gdal
from tomomet._files.coarse import Nodes, Window
from tomomet._files.folders import File
from tomomet._files.lazy import Index, positions
from tomomet._numerics.coarse_tables import Places, Tables
from tomomet._numerics.polar import Polar, to_complex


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
            with gdal.opened(file, kept=True) as dataset:
                for channel, plane in zip(positions(channels), planes, strict=True):
                    if isinstance(rows, slice) and isinstance(columns, slice) and rows.step == columns.step == 1:
                        window = (rows.start, rows.stop), (columns.start, columns.stop)
                        dataset.read(one.bands[channel] + 1, window=window, out=plane)
                    else:
                        plane[...] = gdal.read_bands(dataset, [one.bands[channel]], rows, columns)[0]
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
                part = table[window.rows.needed, window.columns.needed].values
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
