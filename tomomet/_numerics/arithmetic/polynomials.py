"""Polynomials in the lag that are orthonormal over a pixel's pairs of tracks.

They span the same space as the paper's powers of the lag, which are too ill-conditioned for float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

RECURRENCE_HOLDS = 6
"""Up to this many polynomials, the three-term recurrence alone keeps them orthogonal in float32."""

DISTINCT = 5e-5
"""A new function whose novelty is below this is rounding noise."""


class Family(NamedTuple):
    """Functions ``start * p(lag ** 2)``, with ``p`` of degree 0, 1, 2 and so on."""

    values: Array
    """(degree, pair)"""
    taylor: Array
    """(degree, 3): the first three coefficients of ``p``."""
    novelty: Array
    """(degree): the norm of each step's new part. It vanishes when the lags run out."""


def orthonormal_family(start: Array, lag: Array, count: int) -> Family:
    """Multiply by the squared lag again and again, and take out what the earlier functions hold.

    Once the lags have run out, the remaining functions are zero.
    """
    square = lag * lag

    def step(new: Family, last: Family) -> tuple[Family, Family]:
        """Normalise the new function, and make the next from it and the last."""
        norm = jnp.sqrt(new.values @ new.values)
        scale = jnp.where(norm > DISTINCT, 1 / norm, 0)
        done = Family(new.values * scale, new.taylor * scale, norm)
        overlap = (square * done.values) @ done.values
        values = (square - overlap) * done.values - norm * last.values
        raised = jnp.pad(done.taylor[:2], (1, 0))
        return Family(values, raised - overlap * done.taylor - norm * last.taylor, norm), done

    def careful_step(state: tuple[Family, Family, Family], degree: Array) -> tuple[tuple[Family, Family, Family], None]:
        new, last, family = state
        overlaps = family.values @ new.values
        new = Family(new.values - overlaps @ family.values, new.taylor - overlaps @ family.taylor, new.novelty)
        new, last = step(new, last)
        family = jax.tree.map(lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, degree, 0), family, last)
        return (new, last, family), None

    new = Family(start, jnp.array([1, 0, 0], "f4"), jnp.float32(0))
    last = jax.tree.map(jnp.zeros_like, new)
    if count > RECURRENCE_HOLDS:
        empty = jax.tree.map(lambda row: jnp.zeros((count, *row.shape), "f4"), new)
        return lax.scan(careful_step, (new, last, empty), jnp.arange(count, dtype="u4"))[0][2]
    functions = []
    for _ in range(count):
        new, last = step(new, last)
        functions.append(last)
    return jax.tree.map(lambda *rows: jnp.stack(rows), *functions)


def identifies(*families: Family) -> Array:
    """Whether the lags are distinct enough to tell all these functions apart."""
    return jnp.concatenate([family.novelty for family in families]).min() > DISTINCT
