"""A batch of QPs as a task for the platform's schedule: the kernel, or two attempts in JAX."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.batching import solve_batch
from jaxcon.backend.lockstep import select
from jaxcon.backend.progress import Bar
from jaxcon.backend.schedules import FastPath, Task
from jaxcon.core.solution import Solution, with_status
from jaxcon.core.status import Status
from jaxcon.engine.driver import Limits
from jaxcon.linalg.operators import ranks
from jaxcon.qp import native
from jaxcon.qp.active_set.method import is_dual_active_set
from jaxcon.qp.derivative.rule import violation_of
from jaxcon.qp.method import QPMethod
from jaxcon.qp.problem import QP, RANKS, has_soft_rows
from jaxcon.qp.reuse import has_kernel
from jaxcon.qp.setup.matrices import Matrices, factored_if_definite, workload
from jaxcon.qp.setup.prepared import assemble, empty_solution, has_bounds, matrices_of
from jaxcon.qp.setup.warm_start import WARM_RANKS
from jaxcon.qp.tableau.fast_path import solve_by_tableau, suits_tableau
from jaxcon.qp.tableau.storage import with_bases
from jaxcon.qp.termination.residuals import decided, worst_residual


class _Rest(NamedTuple):
    """All of a solve's data but P and A."""

    vectors: Any
    limits: Any
    warm_start: Any


def search(
    method: Any,
    bar: Any,
    qp: QP,
    kept: Any,
    limits: Limits,
    warm_start: Any,
    cones: Any = None,
    tightens: bool = False,
) -> Solution:
    """Solve the batch, with no derivative. With `cones`, the rows are those of a cone program.

    It `tightens` the tolerance, as in `engine/tightening.py`, for data that were float32.
    """
    n, m, dtype, bounded = qp.n, qp.m, qp.dtype, has_bounds(qp)
    P, A = matrices_of(qp)
    vectors = {k: a for k, a in vars(qp).items() if RANKS[k] < 2 and a is not None}

    words = method._cones_for_kernel(qp, cones)
    is_native = words is not None or has_kernel(qp, method)
    factor, kept = (kept, None) if isinstance(kept, Array) else (None, kept)

    def prepare(given: Any, attempt: Array) -> Matrices:
        (P, A, kept, _), retry = given, attempt > 0
        return (
            kept.for_attempt(method, P, A, retry) if kept else method._prepare(P, A, bounded, retry)
        )

    def prepare_fast_path(given: Any) -> Matrices:
        P, A, kept, _ = given
        return with_bases(kept.for_fast_path(P, A) if kept else factored_if_definite(P, A, bounded))

    def empty() -> Solution:
        nothing = empty_solution(n, m, dtype, cones is not None)
        return nothing.replace(violation=nothing.dual if has_soft_rows(qp) else None)

    def by_kernel(platform: str, shape: tuple[int, ...], data: Any) -> Solution | None:
        (P, A, _, factor), (vectors, limits, start) = data
        arrays = {"P": P, "A": A, "factor": factor} | vectors | limits._asdict()
        arrays["cones"] = words if words is None else words[(None,) * len(shape)]
        return native.solve(arrays | (start._asdict() if start else {}), empty(), platform, shape)

    task = Task(
        prepare=prepare,
        solve=functools.partial(_attempt, method, cones, tightens),
        empty=empty,
        attempts=method._attempts(n, m),
        workload=workload(qp.P, qp.A, (n, m, count_rows(qp)), dtype),
        bar=bar,
        fast_path=FastPath(prepare_fast_path, _by_tableau) if has_fast_path(qp, method) else None,
        native=by_kernel if is_native and not bar else None,
    )
    axes = _Rest(
        {k: RANKS[k] for k in vectors}, jax.tree.map(lambda _: 0, limits), warm_start and WARM_RANKS
    )
    of_matrices = ranks(P), ranks(A), kept and kept.ranks(), None if factor is None else 1
    data = (P, A, kept, factor), _Rest(vectors, limits, warm_start)
    return solve_batch(task, data, (of_matrices, axes))


def has_fast_path(qp: QP, method: QPMethod[Any]) -> bool:
    is_dual = is_dual_active_set(method) and qp.quadratic_penalty is None
    return is_dual and qp.P is not None and suits_tableau(qp.n, count_rows(qp))


def count_rows(qp: QP) -> int:
    return qp.m + qp.n * has_bounds(qp)


def _by_tableau(matrices: Matrices, rest: _Rest, shared: bool) -> tuple[Solution, Array]:
    problem = assemble(matrices, rest.vectors)
    found, stands = solve_by_tableau(problem, rest.limits, rest.warm_start, shared)
    is_soft = problem.softness is not None  # and it stands only if no row gave way
    return found.replace(violation=jnp.zeros_like(found.dual) if is_soft else None), stands


def _attempt(
    method: Any,
    cones: Any,
    tightens: bool,
    matrices: Matrices,
    rest: _Rest,
    attempt: Array,
    previous: Solution,
    **bar: Bar,
) -> tuple[Solution, Array]:
    """One attempt at one problem. The second has another scaling, and drops the warm start."""
    problem, (tol, max_steps) = assemble(matrices, rest.vectors, cones), rest.limits
    start, first = rest.warm_start, attempt == 0
    if start is not None:
        start = start._replace(status=jnp.where(first, start.status, Status.DIVERGED))
    allowed = jnp.where(first | _failed(previous), max_steps - previous.steps, 0)
    cut = jnp.where(first, jnp.minimum(method._patience(problem), allowed), allowed)
    found = method._attempt(problem, Limits(tol, cut), start, tightens, **bar)
    gave_up = (found.status == Status.MAX_STEPS) & (found.steps >= cut) & (cut < allowed)
    found = with_status(found, gave_up, Status.STALLED)
    if problem.softness is not None:
        qp = QP.tree_unflatten(None, map(({"A": matrices.A} | rest.vectors).get, RANKS))
        found = found.replace(violation=violation_of(qp, found))
    better = first | decided(found) | (worst_residual(found) < worst_residual(previous))
    solution = select(better, found, previous).replace(steps=previous.steps + found.steps)
    return solution, _failed(solution) & (solution.steps < max_steps)


def _failed(solution: Solution) -> Array:
    """Whether rounding defeated the method, so that another scaling might do better."""
    return (solution.status == Status.STALLED) | (solution.status == Status.DIVERGED)
