"""Covariances averaged over windows, on the device.

A sample is valid if it is finite, and no fill value, in every channel of its matrix. A Hermitian matrix R is summed as
the real matrix Re R + Im R, whose symmetric and antisymmetric parts give R back. That halves the arithmetic. Averaged
matrices stay packed so until `unpack`.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from tomomet._maps import Pair
from tomomet._numerics.arithmetic.arrays import Complex
from tomomet._numerics.coarse_tables import Places
from tomomet._numerics.polar import Polar, decoder
from tomomet._numerics.window_sums import Sums, all_at_once, row_by_row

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
