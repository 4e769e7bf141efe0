"""Which values of a graph to store. Each is one pass over the block, which computes the rest on the way."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

from tomomet._numerics.batching.graph import Call, Elementwise, Node, Reduction, Shared, View, is_number

MOST_TERMS = 32
"""A longer sum is taken in two steps, which keeps compiling quick."""
MOST_READS = 240
"""LLVM does not vectorise a pass that reads more than about 250 values a pixel."""
MOST_WORK = 1200
"""A pass of more operations takes too long to compile."""
CHEAP = 1
"""A value of this many operations is computed again in each pass that needs it."""


class Use(NamedTuple):
    """How the pass that stores ``root`` gets at a node."""

    root: Node
    loops: tuple[int | None, ...]
    """For each axis of the node, the axis of the root that it follows. Along the others it is written out."""
    via: tuple[range, ...] = ()
    """The slices on the way."""

    @property
    def repeats(self) -> bool:
        return any(size > 1 and axis not in self.loops for axis, size in enumerate(self.root.shape))


def worth_storing(order: Sequence[Node], outputs: Sequence[Node]) -> set[Node]:
    """What would otherwise be computed more than once, and the sums that would make a pass too long."""
    users = Counter(arg for node in order for arg in node.args)
    cost: Counter[Node] = Counter()
    stored = set(outputs)
    for node in order:
        if isinstance(node, Elementwise | View):
            cost[node] = getattr(node, "cost", 0) + sum(cost[arg] for arg in node.args if users[arg] == 1)
        elif isinstance(node, Reduction) and node.args[0].shape[node.axis] <= MOST_TERMS:
            cost[node] = CHEAP + 1
        elif isinstance(node, Call):
            stored |= {node, *node.args}
        elif not isinstance(node, Shared):
            stored.add(node)
    while True:
        result, uses = _with_reused(order, stored, cost)
        reads: Counter[Node] = Counter()
        work: Counter[Node] = Counter()
        for node in order:
            is_read = node in result or (isinstance(node, Shared) and not is_number(node.value))
            for use in uses[node] if is_read or isinstance(node, Elementwise) else ():
                times = prod(size for size, loop in zip(node.shape, use.loops, strict=True) if loop is None)
                (reads if is_read else work)[use.root] += times
        too_long = {root for root in result if reads[root] > MOST_READS or work[root] > MOST_WORK}
        sums = [node for node in order if isinstance(node, Reduction) and node not in result]
        excess = {node for node in sums if any(use.root in too_long for use in uses[node])}
        if not excess:
            return result
        stored |= excess


def _with_reused(
    order: Sequence[Node], given: set[Node], cost: Counter[Node]
) -> tuple[set[Node], dict[Node, set[Use]]]:
    stored, uses = set(given), defaultdict[Node, set[Use]](set)
    for node in reversed(order):
        own = uses[node]
        is_repeated = cost[node] > 0 and any(use.repeats for use in own)
        if (is_repeated or (cost[node] > CHEAP and len(own) > 1)) and not isinstance(node, View):
            stored.add(node)
        if node in stored:
            own = {Use(node, tuple(axis if size > 1 else None for axis, size in enumerate(node.shape)))}
        for arg in () if isinstance(node, Call) else node.args:
            uses[arg] |= {_passed_on(use, node, arg) for use in own}
    return stored, uses


def _passed_on(use: Use, node: Node, arg: Node) -> Use:
    if isinstance(node, Reduction):
        return use._replace(loops=(*use.loops[: node.axis], None, *use.loops[node.axis :]))
    if isinstance(node, View):
        loops = tuple(None if axis is None else use.loops[axis] for axis, _ in node.axes)
        parts = (part for (_, part), size in zip(node.axes, arg.shape, strict=True) if len(part) < size)
        return Use(use.root, loops, (*use.via, *parts))
    return use._replace(
        loops=tuple(loop if size > 1 else None for loop, size in zip(use.loops, arg.shape, strict=False))
    )
