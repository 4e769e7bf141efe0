"""A faster `jax.vmap` for functions of one pixel.

A plain `vmap` puts the pixels first, and a CPU then vectorises over a handful of tracks. Here the same function is
traced once and run with the pixels last: in blocks that fit a core's cache on a CPU, and all at once on a GPU.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from math import ceil
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from tomomet._findings import Code, Finding, warn
from tomomet._jit.batching.graph import shared_only
from tomomet._jit.batching.passes import Target
from tomomet._jit.batching.program import Program
from tomomet._jit.compiling import own_settings

F = TypeVar("F", bound=Callable[..., Any])


def pixelwise(function: F, block: int = 128) -> F:
    """Return the same function of arrays, or of trees of them, as one that `jax.vmap` maps with the pixels last.

    ``block`` is how many pixels a CPU works on at once. No pixel's result depends on the others, or on their number.
    """

    @jax.jit
    def of_one_pixel(*args: Any) -> Any:
        with own_settings():
            trace, results = jax.make_jaxpr(function, return_shape=True)(*args)
        leaves = jax.tree.leaves(args)
        unmapped = _mapped(trace, block, per_pixel=(False,) * len(leaves))
        return jax.tree.unflatten(jax.tree.structure(results), unmapped(*leaves))

    return of_one_pixel  # type: ignore[return-value]


def _mapped(trace: ClosedJaxpr, block: int, per_pixel: tuple[bool, ...]) -> Callable[..., list[Array]]:
    """Return the traced function, mapped over the first axis of the arguments marked `per_pixel`.

    A further `vmap` joins its axis to that one.
    """

    @custom_vmap
    def function(*args: Array) -> list[Array]:
        if not any(per_pixel):
            return _for_one_pixel(trace, block, args)
        return _over_pixels.bind(*args, trace=trace, block=block, per_pixel=per_pixel)

    @function.def_vmap
    def join_axes(outer_size: int, mapped: Sequence[bool], *args: Array) -> tuple[list[Array], list[bool]]:
        inner_shape: tuple[int, ...] = ()  # The pixels that are mapped already, if any are.
        if any(per_pixel):
            first = per_pixel.index(True)
            inner_shape = (args[first].shape[1 if mapped[first] else 0],)
        joined = []
        for arg, is_mapped, is_per_pixel, aval in zip(args, mapped, per_pixel, trace.in_avals, strict=True):
            if is_mapped or is_per_pixel:
                if inner_shape and not is_per_pixel:
                    arg = arg[:, None]
                arg = jnp.broadcast_to(arg, (outer_size, *inner_shape, *aval.shape))
                arg = lax.collapse(arg, 0, 1 + len(inner_shape))
            joined.append(arg)
        now_per_pixel = tuple(outer or inner for outer, inner in zip(mapped, per_pixel, strict=True))
        results = _mapped(trace, block, now_per_pixel)(*joined)
        results = [result.reshape(outer_size, *inner_shape, *result.shape[1:]) for result in results]
        return results, [True] * len(results)

    return function


def _for_one_pixel(trace: ClosedJaxpr, block: int, args: Sequence[Array]) -> list[Array]:
    results = _over_pixels.bind(*(arg[None] for arg in args), trace=trace, block=block, per_pixel=(True,) * len(args))
    return [result[0] for result in results]


def _on_cpu(*args: Array, trace: ClosedJaxpr, block: int, per_pixel: tuple[bool, ...]) -> list[Array]:
    """Return the results (pixel, ...), computed in a loop over blocks of pixels."""
    run = Program(trace, shared_only(args, per_pixel), Target(block, is_cpu=True))
    arrays = list(compress(args, per_pixel))
    pixels = len(arrays[0])
    if pixels < block:
        arrays = [jnp.pad(array, [(0, block - pixels)] + [(0, 0)] * (array.ndim - 1)) for array in arrays]

    def fill_block(index: Array, results: list[Array]) -> list[Array]:
        start = index * block  # A last block that would overhang is moved back, by the slice and by the update.
        slices = (lax.dynamic_slice_in_dim(array, start, block) for array in arrays)
        parts = [_pixels_last(part, lax.optimization_barrier) for part in slices]
        pairs = zip(results, run(*parts), strict=True)
        return [lax.dynamic_update_slice_in_dim(result, jnp.moveaxis(part, -1, 0), start, 0) for result, part in pairs]

    empty = [jnp.zeros((len(arrays[0]), *aval.shape), aval.dtype) for aval in trace.out_avals]
    results = lax.fori_loop(jnp.int32(0), jnp.int32(ceil(pixels / block)), fill_block, empty)
    return [result[:pixels] for result in results]


def _on_gpu(*args: Array, trace: ClosedJaxpr, block: int, per_pixel: tuple[bool, ...]) -> list[Array]:
    """Return the results (pixel, ...), computed for all pixels at once."""
    arrays = [_pixels_last(array) for array in compress(args, per_pixel)]
    run = Program(trace, shared_only(args, per_pixel), Target(arrays[0].shape[-1], is_cpu=False))
    return [jnp.moveaxis(result, -1, 0) for result in run(*arrays)]


def _lowering(fast: Callable[..., list[Array]]) -> Any:
    """Return the rule that compiles `_over_pixels` by this function, or by a plain `vmap` if it fails.

    The results are then the same, only slower.
    """

    def fast_or_plain(*args: Array, trace: ClosedJaxpr, block: int, per_pixel: tuple[bool, ...]) -> list[Array]:
        with own_settings():
            try:
                return fast(*args, trace=trace, block=block, per_pixel=per_pixel)
            except Exception as error:
                # JAX's traces are no stable interface, and a change in them can show as any class of error.
                text = (
                    f"tomomet's fast batching does not work with jax {jax.__version__} ({error!r}), so the estimators "
                    "run several times slower. Upgrade tomomet, or install a release of jax that it was tested with."
                )
                warn(Finding(Code.SLOW_BATCHING, text), stacklevel=1)
                axes = tuple(0 if is_per_pixel else None for is_per_pixel in per_pixel)
                return jax.vmap(jaxpr_as_fun(trace), axes)(*args)

    return mlir.lower_fun(fast_or_plain, multiple_results=True)


def _pixels_last(array: Array, barrier: Callable[[Array], Array] = lambda array: array) -> Array:
    """Return an array (pixel, ...) as (..., pixel).

    Between barriers, a CPU transposes by a routine that is twice as fast as a fused loop.
    """
    matrix = barrier(lax.collapse(array[..., None], 1))
    return barrier(matrix.T).reshape(*array.shape[1:], len(array))


def _result_types(*args: Any, trace: ClosedJaxpr, block: int, per_pixel: tuple[bool, ...]) -> list[Any]:
    pixels = next(compress(args, per_pixel)).shape[0]
    return [jax.core.ShapedArray((pixels, *aval.shape), aval.dtype) for aval in trace.out_avals]


# As an operation of its own, the mapping is worked out only when it is compiled, and only for that platform.
_over_pixels = Primitive("over_pixels")
_over_pixels.multiple_results = True
# JAX would want to expand the trace's high-level operations itself, as under jax_custom_jvp3. `Program` does that.
_over_pixels.is_high = lambda *args, **options: False  # type: ignore[method-assign]
_over_pixels.def_abstract_eval(_result_types)
_over_pixels.def_impl(lambda *args, **options: jax.jit(partial(_over_pixels.bind, **options))(*args))
mlir.register_lowering(_over_pixels, _lowering(_on_gpu))
mlir.register_lowering(_over_pixels, _lowering(_on_cpu), platform="cpu")
