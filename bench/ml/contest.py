"""jaxcon and the specialists on one workload, each to the same error."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from bench.ml.workloads import Fit, Workload
from bench.timing import best_times
from jaxcon.core.precision import precision

ERROR = 1e-4
DEFAULT_TOL = precision("float32").tol
AS_IS = ", default tol"


class Entry(NamedTuple):
    run: Callable[[], Any]  # gives x
    error: float
    compiling: float = 0.0  # seconds


def loosest(fit: Fit, error: Callable[[Any], float], first: float = 10) -> Entry:
    """At the loosest tolerance that reaches the error, or else at the tightest."""
    for tol in first / 10 ** np.arange(0, 8, 0.5):
        if (found := error(fit(tol))) <= ERROR:
            break
    return Entry(functools.partial(fit, tol), found)


def compiled(function: Callable[..., Any], *data: Any) -> tuple[Callable[..., Any], float]:
    start = time.perf_counter()
    return jax.jit(function).lower(*data).compile(), time.perf_counter() - start


def ours(workload: Workload) -> dict[str, Entry]:
    def solve(tol: Any, *data: Any) -> Any:
        return answer(workload.solver(*workload.stated(*data), tol=tol))

    return both_ways("jaxcon", solve, jax.device_put(workload.data), workload.error)


def both_ways(name: str, solve: Any, data: Any, error: Callable[[Any], float]) -> dict[str, Entry]:
    """`solve(tol, *data)` at the loosest tolerance that does, and at the default one."""
    program, seconds = compiled(solve, np.float32(0), *data)

    def fit(tol: float) -> Any:
        return program(np.float32(tol), *data).block_until_ready()

    default = Entry(functools.partial(fit, DEFAULT_TOL), error(fit(DEFAULT_TOL)))
    return {name: loosest(fit, error, 1)._replace(compiling=seconds), name + AS_IS: default}


def answer(solution: jc.Solution) -> Any:
    """Only SOLVED counts."""
    return jnp.where(solution.ok.all(), solution.x, jnp.nan)


def specialists(workload: Workload) -> dict[str, Entry]:
    return {name: loosest(fit, workload.error) for name, fit in workload.specialists.items()}


def contest(label: str, entries: dict[str, Entry], rounds: int = 3) -> dict[str, float]:
    """Print a row for each, and return the times. To miss the error takes infinitely long."""
    times = best_times({name: entry.run for name, entry in entries.items()}, rounds, 1)
    for name, entry in entries.items():
        compiling = f"{entry.compiling:.1f}" if entry.compiling else "-"
        show(label, name, f"{times[name] * 1e3:,.1f}", f"{entry.error:.0e}", compiling)
    return {k: times[k] if entries[k].error <= ERROR else float("inf") for k in entries}


def show(*cells: Any) -> None:
    print("{:<26} {:<25} {:>10} {:>8} {:>10}".format(*cells), flush=True)
