"""Turn the trace of a function of one pixel into a program for a block of pixels, loops and branches included."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxpr_as_fun

from tomomet._numerics.arithmetic.linalg import LINEAR
from tomomet._numerics.batching import passes
from tomomet._numerics.batching.graph import Node, as_node, is_number
from tomomet._numerics.batching.operations import call, result_shapes, translate
from tomomet._numerics.batching.passes import Target

INNER_FUNCTIONS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def program(trace: ClosedJaxpr, shared: Sequence[Any], target: Target) -> Callable[..., list[Any]]:
    """A function of the arguments that are None in ``shared``, with the pixels last in them and in its results.

    What depends on the shared arguments alone is computed now, once for all blocks.
    """
    args = [
        Node(aval.shape, ()) if value is None else value for value, aval in zip(shared, trace.in_avals, strict=True)
    ]
    inputs = [arg for arg in args if isinstance(arg, Node)]
    outputs = [as_node(value) for value in _follow(trace, args, target, {})]
    return lambda *arrays: passes.run(outputs, dict(zip(inputs, arrays, strict=True)), target)


def _follow(trace: ClosedJaxpr, args: Sequence[Any], target: Target, seen: dict[Any, Any]) -> list[Any]:
    """The results of a trace: nodes where they depend on a node, and else values.

    An operation that was ``seen`` before is not made again: derivatives repeat many.
    """
    body = trace.jaxpr
    known = dict(zip([*body.constvars, *body.invars], [*trace.consts, *args], strict=True))

    def read(variable: Any) -> Any:
        aval = variable.aval
        return np.asarray(variable.val, aval.dtype) if isinstance(variable, Literal) else known[variable]

    for operation in body.eqns:
        name, values = operation.primitive.name, [read(variable) for variable in operation.invars]
        key = name, *operation.params.items(), *map(_identity, values)
        results: Sequence[Any]
        if name == "jit" and operation.params["name"] == LINEAR and _has_shared_matrix(values):
            results = _matrix_product(operation.params["jaxpr"], values)
        elif name in INNER_FUNCTIONS:
            results = _follow(operation.params[INNER_FUNCTIONS[name]], values, target, seen)
        elif name == "custom_vmap_call":  # A pixelwise function inside another joins its blocks.
            (mapping,) = (inner for inner in operation.params["call"].eqns if inner.primitive.name == "over_pixels")
            results = _follow(mapping.params["trace"], values, target, seen)
        elif key in seen:
            results = seen[key][0]
        elif not any(isinstance(value, Node) for value in values):
            results = _shared(operation, values)
        elif name == "scan":
            results = _loop(operation, values, target)
        elif name == "cond" and len(operation.params["branches"]) == 2:
            results = _branch(operation, values, target)
        else:
            results = translate(operation, [seen.setdefault(id(value), as_node(value)) for value in values])
        seen[key] = results, values  # While the values live, no other can have their ids.
        known.update(zip(operation.outvars, results, strict=True))
    return [read(variable) for variable in body.outvars]


def _identity(value: Any) -> Any:
    return (value.flat[0].tobytes(), value.dtype, value.shape) if is_number(value) else id(value)


def _shared(operation: Any, values: Sequence[Any]) -> Sequence[Any]:
    name, aval = operation.primitive.name, operation.outvars[0].aval
    if name in ("convert_element_type", "broadcast_in_dim") and is_number(values[0]):
        return [np.broadcast_to(np.asarray(values[0].flat[0]).astype(aval.dtype), aval.shape)]
    results = operation.primitive.bind(*values, **operation.params)
    return results if operation.primitive.multiple_results else [results]


def _has_shared_matrix(values: Sequence[Any]) -> bool:
    return [isinstance(value, Node) for value in values] == [False] * (len(values) - 1) + [True]


def _matrix_product(trace: ClosedJaxpr, values: Sequence[Any]) -> Sequence[Node]:
    """A linear function that all pixels share. Its matrix holds its results for the unit vectors."""
    *shared, vector = values
    (matrix,) = jax.vmap(partial(jaxpr_as_fun(trace), *shared), out_axes=-1)(jnp.eye(vector.size, dtype="f4"))
    return call(partial(jnp.tensordot, matrix, axes=1, precision="highest"), [vector], [matrix.shape[:-1]])


def _branch(operation: JaxprEqn, values: Sequence[Any], target: Target) -> Sequence[Node]:
    """Both branches are computed and each pixel takes its own. A CPU skips the second where no pixel takes it."""
    choice, *args = values
    own = [arg for arg in args if isinstance(arg, Node)]
    shared = [None if isinstance(arg, Node) else arg for arg in args]
    usual, other = (program(branch, shared, target) for branch in operation.params["branches"])

    def choose(choice: Array, *arrays: Array) -> list[Array]:
        def both() -> list[Array]:
            return [jnp.where(choice > 0, *pair) for pair in zip(other(*arrays), usual(*arrays), strict=True)]

        return lax.cond(choice.max() > 0, both, lambda: usual(*arrays)) if target.is_cpu else both()

    return call(choose, [as_node(choice), *own], result_shapes(operation))


def _loop(operation: JaxprEqn, values: Sequence[Any], target: Target) -> Sequence[Node]:
    options, body = operation.params, operation.params["jaxpr"]
    if "num_consts" in options:
        fixed, carried = options["num_consts"], options["num_carry"]
    else:  # JAX 0.11 and later
        fixed, carried, _ = (len(list(part)) for part in options["ft_in"].update(values).unpack())
    state = slice(fixed, fixed + carried)

    # A carried value, such as the counter, stays shared unless something of a pixel's own ever reaches it.
    own = [isinstance(value, Node) for value in values]
    for _ in range(carried):
        own[state] = [a or b for a, b in zip(own[state], _reached(body, own), strict=False)]

    def loop(*arrays: Array) -> list[Array]:
        given = iter(arrays)
        args = [next(given) if is_own else value for value, is_own in zip(values, own, strict=True)]

        def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
            now = [*args[:fixed], *carry, *rows]
            nodes = [Node(arg.shape[:-1], ()) if is_own else arg for arg, is_own in zip(now, own, strict=True)]
            results = _follow(body, nodes, target, {})
            wanted = own[state] + [True] * (len(results) - carried)
            inputs: dict[Any, Array] = dict(zip(compress(nodes, own), compress(now, own), strict=True))
            made = iter(passes.run([as_node(value) for value in compress(results, wanted)], inputs, target))
            results = [next(made) if is_own else value for value, is_own in zip(results, wanted, strict=True)]
            return results[:carried], results[carried:]

        length, reverse, unroll = options["length"], options["reverse"], options["unroll"]
        last, rows = lax.scan(step, args[state], args[state.stop :], length, reverse, unroll)
        return [*(a if is_own else a[..., None] for a, is_own in zip(last, own[state], strict=True)), *rows]

    return call(loop, [as_node(value) for value in compress(values, own)], result_shapes(operation))


def _reached(trace: ClosedJaxpr, own: Sequence[bool]) -> list[bool]:
    """Which results may depend on the marked arguments."""
    marked = set(map(id, compress(trace.jaxpr.invars, own)))
    for operation in trace.jaxpr.eqns:
        if marked.intersection(map(id, operation.invars)):
            marked.update(map(id, operation.outvars))
    return [id(variable) in marked for variable in trace.jaxpr.outvars]
