"""Branches and loops of one pixel, as those of a whole block. Their bodies become programs of their own."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from tomomet._jit.batching.graph import Node, as_node
from tomomet._jit.batching.operations import call, result_shapes

MakeProgram = Callable[[ClosedJaxpr, Sequence[Any]], Callable[..., list[Array]]]
"""`program.Program`, for one target."""


def branch(operation: JaxprEqn, values: Sequence[Any], program: MakeProgram, *, can_skip: bool) -> Sequence[Node]:
    """``lax.cond``. Both branches are computed, and each pixel takes its own.

    With `can_skip`, a block leaves out the second where no pixel takes it. A GPU would have to wait for the host.
    """
    choice, *args = values
    shared = [None if isinstance(arg, Node) else arg for arg in args]
    if_false, if_true = (program(body, shared) for body in operation.params["branches"])

    def choose(choice: Array, *arrays: Array) -> list[Array]:
        def both() -> list[Array]:
            return [jnp.where(choice > 0, *pair) for pair in zip(if_true(*arrays), if_false(*arrays), strict=True)]

        return lax.cond(choice.max() > 0, both, lambda: if_false(*arrays)) if can_skip else both()

    return call(choose, [as_node(choice), *(arg for arg in args if isinstance(arg, Node))], result_shapes(operation))


def loop(operation: JaxprEqn, values: Sequence[Any], program: MakeProgram) -> Sequence[Node]:
    """``lax.scan``. Its values are the constants, then the state that it carries, then the arrays that it goes along.

    Its results are the last state, then one row from each round.
    """
    options, body = operation.params, operation.params["jaxpr"]
    state = _state_of(operation, values)
    carried = state.stop - state.start

    # A part of the state, such as a counter, stays shared unless something of a pixel's own ever reaches it.
    own = [isinstance(value, Node) for value in values]
    for _ in range(carried):
        own[state] = [was or becomes for was, becomes in zip(own[state], _reached(body, own), strict=False)]
    own_results = own[state] + [True] * (len(operation.outvars) - carried)

    def for_block(*arrays: Array) -> list[Array]:
        given = iter(arrays)
        args = [next(given) if is_own else value for value, is_own in zip(values, own, strict=True)]

        def one_round(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
            now = [*args[: state.start], *carry, *rows]
            shared = [None if is_own else arg for arg, is_own in zip(now, own, strict=True)]
            results = program(body, shared)(*compress(now, own), own=own_results)
            return results[:carried], results[carried:]

        length, reverse, unroll = options["length"], options["reverse"], options["unroll"]
        last, rows = lax.scan(one_round, args[state], args[state.stop :], length, reverse, unroll)
        return [*(part if is_own else part[..., None] for part, is_own in zip(last, own[state], strict=True)), *rows]

    return call(for_block, [as_node(value) for value in compress(values, own)], result_shapes(operation))


def _state_of(operation: JaxprEqn, values: Sequence[Any]) -> slice:
    options = operation.params
    if "num_consts" in options:
        constants, carried = options["num_consts"], options["num_carry"]
    else:  # JAX 0.11 and later
        constants, carried, _ = (len(list(part)) for part in options["ft_in"].update(values).unpack())
    return slice(constants, constants + carried)


def _reached(trace: ClosedJaxpr, own: Sequence[bool]) -> list[bool]:
    """Which results may depend on the marked arguments."""
    marked = set(map(id, compress(trace.jaxpr.invars, own)))
    for operation in trace.jaxpr.eqns:
        if marked.intersection(map(id, operation.invars)):
            marked.update(map(id, operation.outvars))
    return [id(variable) in marked for variable in trace.jaxpr.outvars]
