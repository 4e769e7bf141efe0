"""What a function of one pixel computes, as a graph. Shapes here are those of one pixel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from jax import Array

Window = tuple[range, ...]
"""A window holds the indices wanted on each axis."""


@dataclass(eq=False, repr=False)
class Node:
    """A value that differs from pixel to pixel. This plain kind is an input."""

    shape: tuple[int, ...]
    args: tuple["Node", ...]

    @property
    def size(self) -> int:
        """Return the number of entries."""
        return prod(self.shape)


@dataclass(eq=False, repr=False)
class SharedValue(Node):
    """A value that is the same in all pixels, such as the height range."""

    value: Any


@dataclass(eq=False, repr=False)
class Elementwise(Node):
    """An operation on each entry of its arguments."""

    apply: Callable[..., Array]
    cost: int
    """Its rough cost, in additions."""
    broadcasts: bool = True
    """Whether ``apply`` takes axes of length 1 in place of longer ones."""


@dataclass(eq=False, repr=False)
class IndexView(Node):
    """A slice, transpose or broadcast: other indices into the same values."""

    axes: tuple[tuple[int | None, range], ...]
    """For each axis of the argument, the axis that it becomes, if any, and the indices taken from it."""


@dataclass(eq=False, repr=False)
class Reduction(Node):
    """A sum, product, maximum or the like along one axis."""

    combine: Callable[[Array, Array], Array]
    axis: int


@dataclass(eq=False, repr=False)
class Call(Node):
    """Any other operation. ``apply`` takes and returns whole arrays with the pixels last."""

    apply: Callable[..., Sequence[Array]]


@dataclass(eq=False, repr=False)
class CallResult(Node):
    """One of the results of a call."""

    index: int


def as_node(value: Any) -> Node:
    """Return a node as it is, and a shared array as a node."""
    return value if isinstance(value, Node) else SharedValue(np.shape(value), (), value)


def shared_only(values: Sequence[Any], per_pixel: Sequence[bool]) -> list[Any]:
    """Return the values, with None for each that is per-pixel."""
    return [None if is_per_pixel else value for value, is_per_pixel in zip(values, per_pixel, strict=True)]


def is_number(value: Any) -> bool:
    """Return whether a shared value is one known number, perhaps broadcast, which a pass need not read from memory."""
    return isinstance(value, np.ndarray) and value.size > 0 and not any(value.strides)


def full_window(shape: Sequence[int]) -> Window:
    """Return the window of all the entries of this shape."""
    return tuple(map(range, shape))


def broadcast(node: Node, shape: Sequence[int], dimensions: Sequence[int]) -> IndexView:
    """Return the node broadcast to a shape, in which its axes are these dimensions."""
    axes = ((axis if size > 1 else None, range(size)) for axis, size in zip(dimensions, node.shape, strict=True))
    return IndexView(tuple(shape), (node,), tuple(axes))


def sliced(node: Node, window: Window, dropped: Sequence[int] = ()) -> IndexView:
    """Return a window of the node, without the `dropped` axes."""
    kept = [axis for axis in range(len(window)) if axis not in dropped]
    axes = tuple((kept.index(axis) if axis in kept else None, part) for axis, part in enumerate(window))
    return IndexView(tuple(len(window[axis]) for axis in kept), (node,), axes)


def window_along(node: Node, axis: int, part: range) -> Window:
    """Return the window of the node that has this part of one axis, and all of the others."""
    return tuple(part if other == axis else range(size) for other, size in enumerate(node.shape))


def reduced(node: Node, combine: Callable[[Array, Array], Array], axes: Sequence[int]) -> Node:
    """Return the node reduced along these axes, one after another."""
    for done, axis in enumerate(sorted(axes)):
        axis -= done
        node = Reduction(node.shape[:axis] + node.shape[axis + 1 :], (node,), combine, axis)
    return node


def topological_order(outputs: Sequence[Node]) -> list[Node]:
    """Return the nodes that the outputs need, each after its arguments."""
    order: dict[Node, None] = {}
    stack = [(node, False) for node in reversed(outputs)]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.setdefault(node)
        elif node not in order:
            stack += [(node, True), *((arg, False) for arg in reversed(node.args))]
    return list(order)
