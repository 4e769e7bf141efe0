"""From the amplitude and phase of BIOMASS L1c products to calibrated complex samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._files import gdal
from tomomet._files.coarse import Nodes, Surface, Window
from tomomet._files.folders import File
from tomomet._files.lazy import Index, positions
from tomomet._formats.parts.complexes import wrapped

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


def read_samples(
    passes: Sequence[Pass], radiometry: Radiometry | None, channels: Index, tracks: Index, rows: Index, columns: Index
) -> NDArray[np.complex64]:
    """(polarization, track, azimuth, range) samples."""
    lines, samples = positions(rows), positions(columns)
    result = np.empty((len(positions(channels)), len(positions(tracks)), len(lines), len(samples)), np.complex64)
    gain = _gain(radiometry, rows, columns) if radiometry else None
    for place, track in enumerate(positions(tracks)):
        one = passes[track]
        screen = _screen(one, rows, columns)
        for channel, out in zip(positions(channels), result[:, place], strict=True):
            amplitude, phase = (_decode(file, one.bands[channel], rows, columns) for file in (one.amplitude, one.phase))
            _combine(amplitude, phase, one.no_data, gain, screen, out)
            if one.ends_at_last_node:
                out[lines > one.grid[0].last + 0.01] = out[:, samples > one.grid[1].last + 0.01] = np.nan
    return result


def _decode(file: File, band: int, rows: Index, columns: Index) -> NDArray[np.float32]:
    with gdal.opened(file, kept=True) as dataset:
        return gdal.read_bands(dataset, [band], rows, columns)[0].astype(np.float32, copy=False)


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
