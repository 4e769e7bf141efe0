"""Images stored as amplitude and phase, with their corrections on a coarse grid, as BIOMASS products have them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tomomet._numerics.arithmetic.arrays import Complex, phasor
from tomomet._numerics.coarse_tables import Tables

TURN = 2 * np.pi
ROUGH_TURN = 6.28125
"""A turn to eight bits. Its multiples are exact in float32, so a phase of thousands of radians wraps without loss."""


class Polar(NamedTuple):
    values: Any
    """(2, polarization, track, azimuth, range): the amplitudes and the phases."""
    tables: Tables


def decoder(images: Polar) -> Callable[[Any, int], Complex]:
    """A function from a first row and a number of rows to the samples there, which are NaN where missing."""
    tables = images.tables
    screens = [] if tables.flattening is None else [_cells(tables.flattening, lambda step: step, _wrap)]
    screens += [] if tables.ground is None else [_cells(tables.ground, _wrap)]
    # The screens are added on the coarse grid, so that each sample needs one sine and one cosine.
    screen = _bilinear(sum(screens[1:], screens[0]), tables) if screens else None
    factor = None if tables.radiometry is None else _bilinear(_cells(tables.radiometry), tables)

    def decode(first: Any, rows: int) -> Complex:
        amplitude, phase = lax.dynamic_slice_in_dim(images.values, first, rows, axis=3)
        no_data = tables.no_data[None, :, None, None]
        amplitude = jnp.where((amplitude == no_data) | (phase == no_data), jnp.nan, amplitude)
        if factor:  # Slopes that face the radar more steeply than its beam have a negative one, and become NaN.
            amplitude *= jnp.sqrt(factor(first, rows))[None, None]
        turned = phasor(phase + screen(first, rows)[None] if screen else phase)
        return Complex(amplitude * turned.real, amplitude * turned.imag)

    return decode


def to_complex(images: Polar) -> Array:
    return lax.complex(*decoder(images)(0, images.values.shape[3]))


def _wrap(phase: Array) -> Array:
    turns = jnp.round(phase / TURN)
    return (phase - turns * ROUGH_TURN) - turns * (TURN - ROUGH_TURN)


def _cells(nodes: Array, step: Callable = lambda step: step, start: Callable = lambda start: start) -> Array:
    """For each cell between four nodes: the first node's value, its steps across and down, and the twist."""
    across, down = step(nodes[..., 1:] - nodes[..., :-1]), step(nodes[..., 1:, :-1] - nodes[..., :-1, :-1])
    top, bottom = across[..., :-1, :], across[..., 1:, :]
    return jnp.stack([start(nodes[..., :-1, :-1]), top, down, bottom - top])


def _bilinear(cells: Array, tables: Tables) -> Callable[[Any, int], Array]:
    """Interpolate along range at once, and along azimuth for the rows that are asked for."""
    corner, across, down, twist = jnp.take(lax.optimization_barrier(cells), tables.columns.node, axis=-1, mode="clip")
    fraction = jnp.broadcast_to(tables.columns.fraction, corner.shape)
    lines = lax.optimization_barrier((corner + across * fraction, down + twist * fraction))

    def at(first: Any, rows: int) -> Array:
        node, fraction = (lax.dynamic_slice_in_dim(part, first, rows) for part in tables.rows)
        start, slope = (jnp.take(part, node, axis=-2, mode="clip") for part in lines)
        return lax.optimization_barrier(start + slope * jnp.broadcast_to(fraction[:, None], slope.shape))

    return at
