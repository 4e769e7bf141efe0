"""Compute a graph for a block of pixels, in passes that XLA turns into one vectorised loop each.

Every array has the pixels on its last axis, so that they fill the lanes of a vector register or a GPU warp. Sums are
written out term by term, which XLA fuses with what makes the terms. A value that several passes need is stored behind
a barrier, or XLA would compute it again in each.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tomomet._numerics.batching.graph import (
    Call,
    Elementwise,
    Node,
    Reduction,
    Result,
    Shared,
    View,
    Window,
    in_order,
    whole,
)

MOST_TERMS = 32
"""A longer sum is taken in two steps, which keeps compiling quick."""
MOST_READS = 200
"""LLVM does not vectorise a pass that reads more than about 250 values a pixel."""
CHEAP = 1
"""A value of this many operations is computed again by each pass that needs it."""


class Target(NamedTuple):
    pixels: int
    """In a block."""
    is_cpu: bool


def run(outputs: Sequence[Node], inputs: dict[Node, Array], target: Target) -> list[Array]:
    """The outputs (..., pixel), from the inputs (..., pixel)."""
    order = in_order(outputs)
    stored = _worth_storing(order, outputs)
    block = _Block(inputs, target)
    for node in order:
        if node in stored and node not in inputs:
            block.store(node)
    return [block.values[node] for node in outputs]


def _worth_storing(order: Sequence[Node], outputs: Sequence[Node]) -> set[Node]:
    uses = Counter(arg for node in order for arg in node.args)
    cost: Counter[Node] = Counter()
    for node in order:
        if isinstance(node, Elementwise | View):
            cost[node] = getattr(node, "cost", 0) + sum(cost[arg] for arg in node.args if uses[arg] == 1)

    stored = {*outputs, *(arg for node in order if isinstance(node, Call) for arg in node.args)}
    passes: dict[Node, set[Any]] = defaultdict(set)
    repeated: set[Node] = set()
    for node in reversed(order):
        reused = len(passes[node]) > 1 or node in repeated
        if not isinstance(node, Elementwise | View | Shared) or (
            isinstance(node, Elementwise) and reused and cost[node] > CHEAP
        ):
            stored.add(node)
        for arg in node.args:
            own = {node} if node in stored else passes[node]
            passes[arg] |= {(node, each) for each in own} if isinstance(node, View) else own
            if (node in repeated and node not in stored) or arg.size < node.size:
                repeated.add(arg)
    return stored


class _Block:
    def __init__(self, inputs: dict[Node, Array], target: Target) -> None:
        self.values: dict[Node, Any] = dict(inputs)
        self.target = target
        self.part = cache(self._part)
        self.array = cache(self._array)

    def store(self, node: Node) -> None:
        if isinstance(node, Call):
            self.values[node] = node.apply(*(self.values[arg] for arg in node.args))
            return
        if isinstance(node, Result):
            value = self.values[node.args[0]][node.index]
        elif isinstance(node, Reduction):
            value = self._reduce(node)
        else:
            value = self.part(node, whole(node.shape))
        self.values[node] = self._keep(jnp.broadcast_to(value, (*node.shape, self.target.pixels)))

    def _keep(self, value: Array) -> Array:
        return lax.optimization_barrier(value) if self.target.is_cpu else value

    def _array(self, node: Node) -> Array | None:
        """The node as an array that can be sliced with no arithmetic, if there is one."""
        if node in self.values:
            return self.values[node]
        if isinstance(node, Shared):
            if isinstance(node.value, np.ndarray | np.generic) and not any(node.value.strides):
                return lax.full((1,) * (len(node.shape) + 1), node.value.flat[0], node.value.dtype)
            return self._keep(jnp.asarray(node.value)[..., None])
        if isinstance(node, View) and self.array(node.args[0]) is not None:
            becomes = [axis for axis, part in node.axes if len(part) > 1]
            if becomes == sorted(becomes):  # type: ignore[type-var]
                return self._view(node, whole(node.shape))
        return None

    def _part(self, node: Node, window: Window) -> Array:
        """A window of a node's values. Axes along which they are equal may have length 1."""
        if (array := self.array(node)) is not None:
            return _slice(array, window)
        if isinstance(node, View):
            return self._view(node, window)
        assert isinstance(node, Elementwise)
        parts = [
            self.part(arg, tuple(part if size > 1 else range(1) for part, size in zip(window, arg.shape, strict=True)))
            for arg in node.args
        ]
        return node.apply(*(parts if node.broadcasts else jnp.broadcast_arrays(*parts)))

    def _view(self, node: View, window: Window) -> Array:
        source = tuple(part if axis is None else _within(part, window[axis]) for axis, part in node.axes)
        value = self.part(node.args[0], source)
        long = [(axis, own) for own, (axis, _) in enumerate(node.axes) if axis is not None and value.shape[own] > 1]
        shape = [1] * len(window) + [value.shape[-1]]
        for axis, own in long:
            shape[axis] = value.shape[own]
        if long != sorted(long):
            first = [own for _, own in sorted(long)]
            value = lax.transpose(value, first + [own for own in range(value.ndim) if own not in first])
        return lax.reshape(value, shape)

    def _reduce(self, node: Reduction) -> Array:
        (terms,), axis, window = node.args, node.axis, whole(node.shape)
        length = terms.shape[axis]

        def layer(start: int, size: int) -> Array:
            return self.part(terms, (*window[:axis], range(start, start + size), *window[axis:]))

        most = max(2, min(MOST_TERMS, MOST_READS // max(1, len(self._reads(terms)))))
        if length <= most:
            return lax.squeeze(reduce(node.combine, (layer(i, 1) for i in range(length))), [axis])
        # Layers are added first, then the rows of the resulting layer, and then what is left over.
        count = min(range(max(2, min(most, 16) // 3), min(most, 16) + 1), key=lambda n: (length % n, -n))
        size = length // count
        rows = reduce(node.combine, (layer(i * size, size) for i in range(count)))
        rows = self._keep(jnp.broadcast_to(rows, (*rows.shape[:axis], size, *rows.shape[axis + 1 :])))
        partial = Node(rows.shape[:-1], ())
        self.values[partial] = rows
        total = self._reduce(
            Reduction(partial.shape[:axis] + partial.shape[axis + 1 :], (partial,), node.combine, axis)
        )
        rest = (lax.squeeze(layer(i, 1), [axis]) for i in range(count * size, length))
        return reduce(node.combine, rest, total)

    def _reads(self, node: Node) -> set[Node]:
        if node in self.values:
            return {node}
        if isinstance(node, Shared):
            return {node} if node.shape else set()
        return set().union(*map(self._reads, node.args))


def _within(outer: range, inner: range) -> range:
    return outer[inner.start : inner.stop : inner.step]


def _slice(array: Array, window: Window) -> Array:
    parts = [part if size > 1 else range(1) for part, size in zip(window, array.shape, strict=False)]
    parts.append(range(array.shape[-1]))
    if all(len(part) == size for part, size in zip(parts, array.shape, strict=True)):
        return array
    return lax.slice(array, *zip(*((part[0], part[-1] + 1, part.step) for part in parts), strict=True))
