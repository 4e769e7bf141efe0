"""Least squares between Hermitian matrices under the paper's norm ``tr(W X W X)``."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array

from tomomet._numerics.arithmetic.arrays import MOST_READS, Complex, keep, matmul, total
from tomomet._numerics.arithmetic.linalg import identity, invert, invertible
from tomomet._numerics.pixel import Block, hermitian, with_matrix


def inverse_weights(block: Block) -> tuple[Block, Array]:
    """The block with inverse covariances in place of the covariances, and where they exist."""
    inverse, pivots = invert(hermitian(block.pairs, block.diagonal))
    usable = invertible(pivots)
    real = jnp.where(usable, inverse.real, identity(len(block.diagonal)))
    return with_matrix(block, Complex(real, jnp.where(usable, inverse.imag, 0))), usable


def gram(weighted: Complex) -> Array:
    """``tr(W A_k W A_l)`` (k, l, pixel), from the products ``A_k W`` (k, track, track, pixel)."""
    count, tracks, _, pixels = weighted.real.shape
    if 4 * tracks**2 <= MOST_READS:
        real, imag = keep(weighted)
        terms = (
            real[:, None, m, n] * real[:, n, m] - imag[:, None, m, n] * imag[:, n, m]
            for m, n in np.ndindex(tracks, tracks)
        )
        return keep(reduce(jnp.add, terms))
    left = jnp.concatenate([weighted.real, -weighted.imag], axis=1)
    right = jnp.concatenate([part.transpose(2, 1, 0, 3) for part in weighted])
    left, right = keep((left.reshape(count, -1, pixels), right.reshape(-1, count, pixels)))
    return keep(matmul(left, right))


def traces(matrices: Array) -> Array:
    """The trace of each of (k, track, track, pixel)."""
    return keep(total(jnp.stack([matrices[:, i, i] for i in range(matrices.shape[1])])))


def kept_share(tracks: int, residual: Array) -> Array:
    """The share of the power that is left when W is the inverse of the same noisy covariance that is fitted.

    The weight is largest where the power came out low, so the fit loses power in step with its residual. For a fit
    of the scale alone, the moments of the inverse Wishart distribution give exactly this.
    """
    return jnp.clip(1 - residual / tracks, 0.3, 1) ** 2
