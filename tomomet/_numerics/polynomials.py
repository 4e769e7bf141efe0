"""Polynomials in the lag that are orthonormal over a pixel's pairs of tracks.

They span the same space as the paper's powers of the lag, which are too ill-conditioned for float32.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tomomet._numerics.arrays import dot, keep, project, put

RECURRENCE_HOLDS = 6
"""Up to this many polynomials, the three-term recurrence alone keeps them orthogonal in float32."""

DISTINCT = 5e-5
"""A new function whose novelty is below this is rounding noise."""


class Family(NamedTuple):
    """Functions ``start * p(lag ** 2)``, with ``p`` of degree 0, 1, 2 and so on."""

    values: Array
    """(degree, pair, pixel or 1)"""
    taylor: Array
    """(degree, 3, pixel or 1): the first three coefficients of ``p``."""
    novelty: Array
    """(degree, pixel or 1): the norm of each step's new part. It vanishes when the lags run out."""


def orthonormal_family(start: Array, lag: Array, count: int) -> Family:
    """Multiply by the squared lag again and again, and take out what the earlier functions hold.

    Once the lags have run out, the remaining functions are zero.
    """
    square = keep(lag * lag)

    def add(degree: Array, state: tuple[Family, Array, Array]) -> tuple[Family, Array, Array]:
        family, values, taylor = state
        if count > RECURRENCE_HOLDS:
            overlaps = project(family.values, values)
            values = keep(values - project(family.values.swapaxes(0, 1), overlaps))
            taylor = taylor - project(family.taylor.swapaxes(0, 1), overlaps)
        norm = keep(jnp.sqrt(dot(values, values)))
        scale = keep(jnp.where(norm > DISTINCT, 1 / norm, 0))
        values, taylor = keep((values * scale, taylor * scale))
        last_values, last_taylor = keep((family.values[(degree - 1) % count], family.taylor[(degree - 1) % count]))
        overlap = keep(dot(square * values, values))
        next_values = (square - overlap) * values - norm * last_values
        next_taylor = keep(jnp.pad(taylor[:2], ((1, 0), (0, 0)))) - overlap * taylor - norm * last_taylor
        family = Family(*(put(rows, row, degree) for rows, row in zip(family, (values, taylor, norm), strict=True)))
        return family, next_values, next_taylor

    pixels = start.shape[-1]
    empty = Family(*(jnp.zeros((count, *shape, pixels), "f4") for shape in ([len(start)], [3], [])))
    state = empty, start, empty.taylor[0].at[0].set(1)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), add, state)[0]


def identifies(*families: Family) -> Array:
    """Whether the lags are distinct enough to tell all these functions apart."""
    return jnp.concatenate([family.novelty for family in families]).min(0) > DISTINCT
