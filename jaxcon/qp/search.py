"""A batch of QPs as a task for the platform's schedule: the shortcut, and two attempts."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.batching import solve_batch
from jaxcon.backend.lockstep import select
from jaxcon.backend.progress import Bar
from jaxcon.backend.schedules import Shortcut, Task, Workload
from jaxcon.core.solution import Solution, with_status
from jaxcon.core.status import Status
from jaxcon.engine.driver import Limits
from jaxcon.linalg.operators import Matrix, ranks
from jaxcon.qp.active_set.method import ActiveSet
from jaxcon.qp.method import QPMethod
from jaxcon.qp.problem import QP, RANKS, has_soft_rows
from jaxcon.qp.reuse import Kept
from jaxcon.qp.setup.matrices import Matrices, factored_if_definite, workload
from jaxcon.qp.setup.prepared import assemble, empty_solution, has_bounds, matrices_of
from jaxcon.qp.setup.warm_start import WARM_RANKS
from jaxcon.qp.tableau.shortcut import solve_by_tableau, suits_tableau
from jaxcon.qp.tableau.storage import with_bases
from jaxcon.qp.termination.residuals import decided, worst_residual


class _Rest(NamedTuple):
    """All of a solve's data but P and A."""

    vectors: Any
    limits: Any
    warm_start: Any
    earlier: Any


def search(
    method: Any,
    bar: Any,
    qp: QP,
    kept: Any,
    limits: Limits,
    warm_start: Any,
    cones: Any = None,
    *,
    part: Any = None,
    only_shortcut: bool = False,
    earlier: Solution | None = None,
) -> Solution:
    """Solve the batch, with no derivative. With `cones`, the rows are those of a cone program.

    An eager call may ask for one `part` of the batch, and take the shortcut in an `earlier` call.
    """
    n, m, dtype, bounded = qp.n, qp.m, qp.dtype, has_bounds(qp)
    P, A = matrices_of(qp)
    vectors = {k: a for k, a in vars(qp).items() if RANKS[k] < 2 and a is not None}

    def prepare(given: tuple[Matrix, Matrix, Kept | None], attempt: Array) -> Matrices:
        (P, A, kept), retry = given, attempt > 0
        return (
            kept.for_attempt(method, P, A, retry) if kept else method._prepare(P, A, bounded, retry)
        )

    def prepare_shortcut(given: tuple[Matrix, Matrix, Kept | None], shared: bool) -> Matrices:
        P, A, kept = given
        matrices = kept.for_shortcut(P, A) if kept else factored_if_definite(P, A, bounded)
        return with_bases(matrices, shared)

    shortcut = Shortcut(prepare_shortcut, _by_tableau, has_shortcut_on_cpu(qp, method))
    task = Task(
        prepare=prepare,
        solve=functools.partial(_attempt, method, cones),
        empty=lambda: empty_solution(n, m, dtype, cones is not None),
        attempts=0 if only_shortcut else 1 + (method._factors_P or method._takes_plan),
        workload=work_of(method, qp),
        bar=bar,
        shortcut=shortcut if has_shortcut(qp, method) else None,
        earlier=None if earlier is None else lambda rest: (rest.earlier, ~rest.earlier.ok),
    )
    rest = _Rest(vectors, limits, warm_start, earlier)
    axes = _Rest(
        vectors={k: RANKS[k] for k in vectors},
        limits=jax.tree.map(lambda _: 0, limits),
        warm_start=warm_start and WARM_RANKS,
        earlier=None if earlier is None else jax.tree.map(np.ndim, task.empty()),
    )
    of_matrices = ranks(P), ranks(A), kept and kept.ranks()
    return solve_batch(task, ((P, A, kept), rest), (of_matrices, axes), part)


def work_of(method: QPMethod[Any], qp: QP) -> Workload:
    return workload(qp.P, qp.A, (qp.n, qp.m, count_rows(qp)), qp.dtype, method._suits_kernel())


def has_shortcut(qp: QP, method: QPMethod[Any]) -> bool:
    is_dual = isinstance(method, ActiveSet) and not method.primal
    is_dual &= qp.quadratic_penalty is None
    return is_dual and qp.P is not None and suits_tableau(qp.n, count_rows(qp))


def has_shortcut_on_cpu(qp: QP, method: QPMethod[Any]) -> bool:
    return has_shortcut(qp, method) and not has_soft_rows(qp)


def count_rows(qp: QP) -> int:
    return qp.m + qp.n * has_bounds(qp)


def _by_tableau(matrices: Matrices, rest: _Rest, shared: bool) -> tuple[Solution, Array]:
    return solve_by_tableau(assemble(matrices, rest.vectors), rest.limits, rest.warm_start, shared)


def _attempt(
    method: Any,
    cones: Any,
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
    found = method._run(problem, Limits(tol, cut), start, **bar).solution
    gave_up = (found.status == Status.MAX_STEPS) & (found.steps >= cut) & (cut < allowed)
    found = with_status(found, gave_up, Status.STALLED)
    better = first | decided(found) | (worst_residual(found) < worst_residual(previous))
    solution = select(better, found, previous).replace(steps=previous.steps + found.steps)
    return solution, _failed(solution) & (solution.steps < max_steps)


def _failed(solution: Solution) -> Array:
    """Whether rounding defeated the method, so that another scaling might do better."""
    return (solution.status == Status.STALLED) | (solution.status == Status.DIVERGED)
