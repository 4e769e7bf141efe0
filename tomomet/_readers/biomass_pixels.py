"""From the amplitude and phase of BIOMASS L1c products to calibrated complex samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from tomomet._readers import gdal
from tomomet._readers.coarse import Lines, Nodes, Window
from tomomet._readers.complexes import wrapped
from tomomet._readers.folders import File
from tomomet._readers.lazy import Index, positions

PIECE = 32_768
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
        screens = _screens(one, rows, columns)
        for channel, out in zip(positions(channels), result[:, place], strict=True):
            amplitude, phase = (_decode(file, one.bands[channel], rows, columns) for file in (one.amplitude, one.phase))
            _combine(amplitude, phase, one.no_data, gain, *screens, out)
            if one.ends_at_last_node:
                out[lines > one.grid[0].last + 0.01] = out[:, samples > one.grid[1].last + 0.01] = np.nan
    return result


def _decode(file: File, band: int, rows: Index, columns: Index) -> NDArray[np.float32]:
    with gdal.opened(file, bare=True) as dataset:
        return gdal.read_bands(dataset, [band], rows, columns)[0].astype(np.float32, copy=False)


def _gain(radiometry: Radiometry, rows: Index, columns: Index) -> NDArray[np.float32]:
    window = Window(radiometry.grid, rows, columns)
    factor = window.lines(window.nodes(radiometry.table)).at()
    # Slopes that face the radar more steeply than its beam have no meaningful factor.
    return np.sqrt(np.where(factor > 0, factor, np.nan), dtype=np.float32)


def _screens(one: Pass, rows: Index, columns: Index) -> tuple[Lines | None, tuple[Lines, Lines] | None]:
    window = Window(one.grid, rows, columns)
    flattening = ground = None
    if one.flattening is not None:
        # It is unwrapped and can turn more than once between nodes, so its value is what is interpolated.
        start, slope, cell, fraction = window.lines(window.nodes(one.flattening).astype(np.float64))
        flattening = Lines(wrapped(start), slope.astype(np.float32), cell, fraction.astype(np.float32))
    if one.ground is not None:
        # It is wrapped, so its cosine and sine are.
        nodes = window.nodes(one.ground).astype(np.float32, copy=False)
        ground = window.lines(np.cos(nodes)), window.lines(np.sin(nodes))
    return flattening, ground


def _combine(
    amplitude: NDArray[np.float32],
    phase: NDArray[np.float32],
    no_data: float,
    gain: NDArray[np.float32] | None,
    flattening: Lines | None,
    ground: tuple[Lines, Lines] | None,
    out: NDArray[np.complex64],
) -> None:
    """out = gain amplitude exp(j (phase + flattening + ground)). It uses up `amplitude` and `phase`."""
    step = max(1, PIECE // out.shape[1])
    with np.errstate(invalid="ignore", divide="ignore"):
        for top in range(0, len(out), step):
            rows = slice(top, top + step)
            size, angle = amplitude[rows], phase[rows]
            size[(size == no_data) | (angle == no_data)] = np.nan
            if gain is not None:
                size *= gain[rows]
            if flattening:
                angle += flattening.at(rows)
            real, imag = np.cos(angle), np.sin(angle, out=angle)
            if ground:
                # Turning by the interpolated phasor spares an arctangent, which few processors have in vector form.
                cosine, sine = ground[0].at(rows), ground[1].at(rows)
                size /= np.sqrt(cosine * cosine + sine * sine)
                real, imag = real * cosine - imag * sine, real * sine + imag * cosine
            np.multiply(real, size, out=out[rows].real)
            np.multiply(imag, size, out=out[rows].imag)
