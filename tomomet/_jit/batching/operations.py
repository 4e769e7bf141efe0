"""JAX's operations on one pixel's arrays, as nodes of the graph. Any that is not named here goes to `jax.vmap`."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from tomomet._jit.batching.graph import (
    Call,
    Elementwise,
    Node,
    Result,
    Shared,
    View,
    along,
    broadcast,
    reduced,
    sliced,
    whole,
)
from tomomet._jit.batching.storing import MOST_TERMS

_FREE = "convert_element_type copy real imag complex"
_QUICK = """add add_any sub mul neg abs sign max min and or xor not eq ne lt le gt ge round floor ceil square
    integer_pow is_finite conj select_n clamp shift_left shift_right_logical"""
_SLOW = "div rem sqrt rsqrt exp exp2 expm1 log log1p logistic tanh pow sin cos tan atan2 erf"
COSTS = {name: cost for names, cost in ((_FREE, 0), (_QUICK, 1), (_SLOW, 10)) for name in names.split()}

REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
BY_AXIS = {"concatenate", "stack", "rev", "cumsum", "cummax", "cummin", "argmax", "argmin", "sort"}
"""These name their axes from the front, so one more at the end makes no difference."""


def translate(operation: JaxprEqn, args: Sequence[Node]) -> Sequence[Node]:
    name, options, first = operation.primitive.name, operation.params, args[0]
    shapes = result_shapes(operation)
    shape, bind = shapes[0], partial(operation.primitive.bind, **options)
    if name in COSTS:
        args = [arg if len(arg.shape) == len(shape) else broadcast(arg, (1,) * len(shape), ()) for arg in args]
        return [Elementwise(shape, tuple(args), bind, COSTS[name], name not in ("select_n", "clamp", "add_any"))]
    if name in REDUCTIONS:
        return [reduced(first, REDUCTIONS[name], options["axes"])]
    if name in BY_AXIS:
        return call(bind, args, shapes)
    return _view(name, first, options, shape) or _other(name, args, options, shapes) or _vmapped(bind, args, shapes)


def result_shapes(operation: Any) -> list[tuple[int, ...]]:
    return [variable.aval.shape for variable in operation.outvars]


def call(function: Callable[..., Any], args: Sequence[Node], shapes: Sequence[tuple[int, ...]]) -> list[Node]:
    """The results of a function of arrays with the pixels last."""
    node = Call((), tuple(args), lambda *arrays: jax.tree.leaves(function(*arrays)))
    return [Result(shape, (node,), index) for index, shape in enumerate(shapes)]


def _view(name: str, node: Node, options: dict[str, Any], shape: tuple[int, ...]) -> Sequence[Node]:
    if name == "broadcast_in_dim":
        return [broadcast(node, shape, options["broadcast_dimensions"])]
    if name == "squeeze":
        return [sliced(node, whole(node.shape), options["dimensions"])]
    if name == "slice":
        steps = options["strides"] or [1] * len(shape)
        return [sliced(node, tuple(map(range, options["start_indices"], options["limit_indices"], steps)))]
    if name == "transpose":
        becomes = map(options["permutation"].index, range(len(shape)))
        return [View(shape, (node,), tuple(zip(becomes, whole(node.shape), strict=True)))]
    if name == "split":
        edges = pairwise(accumulate(options["sizes"], initial=0))
        return [sliced(node, along(node, options["axis"], range(*part))) for part in edges]
    if name == "unstack":
        axis = options["axis"]
        return [sliced(node, along(node, axis, range(i, i + 1)), [axis]) for i in range(node.shape[axis])]
    return []


def _other(name: str, args: Sequence[Node], options: dict[str, Any], shapes: list[tuple[int, ...]]) -> Sequence[Node]:
    first, shape = args[0], shapes[0]
    if name == "dot_general":
        return _product(first, args[1], options["dimension_numbers"], shape)
    if name == "reshape" and options["dimensions"] is None:
        return call(lambda a: a.reshape(*shape, -1), args, shapes)

    # The indices of what follows must be the same in all pixels.
    arrays = 2 if name == "dynamic_update_slice" else 1
    if not all(isinstance(arg, Shared) for arg in args[arrays:]):
        return []
    indices = [arg.value for arg in args[arrays:] if isinstance(arg, Shared)]
    if name == "pad":
        return call(lambda a: lax.pad(a, indices[0], (*options["padding_config"], (0, 0, 0))), [first], shapes)
    if name in ("dynamic_slice", "dynamic_update_slice"):
        start = (*indices, jnp.zeros_like(indices[0]))
        if name == "dynamic_slice":
            return call(lambda a: lax.dynamic_slice(a, start, (*shape, a.shape[-1])), [first], shapes)
        return call(lambda a, part: lax.dynamic_update_slice(a, part, start), args[:2], shapes)
    if name == "gather":
        numbers = options["dimension_numbers"]
        numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape)))
        sizes, mode = options["slice_sizes"], options["mode"]
        return call(lambda a: lax.gather(a, indices[0], numbers, (*sizes, a.shape[-1]), mode=mode), [first], shapes)
    return []


def _product(left: Node, right: Node, numbers: Any, shape: tuple[int, ...]) -> Sequence[Node]:
    """A matrix product as a sum of terms, unless it is large enough to be worth a library call."""
    (left_inner, right_inner), (left_batch, right_batch) = numbers
    inner = [left.shape[axis] for axis in left_inner]
    left_free, right_free = (
        [axis for axis in range(len(node.shape)) if axis not in (*summed, *batch)]
        for node, summed, batch in ((left, left_inner, left_batch), (right, right_inner, right_batch))
    )
    rows, columns = prod(left.shape[axis] for axis in left_free), prod(right.shape[axis] for axis in right_free)
    multiply = partial(lax.dot_general, dimension_numbers=numbers, precision="highest")
    is_long = prod(inner) > MOST_TERMS
    if isinstance(left, Shared) and (rows > 8 or is_long):
        return call(partial(multiply, left.value), [right], [shape])
    if (isinstance(right, Shared) and (columns > 8 or is_long)) or (is_long and min(rows, columns) > 6):
        return _vmapped(multiply, [left, right], [shape])

    # The terms have the summed axes, and then those of the result.
    common = len(inner) + len(left_batch)

    def spread(node: Node, shared: Sequence[int], free: Sequence[int], start: int) -> View:
        becomes = dict(zip(shared, range(common), strict=True)) | {axis: start + i for i, axis in enumerate(free)}
        return broadcast(node, (*inner, *shape), [becomes[axis] for axis in range(len(node.shape))])

    factors = (
        spread(left, (*left_inner, *left_batch), left_free, common),
        spread(right, (*right_inner, *right_batch), right_free, common + len(left_free)),
    )
    return [reduced(Elementwise((*inner, *shape), factors, jnp.multiply, 1), lax.add, range(len(inner)))]


def _vmapped(function: Callable[..., Any], args: Sequence[Node], shapes: Sequence[tuple[int, ...]]) -> list[Node]:
    def of_own(*arrays: Array) -> Any:
        own = iter(arrays)
        return function(*(arg.value if isinstance(arg, Shared) else next(own) for arg in args))

    return call(jax.vmap(of_own, -1, -1), [arg for arg in args if not isinstance(arg, Shared)], shapes)
