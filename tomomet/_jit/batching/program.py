"""Read the trace of a function of one pixel, and make a program for a block of pixels.

The reading is an interpreter that goes through the trace's operations in order. One whose arguments are all shared is
carried out at once, and gives an array. One with an argument of a pixel's own gives a `Node`, to be computed later.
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
"""A `Node` if it is a pixel's own, and an array if it is shared."""


class Program:
    """A traced function, for arguments that are None in `shared` and so each pixel's own.

    What depends on the shared arguments alone is computed when it is made, once for all blocks.
    """

    def __init__(self, trace: ClosedJaxpr, shared: Sequence[Any], target: Target) -> None:
        pairs = zip(shared, trace.in_avals, strict=True)
        args = [Node(kind.shape, ()) if value is None else value for value, kind in pairs]
        self._inputs, self._target = [arg for arg in args if isinstance(arg, Node)], target
        self._results = _Reader(target).read(trace, args)

    def __call__(self, *arrays: Array, own: Sequence[bool] | None = None) -> list[Array]:
        """The results (..., pixel) from the own arguments (..., pixel). Those not marked `own` must be shared."""
        own = own or [True] * len(self._results)
        outputs = [as_node(value) for value in compress(self._results, own)]
        made = iter(passes.run(outputs, dict(zip(self._inputs, arrays, strict=True)), self._target))
        return [next(made) if is_own else value for value, is_own in zip(self._results, own, strict=True)]


class _Reader:
    def __init__(self, target: Target) -> None:
        self._target = target
        self._done: dict[Any, tuple[Sequence[Value], Sequence[Value]]] = {}
        """The results of each operation so far, since derivatives repeat many. Its arguments are kept beside them,
        so that no other value can get the id of one."""
        self._nodes: dict[int, Node] = {}
        """The one node of each value, by the value's id."""

    def read(self, trace: ClosedJaxpr, args: Sequence[Value]) -> list[Value]:
        body = trace.jaxpr
        known = dict(zip([*body.constvars, *body.invars], [*trace.consts, *args], strict=True))

        def value_of(variable: Any) -> Value:
            kind = variable.aval
            return np.asarray(variable.val, kind.dtype) if isinstance(variable, Literal) else known[variable]

        for operation in body.eqns:
            values = [value_of(variable) for variable in operation.invars]
            inner = _called_function(operation)
            results = self.read(inner, values) if inner is not None else self._once(operation, values)
            known.update(zip(operation.outvars, results, strict=True))
        return [value_of(variable) for variable in body.outvars]

    def _once(self, operation: JaxprEqn, values: Sequence[Value]) -> Sequence[Value]:
        key = operation.primitive.name, *operation.params.items(), *map(_identity, values)
        if key not in self._done:
            self._done[key] = self._apply(operation, values), values
        return self._done[key][0]

    def _apply(self, operation: JaxprEqn, values: Sequence[Value]) -> Sequence[Value]:
        name, program = operation.primitive.name, partial(Program, target=self._target)
        if not any(isinstance(value, Node) for value in values):
            return _carry_out(operation, values)
        if name == "scan":
            return control_flow.loop(operation, values, program)
        if name == "cond" and len(operation.params["branches"]) == 2:
            return control_flow.branch(operation, values, program, can_skip=self._target.is_cpu)
        return translate(operation, [self._nodes.setdefault(id(value), as_node(value)) for value in values])


def _called_function(operation: Any) -> ClosedJaxpr | None:
    """The trace of the function that an operation only calls. It is read as if it stood there."""
    name, options = operation.primitive.name, operation.params
    if name == "jit":
        return options["jaxpr"]
    if name in ("closed_call", "custom_jvp_call"):
        return options["call_jaxpr"]
    if name == "call_hi_primitive":  # What custom_jvp becomes under jax_custom_jvp3.
        kinds = (jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype) for variable in operation.invars)
        return jax.make_jaxpr(partial(operation.primitive.to_lojax, **options))(*kinds)
    if name == "custom_vmap_call":  # A pixelwise function inside another.
        return next(inner.params["trace"] for inner in options["call"].eqns if inner.primitive.name == "over_pixels")
    return None


def _identity(value: Value) -> Any:
    return (value.flat[0].tobytes(), value.dtype, value.shape) if is_number(value) else id(value)


def _carry_out(operation: Any, values: Sequence[Value]) -> Sequence[Value]:
    """An operation on shared values. A known number stays one, so that it becomes a constant in the passes."""
    name, result = operation.primitive.name, operation.outvars[0].aval
    if name in ("convert_element_type", "broadcast_in_dim") and is_number(values[0]):
        return [np.broadcast_to(np.asarray(values[0].flat[0]).astype(result.dtype), result.shape)]
    results = operation.primitive.bind(*values, **operation.params)
    return results if operation.primitive.multiple_results else [results]
