"""Every kernel that runs on a device, with argument shapes, to lower or compile it for a GPU without having one."""

from functools import partial

import jax

from tomomet._numerics import multilook
from tomomet._numerics.batching import batches
from tomomet._numerics.kernel import ESTIMATORS, compiled_kernel
from tomomet._numerics.options import Options


def estimator_options():
    for method, order, weighting in ESTIMATORS:
        options = Options(method, 7 if order == "fixed" else "auto", weighting, higher_moments=method == "momet")
        yield f"{method}, {order} order, {weighting}" if method == "momet" else method, options


def estimator_kernel(options, tracks=7, shared_kz=False, sharding=None):
    """The jitted function for a GPU's default batch, its arguments, and the pixels in that batch."""
    shape = partial(jax.ShapeDtypeStruct, sharding=sharding)
    batch = batches.default_batch(tracks, options, "gpu")
    block = batches.block_size(tracks, options, "gpu", shared_kz, batch)
    arguments = (
        shape((batch, tracks, tracks), "c8"),
        shape((1 if shared_kz else batch, tracks), "f4"),
        shape((batch,), "f4"),
        shape((2,), "f4"),
        shape((), "i4"),
    )
    return compiled_kernel(options, 8 * (tracks - 1), block, "gpu"), arguments, batch


def multilook_kernels(sharding=None):
    """For a tile of 128 by 256 pixels with 7 tracks."""
    shape = partial(jax.ShapeDtypeStruct, dtype="c8", sharding=sharding)
    for name, kernel, size, stride in [
        ("multilook 7 x 7", multilook.multilook_kernel, (7, 896, 1792), (7, 7)),
        ("multilook 7 x 7, stride 1", multilook.multilook_kernel, (7, 134, 262), (1, 1)),
        ("average covariances 7 x 7, stride 1", multilook.average_kernel, (134, 262, 7, 7), (1, 1)),
    ]:
        function = partial(kernel.__wrapped__, window=(7, 7), stride=stride)
        yield name, jax.jit(function, compiler_options=multilook.ON_ONE_CORE), (shape(size),)
