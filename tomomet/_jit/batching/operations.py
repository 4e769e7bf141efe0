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
    CallResult,
    Elementwise,
    IndexView,
    Node,
    SharedValue,
    broadcast,
    full_window,
    reduced,
    sliced,
    window_along,
)
from tomomet._jit.batching.storing import MAX_TERMS

_FREE = "convert_element_type copy real imag complex"
_QUICK = """add add_any sub mul neg abs sign max min and or xor not eq ne lt le gt ge round floor ceil square
    integer_pow is_finite conj select_n clamp shift_left shift_right_logical"""
_SLOW = "div rem sqrt rsqrt exp exp2 expm1 log log1p logistic tanh pow sin cos tan atan2 erf"
COSTS = {name: cost for names, cost in ((_FREE, 0), (_QUICK, 1), (_SLOW, 10)) for name in names.split()}
"""These are the elementwise operations, with their rough costs in additions."""

REDUCTIONS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
AXIS_OPERATIONS = {"concatenate", "stack", "rev", "cumsum", "cummax", "cummin", "argmax", "argmin", "sort"}
"""These name their axes from the front, so one more at the end makes no difference."""


def translate(operation: JaxprEqn, args: Sequence[Node]) -> Sequence[Node]:
    """Return the nodes of an operation's results."""
    name = operation.primitive.name
    options = operation.params
    first = args[0]
    shapes = result_shapes(operation)
    shape = shapes[0]
    bind = partial(operation.primitive.bind, **options)
    if name in COSTS:
        args = [arg if len(arg.shape) == len(shape) else broadcast(arg, (1,) * len(shape), ()) for arg in args]
        broadcasts = name not in ("select_n", "clamp", "add_any")
        return [Elementwise(shape, tuple(args), bind, COSTS[name], broadcasts)]
    if name in REDUCTIONS:
        return [reduced(first, REDUCTIONS[name], options["axes"])]
    if name in AXIS_OPERATIONS:
        return call_nodes(bind, args, shapes)
    nodes = _translate_view(name, first, options, shape) or _translate_call(name, args, options, shapes)
    return nodes or _vmapped(bind, args, shapes)


def result_shapes(operation: Any) -> list[tuple[int, ...]]:
    """Return the shapes of an operation's results, for one pixel."""
    return [variable.aval.shape for variable in operation.outvars]


def call_nodes(function: Callable[..., Any], args: Sequence[Node], shapes: Sequence[tuple[int, ...]]) -> list[Node]:
    """Return the nodes of the results of a function, which takes and returns arrays with the pixels last."""
    node = Call((), tuple(args), lambda *arrays: jax.tree.leaves(function(*arrays)))
    return [CallResult(shape, (node,), index) for index, shape in enumerate(shapes)]


def _translate_view(name: str, node: Node, options: dict[str, Any], shape: tuple[int, ...]) -> Sequence[Node]:
    """Return the nodes of an operation that only indexes its argument anew, or none for any other."""
    if name == "broadcast_in_dim":
        return [broadcast(node, shape, options["broadcast_dimensions"])]
    if name == "squeeze":
        return [sliced(node, full_window(node.shape), options["dimensions"])]
    if name == "slice":
        steps = options["strides"] or [1] * len(shape)
        return [sliced(node, tuple(map(range, options["start_indices"], options["limit_indices"], steps)))]
    if name == "transpose":
        becomes = map(options["permutation"].index, range(len(shape)))
        return [IndexView(shape, (node,), tuple(zip(becomes, full_window(node.shape), strict=True)))]
    if name == "split":
        edges = pairwise(accumulate(options["sizes"], initial=0))
        return [sliced(node, window_along(node, options["axis"], range(*part))) for part in edges]
    if name == "unstack":
        axis = options["axis"]
        return [sliced(node, window_along(node, axis, range(i, i + 1)), [axis]) for i in range(node.shape[axis])]
    return []


def _translate_call(
    name: str, args: Sequence[Node], options: dict[str, Any], shapes: list[tuple[int, ...]]
) -> Sequence[Node]:
    """Return the nodes of an operation that has a known form with the pixels last, or none for any other."""
    first = args[0]
    shape = shapes[0]
    if name == "dot_general":
        return _translate_product(first, args[1], options["dimension_numbers"], shape)
    if name == "reshape" and options["dimensions"] is None:
        return call_nodes(lambda array: array.reshape(*shape, -1), args, shapes)

    # The indices of what follows must be the same in all pixels.
    arrays = 2 if name == "dynamic_update_slice" else 1
    if not all(isinstance(arg, SharedValue) for arg in args[arrays:]):
        return []
    indices = [arg.value for arg in args[arrays:] if isinstance(arg, SharedValue)]
    if name == "pad":
        return call_nodes(
            lambda array: lax.pad(array, indices[0], (*options["padding_config"], (0, 0, 0))), [first], shapes
        )
    if name in ("dynamic_slice", "dynamic_update_slice"):
        start = (*indices, jnp.zeros_like(indices[0]))
        if name == "dynamic_slice":
            return call_nodes(lambda array: lax.dynamic_slice(array, start, (*shape, array.shape[-1])), [first], shapes)
        return call_nodes(lambda array, part: lax.dynamic_update_slice(array, part, start), args[:2], shapes)
    if name == "gather":
        dimension_numbers = options["dimension_numbers"]
        dimension_numbers = dimension_numbers._replace(offset_dims=(*dimension_numbers.offset_dims, len(shape)))
        sizes = options["slice_sizes"]
        mode = options["mode"]
        return call_nodes(
            lambda array: lax.gather(array, indices[0], dimension_numbers, (*sizes, array.shape[-1]), mode=mode),
            [first],
            shapes,
        )
    return []


def _translate_product(left: Node, right: Node, dimension_numbers: Any, shape: tuple[int, ...]) -> Sequence[Node]:
    """Return a matrix product as a sum of terms, unless it is large enough to be worth a library call."""
    (left_inner, right_inner), (left_batch, right_batch) = dimension_numbers
    inner = [left.shape[axis] for axis in left_inner]
    left_free, right_free = (
        [axis for axis in range(len(node.shape)) if axis not in (*summed, *batch)]
        for node, summed, batch in ((left, left_inner, left_batch), (right, right_inner, right_batch))
    )
    rows = prod(left.shape[axis] for axis in left_free)
    columns = prod(right.shape[axis] for axis in right_free)
    multiply = partial(lax.dot_general, dimension_numbers=dimension_numbers, precision="highest")
    is_long = prod(inner) > MAX_TERMS
    if isinstance(left, SharedValue) and (rows > 8 or is_long):
        return call_nodes(partial(multiply, left.value), [right], [shape])
    if (isinstance(right, SharedValue) and (columns > 8 or is_long)) or (is_long and min(rows, columns) > 6):
        return _vmapped(multiply, [left, right], [shape])

    # The terms have the summed axes, and then those of the result.
    common = len(inner) + len(left_batch)

    def as_factor(node: Node, shared: Sequence[int], free: Sequence[int], start: int) -> IndexView:
        becomes = dict(zip(shared, range(common), strict=True)) | {axis: start + i for i, axis in enumerate(free)}
        return broadcast(node, (*inner, *shape), [becomes[axis] for axis in range(len(node.shape))])

    factors = (
        as_factor(left, (*left_inner, *left_batch), left_free, common),
        as_factor(right, (*right_inner, *right_batch), right_free, common + len(left_free)),
    )
    return [reduced(Elementwise((*inner, *shape), factors, jnp.multiply, 1), lax.add, range(len(inner)))]


def _vmapped(function: Callable[..., Any], args: Sequence[Node], shapes: Sequence[tuple[int, ...]]) -> list[Node]:
    """Return the nodes of a function that JAX's own `vmap` maps over the last axis."""

    def of_per_pixel(*arrays: Array) -> Any:
        remaining = iter(arrays)
        return function(*(arg.value if isinstance(arg, SharedValue) else next(remaining) for arg in args))

    return call_nodes(jax.vmap(of_per_pixel, -1, -1), [arg for arg in args if not isinstance(arg, SharedValue)], shapes)
