"""Images stored as amplitude and phase, with their corrections on a coarse grid, as BIOMASS L1c products are.

sample = amplitude sqrt(radiometry) exp(j (phase + flattening + ground))

The formula is written once. A run gives it JAX, on the device. A reader gives it NumPy, which needs no compiling.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np


class NodePositions(NamedTuple):
    """For each sample along an axis, the node before it and how far it lies towards the next."""

    node: Any
    fraction: Any


class CorrectionTables(NamedTuple):
    """Values at the nodes (..., row, column) of the coarse grid. A table that is not to be applied is None."""

    no_data: Any
    """(track,): the amplitude or phase of a missing sample."""
    flattening: Any
    """(track, row, column), in radians. It is unwrapped, and can turn more than once between nodes."""
    ground: Any
    """(track, row, column), in radians, wrapped."""
    radiometry: Any
    """(row, column): a factor on the power."""
    rows: NodePositions
    columns: NodePositions


TURN = 2 * np.pi
TURN_HIGH_BITS = 6.28125
"""This is a turn to eight bits. Its multiples are exact in float32, so thousands of radians wrap without loss."""
SAMPLES_PER_CHUNK = 65_536
"""NumPy works on this many samples at once, so that the temporary arrays stay in the processor's cache."""


class Polar(NamedTuple):
    """Images as amplitudes and phases, with the tables that make them complex samples."""

    values: Any
    """(2, polarization, track, azimuth, range): the amplitudes and the phases."""
    tables: CorrectionTables


class _ArrayLibrary(NamedTuple):
    """The functions in which NumPy and JAX differ."""

    xp: Any
    slice_rows: Callable
    """This takes an array, the first row, the number of rows and their axis."""
    barrier: Callable
    """This keeps a compiler from working a value out again for each use."""
    phasor: Callable


def _slice_rows(array: Any, first: int, rows: int, axis: int = 0) -> Any:
    index = [slice(None)] * array.ndim
    index[axis] = slice(first, first + rows)
    return array[tuple(index)]


def _unchanged(value: Any) -> Any:
    return value


_NUMPY = _ArrayLibrary(np, _slice_rows, _unchanged, lambda angle: (np.cos(angle), np.sin(angle)))


def decoder(images: Polar) -> Callable[[Any, int], Any]:
    """Return a JAX function from a first row and a number of rows to the `Complex` samples there, NaN where missing."""
    import jax

    from tomomet._estimators.arithmetic import Complex, phasor

    library = _ArrayLibrary(jax.numpy, jax.lax.dynamic_slice_in_dim, jax.lax.optimization_barrier, phasor)
    decode = _make_decoder(images, library)
    return lambda first, rows: Complex(*decode(first, rows))


def to_complex(images: Polar, out: Any = None) -> Any:
    """Return all the samples (polarization, track, azimuth, range), in NumPy or JAX as the values are.

    NumPy's go into `out`, if it is given.
    """
    height = images.values.shape[3]
    if not isinstance(images.values, np.ndarray):
        real, imag = decoder(images)(0, height)
        return real + 1j * imag
    if out is None:
        out = np.empty(images.values.shape[1:], np.complex64)
    step = max(1, SAMPLES_PER_CHUNK * height // out.size)
    with np.errstate(invalid="ignore"):
        decode = _make_decoder(images, _NUMPY)
        for top in range(0, height, step):
            out.real[:, :, top : top + step], out.imag[:, :, top : top + step] = decode(top, step)
    return out


def _make_decoder(images: Polar, library: _ArrayLibrary) -> Callable[[Any, int], tuple[Any, Any]]:
    """Return a function from a first row and a number of rows to the real and the imaginary parts there."""
    xp = library.xp
    tables = images.tables
    wrap = partial(_wrap, xp)
    screens = []
    if tables.flattening is not None:
        screens.append(_bilinear_coefficients(xp, tables.flattening, of_corner=wrap))
    if tables.ground is not None:
        screens.append(_bilinear_coefficients(xp, tables.ground, of_step=wrap))
    screen = power_factor = None
    if screens:  # They are added on the coarse grid, so that each sample needs one sine and one cosine.
        screen = _bilinear_interpolator(sum(screens[1:], screens[0]), tables, library)
    if tables.radiometry is not None:
        power_factor = _bilinear_interpolator(_bilinear_coefficients(xp, tables.radiometry), tables, library)

    def decode(first: Any, rows: int) -> tuple[Any, Any]:
        amplitude, phase = library.slice_rows(images.values, first, rows, axis=3)
        no_data = tables.no_data[None, :, None, None]
        amplitude = xp.where((amplitude == no_data) | (phase == no_data), xp.nan, amplitude)
        if power_factor is not None:
            # Slopes that face the radar more steeply than its beam have a negative factor, and become NaN.
            amplitude *= xp.sqrt(power_factor(first, rows))[None, None]
        if screen is not None:
            phase = phase + screen(first, rows)[None]
        cosine, sine = library.phasor(phase)
        return amplitude * cosine, amplitude * sine

    return decode


def _wrap(xp: Any, phase: Any) -> Any:
    """Return the phase within half a turn of zero."""
    turns = xp.round(phase / TURN)
    return (phase - turns * TURN_HIGH_BITS) - turns * (TURN - TURN_HIGH_BITS)


def _bilinear_coefficients(
    xp: Any, nodes: Any, of_step: Callable = _unchanged, of_corner: Callable = _unchanged
) -> Any:
    """Return, for each cell between four nodes, the first node's value, its steps across and down, and the twist.

    `of_step` is applied to the steps, and `of_corner` to the first node's value.
    """
    across = of_step(nodes[..., 1:] - nodes[..., :-1])
    down = of_step(nodes[..., 1:, :-1] - nodes[..., :-1, :-1])
    top = across[..., :-1, :]
    bottom = across[..., 1:, :]
    return xp.stack([of_corner(nodes[..., :-1, :-1]), top, down, bottom - top])


def _bilinear_interpolator(
    coefficients: Any, tables: CorrectionTables, library: _ArrayLibrary
) -> Callable[[Any, int], Any]:
    """Return a function from a first row and a number of rows to the interpolated table there.

    All of range is interpolated at once, and azimuth only for the rows that are asked for.
    """
    xp = library.xp
    barrier = library.barrier
    corner, across, down, twist = xp.take(barrier(coefficients), tables.columns.node, axis=-1, mode="clip")
    fraction = xp.broadcast_to(tables.columns.fraction, corner.shape)
    lines = barrier((corner + across * fraction, down + twist * fraction))

    def interpolate(first: Any, rows: int) -> Any:
        node, fraction = (library.slice_rows(part, first, rows) for part in tables.rows)
        start, slope = (xp.take(part, node, axis=-2, mode="clip") for part in lines)
        return barrier(start + slope * xp.broadcast_to(fraction[:, None], slope.shape))

    return interpolate
