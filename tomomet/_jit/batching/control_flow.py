"""Branches and loops of one pixel, as those of a whole block. Their bodies become programs of their own."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from tomomet._jit.batching.graph import Node, as_node, shared_only
from tomomet._jit.batching.operations import call_nodes, result_shapes

MakeProgram = Callable[[ClosedJaxpr, Sequence[Any]], Callable[..., list[Array]]]
"""This is `program.Program`, for one target."""


def branch(operation: JaxprEqn, values: Sequence[Any], make_program: MakeProgram, *, can_skip: bool) -> Sequence[Node]:
    """Return the nodes of a ``lax.cond``. Both branches are computed, and each pixel takes its own.

    With `can_skip`, a block leaves out the second where no pixel takes it. A GPU would have to wait for the host.
    """
    choice, *args = values
    shared = [None if isinstance(arg, Node) else arg for arg in args]
    if_false, if_true = (make_program(body, shared) for body in operation.params["branches"])

    def choose(choice: Array, *arrays: Array) -> list[Array]:
        def both() -> list[Array]:
            return [jnp.where(choice > 0, *pair) for pair in zip(if_true(*arrays), if_false(*arrays), strict=True)]

        return lax.cond(choice.max() > 0, both, lambda: if_false(*arrays)) if can_skip else both()

    return call_nodes(
        choose, [as_node(choice), *(arg for arg in args if isinstance(arg, Node))], result_shapes(operation)
    )


def loop(operation: JaxprEqn, values: Sequence[Any], make_program: MakeProgram) -> Sequence[Node]:
    """Return the nodes of a ``lax.scan``: the last state, then one row from each round.

    Its values are the constants, then the state that it carries, then the arrays that it goes along.
    """
    options = operation.params
    body = operation.params["jaxpr"]
    state = _state_slice(operation, values)
    carried = state.stop - state.start

    # A part of the state, such as a counter, stays shared unless a per-pixel value ever reaches it.
    per_pixel = [isinstance(value, Node) for value in values]
    for _ in range(carried):
        reached = _dependent_results(body, per_pixel)
        per_pixel[state] = [was or becomes for was, becomes in zip(per_pixel[state], reached, strict=False)]
    per_pixel_results = per_pixel[state] + [True] * (len(operation.outvars) - carried)

    def for_block(*arrays: Array) -> list[Array]:
        remaining = iter(arrays)
        args = [
            next(remaining) if is_per_pixel else value for value, is_per_pixel in zip(values, per_pixel, strict=True)
        ]

        def one_round(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
            body_args = [*args[: state.start], *carry, *rows]
            run = make_program(body, shared_only(body_args, per_pixel))
            results = run(*compress(body_args, per_pixel), per_pixel=per_pixel_results)
            return results[:carried], results[carried:]

        length = options["length"]
        reverse = options["reverse"]
        unroll = options["unroll"]
        last, rows = lax.scan(one_round, args[state], args[state.stop :], length, reverse, unroll)
        parts = zip(last, per_pixel[state], strict=True)
        return [part if is_per_pixel else part[..., None] for part, is_per_pixel in parts] + list(rows)

    return call_nodes(for_block, [as_node(value) for value in compress(values, per_pixel)], result_shapes(operation))


def _state_slice(operation: JaxprEqn, values: Sequence[Any]) -> slice:
    """Return which of a scan's values are its state."""
    options = operation.params
    if "num_consts" in options:
        constants = options["num_consts"]
        carried = options["num_carry"]
    else:  # JAX 0.11 and later
        constants, carried, _ = (len(list(part)) for part in options["ft_in"].update(values).unpack())
    return slice(constants, constants + carried)


def _dependent_results(trace: ClosedJaxpr, per_pixel: Sequence[bool]) -> list[bool]:
    """Return which results may depend on the marked arguments."""
    marked = set(map(id, compress(trace.jaxpr.invars, per_pixel)))
    for operation in trace.jaxpr.eqns:
        if marked.intersection(map(id, operation.invars)):
            marked.update(map(id, operation.outvars))
    return [id(variable) in marked for variable in trace.jaxpr.outvars]
