"""The launches, round trips and bytes of one call: the device's program, times the CPU's turns."""

import dataclasses
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from bench.counts import hlo
from bench.counts.compilers import BANDWIDTH, GPUS, compiled
from bench.counts.turns import ENTERED, NAME, Turns, named_control_flow, run_counting

_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_NO_LAUNCH |= {"opt-barrier", "copy-done", "slice-done", "async-done", "partition-id", "replica-id"}


@dataclasses.dataclass
class Counts:
    target: str
    launches: float = 0  # kernels, library calls and copies
    round_trips: float = 0  # tests that depend on data; a GPU waits for the host at each
    moved: float = 0  # bytes read and written, with a TPU's padding and with no cache

    @property
    def estimate(self) -> float:
        """The three in one number, in seconds. It is no timing, as it ignores arithmetic."""
        launch, trip = (3e-6, 10e-6) if self.target in GPUS else (0.1e-6, 1e-6)
        return (
            launch * self.launches + trip * self.round_trips + self.moved / BANDWIDTH[self.target]
        )

    def each(self, fewer: "Counts", steps: int) -> "Counts":
        """For one of the steps by which this call is longer than another."""
        pairs = zip(dataclasses.astuple(self)[1:], dataclasses.astuple(fewer)[1:], strict=True)
        return Counts(self.target, *((a - b) / steps for a, b in pairs))


class Compiled(NamedTuple):
    function: Callable[..., Any]
    target: str
    program: hlo.Program
    seconds: float  # of processor time, to compile
    scratch: int  # bytes of the device, besides arguments and results

    def count(self, *arguments: Any) -> tuple[Counts, Any]:
        """The counts of a call, and the results that the device's path gives on the CPU."""
        results, turns = run_counting(self.function, arguments, _platform(self.target))
        counts = Counts(self.target)
        _add(counts, self.program, turns, "ENTRY", 1)
        return counts, results


def compile_for(target: str, function: Callable[..., Any], *arguments: Any) -> Compiled:
    with named_control_flow(_platform(target)):
        start = time.process_time()
        found = compiled(function, *arguments, target=target)
        seconds = time.process_time() - start
    scratch = found.memory_analysis().temp_size_in_bytes
    return Compiled(function, target, hlo.parse(found.as_text()), seconds, scratch)


def count(target: str, function: Callable[..., Any], *arguments: Any) -> tuple[Counts, Any]:
    return compile_for(target, function, *arguments).count(*arguments)


def _platform(target: str) -> str:
    return "cuda" if target in GPUS else "tpu"


def _add(counts: Counts, program: hlo.Program, turns: Turns, called: str, times: float) -> None:
    if not times:
        return
    for name, operation in program[called].items():
        if operation.code in ("while", "conditional", "call"):
            parts, tests = _parts(operation, turns)
            counts.round_trips += times * tests
            for part, share in parts:
                _add(counts, program, turns, part, times * share)
        elif operation.code not in _NO_LAUNCH:
            counts.launches += times
            counts.moved += times * hlo.traffic(program, program[called], name)


def _parts(operation: hlo.Operation, turns: Turns) -> tuple[list[tuple[str, float]], float]:
    """What a loop, branch or call runs and how often, and how many tests it makes."""
    text = operation.attributes
    name = ["", *re.findall(NAME, text)][-1]

    def share(part: int) -> float:
        if not turns[name, ENTERED]:
            raise RuntimeError(f"The CPU never reached this part of the device's program: {text}")
        return turns[name, part] / turns[name, ENTERED]

    if operation.code == "call":
        return [(operation.calls("to_apply"), 1)], 0
    if operation.code == "conditional":
        listed = re.findall(r"%([\w.-]+)", "".join(re.findall(r"computations=\{(.*?)\}", text)))
        branches = listed or [operation.calls(f"{side}_computation") for side in ("false", "true")]
        return [(branch, share(i)) for i, branch in enumerate(branches)], 1
    if known := re.search(r'known_trip_count":\{"n":"(\d+)', text):
        return [(operation.calls("body"), int(known[1]))], 0
    count = share(0) if name and f'{name}/while"' in text else 1  # or else the compiler added it
    return [(operation.calls("body"), count), (operation.calls("condition"), count + 1)], count + 1
