"""Timing that a drifting machine cannot bias."""

import contextlib
import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

ROUNDS = 5
SECONDS = 4  # a shared machine is slow for seconds on end


class SelfTimed(NamedTuple):
    """What a run returns if its own clock is to count, and not the caller's."""

    seconds: float
    result: Any


def describe() -> str:
    import jax

    device = jax.devices()[0].device_kind
    return f"JAX {jax.__version__} on {device}, {multiprocessing.cpu_count()} cores"


def on_accelerator() -> bool:
    import jax

    return jax.default_backend() != "cpu"


def clock() -> float:
    """Processor time, which other work on the machine leaves alone. An accelerator uses none."""
    return time.perf_counter() if "jax" in sys.modules and on_accelerator() else time.process_time()


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = run()
    return result if isinstance(result, SelfTimed) else (time.perf_counter() - start, result)


def with_one_core(run: Callable[[], Any]) -> Callable[[], Any]:
    """`run`, with all threads of the process on one core. That needs Linux."""

    def pin(cores: set[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):  # it has ended
                os.sched_setaffinity(int(thread), cores)

    def confined() -> SelfTimed:
        cores = os.sched_getaffinity(0)
        pin({sorted(cores)[threading.get_native_id() % len(cores)]})
        try:
            return SelfTimed(*timed(run))
        finally:
            pin(cores)

    return confined if hasattr(os, "sched_setaffinity") else run


def best_times(
    runs: Mapping[str, Callable[[], Any]], rounds: int = ROUNDS, seconds: float = SECONDS
) -> dict[str, float]:
    """Each run's best time, over at least this many rounds and seconds.

    The runs take turns, so that drift hits all alike.
    """
    times: list[dict[str, float]] = []
    end = time.perf_counter() + seconds
    while len(times) < rounds or time.perf_counter() < end:
        times.append({name: timed(run)[0] for name, run in runs.items()})
    return {name: min(round_[name] for round_ in times) for name in runs}
