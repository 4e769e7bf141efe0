"""Images stored as amplitude and phase, with their corrections on a coarse grid, as BIOMASS L1c products are.

sample = amplitude sqrt(radiometry) exp(j (phase + flattening + ground))

The formula is written once. A run gives it JAX, on the device. A reader gives it NumPy, which needs no compiling.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np


class Places(NamedTuple):
    """For each sample along an axis, the node before it and how far it lies towards the next."""

    node: Any
    fraction: Any


class Tables(NamedTuple):
    """Values at the nodes (..., row, column) of the coarse grid. A table that is not to be applied is None."""

    no_data: Any
    """(track,): the amplitude or phase of a missing sample."""
    flattening: Any
    """(track, row, column), in radians. It is unwrapped, and can turn more than once between nodes."""
    ground: Any
    """(track, row, column), in radians, wrapped."""
    radiometry: Any
    """(row, column): a factor on the power."""
    rows: Places
    columns: Places


TURN = 2 * np.pi
ROUGH_TURN = 6.28125
"""A turn to eight bits. Its multiples are exact in float32, so a phase of thousands of radians wraps without loss."""
PIECE = 65_536
"""Samples that NumPy works on at once, so that the temporary arrays stay in the processor's cache."""


class Polar(NamedTuple):
    values: Any
    """(2, polarization, track, azimuth, range): the amplitudes and the phases."""
    tables: Tables


class _Library(NamedTuple):
    """What NumPy and JAX do differently."""

    xp: Any
    rows: Callable
    """Takes an array, the first row, the number of rows and their axis."""
    stored: Callable
    """Keeps a compiler from working a value out again for each use."""
    phasor: Callable


_NUMPY = _Library(
    np,
    lambda array, first, rows, axis=0: array[(*[slice(None)] * axis, slice(first, first + rows))],
    lambda value: value,
    lambda angle: (np.cos(angle), np.sin(angle)),
)


def decoder(images: Polar) -> Callable[[Any, int], Any]:
    """A JAX function from a first row and a number of rows to the `Complex` samples there, NaN where missing."""
    import jax

    from tomomet._estimators.arithmetic import Complex, phasor

    decode = _decoder(images, _Library(jax.numpy, jax.lax.dynamic_slice_in_dim, jax.lax.optimization_barrier, phasor))
    return lambda first, rows: Complex(*decode(first, rows))


def to_complex(images: Polar, out: Any = None) -> Any:
    """All the samples, in the library of the values. NumPy's go into `out`, if it is given."""
    height = images.values.shape[3]
    if not isinstance(images.values, np.ndarray):
        real, imag = decoder(images)(0, height)
        return real + 1j * imag
    out = np.empty(images.values.shape[1:], np.complex64) if out is None else out
    step = max(1, PIECE * height // out.size)
    with np.errstate(invalid="ignore"):
        decode = _decoder(images, _NUMPY)
        for top in range(0, height, step):
            out.real[:, :, top : top + step], out.imag[:, :, top : top + step] = decode(top, step)
    return out


def _decoder(images: Polar, library: _Library) -> Callable[[Any, int], tuple[Any, Any]]:
    xp, tables = library.xp, images.tables
    wrap = partial(_wrap, xp)
    screens = [] if tables.flattening is None else [_cells(xp, tables.flattening, start=wrap)]
    screens += [] if tables.ground is None else [_cells(xp, tables.ground, step=wrap)]
    # The screens are added on the coarse grid, so that each sample needs one sine and one cosine.
    screen = _bilinear(sum(screens[1:], screens[0]), tables, library) if screens else None
    factor = None if tables.radiometry is None else _bilinear(_cells(xp, tables.radiometry), tables, library)

    def decode(first: Any, rows: int) -> tuple[Any, Any]:
        amplitude, phase = library.rows(images.values, first, rows, axis=3)
        no_data = tables.no_data[None, :, None, None]
        amplitude = xp.where((amplitude == no_data) | (phase == no_data), xp.nan, amplitude)
        if factor:  # Slopes that face the radar more steeply than its beam have a negative one, and become NaN.
            amplitude *= xp.sqrt(factor(first, rows))[None, None]
        cosine, sine = library.phasor(phase + screen(first, rows)[None] if screen else phase)
        return amplitude * cosine, amplitude * sine

    return decode


def _wrap(xp: Any, phase: Any) -> Any:
    turns = xp.round(phase / TURN)
    return (phase - turns * ROUGH_TURN) - turns * (TURN - ROUGH_TURN)


def _cells(xp: Any, nodes: Any, step: Callable = lambda step: step, start: Callable = lambda start: start) -> Any:
    """For each cell between four nodes: the first node's value, its steps across and down, and the twist."""
    across, down = step(nodes[..., 1:] - nodes[..., :-1]), step(nodes[..., 1:, :-1] - nodes[..., :-1, :-1])
    top, bottom = across[..., :-1, :], across[..., 1:, :]
    return xp.stack([start(nodes[..., :-1, :-1]), top, down, bottom - top])


def _bilinear(cells: Any, tables: Tables, library: _Library) -> Callable[[Any, int], Any]:
    """Interpolate along range at once, and along azimuth for the rows that are asked for."""
    xp, stored = library.xp, library.stored
    corner, across, down, twist = xp.take(stored(cells), tables.columns.node, axis=-1, mode="clip")
    fraction = xp.broadcast_to(tables.columns.fraction, corner.shape)
    lines = stored((corner + across * fraction, down + twist * fraction))

    def at(first: Any, rows: int) -> Any:
        node, fraction = (library.rows(part, first, rows) for part in tables.rows)
        start, slope = (xp.take(part, node, axis=-2, mode="clip") for part in lines)
        return stored(start + slope * xp.broadcast_to(fraction[:, None], slope.shape))

    return at
