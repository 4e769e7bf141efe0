"""Counting the work in the text of a program that XLA has compiled for a GPU."""

import math
import re
from dataclasses import dataclass

BOOKKEEPING = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "add-dependency")
UNKNOWN_ROUNDS = 12
"""A loop whose length the compiler does not know counts as this many rounds."""


@dataclass(frozen=True)
class Work:
    launches: int = 0
    waits: int = 0
    """Times that the host must read a value from the device before it can queue more."""
    moved: int = 0
    """Bytes read from and written to device memory, as if there were no caches."""

    def __add__(self, other):
        return Work(self.launches + other.launches, self.waits + other.waits, self.moved + other.moved)

    def __mul__(self, times):
        return Work(self.launches * times, self.waits * times, self.moved * times)


class Instruction:
    def __init__(self, line):
        self.name, kind, self.opcode, inputs, self.details = re.match(
            r"\s*(?:ROOT )?%(\S+) = (.+?) ([a-z][a-z-]*)\(([^)]*)\)(.*)", line
        ).groups()
        self.inputs = re.findall(r"%([^\s,]+)", inputs)
        arrays = re.findall(r"\b[a-z]+(\d*)\[([\d,]*)\]", kind)
        self.bytes = sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", dims))) for bits, dims in arrays)

    def called(self, *keys):
        """The names of the computations that follow these keys."""
        lists = re.findall(rf"(?:{'|'.join(keys)})=(\{{[^}}]*|\S+)", self.details)
        return re.findall(r"%([\w.-]+)", " ".join(lists))


def count_work(text):
    """Of one call of the program."""
    computations = {}
    for is_entry, name, body in re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL):
        instructions = {each.name: each for each in map(Instruction, body.splitlines())}
        computations["" if is_entry else name] = instructions

    def whole(name):
        return sum((one(each, computations[name]) for each in computations[name].values()), Work())

    def one(instruction, around):
        opcode = instruction.opcode
        if opcode in BOOKKEEPING or opcode.endswith("-done"):
            return Work()
        if opcode == "while":
            body, condition = (whole(*instruction.called(key)) for key in ("body", "condition"))
            if rounds := re.search(r"known_trip_count\W+n\W+(\d+)", instruction.details):
                return body * int(rounds[1])
            return (body + condition + Work(waits=1)) * UNKNOWN_ROUNDS + Work(waits=1)
        if opcode == "conditional":
            branches = instruction.called("branch_computations", "true_computation", "false_computation")
            return max(map(whole, branches), key=lambda work: work.launches) + Work(waits=1)
        if opcode in ("call", "async-start"):
            return whole(*instruction.called("to_apply", "calls"))
        if opcode.startswith("fusion"):
            return Work(1, 0, _fused_bytes(instruction, computations[instruction.called("calls")[0]]))
        return Work(1, 0, instruction.bytes + sum(around[name].bytes for name in instruction.inputs))

    return whole("")


def _fused_bytes(fusion, inner):
    """An input that is only sliced is only read in part, and an array that is updated in place only written in part."""

    def needed(value):
        parts = []
        for user in (each for each in inner.values() if value.name in each.inputs):
            is_first = user.inputs[0] == value.name
            if user.opcode == "bitcast":
                parts.append(needed(user))
            elif not (is_first and user.opcode == "dynamic-update-slice"):
                parts.append(user.bytes if is_first and user.opcode.endswith(("slice", "gather")) else value.bytes)
        return min(sum(parts), value.bytes)

    updates = [each for each in inner.values() if each.opcode == "dynamic-update-slice"]
    untouched = sum(each.bytes - inner[each.inputs[1]].bytes for each in updates)
    return max(fusion.bytes - untouched, 0) + sum(needed(each) for each in inner.values() if each.opcode == "parameter")
