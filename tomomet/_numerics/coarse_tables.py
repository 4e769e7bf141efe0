"""Corrections on a coarse grid, in the form in which a reader hands them to the device. It needs no JAX."""

from typing import Any, NamedTuple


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
