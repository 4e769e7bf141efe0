"""Which values of a graph to keep in memory.

Each stored value is made by one *pass* over the block of pixels. A pass reads stored values, and works out all that
lies between them and its own. So storing too much wastes trips to memory, and storing too little wastes arithmetic:

    scale = 1 / x.sum()     # stored, or the sum would be taken again for each entry of y
    y = exp(x) * scale      # stored if it is a result. exp(x) is not: this pass alone needs it, once an entry.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

from tomomet._jit.batching.graph import Call, Elementwise, IndexView, Node, Reduction, SharedValue, is_number

MAX_TERMS = 32
"""A longer sum is taken in two steps, which keeps compiling quick."""
MAX_READS = 240
"""LLVM does not vectorise a pass that reads more than about 250 values a pixel."""
MAX_OPERATIONS = 1200
"""A pass of more operations takes too long to compile."""
MAX_RECOMPUTED_COST = 1
"""A value of this many operations is computed again in each pass that needs it."""


class Use(NamedTuple):
    """One way in which a pass gets at a node. A pass is a loop over each axis of the value that it stores."""

    root: Node
    """The value that the pass stores."""
    loops: tuple[int | None, ...]
    """For each axis of the node, the loop that runs along it. Along any other axis, each entry is written out."""
    via: tuple[range, ...] = ()
    """The slices on the way, so that two uses of different parts count as two."""

    @property
    def repeats(self) -> bool:
        """Return whether the pass has a loop that the node does not follow, and so meets each entry many times."""
        return any(size > 1 and axis not in self.loops for axis, size in enumerate(self.root.shape))

    def written_out(self, node: Node) -> int:
        """Return how many of the node's entries the pass writes out one by one."""
        return prod(size for size, loop in zip(node.shape, self.loops, strict=True) if loop is None)


Uses = dict[Node, set[Use]]


def choose_stored(order: Sequence[Node], outputs: Sequence[Node]) -> set[Node]:
    """Return the nodes to store. `order` has each node after its arguments.

    They are those that must be stored, those that would otherwise be computed again and again, and sums that make a
    pass too long.
    """
    required = {*outputs, *_always_stored(order)}
    cost = _costs(order)
    while True:
        stored, uses = _with_reused(order, required, cost)
        too_long = _long_passes(order, stored, uses)
        sums = (node for node in order if isinstance(node, Reduction) and node not in stored)
        excess = {node for node in sums if any(use.root in too_long for use in uses[node])}
        if not excess:
            return stored
        required |= excess


def _always_stored(order: Sequence[Node]) -> set[Node]:
    """Return the inputs, the long sums, and what goes into a call or comes out of one."""
    stored: set[Node] = set()
    for node in order:
        if isinstance(node, Call):
            stored.update(node.args)
        if not (isinstance(node, Elementwise | IndexView | SharedValue) or _is_short_reduction(node)):
            stored.add(node)
    return stored


def _is_short_reduction(node: Node) -> bool:
    return isinstance(node, Reduction) and node.args[0].shape[node.axis] <= MAX_TERMS


def _costs(order: Sequence[Node]) -> Counter[Node]:
    """Return the operations that one entry of each node takes, with those of the arguments that it alone uses."""
    users = Counter(arg for node in order for arg in node.args)
    cost: Counter[Node] = Counter()
    for node in order:
        if isinstance(node, Elementwise | IndexView):
            cost[node] = getattr(node, "cost", 0) + sum(cost[arg] for arg in node.args if users[arg] == 1)
        elif _is_short_reduction(node):
            cost[node] = MAX_RECOMPUTED_COST + 1
    return cost


def _with_reused(order: Sequence[Node], required: set[Node], cost: Counter[Node]) -> tuple[set[Node], Uses]:
    """Return the required nodes together with those that are worth storing for reuse, and the uses of all nodes.

    It goes from the results back to the inputs, so that all uses of a node are known when its turn comes.
    """
    stored = set(required)
    uses = defaultdict[Node, set[Use]](set)
    for node in reversed(order):
        node_uses = uses[node]
        is_repeated = cost[node] > 0 and any(use.repeats for use in node_uses)
        is_reused = cost[node] > MAX_RECOMPUTED_COST and len(node_uses) > 1
        if (is_repeated or is_reused) and not isinstance(node, IndexView):
            stored.add(node)
        if node in stored:  # Then its arguments are needed by its own pass alone.
            node_uses = {Use(node, tuple(axis if size > 1 else None for axis, size in enumerate(node.shape)))}
        if not isinstance(node, Call):
            for arg in node.args:
                uses[arg] |= {_use_of_argument(use, node, arg) for use in node_uses}
    return stored, uses


def _use_of_argument(use: Use, node: Node, arg: Node) -> Use:
    """Return the use of an argument that follows from a use of the node."""
    if isinstance(node, Reduction):  # The terms are written out.
        return use._replace(loops=(*use.loops[: node.axis], None, *use.loops[node.axis :]))
    if isinstance(node, IndexView):
        loops = tuple(None if axis is None else use.loops[axis] for axis, _ in node.axes)
        parts = (part for (_, part), size in zip(node.axes, arg.shape, strict=True) if len(part) < size)
        return Use(use.root, loops, (*use.via, *parts))
    broadcast = (loop if size > 1 else None for loop, size in zip(use.loops, arg.shape, strict=False))
    return use._replace(loops=tuple(broadcast))


def _long_passes(order: Sequence[Node], stored: set[Node], uses: Uses) -> set[Node]:
    """Return the stored nodes whose passes read or compute too much."""
    reads: Counter[Node] = Counter()
    work: Counter[Node] = Counter()
    for node in order:
        is_read = node in stored or (isinstance(node, SharedValue) and not is_number(node.value))
        for use in uses[node]:
            if is_read:
                reads[use.root] += use.written_out(node)
            elif isinstance(node, Elementwise):
                work[use.root] += use.written_out(node)
    return {root for root in stored if reads[root] > MAX_READS or work[root] > MAX_OPERATIONS}
