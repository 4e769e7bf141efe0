"""What a function of one pixel computes, as a graph. Shapes here are those of one pixel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from jax import Array

Window = tuple[range, ...]
"""The indices wanted on each axis."""


@dataclass(eq=False, repr=False)
class Node:
    """A value that differs from pixel to pixel. This plain kind is an input."""

    shape: tuple[int, ...]
    args: tuple["Node", ...]

    @property
    def size(self) -> int:
        return prod(self.shape)


@dataclass(eq=False, repr=False)
class Shared(Node):
    """A value that is the same in all pixels, such as the height range."""

    value: Any


@dataclass(eq=False, repr=False)
class Elementwise(Node):
    apply: Callable[..., Array]
    cost: int
    broadcasts: bool = True
    """Whether ``apply`` takes axes of length 1 in place of longer ones."""


@dataclass(eq=False, repr=False)
class View(Node):
    """A slice, transpose or broadcast: other indices into the same values."""

    axes: tuple[tuple[int | None, range], ...]
    """For each axis of the argument, the axis that it becomes, if any, and the indices taken from it."""


@dataclass(eq=False, repr=False)
class Reduction(Node):
    combine: Callable[[Array, Array], Array]
    axis: int


@dataclass(eq=False, repr=False)
class Call(Node):
    """Anything else. ``apply`` takes and returns whole arrays with the pixels last."""

    apply: Callable[..., Sequence[Array]]


@dataclass(eq=False, repr=False)
class Result(Node):
    """One of the results of a call."""

    index: int


def as_node(value: Any) -> Node:
    return value if isinstance(value, Node) else Shared(np.shape(value), (), value)


def is_number(value: Any) -> bool:
    """Whether a shared value is one known number, perhaps broadcast. A pass need not read that from memory."""
    return isinstance(value, np.ndarray) and value.size > 0 and not any(value.strides)


def whole(shape: Sequence[int]) -> Window:
    return tuple(map(range, shape))


def broadcast(node: Node, shape: Sequence[int], dimensions: Sequence[int]) -> View:
    axes = ((axis if size > 1 else None, range(size)) for axis, size in zip(dimensions, node.shape, strict=True))
    return View(tuple(shape), (node,), tuple(axes))


def sliced(node: Node, window: Window, dropped: Sequence[int] = ()) -> View:
    kept = [axis for axis in range(len(window)) if axis not in dropped]
    axes = tuple((kept.index(axis) if axis in kept else None, part) for axis, part in enumerate(window))
    return View(tuple(len(window[axis]) for axis in kept), (node,), axes)


def along(node: Node, axis: int, part: range) -> Window:
    return tuple(part if other == axis else range(size) for other, size in enumerate(node.shape))


def reduced(node: Node, combine: Callable[[Array, Array], Array], axes: Sequence[int]) -> Node:
    for done, axis in enumerate(sorted(axes)):
        axis -= done
        node = Reduction(node.shape[:axis] + node.shape[axis + 1 :], (node,), combine, axis)
    return node


def in_order(outputs: Sequence[Node]) -> list[Node]:
    """The nodes that the outputs need, each after its arguments."""
    order: dict[Node, None] = {}
    stack = [(node, False) for node in reversed(outputs)]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.setdefault(node)
        elif node not in order:
            stack += [(node, True), *((arg, False) for arg in reversed(node.args))]
    return list(order)
