"""`solve_qp`: the choice of method, the second attempt, and the batch."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcon.core.batching import Task, solve_batch
from jaxcon.core.driver import Limits
from jaxcon.core.lockstep import select
from jaxcon.core.options import check_positive
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.qp.active_set import ActiveSet
from jaxcon.qp.admm import ADMM
from jaxcon.qp.derivative import with_derivative
from jaxcon.qp.matrices import Matrices, footprint, prepare
from jaxcon.qp.method import Method, limits_for
from jaxcon.qp.optimality import decided, worst_residual
from jaxcon.qp.prepared import assemble, blank, dense_matrices, has_bounds
from jaxcon.qp.problem import QP, RANKS, checked_qp
from jaxcon.qp.warm_start import WARM_RANKS, WarmStart, checked_warm_start

# About here ADMM, whose steps do not grow in number with the active rows, catches up.
_LARGEST_FOR_ACTIVE_SET = 500


def solve_qp(
    qp: QP,
    method: Method[Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    warm_start: Solution | None = None,
    *,
    smoothing: ArrayLike | None = None,
) -> Solution:
    """Solve a convex QP, or a batch of them.

    Args:
        qp: The problem. Leading axes on its arrays make a batch, and so does `jax.vmap`.
        method: `ActiveSet()` or `ADMM()`. By default, small problems go to the first and large
            ones to the second, and any that stalls gets a second attempt with another scaling.
        tol: The relative residuals and gap that count as solved: by default 1e-4 in float32 and
            1e-8 in float64. The active-set method, and so the default, goes on to rounding level.
        max_steps: The most steps for one problem, over all attempts.
        warm_start: An earlier solution of a similar problem. Its failed members are ignored.
        smoothing: Differentiate x and the duals as if the inequalities were logarithmic barriers
            of this weight, in the units of the objective. The values stay exact.

    Returns:
        A `Solution` with the batch's leading axes. Bad values in one problem give that problem a
        status; they never raise, and leave the others as they would be.
    """
    checked_qp(qp)
    if method is None:
        method = ActiveSet() if qp.n <= _LARGEST_FOR_ACTIVE_SET else ADMM()
    if not isinstance(method, Method):
        raise TypeError(f"method must be None, ActiveSet() or ADMM(), got {method!r}.")
    if smoothing is not None:
        check_positive("smoothing", smoothing)
    limits, start = limits_for(method, qp, tol, max_steps), checked_warm_start(qp, warm_start)
    return _solve(qp, method, limits, start, smoothing)


class _Rest(NamedTuple):
    """All of a solve's data but P and A."""

    vectors: Any
    limits: Any
    warm_start: Any


@functools.partial(jax.jit, static_argnames="method")
def _solve(
    qp: QP, method: Method[Any], limits: Limits, warm_start: WarmStart | None, smoothing: Any
) -> Solution:
    solution = _search(method, *jax.lax.stop_gradient((qp, limits, warm_start)))
    return with_derivative(
        qp, solution, smoothing if smoothing is None else smoothing.astype(qp.dtype)
    )


def _search(method: Method[Any], qp: QP, limits: Limits, warm_start: WarmStart | None) -> Solution:
    n, m, dtype, bounded = qp.n, qp.m, qp.dtype, has_bounds(qp)
    P, A = dense_matrices(qp)
    vectors = {k: a for k, a in vars(qp).items() if RANKS[k] < 2 and a is not None}
    task = Task(
        prepare=lambda PA, attempt: prepare(PA[0], PA[1], bounded, retry=attempt > 0),
        solve=functools.partial(_attempt, method),
        blank=lambda: blank(n, m, dtype),
        attempts=2,
        footprint=footprint(P, A, bounded),
    )
    ranks = _Rest(
        {k: RANKS[k] for k in vectors}, jax.tree.map(lambda _: 0, limits), warm_start and WARM_RANKS
    )
    return solve_batch(task, ((P, A), _Rest(vectors, limits, warm_start)), ((2, 2), ranks))


def _attempt(
    method: Method[Any], matrices: Matrices, rest: _Rest, attempt: Array, previous: Solution
) -> tuple[Solution, Array]:
    """One attempt at one problem. The second has another scaling, and drops the warm start."""
    problem, (tol, max_steps) = assemble(matrices, rest.vectors), rest.limits
    start, first = rest.warm_start, attempt == 0
    if start is not None:
        start = start._replace(status=jnp.where(first, start.status, Status.STALLED))
    allowed = jnp.where(first | _failed(previous), max_steps - previous.steps, 0)
    found = method._run(problem, Limits(tol, allowed), start)
    better = first | decided(found) | (worst_residual(found) < worst_residual(previous))
    solution = select(better, found, previous).replace(steps=previous.steps + found.steps)
    return solution, _failed(solution) & (solution.steps < max_steps)


def _failed(solution: Solution) -> Array:
    """Whether rounding defeated the method, so that another scaling might do better."""
    return (solution.status == Status.STALLED) | (solution.status == Status.DIVERGED)
