"""Long control horizons and LPs in float64, which a sparse factorisation suits."""

import argparse
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse as sp

import jaxcon as jc
from bench.qp.workloads import DATA
from bench.sparse import problems
from bench.sparse.solvers import on_one_core
from bench.timing import best_times, clock, describe
from jaxcon.linalg.operators import dense

HORIZONS, BATCH = (100, 1000), 8


def compiled(qp: jc.QP) -> tuple[Any, float]:
    start = clock()
    solve = jax.jit(jc.solve_qp).lower(qp).compile()
    return lambda: jax.device_get(solve(qp)), clock() - start


def horizons(batch: tuple[int, ...]) -> None:
    built = {str(h): compiled(jc.QP(**problems.mpc(h, batch))) for h in HORIZONS}
    times = best_times({name: run for name, (run, _) in built.items()})
    for name, (run, compiling) in built.items():
        found, ratio = run(), times[name] / times[str(HORIZONS[0])]
        figures = f"{times[name] * 1e3:8.0f} ms {ratio:5.1f}x {found.steps.mean():5.1f} steps"
        solved = f"{found.ok.sum()} of {found.ok.size} SOLVED"
        print(f"  horizon {name:>4} {figures}, compile {compiling:.0f} s, {solved}", flush=True)


def linear_program(name: str, qp: jc.QP) -> None:
    """The error is that of the objective, against HiGHS."""
    A, start = sp.csr_array(np.asarray(dense(qp.A))), clock()
    box = [end if b is None else b for b, end in ((qp.x_lower, -np.inf), (qp.x_upper, np.inf))]
    rows = scipy.optimize.LinearConstraint(A, qp.lower, qp.upper)
    best = scipy.optimize.milp(qp.q, constraints=rows, bounds=scipy.optimize.Bounds(*box))
    highs, (run, compiling) = clock() - start, compiled(qp)
    start, found = clock(), run()
    error = abs(qp.q @ found.x / best.fun - 1) if best.success else np.nan
    times = f"{clock() - start:6.2f} s (HiGHS {highs:.2f}), compile {compiling:.0f} s"
    print(f"  {name:<14} n = {qp.n:<6} {found.status_name:<10} error {error:7.0e} {times}")
    jax.clear_caches()


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench structured", description=__doc__)
    parser.add_argument("--only", choices=["mpc", "generated", "netlib"])
    only = parser.parse_args(arguments).only
    on_one_core(0)
    print(describe())
    if only in (None, "mpc"):
        horizons(())
        horizons((BATCH,))
    if only in (None, "generated"):
        for size in (2500, 10_000):
            linear_program("flux balance", jc.QP(**problems.flux_balance(size)))
            linear_program("transport", jc.QP(**problems.transport(round(size**0.5))))
    if only in (None, "netlib"):
        for file in sorted((DATA / "mps").glob("*.mps.gz")):
            linear_program(file.name.partition(".")[0], jc.io.load(file))
