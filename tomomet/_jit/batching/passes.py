"""Compute a graph for a block of pixels, in passes that XLA turns into one vectorised loop each.

Every array has the pixels on its last axis, so that they fill the lanes of a vector register or a GPU warp. Sums are
written out term by term, which XLA fuses with what makes the terms. A value that several passes need is stored behind
a barrier, or XLA would compute it again in each. `storing.py` says which those are.

A pass is built from its result backwards. It asks its node for all its entries, and each node asks its arguments for
just the *window* of entries that it needs. So ``(a * b).sum()`` becomes ``a[0] * b[0] + a[1] * b[1] + ...``, and the
array ``a * b`` is never made.
"""

from collections.abc import Iterator, Sequence
from functools import cache, reduce
from math import ceil
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tomomet._jit.batching.graph import (
    Call,
    CallResult,
    Elementwise,
    IndexView,
    Node,
    Reduction,
    SharedValue,
    Window,
    full_window,
    is_number,
    topological_order,
)
from tomomet._jit.batching.storing import MAX_READS, MAX_TERMS, choose_stored

MAX_CHAINS = 4
"""A sum is taken as at most this many running sums."""
TERMS_PER_CHAIN = 6
"""There is one running sum for this many terms."""
MAX_LAYERS = 16
"""A sum in two passes adds at most this many runs of terms in the first."""


class Target(NamedTuple):
    """The device that a program is made for."""

    pixels: int
    """The number of pixels in a block."""
    is_cpu: bool


def run(outputs: Sequence[Node], inputs: dict[Node, Array], target: Target) -> list[Array]:
    """Return the outputs (..., pixel), computed from the inputs (..., pixel)."""
    order = topological_order(outputs)
    block = _Block(inputs, choose_stored(order, outputs), target)
    for node in order:
        if node in block.stored and node not in inputs:
            block.store(node)
    return [block.values[node] for node in outputs]


class _Block:
    """The values stored so far, and the expressions for windows of all other nodes. Each expression is made once."""

    def __init__(self, inputs: dict[Node, Array], stored: set[Node], target: Target) -> None:
        self.values: dict[Node, Any] = dict(inputs)
        self.stored = stored
        self.target = target
        self.part = cache(self._part)
        self.array = cache(self._array)

    def store(self, node: Node) -> None:
        """Compute the node in one pass, and store it."""
        if isinstance(node, Call):
            self.values[node] = node.apply(*(self.values[arg] for arg in node.args))
        elif isinstance(node, CallResult):
            self._keep(node, self.values[node.args[0]][node.index])
        else:
            self._keep(node, self._compute(node, full_window(node.shape)))

    def _keep(self, node: Node, value: Array) -> None:
        """Store a node's value, on a CPU behind a barrier.

        A GPU gets none: each pass is a launch there, and XLA's own choice makes fewer.
        """
        value = jnp.broadcast_to(value, (*node.shape, self.target.pixels))
        self.values[node] = lax.optimization_barrier(value) if self.target.is_cpu else value

    def _array(self, node: Node) -> Array | None:
        """Return the node as an array that can be sliced with no arithmetic, or None if there is none."""
        if node in self.values:
            return self.values[node]
        if isinstance(node, SharedValue):
            return _shared_array(node)
        if isinstance(node, IndexView) and self.array(node.args[0]) is not None:
            becomes = [axis for axis, part in node.axes if len(part) > 1]
            if becomes == sorted(becomes):  # type: ignore[type-var]  # It is no transpose.
                return self._view(node, full_window(node.shape))
        return None

    def _part(self, node: Node, window: Window) -> Array:
        """Return a window of a node's values. Axes along which they are equal may have length 1."""
        array = self.array(node)
        return self._compute(node, window) if array is None else _slice(array, window)

    def _compute(self, node: Node, window: Window) -> Array:
        """Return a window of a node's values, computed from those of its arguments."""
        if isinstance(node, SharedValue):
            return _shared_array(node)
        if isinstance(node, Reduction):
            return self._reduce(node, window)
        if isinstance(node, IndexView):
            return self._view(node, window)
        assert isinstance(node, Elementwise)
        parts = [
            self.part(arg, tuple(part if size > 1 else range(1) for part, size in zip(window, arg.shape, strict=True)))
            for arg in node.args
        ]
        return node.apply(*(parts if node.broadcasts else jnp.broadcast_arrays(*parts)))

    def _view(self, node: IndexView, window: Window) -> Array:
        """Return the matching window of the argument, with its axes where the view has them."""
        source = tuple(part if axis is None else _within(part, window[axis]) for axis, part in node.axes)
        value = self.part(node.args[0], source)
        moves = [(new, old) for old, (new, _) in enumerate(node.axes) if new is not None and value.shape[old] > 1]
        shape = [1] * len(window) + [value.shape[-1]]
        for new, old in moves:
            shape[new] = value.shape[old]
        if moves != sorted(moves):
            first = [old for _, old in sorted(moves)]
            value = lax.transpose(value, first + [old for old in range(value.ndim) if old not in first])
        return lax.reshape(value, shape)

    def _reduce(self, node: Reduction, window: Window) -> Array:
        """Return a window of a sum, or of a product, maximum or the like."""
        max_terms = max(2, min(MAX_TERMS, MAX_READS // max(1, len(self._reads(node.args[0])))))
        if node.args[0].shape[node.axis] <= max_terms or node not in self.stored:
            return self._in_one_pass(node, window)
        return self._in_two_passes(node, window, min(max_terms, MAX_LAYERS))

    def _in_one_pass(self, node: Reduction, window: Window) -> Array:
        """Return the sum from several running sums. With only one, each addition would wait for the last."""
        length = node.args[0].shape[node.axis]
        chains = min(MAX_CHAINS, ceil(length / TERMS_PER_CHAIN))
        terms = (self._layers(node, window, range(first, length, chains), 1) for first in range(chains))
        return lax.squeeze(reduce(node.combine, (reduce(node.combine, chain) for chain in terms)), [node.axis])

    def _in_two_passes(self, node: Reduction, window: Window, max_terms: int) -> Array:
        """Return a long sum by way of stored partial sums.

        71 terms, say, are taken as 14 layers of 5. The layers are added, then the 5 rows of that, then the term left
        over.
        """
        axis = node.axis
        length = node.args[0].shape[node.axis]
        count = min(range(max(2, max_terms // 3), max_terms + 1), key=lambda count: (length % count, -count))
        size = length // count
        rows = Node((*node.shape[:axis], size, *node.shape[axis:]), ())
        self._keep(rows, reduce(node.combine, self._layers(node, window, range(0, count * size, size), size)))
        sum_of_rows = Reduction(node.shape, (rows,), node.combine, axis)
        self.stored.add(sum_of_rows)
        left_over = (lax.squeeze(term, [axis]) for term in self._layers(node, window, range(count * size, length), 1))
        return reduce(node.combine, left_over, self._reduce(sum_of_rows, window))

    def _layers(self, node: Reduction, window: Window, starts: range, size: int) -> Iterator[Array]:
        """Return the runs of `size` terms of a sum that begin at these starts."""
        before = window[: node.axis]
        after = window[node.axis :]
        return (self.part(node.args[0], (*before, range(start, start + size), *after)) for start in starts)

    def _reads(self, node: Node) -> set[Node]:
        """Return the arrays in memory that the node is computed from."""
        if node in self.values or isinstance(node, SharedValue):
            return {node} if node.shape else set()
        return set().union(*map(self._reads, node.args))


def _shared_array(node: SharedValue) -> Array:
    """Return a shared value with a last axis of length 1 for the pixels."""
    if is_number(node.value):
        return lax.full((1,) * (len(node.shape) + 1), node.value.flat[0], node.value.dtype)
    return lax.optimization_barrier(jnp.asarray(node.value)[..., None])


def _within(outer: range, inner: range) -> range:
    return outer[inner.start : inner.stop : inner.step]


def _slice(array: Array, window: Window) -> Array:
    """Return a window of an array (..., pixel). Axes of length 1 stay as they are."""
    parts = [part if size > 1 else range(1) for part, size in zip(window, array.shape, strict=False)]
    parts.append(range(array.shape[-1]))
    if all(len(part) == size for part, size in zip(parts, array.shape, strict=True)):
        return array
    starts = [part[0] for part in parts]
    limits = [part[-1] + 1 for part in parts]
    return lax.slice(array, starts, limits, [part.step for part in parts])
