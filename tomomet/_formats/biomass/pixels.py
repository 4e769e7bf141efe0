"""From the amplitude and phase of BIOMASS L1c products to calibrated complex samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._files import gdal
from tomomet._files.coarse import Nodes, Surface, Window
from tomomet._files.folders import File
from tomomet._files.lazy import Index, positions
from tomomet._formats.parts.complexes import wrapped
from tomomet._numerics.coarse_tables import Places, Tables

PIECE = 65_536
"""Samples worked on at once, so that the temporary arrays stay in the processor's cache."""


class Pass(NamedTuple):
    """What is needed to decode one acquisition."""

    amplitude: File
    phase: File
    bands: tuple[int, ...]
    no_data: float
    grid: tuple[Nodes, Nodes]
    flattening: xr.Variable | None
    ground: xr.Variable | None
    """The SKP screen. Like `flattening`, it is None if it is not to be applied."""
    ends_at_last_node: bool
    """A correction made by the processor leaves out the pixels beyond its tables."""


class Radiometry(NamedTuple):
    """The factor from beta0 to another measure of power."""

    table: xr.Variable
    grid: tuple[Nodes, Nodes]


@dataclass(frozen=True)
class Samples:
    """Reads (polarization, track, azimuth, range) calibrated samples."""

    passes: Sequence[Pass]
    radiometry: Radiometry | None

    def __call__(self, channels: Index, tracks: Index, rows: Index, columns: Index) -> NDArray[np.complex64]:
        result = np.empty([len(positions(index)) for index in (channels, tracks, rows, columns)], np.complex64)
        gain = _gain(self.radiometry, rows, columns) if self.radiometry else None
        stored = np.empty((2, *result.shape[2:]), np.float32)
        for place, track in enumerate(positions(tracks)):
            one = self.passes[track]
            screen = _screen(one, rows, columns)
            for channel, out in zip(positions(channels), result[:, place], strict=True):
                _decode(one, channel, rows, columns, stored)
                _combine(stored[0], stored[1], one.no_data, gain, screen, out)
        return result


class PolarSamples(Samples):
    """Those of passes whose tables lie on one grid, which can also go to the device as they are stored."""

    def polar(self, channels: Index, tracks: Index, rows: Index, columns: Index, out: NDArray[np.float32]) -> None:
        for place, track in enumerate(positions(tracks)):
            for layer, channel in enumerate(positions(channels)):
                _decode(self.passes[track], channel, rows, columns, out[:, layer, place])

    def tables(self, tracks: Index, rows: slice, columns: slice) -> Tables:
        passes = [self.passes[track] for track in positions(tracks)]
        window = Window(passes[0].grid, rows, columns)
        sides = window.rows, window.columns
        shape = [int(len(side.before) / nodes.step) + 3 for side, nodes in zip(sides, passes[0].grid, strict=True)]

        def nodes(tables: list[xr.Variable | None]) -> NDArray[np.float32] | None:
            values = np.zeros((len(tables), *shape), np.float32)
            for out, table in zip(values, tables, strict=True):
                if table is not None:
                    part = table[window.rows.needed, window.columns.needed].values
                    out[: part.shape[0], : part.shape[1]] = part
            return values if any(table is not None for table in tables) else None

        factor = nodes([self.radiometry.table if self.radiometry else None])
        return Tables(
            np.array([one.no_data for one in passes], np.float32),
            nodes([one.flattening for one in passes]),
            nodes([one.ground for one in passes]),
            None if factor is None else factor[0],
            *(Places(side.before.astype(np.int32), side.fraction.astype(np.float32)) for side in sides),
        )


def sample_reader(passes: Sequence[Pass], radiometry: Radiometry | None) -> Samples:
    return (PolarSamples if len({one.grid for one in passes}) == 1 else Samples)(passes, radiometry)


def _decode(one: Pass, channel: int, rows: Index, columns: Index, out: NDArray[np.float32]) -> None:
    """The amplitude and the phase, into `out` (2, azimuth, range)."""
    for file, plane in zip((one.amplitude, one.phase), out, strict=True):
        with gdal.opened(file, kept=True) as dataset:
            if isinstance(rows, slice) and isinstance(columns, slice) and rows.step == columns.step == 1:
                window = (rows.start, rows.stop), (columns.start, columns.stop)
                dataset.read(one.bands[channel] + 1, window=window, out=plane)
            else:
                plane[...] = gdal.read_bands(dataset, [one.bands[channel]], rows, columns)[0]
    if one.ends_at_last_node:
        amplitude, (lines, samples) = out[0], one.grid
        amplitude[positions(rows) > lines.last + 0.01] = amplitude[:, positions(columns) > samples.last + 0.01] = np.nan


def _gain(radiometry: Radiometry, rows: Index, columns: Index) -> NDArray[np.float32]:
    window = Window(radiometry.grid, rows, columns)
    factor = window.surface(window.cells(radiometry.table)).at()
    # Slopes that face the radar more steeply than its beam have no meaningful factor.
    return np.sqrt(np.where(factor > 0, factor, np.nan), dtype=np.float32)


def _screen(one: Pass, rows: Index, columns: Index) -> Surface | None:
    """The sum of the screens that are left to apply, so that each sample needs one sine and one cosine."""
    window = Window(one.grid, rows, columns)
    # The flattening screen is unwrapped and can turn more than once between nodes. The SKP screen is wrapped.
    tables = ((one.flattening, 0), (one.ground, 2 * np.pi))
    screens = [window.cells(table, period=period) for table, period in tables if table is not None]
    if not screens:
        return None
    screens[0][0] = wrapped(screens[0][0])
    return window.surface(sum(screens[1:], screens[0]).astype(np.float32, copy=False))


def _combine(
    amplitude: NDArray[np.float32],
    phase: NDArray[np.float32],
    no_data: float,
    gain: NDArray[np.float32] | None,
    screen: Surface | None,
    out: NDArray[np.complex64],
) -> None:
    """out = gain amplitude exp(j (phase + screen)). It uses up `amplitude` and `phase`."""
    step = max(1, PIECE // out.shape[1])
    with np.errstate(invalid="ignore"):
        for top in range(0, len(out), step):
            rows = slice(top, top + step)
            size, angle = amplitude[rows], phase[rows]
            size[(size == no_data) | (angle == no_data)] = np.nan
            if gain is not None:
                size *= gain[rows]
            if screen:
                angle += screen.at(rows)
            np.multiply(np.cos(angle), size, out=out[rows].real)
            np.multiply(np.sin(angle, out=angle), size, out=out[rows].imag)
