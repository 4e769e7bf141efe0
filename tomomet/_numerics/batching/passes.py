"""Compute a graph for a block of pixels, in passes that XLA turns into one vectorised loop each.

Every array has the pixels on its last axis, so that they fill the lanes of a vector register or a GPU warp. Sums are
written out term by term, which XLA fuses with what makes the terms. A value that several passes need is stored behind
a barrier, or XLA would compute it again in each.
"""

from collections.abc import Iterator, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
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
    is_number,
    whole,
)
from tomomet._numerics.batching.storing import MOST_READS, MOST_TERMS, worth_storing


class Target(NamedTuple):
    pixels: int
    """In a block."""
    is_cpu: bool


def run(outputs: Sequence[Node], inputs: dict[Node, Array], target: Target) -> list[Array]:
    """The outputs (..., pixel), from the inputs (..., pixel)."""
    order = in_order(outputs)
    block = _Block(inputs, worth_storing(order, outputs), target)
    for node in order:
        if node in block.stored and node not in inputs:
            block.store(node)
    return [block.values[node] for node in outputs]


class _Block:
    def __init__(self, inputs: dict[Node, Array], stored: set[Node], target: Target) -> None:
        self.values: dict[Node, Any] = dict(inputs)
        self.stored, self.target = stored, target
        self.part, self.array = cache(self._part), cache(self._array)

    def store(self, node: Node) -> None:
        if isinstance(node, Call):
            self.values[node] = node.apply(*(self.values[arg] for arg in node.args))
        elif isinstance(node, Result):
            self._keep(node, self.values[node.args[0]][node.index])
        else:
            self._keep(node, self._compute(node, whole(node.shape)))

    def _keep(self, node: Node, value: Array) -> None:
        value = jnp.broadcast_to(value, (*node.shape, self.target.pixels))
        self.values[node] = lax.optimization_barrier(value) if self.target.is_cpu else value

    def _array(self, node: Node) -> Array | None:
        """The node as an array that can be sliced with no arithmetic, if there is one."""
        if node in self.values:
            return self.values[node]
        if isinstance(node, Shared):
            return _shared(node)
        if isinstance(node, View) and self.array(node.args[0]) is not None:
            becomes = [axis for axis, part in node.axes if len(part) > 1]
            if becomes == sorted(becomes):  # type: ignore[type-var]
                return self._view(node, whole(node.shape))
        return None

    def _part(self, node: Node, window: Window) -> Array:
        """A window of a node's values. Axes along which they are equal may have length 1."""
        array = self.array(node)
        return self._compute(node, window) if array is None else _slice(array, window)

    def _compute(self, node: Node, window: Window) -> Array:
        if isinstance(node, Shared):
            return _shared(node)
        if isinstance(node, Reduction):
            return self._reduce(node, window)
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

    def _reduce(self, node: Reduction, window: Window) -> Array:
        (terms,), axis = node.args, node.axis
        length = terms.shape[axis]

        def layers(starts: range, size: int) -> Iterator[Array]:
            return (self.part(terms, (*window[:axis], range(i, i + size), *window[axis:])) for i in starts)

        most = max(2, min(MOST_TERMS, MOST_READS // max(1, len(self._reads(terms)))))
        if length <= most or node not in self.stored:
            # Several running sums keep a processor busier than one, each of whose additions waits for the last.
            chains = min(4, -(-length // 6))
            sums = (reduce(node.combine, layers(range(first, length, chains), 1)) for first in range(chains))
            return lax.squeeze(reduce(node.combine, sums), [axis])
        # Thick layers are added first, then the rows of the resulting layer, and then what is left over.
        most = min(most, 16)
        count = min(range(max(2, most // 3), most + 1), key=lambda count: (length % count, -count))
        size = length // count
        rows = Node((*node.shape[:axis], size, *node.shape[axis:]), ())
        self._keep(rows, reduce(node.combine, layers(range(0, count * size, size), size)))
        self.stored.add(rest := Reduction(node.shape, (rows,), node.combine, axis))
        left_over = (lax.squeeze(row, [axis]) for row in layers(range(count * size, length), 1))
        return reduce(node.combine, left_over, self._reduce(rest, window))

    def _reads(self, node: Node) -> set[Node]:
        if node in self.values or isinstance(node, Shared):
            return {node} if node.shape else set()
        return set().union(*map(self._reads, node.args))


def _shared(node: Shared) -> Array:
    if is_number(node.value):
        return lax.full((1,) * (len(node.shape) + 1), node.value.flat[0], node.value.dtype)
    return lax.optimization_barrier(jnp.asarray(node.value)[..., None])


def _within(outer: range, inner: range) -> range:
    return outer[inner.start : inner.stop : inner.step]


def _slice(array: Array, window: Window) -> Array:
    parts = [part if size > 1 else range(1) for part, size in zip(window, array.shape, strict=False)]
    parts.append(range(array.shape[-1]))
    if all(len(part) == size for part, size in zip(parts, array.shape, strict=True)):
        return array
    return lax.slice(array, *zip(*((part[0], part[-1] + 1, part.step) for part in parts), strict=True))
