"""Covariances averaged over windows on the device, in one way for CPUs and another for GPUs.

Window (i, j) covers samples [i * stride, i * stride + window), and only whole windows count. Both ways only ever add:
a running sum that subtracts would be ruined by one bright target.

A sample is valid if it is finite, and no fill value, in every channel of its matrix. A Hermitian matrix R is summed as
the real matrix Re R + Im R, whose symmetric and antisymmetric parts give R back. That halves the arithmetic. Averaged
matrices stay packed so until `unpack`.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from itertools import chain
from math import gcd
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tomomet._estimators.arithmetic import Complex
from tomomet._estimators.polar import Places, Polar, decoder
from tomomet._maps import Pair

UNROLLED = 8
"""The most terms added in one expression. Longer sums go in steps, which keeps compiling quick."""


class Sums(NamedTuple):
    """What is summed, with range as the last axis."""

    matrices: Array
    valid: Array

    def plus(self, other: "Sums") -> "Sums":
        return jax.tree.map(jnp.add, self, other)


Terms = Callable[[Any, int], Sums]
"""From a first row and a number of rows to the terms (row, ..., range) there."""

RowSums = Callable[[Array, int], Sums]
"""The sums down each column, over a number of rows from a first one."""


def all_at_once(terms: Terms, height: int, window: Pair, stride: Pair) -> Sums:
    """For a GPU: a reshape and a sum make cells that no window cuts, and overlapping windows then add their cells."""
    tall, wide = map(gcd, window, stride)

    def add(values: Array) -> Array:
        rows, columns = len(values) // tall, values.shape[-1] // wide
        values = values[: rows * tall, ..., : columns * wide].reshape(rows, tall, *values.shape[1:-1], columns, wide)
        values = values.sum(axis=(1, -1))
        for axis, size, step in ((0, window[0] // tall, stride[0] // tall), (-1, window[1] // wide, stride[1] // wide)):
            if (size, step) != (1, 1):
                sizes, steps = np.ones((2, values.ndim), int)
                sizes[axis], steps[axis] = size, step
                values = lax.reduce_window(values, values.dtype.type(0), lax.add, tuple(sizes), tuple(steps), "valid")
        return values

    return jax.tree.map(add, terms(0, height))


def row_by_row(terms: Terms, height: int, window: Pair, stride: Pair) -> Sums:
    """For a CPU: one row of windows at a time, so that the work is done in cache on long contiguous vectors."""

    def row_sums(first: Array, rows: int) -> Sums:
        return jax.tree.map(_add, terms(first, rows))

    def window_sums(first: Array, rows: int) -> Sums:
        columns = _unfused(partial(_tall_sums, row_sums, rows=rows), first)
        return jax.tree.map(lambda sums: _add_columns(sums, window[1], stride[1]), columns)

    if stride[0] == 1 and window[0] > 1:
        return _sliding_sums(partial(window_sums, rows=1), height, window[0])
    firsts = jnp.arange(0, height - window[0] + 1, stride[0], dtype=jnp.int32)
    return lax.map(partial(window_sums, rows=window[0]), firsts)


def _add(terms: Iterable[Array]) -> Array:
    """Written out, XLA fuses a short sum with what makes its terms. As a reduction it is several times slower."""
    return reduce(jnp.add, terms)


def _unfused(function: Callable[[Array], Sums], first: Array) -> Sums:
    """``function(first)``, behind a condition that always holds, so that XLA does not fuse it with what follows.

    Fused with a strided sum along range, the products are no longer vectorised and take four times as long.
    """
    function = jax.jit(function)  # So it is traced once for both branches.
    return lax.cond(first >= 0, function, lambda _: _zeros(function), first)


def _zeros(function: Callable[[Array], Sums]) -> Sums:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, np.int32(0)))


def _tall_sums(row_sums: RowSums, first: Array, rows: int) -> Sums:
    """In equal steps where that can be done, since rows that are left over double the code to compile."""
    if rows <= UNROLLED:
        return row_sums(first, rows)
    size = min(range(UNROLLED, UNROLLED // 2 - 1, -1), key=lambda size: rows % size > 0)
    steps, left_over = divmod(rows, size)
    one_step = jax.jit(lambda top: row_sums(top, size))

    def add_more(step: Array, sums: Sums) -> Sums:
        # Fused with an addition in place, the products are not vectorised and take ten times as long.
        return sums.plus(lax.optimization_barrier(one_step(first + step * size)))

    start = row_sums(first + steps * size, left_over) if left_over else _zeros(one_step)
    return lax.fori_loop(0, steps, add_more, start)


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


FILLS = (0, -9999, -32768, -99999)
"""Values that files use for a missing sample, often without saying so: in the real part alone, or in both."""
LARGEST = 1e30
"""The default fills of netCDF and GDAL are larger."""

Samples = Any
"""SLCs (polarization, track, azimuth, range), complex or `Polar`; or (polarization, azimuth, range, track, track)."""

Channels = tuple[tuple[int, ...], ...]
"""For each block of a polarimetric covariance, the polarisations whose mean it is made of."""


def window_covariances(
    samples: Samples, window: Pair, stride: Pair, *, platform: str, polarizations: int | None = None
) -> tuple[Array, Array]:
    """Covariances (polarization, azimuth, range, track, track) of the first polarisations, and their valid samples."""
    first = slice(polarizations)
    if not is_cube(samples):
        samples = samples._replace(values=samples.values[:, first]) if isinstance(samples, Polar) else samples[first]
        count = jax.tree.leaves(samples)[0].shape[-4]
        return _average_images(samples, [((n,),) for n in range(count)], window, stride, platform)
    if window != (1, 1):
        return _average(partial(_cube_terms, samples[first]), sample_shape(samples)[0], window, stride, platform)
    covariance = samples[first, :: stride[0], :: stride[1]]
    return covariance, jnp.ones(covariance.shape[:3], jnp.int32)


def polarimetric_covariances(
    samples: Samples, window: Pair, stride: Pair, *, platform: str, channels: Channels
) -> tuple[Array, Array]:
    """One matrix (azimuth, range, row, row) of all channels, with row = channel x tracks + track, and its samples.

    If the samples are covariances, the blocks between channels are zero, since they do not hold them.
    """
    if is_cube(samples):
        covariance, count = window_covariances(samples, window, stride, platform=platform)
        blocks = [_mean(covariance, channel) for channel in channels]
        rows = [[block if row is block else jnp.zeros_like(block) for block in blocks] for row in blocks]
        return jnp.block(rows), count.min(axis=0)
    covariance, count = _average_images(samples, [channels], window, stride, platform)
    return covariance[0], count[0]


def pack(covariance: Array) -> Array:
    """Matrices that are packed or complex, as packed ones. Of a complex one, only the Hermitian part counts."""
    if not jnp.iscomplexobj(covariance):
        return covariance
    real, imag = covariance.real, covariance.imag
    return (real + real.mT) / 2 + (imag - imag.mT) / 2


def unpack(covariance: Array) -> Complex:
    """The two parts of matrices that are packed or complex."""
    if jnp.iscomplexobj(covariance):
        return Complex(covariance.real, covariance.imag)
    return Complex((covariance + covariance.mT) / 2, (covariance - covariance.mT) / 2)


def is_cube(samples: Samples) -> bool:
    return not isinstance(samples, Polar) and samples.ndim == 5


def sample_shape(samples: Samples) -> Pair:
    """Azimuth by range."""
    return samples.shape[1:3] if is_cube(samples) else jax.tree.leaves(samples)[0].shape[-2:]


def crop_samples(samples: Samples, rows: slice, columns: slice) -> Samples:
    if not isinstance(samples, Polar):
        return samples[:, rows, columns] if is_cube(samples) else samples[..., rows, columns]
    values, tables = samples
    down, across = Places(*(part[rows] for part in tables.rows)), Places(*(part[columns] for part in tables.columns))
    return Polar(values[..., rows, columns], tables._replace(rows=down, columns=across))


def _average_images(
    samples: Samples, matrices: Sequence[Channels], window: Pair, stride: Pair, platform: str
) -> tuple[Array, Array]:
    # A CPU would work out each factor again for each product, unless a barrier makes it keep them.
    keep = lax.optimization_barrier if platform == "cpu" else lambda values: values
    terms = partial(_products, _reader(samples), matrices, keep)
    return _average(terms, sample_shape(samples)[0], window, stride, platform)


def _reader(samples: Samples) -> Callable[[Any, int], Complex]:
    if isinstance(samples, Polar):
        decode = decoder(samples)
        return lambda first, rows: lax.optimization_barrier(decode(first, rows))  # once, not once for each pair

    def read(first: Any, rows: int) -> Complex:
        part = lax.dynamic_slice_in_dim(samples, first, rows, axis=2)
        return Complex(part.real, part.imag)

    return read


def _products(read: Callable, matrices: Sequence[Channels], keep: Callable, first: Any, rows: int) -> Sums:
    """The terms of one covariance matrix for each set of channels."""
    real, imag = read(first, rows)
    is_valid = _is_valid(real, imag)
    used = ([is_valid[n, track] for n in chain(*each) for track in range(real.shape[1])] for each in matrices)
    valid = keep(jnp.stack([reduce(jnp.logical_and, each) for each in used]).astype(jnp.int32))

    def vectors(part: Array) -> Array:
        """(row, matrix, entry, range)"""
        channels = [
            jnp.where(valid[number] > 0, _mean(part, channel), 0)
            for number, each in enumerate(matrices)
            for channel in each
        ]
        return jnp.moveaxis(keep(jnp.concatenate(keep(channels))).reshape(len(matrices), -1, *part.shape[2:]), 2, 0)

    real, imag = vectors(real), vectors(imag)
    plus, minus = real + imag, imag - real  # With these, two products give Re + Im of x conj(y).
    products = plus[:, :, :, None] * real[:, :, None] + minus[:, :, :, None] * imag[:, :, None]
    return Sums(products, jnp.moveaxis(valid, 1, 0))


def _mean(values: Array, channel: Sequence[int]) -> Array:
    return sum((values[n] for n in channel[1:]), values[channel[0]]) / len(channel)


def _is_valid(real: Array, imag: Array) -> Array:
    is_fill = reduce(jnp.logical_or, [real == fill for fill in FILLS]) & ((imag == 0) | (imag == real))
    return (abs(real) < LARGEST) & (abs(imag) < LARGEST) & ~is_fill


def _cube_terms(cube: Array, first: Any, rows: int) -> Sums:
    samples = jnp.moveaxis(lax.dynamic_slice_in_dim(cube, first, rows, axis=1), 1, 0)
    powers = jnp.diagonal(samples.real, axis1=3, axis2=4)
    valid = jnp.isfinite(samples).all(axis=(3, 4)) & (powers > 0).all(axis=3)
    matrices = jnp.where(valid[..., None, None], samples.real + samples.imag, 0)
    return Sums(jnp.moveaxis(matrices, 2, -1), valid.astype(jnp.int32))


def _average(terms: Callable, height: int, window: Pair, stride: Pair, platform: str) -> tuple[Array, Array]:
    sums = (row_by_row if platform == "cpu" else all_at_once)(terms, height, window, stride)
    packed = sums.matrices / sums.valid[:, :, None, None].astype(jnp.float32)
    return packed.transpose(1, 0, 4, 2, 3), sums.valid.swapaxes(0, 1)
