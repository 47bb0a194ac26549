"""Each solver as `run(tol, steps) -> (x, y, whether it claims success)`, ready to be timed."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bench.sparse.problems import Problem, kkt_error
from bench.timing import clock

Run = Callable[[float, int], tuple[np.ndarray, np.ndarray, bool]]


def jaxcon(problem: Problem, name: str | None = None, **options: Any) -> Run:
    import jax

    import jaxcon as jc

    qp, method = jc.QP(**problem), getattr(jc, name)(**options) if name else None
    solve = jax.jit(lambda qp, tol, steps: jc.solve_qp(qp, method, tol, steps))
    compiled = solve.lower(qp, 1.0, 1).compile()

    def run(tol: float, steps: int) -> Any:
        found = compiled(qp, tol, steps)
        return np.asarray(found.x), np.asarray(found.dual), bool(found.ok)

    return run


def osqp(problem: Problem) -> Run:
    """With its polish. The factorisation is part of each run."""
    import osqp

    P, A = sp.csc_matrix(sp.triu(problem["P"])), sp.csc_matrix(problem["A"])

    def run(tol: float, steps: int) -> Any:
        solver = osqp.OSQP()
        settings = {"eps_abs": tol, "eps_rel": tol, "max_iter": steps, "polishing": True}
        solver.setup(
            P, problem["q"], A, problem["lower"], problem["upper"], verbose=False, **settings
        )
        found = solver.solve(raise_error=False)
        return np.array(found.x, float), np.array(found.y, float), found.info.status == "solved"

    return run


def piqp(problem: Problem) -> Run:
    """Its sparse interior-point method. The analysis is part of each run."""
    import piqp

    P, q, A, lower, upper = (problem[key] for key in ("P", "q", "A", "lower", "upper"))
    equal = lower == upper
    P, E, G = (sp.csc_matrix(M) for M in (P, A[equal], A[~equal]))

    def run(tol: float, steps: int) -> Any:
        solver, y = piqp.SparseSolver(), np.zeros(len(lower))
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, tol)
        solver.settings.max_iter = min(steps, 1000)
        solver.setup(P, q, E, lower[equal], G, lower[~equal], upper[~equal])
        solved, found = solver.solve() == piqp.PIQP_SOLVED, solver.result
        y[equal], y[~equal] = found.y, found.z_u - found.z_l
        return np.array(found.x), y, solved

    return run


def mpax(problem: Problem) -> Run:
    """raPDHG, its method for QPs. A variable's one row with a single entry becomes its bounds."""
    import jax
    import mpax
    from jax.experimental.sparse import BCOO

    P, q, A, lower, upper = (problem[key] for key in ("P", "q", "A", "lower", "upper"))
    lone = np.flatnonzero(np.diff(A.indptr) == 1)
    lone = lone[np.bincount(A[lone].indices, minlength=len(q))[A[lone].indices] == 1]
    columns, entries = A[lone].indices, A[lone].data
    low, high = np.full(len(q), -np.inf), np.full(len(q), np.inf)
    low[columns], high[columns] = np.sort([lower[lone] / entries, upper[lone] / entries], axis=0)
    general = np.setdiff1d(np.arange(len(lower)), lone)
    equal, ranged = (
        general[lower[general] == upper[general]],
        general[lower[general] < upper[general]],
    )
    below, above = ranged[np.isfinite(lower[ranged])], ranged[np.isfinite(upper[ranged])]
    G, h = sp.vstack([A[below], -A[above]]), np.append(lower[below], -upper[above])
    Q, E, G = (BCOO.from_scipy_sparse(M) for M in (P, A[equal], G))
    qp = mpax.create_qp(Q, q, E, lower[equal], G, h, low, high)

    def solve(arrays: Any, tol: Any, steps: Any) -> Any:
        solver = mpax.raPDHG(eps_abs=tol, eps_rel=tol, iteration_limit=steps)
        found = solver.optimize(type(qp)(**vars(qp) | arrays))
        return found.primal_solution, found.dual_solution, found.termination_status

    arrays = {key: a for key, a in vars(qp).items() if getattr(a, "ndim", 0)}
    compiled = jax.jit(solve).lower(arrays, 1.0, 1).compile()

    def run(tol: float, steps: int) -> Any:
        x, duals, status = map(np.asarray, compiled(arrays, tol, steps))
        y, rows = np.zeros(len(lower)), np.concatenate([equal, below, above])
        np.add.at(y, rows, duals * np.where(np.arange(len(rows)) < len(rows) - len(above), -1, 1))
        y[lone] = -(P @ x + q + y @ A)[columns] / entries
        return x, y, status == mpax.utils.TerminationStatus.OPTIMAL

    return run


SOLVERS: dict[str, Callable[[Problem], Run]] = {
    "jaxcon": jaxcon,
    "jaxcon ADMM": lambda problem: jaxcon(problem, "ADMM", finish=False),
    "jaxcon IP": lambda problem: jaxcon(problem, "InteriorPoint"),
    "osqp": osqp,
    "mpax": mpax,
    "piqp": piqp,
}


class Outcome(NamedTuple):
    error: float
    seconds: float
    claimed: float | None  # the tolerance at which the solver said that it had succeeded


def attempt(problem: Problem, run: Run, tol: float, steps: int) -> Outcome:
    start = clock()
    x, y, solved = run(tol, steps)
    seconds = clock() - start
    return Outcome(kkt_error(problem, x, y), seconds, tol if solved else None)


def on_one_core(index: int) -> None:
    """Hold this process to a core, so that its CPU time is its run time. Switch to float64."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[index % len(cores)]})
    import jax

    jax.config.update("jax_enable_x64", True)
