"""Measurements. Each runs in a process of its own, so memory and compile times start from cold."""

import multiprocessing
import os
import resource
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bench.qp import solvers, workloads
from bench.timing import best_times, on_accelerator, timed

PATIENCE = 300  # seconds
NATIVE = {name for names in solvers.NATIVE.values() for name in names}


@dataclass
class Cold:
    first_call: float  # seconds
    second_call: float
    peak_bytes: int  # of the process
    device_bytes: int  # of an accelerator, if there is one
    x: np.ndarray


def apart(function: Callable[..., Any], *args: Any, threads_per_core: int = 1) -> Any:
    """Call `function` in a new process, and again if it hangs.

    qpax's batched LAPACK calls deadlock if they fill XLA's threads, so each new try has more.
    """
    for attempt in range(3):
        threads = multiprocessing.cpu_count() * threads_per_core * 2**attempt
        with multiprocessing.get_context("spawn").Pool(1, _use_threads, (threads,)) as pool:
            try:
                return pool.apply_async(function, args).get(PATIENCE)
            except multiprocessing.TimeoutError:
                print(f"{function.__name__}{args} hung; starting it again", file=sys.stderr)
    raise TimeoutError(f"{function.__name__}{args} did not end in {PATIENCE} s, three times.")


def reference(workload: str) -> np.ndarray:
    problem, x = workloads.load(workload)
    return np.array(solvers.daqp(problem, "float64", primal_tol=1e-12)()) if x is None else x


def share_of(solver: str, problem: workloads.Problem) -> workloads.Problem:
    """The whole batch, or on a CPU its front for the two solvers that are slow there."""
    if solver in NATIVE or on_accelerator():
        return problem
    large = problem["q"].shape[-1] > 64
    front = {"qpax": 32 if large else 128, "jaxopt": 2 if large else 64}.get(solver)
    return workloads.select(problem, slice(front))


def cold(workload: str, solver: str, cache: str) -> Cold:
    run = _set_up(workload, solver, cache)
    first, second = timed(run)[0], timed(run)
    return Cold(first, second[0], peak_bytes(), _device_bytes(solver), np.array(second[1]))


def race(workload: str, names: list[str], cache: str) -> dict[str, float]:
    """Each solver's best time."""
    return best_times({name: _set_up(workload, name, cache) for name in names})


def spare_bytes(size: int) -> int:
    """By how much a solve of this many small QPs raises the peak memory, beyond its answers."""
    import jax

    import jaxcon as jc

    few = {k: a.astype("float32") for k, a in workloads.generate(100, 8, 2, 12).items()}
    jc.solve_qp(jc.QP(**few))
    tiled = jax.jit(lambda a: jax.numpy.tile(a, (size // 100, *[1] * (a.ndim - 1))))
    qp = jax.block_until_ready(jc.QP(**{k: tiled(a) for k, a in few.items()}))
    solve, before = jax.jit(jc.solve_qp).lower(qp).compile(), peak_bytes()
    answers = sum(a.nbytes for a in jax.tree.leaves(jax.block_until_ready(solve(qp))))
    return peak_bytes() - before - answers


def _use_threads(count: int) -> None:
    os.environ["PJRT_NPROC"] = str(count)


def _set_up(workload: str, solver: str, cache: str) -> solvers.Run:
    problem, dtype = workloads.load(workload)[0], workloads.WORKLOADS[workload].dtype
    if solver not in NATIVE:
        import jax

        jax.config.update("jax_enable_x64", dtype == "float64")
        jax.config.update("jax_compilation_cache_dir", cache)  # empty until `cold` has run
        jax.devices()
    return solvers.SOLVERS[solver](share_of(solver, problem), dtype)


def peak_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def _device_bytes(solver: str) -> int:
    if solver in NATIVE:
        return 0
    import jax

    return (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
