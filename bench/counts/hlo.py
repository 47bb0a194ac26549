"""Reading a compiled program's text: its operations, and the bytes that each one moves."""

import math
import re
from typing import NamedTuple

_HEAD = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_OPERATION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?[\]})]) ([a-z][a-z-]*)\((.*?)\)(, .*)?$")
_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\[([\d,]*)\](?:\{([\d,]*)(?::T\(([\d,]+)\))?)?")
_READS_PART = ("slice", "dynamic-slice", "gather", "slice-start")
_WRITES_PART = ("dynamic-update-slice", "scatter")


class Operation(NamedTuple):
    size: int  # the bytes of its results
    code: str
    operands: tuple[str, ...] = ()
    attributes: str = ""

    def calls(self, role: str) -> str:
        return re.findall(rf"{role}=%([\w.-]+)", self.attributes)[0]


Computation = dict[str, Operation]
Program = dict[str, Computation]


def parse(text: str) -> Program:
    """The first computation to run is called ENTRY."""
    program: Program = {}
    for line in text.splitlines():
        if head := _HEAD.match(line):
            current = program["ENTRY" if head[1] else head[2]] = {}
        elif found := _OPERATION.match(line):
            operands = tuple(re.findall(r"%([\w.-]+)", found[4]))
            current[found[1]] = Operation(_bytes(found[2]), found[3], operands, found[5] or "")
    return program


def traffic(program: Program, around: Computation, name: str) -> int:
    """The bytes of one launch. What is only sliced, or updated in place, counts for that part."""
    launch = around[name]
    if launch.code == "fusion":
        inner = program[launch.calls("calls")]
    else:
        inner = {o: Operation(around[o].size, "parameter") for o in launch.operands} | {
            name: launch
        }
    size = launch.size
    for parameter, (whole, code, *_) in inner.items():
        if code != "parameter":
            continue
        views = {k for k, op in inner.items() if op[1:3] == ("bitcast", (parameter,))} | {parameter}
        users = [op for k, op in inner.items() if views & set(op.operands) and k not in views]
        if users and all(op.code in _READS_PART and op.operands[0] in views for op in users):
            size += min(whole, sum(op.size for op in users))
        elif any(op.code in _WRITES_PART and op.operands[0] in views for op in users):
            size -= min(whole, size)
        else:
            size += whole
    return size


def _bytes(types: str) -> int:
    """Of the arrays in a type, each padded to whole tiles."""
    total = 0
    for kind, *lists in _ARRAY.findall(types):
        shape, order, tile = ([int(n) for n in text.split(",") if n] for text in lists)
        for axis, side in zip(order, reversed(tile), strict=False):
            shape[axis] += -shape[axis] % side
        bits = 8 if kind == "pred" else int(re.sub(r"\D", "", kind))
        total += math.prod(shape) * max(bits // 8, 1)
    return total
