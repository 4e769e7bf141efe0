"""A faster `jax.vmap` for functions of one pixel.

A plain `vmap` puts the pixels first, and a CPU then vectorises over a handful of tracks. Here the same function is
traced once and run with the pixels last: in blocks that fit a core's cache on a CPU, and all at once on a GPU.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from tomomet._findings import Code, Finding, warn
from tomomet._jit.batching.passes import Target
from tomomet._jit.batching.program import Program
from tomomet._jit.compiling import own_settings

F = TypeVar("F", bound=Callable[..., Any])


def pixelwise(function: F, block: int = 128) -> F:
    """The same function of arrays, or of trees of them, but one that `jax.vmap` maps with the pixels last.

    ``block`` is how many pixels a CPU works on at once. No pixel's result depends on the others, or on their number.
    """

    @jax.jit
    def of_one_pixel(*args: Any) -> Any:
        with own_settings():
            trace, results = jax.make_jaxpr(function, return_shape=True)(*args)
        leaves = jax.tree.leaves(args)
        return jax.tree.unflatten(jax.tree.structure(results), _mapped(trace, block, (False,) * len(leaves))(*leaves))

    return of_one_pixel  # type: ignore[return-value]


def _mapped(trace: ClosedJaxpr, block: int, own: tuple[bool, ...]) -> Callable[..., list[Array]]:
    """The traced function over the first axis of the arguments marked ``own``. A further `vmap` joins that axis."""

    @custom_vmap
    def function(*args: Array) -> list[Array]:
        return _over_pixels.bind(*args, trace=trace, block=block, own=own) if any(own) else _for_one(trace, block, args)

    @function.def_vmap
    def _(outer: int, mapped: Sequence[bool], *args: Array) -> tuple[list[Array], list[bool]]:
        inner = [arg.shape[is_mapped] for arg, is_mapped in compress(zip(args, mapped, strict=True), own)][:1]
        joined = []
        for arg, is_mapped, is_own, aval in zip(args, mapped, own, trace.in_avals, strict=True):
            if is_mapped or is_own:
                arg = arg[:, None] if inner and not is_own else arg
                arg = lax.collapse(jnp.broadcast_to(arg, (outer, *inner, *aval.shape)), 0, 1 + len(inner))
            joined.append(arg)
        results = _mapped(trace, block, tuple(a or b for a, b in zip(mapped, own, strict=True)))(*joined)
        return [result.reshape(outer, *inner, *result.shape[1:]) for result in results], [True] * len(results)

    return function


def _for_one(trace: ClosedJaxpr, block: int, args: Sequence[Array]) -> list[Array]:
    results = _over_pixels.bind(*(arg[None] for arg in args), trace=trace, block=block, own=(True,) * len(args))
    return [result[0] for result in results]


def _on_cpu(*args: Array, trace: ClosedJaxpr, block: int, own: tuple[bool, ...]) -> list[Array]:
    run = Program(trace, [None if is_own else arg for arg, is_own in zip(args, own, strict=True)], Target(block, True))
    arrays = list(compress(args, own))
    pixels = len(arrays[0])
    if pixels < block:
        arrays = [jnp.pad(array, [(0, block - pixels)] + [(0, 0)] * (array.ndim - 1)) for array in arrays]

    def fill(index: Array, results: list[Array]) -> list[Array]:
        start = index * block  # A last block that would overhang is moved back, by the slice and by the update.
        parts = [_pixels_last(lax.dynamic_slice_in_dim(a, start, block), lax.optimization_barrier) for a in arrays]
        pairs = zip(results, run(*parts), strict=True)
        return [lax.dynamic_update_slice_in_dim(result, jnp.moveaxis(part, -1, 0), start, 0) for result, part in pairs]

    empty = [jnp.zeros((len(arrays[0]), *aval.shape), aval.dtype) for aval in trace.out_avals]
    return [result[:pixels] for result in lax.fori_loop(jnp.int32(0), jnp.int32(-(-pixels // block)), fill, empty)]


def _on_gpu(*args: Array, trace: ClosedJaxpr, block: int, own: tuple[bool, ...]) -> list[Array]:
    arrays = [_pixels_last(array) for array in compress(args, own)]
    target = Target(arrays[0].shape[-1], False)
    run = Program(trace, [None if is_own else arg for arg, is_own in zip(args, own, strict=True)], target)
    return [jnp.moveaxis(result, -1, 0) for result in run(*arrays)]


def _lowering(fast: Callable[..., list[Array]]) -> Any:
    """JAX's traces are no stable interface. If one cannot be read, the results are the same, only slower."""

    def fast_or_plain(*args: Array, trace: ClosedJaxpr, block: int, own: tuple[bool, ...]) -> list[Array]:
        with own_settings():
            try:
                return fast(*args, trace=trace, block=block, own=own)
            except Exception as error:
                text = (
                    f"tomomet's fast batching does not work with jax {jax.__version__} ({error!r}), so the estimators "
                    "run several times slower. Upgrade tomomet, or install a release of jax that it was tested with."
                )
                warn(Finding(Code.SLOW_BATCHING, text), stacklevel=1)
                return jax.vmap(jaxpr_as_fun(trace), tuple(0 if is_own else None for is_own in own))(*args)

    return mlir.lower_fun(fast_or_plain, multiple_results=True)


def _pixels_last(array: Array, keep: Callable[[Array], Array] = lambda array: array) -> Array:
    """Between barriers, a CPU transposes by a routine that is twice as fast as a fused loop."""
    return keep(keep(lax.collapse(array[..., None], 1)).T).reshape(*array.shape[1:], len(array))


def _result_types(*args: Any, trace: ClosedJaxpr, block: int, own: tuple[bool, ...]) -> list[Any]:
    pixels = next(compress(args, own)).shape[0]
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
