"""Polynomials in the lag that are orthonormal over a pixel's pairs of tracks.

They span the same space as the paper's powers of the lag, which are too ill-conditioned for float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tomomet._numerics.arithmetic.arrays import dot, keep, project, put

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

    def step(state: tuple[Family, Family], _: None = None) -> tuple[tuple[Family, Family], Family]:
        """Normalise the new function, and make the next from it and the last."""
        new, last = state
        norm = keep(jnp.sqrt(dot(new.values, new.values)))
        scale = keep(jnp.where(norm > DISTINCT, 1 / norm, 0))
        done = keep(Family(new.values * scale, new.taylor * scale, norm))
        overlap = keep(dot(square * done.values, done.values))
        values = (square - overlap) * done.values - norm * last.values
        raised = jnp.stack([0 * norm, done.taylor[0], done.taylor[1]])
        return (keep(Family(values, raised - overlap * done.taylor - norm * last.taylor, norm)), done), done

    def careful_step(degree: Array, state: tuple[Family, Family, Family]) -> tuple[Family, Family, Family]:
        new, last, family = state
        overlaps = project(family.values, new.values)
        values, taylor = (keep(a - project(b.swapaxes(0, 1), overlaps)) for a, b in zip(new[:2], family, strict=False))
        (new, last), _ = step((Family(values, taylor, new.novelty), last))
        return new, last, jax.tree.map(lambda rows, row: put(rows, row, degree), family, last)

    zero = jnp.zeros_like(start[0])
    first = Family(start, jnp.stack([zero + 1, zero, zero]), zero)
    nothing = jax.tree.map(jnp.zeros_like, first)
    if count <= RECURRENCE_HOLDS:
        return keep(lax.scan(step, (first, nothing), length=count, unroll=True)[1])
    empty = jax.tree.map(lambda row: jnp.zeros((count, *row.shape), "f4"), first)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), careful_step, (first, nothing, empty))[2]


def identifies(*families: Family) -> Array:
    """Whether the lags are distinct enough to tell all these functions apart."""
    return jnp.concatenate([family.novelty for family in families]).min(0) > DISTINCT
