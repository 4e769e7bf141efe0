"""Read the trace of a function of one pixel, and make a program for a block of pixels.

The reading is an interpreter that goes through the trace's operations in order. One whose arguments are all shared is
carried out at once, and gives an array. One with a per-pixel argument gives a `Node`, to be computed later.
"""

from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from tomomet._jit.batching import control_flow, passes
from tomomet._jit.batching.graph import Node, as_node, is_number
from tomomet._jit.batching.operations import translate
from tomomet._jit.batching.passes import Target

Value = Any
"""A value is a `Node` if it is per-pixel, and an array if it is shared."""


class Program:
    """A traced function, ready to run on a block of pixels. The arguments that are None in `shared` are per-pixel.

    What depends on the shared arguments alone is computed when it is made, once for all blocks.
    """

    def __init__(self, trace: ClosedJaxpr, shared: Sequence[Any], target: Target) -> None:
        pairs = zip(shared, trace.in_avals, strict=True)
        args = [Node(aval.shape, ()) if value is None else value for value, aval in pairs]
        self._inputs = [arg for arg in args if isinstance(arg, Node)]
        self._target = target
        self._results = _TraceReader(target).read(trace, args)

    def __call__(self, *arrays: Array, per_pixel: Sequence[bool] | None = None) -> list[Array]:
        """Return the results (..., pixel) for the per-pixel arguments (..., pixel).

        `per_pixel` marks the results that are wanted in that form, by default all. The others must be shared.
        """
        per_pixel = per_pixel or [True] * len(self._results)
        outputs = [as_node(value) for value in compress(self._results, per_pixel)]
        computed = iter(passes.run(outputs, dict(zip(self._inputs, arrays, strict=True)), self._target))
        return [
            next(computed) if is_per_pixel else value
            for value, is_per_pixel in zip(self._results, per_pixel, strict=True)
        ]


class _TraceReader:
    """An interpreter of traces, which applies each distinct operation once."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._done: dict[Any, tuple[Sequence[Value], Sequence[Value]]] = {}
        """This holds the results of each operation so far, since derivatives repeat many. Its arguments are kept
        beside them, so that no other value can get the id of one."""
        self._nodes: dict[int, Node] = {}
        """This holds the one node of each value, by the value's id."""

    def read(self, trace: ClosedJaxpr, args: Sequence[Value]) -> list[Value]:
        """Return the trace's results for these arguments."""
        body = trace.jaxpr
        values_by_variable = dict(zip([*body.constvars, *body.invars], [*trace.consts, *args], strict=True))

        def value_of(variable: Any) -> Value:
            aval = variable.aval
            return (
                np.asarray(variable.val, aval.dtype) if isinstance(variable, Literal) else values_by_variable[variable]
            )

        for operation in body.eqns:
            values = [value_of(variable) for variable in operation.invars]
            inner = _called_function(operation)
            results = self.read(inner, values) if inner is not None else self._apply_once(operation, values)
            values_by_variable.update(zip(operation.outvars, results, strict=True))
        return [value_of(variable) for variable in body.outvars]

    def _apply_once(self, operation: JaxprEqn, values: Sequence[Value]) -> Sequence[Value]:
        """Return an operation's results, which are reused if it was applied to these values before."""
        key = operation.primitive.name, *operation.params.items(), *map(_value_key, values)
        if key not in self._done:
            self._done[key] = self._apply(operation, values), values
        return self._done[key][0]

    def _apply(self, operation: JaxprEqn, values: Sequence[Value]) -> Sequence[Value]:
        """Return an operation's results: arrays if all its arguments are shared, and else nodes."""
        name = operation.primitive.name
        program = partial(Program, target=self._target)
        if not any(isinstance(value, Node) for value in values):
            return _evaluate_shared(operation, values)
        if name == "scan":
            return control_flow.loop(operation, values, program)
        if name == "cond" and len(operation.params["branches"]) == 2:
            return control_flow.branch(operation, values, program, can_skip=self._target.is_cpu)
        return translate(operation, [self._nodes.setdefault(id(value), as_node(value)) for value in values])


def _called_function(operation: Any) -> ClosedJaxpr | None:
    """Return the trace of the function that an operation only calls, or None. It is read as if it stood there."""
    name = operation.primitive.name
    options = operation.params
    if name == "jit":
        return options["jaxpr"]
    if name in ("closed_call", "custom_jvp_call"):
        return options["call_jaxpr"]
    if name == "call_hi_primitive":  # What custom_jvp becomes under jax_custom_jvp3.
        types = (jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype) for variable in operation.invars)
        return jax.make_jaxpr(partial(operation.primitive.to_lojax, **options))(*types)
    if name == "custom_vmap_call":  # A pixelwise function inside another.
        return next(inner.params["trace"] for inner in options["call"].eqns if inner.primitive.name == "over_pixels")
    return None


def _value_key(value: Value) -> Any:
    """Return a key that is equal for the same value, and for equal known numbers."""
    return (value.flat[0].tobytes(), value.dtype, value.shape) if is_number(value) else id(value)


def _evaluate_shared(operation: Any, values: Sequence[Value]) -> Sequence[Value]:
    """Return the results of an operation on shared values.

    A known number stays one, so that it becomes a constant in the passes.
    """
    name = operation.primitive.name
    result = operation.outvars[0].aval
    if name in ("convert_element_type", "broadcast_in_dim") and is_number(values[0]):
        return [np.broadcast_to(np.asarray(values[0].flat[0]).astype(result.dtype), result.shape)]
    results = operation.primitive.bind(*values, **operation.params)
    return results if operation.primitive.multiple_results else [results]
