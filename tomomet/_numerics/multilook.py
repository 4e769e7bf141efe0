"""Covariances averaged over windows, on the device.

Output pixel (i, j) covers samples [i * stride, i * stride + window), and only whole windows count. A sample is valid
if it is finite and not zero in every track.

A Hermitian matrix R travels as the real matrix Re R + Im R, whose symmetric and antisymmetric parts give R back. That
halves the arithmetic. The kernels make one output row at a time, with range as the last axis, so that they work in
cache on long contiguous vectors. They only ever add: a running sum that subtracts would be ruined by one bright target.
"""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike, NDArray

from tomomet._maps import Pair
from tomomet._numerics.arithmetic.arrays import ON_ONE_CORE

Covariances = tuple[NDArray[np.complex64], NDArray[np.int32]]

UNROLLED = 8
"""The most terms added in one expression. Longer sums go in steps, which keeps compiling quick."""


class Sums(NamedTuple):
    matrices: Array
    """(..., track, track, range)"""
    valid: Array
    """(..., range)"""

    def plus(self, other: "Sums") -> "Sums":
        return jax.tree.map(jnp.add, self, other)


RowSums = Callable[[Array, int], Sums]
"""The sums down each column, over a number of rows from a first one."""


def multilook(slc: ArrayLike, window: Pair, stride: Pair) -> Covariances:
    """From SLCs (track, azimuth, range), covariances (azimuth, range, track, track) and the valid samples in each."""
    covariance, count = multilook_kernel(np.asarray(slc, np.complex64), tuple(window), tuple(stride))
    return np.asarray(covariance), np.asarray(count)


def average_covariances(cube: ArrayLike, window: Pair, stride: Pair) -> Covariances:
    """The same from covariances (azimuth, range, track, track)."""
    covariance, count = average_kernel(np.asarray(cube, np.complex64), tuple(window), tuple(stride))
    return np.asarray(covariance), np.asarray(count)


@partial(jax.jit, static_argnums=(1, 2), compiler_options=ON_ONE_CORE)
def multilook_kernel(slc: Array, window: Pair, stride: Pair) -> tuple[Array, Array]:
    def row_sums(first: Array, rows: int) -> Sums:
        samples = lax.dynamic_slice_in_dim(slc, first, rows, axis=1)
        valid = (jnp.isfinite(samples) & (samples != 0)).all(axis=0)
        real, imag = jnp.where(valid[None], samples.real, 0), jnp.where(valid[None], samples.imag, 0)
        plus, minus = real + imag, imag - real  # With these, two products give Re + Im of x conj(y).
        matrices = _add(plus[:, None, k] * real[None, :, k] + minus[:, None, k] * imag[None, :, k] for k in range(rows))
        return Sums(matrices, _add(valid.astype(jnp.int32)))

    return _average(row_sums, slc.shape[1], window, stride)


@partial(jax.jit, static_argnums=(1, 2), compiler_options=ON_ONE_CORE)
def average_kernel(cube: Array, window: Pair, stride: Pair) -> tuple[Array, Array]:
    def row_sums(first: Array, rows: int) -> Sums:
        samples = lax.dynamic_slice_in_dim(cube, first, rows, axis=0)
        powers = jnp.diagonal(samples.real, axis1=2, axis2=3)
        valid = jnp.isfinite(samples).all(axis=(2, 3)) & (powers > 0).all(axis=2)
        matrices = jnp.where(valid[..., None, None], samples.real + samples.imag, 0)
        return Sums(jnp.moveaxis(_add(matrices), 0, -1), _add(valid.astype(jnp.int32)))

    return _average(row_sums, cube.shape[0], window, stride)


def _average(row_sums: RowSums, height: int, window: Pair, stride: Pair) -> tuple[Array, Array]:
    def window_sums(first: Array, rows: int) -> Sums:
        columns = _unfused(partial(_tall_sums, row_sums, rows=rows), first)
        return jax.tree.map(lambda sums: _add_columns(sums, window[1], stride[1]), columns)

    if stride[0] == 1 and window[0] > 1:
        sums = _sliding_sums(partial(window_sums, rows=1), height, window[0])
    else:
        firsts = jnp.arange(0, height - window[0] + 1, stride[0], dtype=jnp.int32)
        sums = lax.map(partial(window_sums, rows=window[0]), firsts)
    packed = jnp.moveaxis(sums.matrices / (2 * sums.valid[:, None, None]).astype(jnp.float32), -1, 1)
    return lax.complex(packed + packed.mT, packed - packed.mT), sums.valid


def _add(terms: Iterable[Array]) -> Array:
    """Written out, XLA fuses a short sum with what makes its terms. As a reduction it is several times slower."""
    return reduce(jnp.add, terms)


def _unfused(function: Callable[[Array], Sums], first: Array) -> Sums:
    """``function(first)``, behind a condition that always holds, so that XLA does not fuse it with what follows.

    Fused with a strided sum along range, the products are no longer vectorised and take four times as long.
    """
    return lax.cond(first >= 0, function, lambda _: _zeros(function), first)


def _zeros(function: Callable[[Array], Sums]) -> Sums:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, np.int32(0)))


def _tall_sums(row_sums: RowSums, first: Array, rows: int) -> Sums:
    steps = (rows - 1) // UNROLLED
    last = row_sums(first + steps * UNROLLED, rows - steps * UNROLLED)
    if not steps:
        return last
    return lax.fori_loop(0, steps, lambda step, sums: sums.plus(row_sums(first + step * UNROLLED, UNROLLED)), last)


def _add_columns(values: Array, window: int, stride: int) -> Array:
    """Window sums along the last axis. A wide window is made of narrower ones, so its cost grows as a logarithm."""
    span = (values.shape[-1] - window) // stride * stride + 1
    parts, width = [(values, column) for column in range(window)], 1
    if window > UNROLLED:
        width = 4 if window <= 4 * UNROLLED else window // UNROLLED
        narrower = _add_columns(values, width, 1)
        parts = [(narrower, column) for column in range(0, window - width + 1, width)] + parts[
            window - window % width :
        ]
    return _add(lax.slice_in_dim(part, start, start + span, stride, axis=-1) for part, start in parts)


def _sliding_sums(row: Callable[[Array], Sums], height: int, window: int) -> Sums:
    """The sum of each run of rows at a cost that does not depend on its length, after van Herk.

    Cut the rows into blocks as tall as the window. Any window is then the tail of one block and the head of the next.
    """
    nothing = _zeros(row)

    def block(tails: Sums, first: Array) -> tuple[Sums, Sums]:
        def down(head: Sums, step: tuple[Array, Sums]) -> tuple[Sums, Any]:
            index, tail = step
            new = row(index)
            head = head.plus(new)
            return head, (new, head.plus(tail))

        steps = first + jnp.arange(window, dtype=jnp.int32), tails
        _, (rows, windows) = lax.scan(down, nothing, steps)
        _, tails = lax.scan(lambda tail, new: (tail.plus(new), tail), nothing, rows, reverse=True)
        return tails, windows

    no_tails = jax.tree.map(lambda zeros: jnp.broadcast_to(zeros, (window, *zeros.shape)), nothing)
    _, windows = lax.scan(block, no_tails, jnp.arange(0, height, window, dtype=jnp.int32))
    return jax.tree.map(lambda sums: sums.reshape(-1, *sums.shape[2:])[window - 1 : height], windows)
