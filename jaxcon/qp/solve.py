"""`solve_qp`: the choice of method, the second attempt, and the batch."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.export
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcon.core.batching import Task, solve_batch
from jaxcon.core.driver import Limits
from jaxcon.core.linalg import full_precision
from jaxcon.core.lockstep import select
from jaxcon.core.memory import check_fits
from jaxcon.core.operators import ranks
from jaxcon.core.options import check_flag, check_positive
from jaxcon.core.progress import Bar
from jaxcon.core.sharding import automatically, mesh_of
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.qp.active_set import ActiveSet
from jaxcon.qp.admm import ADMM
from jaxcon.qp.derivative import with_derivative
from jaxcon.qp.interior_point import InteriorPoint
from jaxcon.qp.linearized import Linearized
from jaxcon.qp.matrices import Matrices, footprint, suit_one_kernel
from jaxcon.qp.method import Method, fitted, limits_for
from jaxcon.qp.optimality import decided, worst_residual
from jaxcon.qp.prepared import assemble, blank, has_bounds, matrices_of
from jaxcon.qp.problem import QP, RANKS, checked_qp, has_operators
from jaxcon.qp.warm_start import WARM_RANKS, WarmStart, checked_warm_start

# The active-set method takes a step for each active row, and the other methods catch up about here.
_LARGEST_FOR_ACTIVE_SET = 500
# The interior-point method is the surest beyond that, while n^3 and an m by n array are cheap.
_LARGEST_FOR_INTERIOR_POINT, _MOST_DENSE_ENTRIES = 3000, 2e7


def solve_qp(
    qp: QP,
    method: Method[Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    warm_start: Solution | None = None,
    *,
    smoothing: ArrayLike | None = None,
    progress: bool = False,
) -> Solution:
    """Solve a convex QP, or a batch of them.

    Args:
        qp: The problem. Leading axes on its arrays make a batch, and so does `jax.vmap`.
        method: `ActiveSet()`, `InteriorPoint()` or `ADMM()`. By default small problems go to the
            first, large ones to the last, and those between to the second if they are float64.
            `Direct()` is for problems with only equalities.
        tol: The relative residuals and gap that count as solved: by default 1e-4 in float32 and
            1e-8 in float64. The active-set method goes on to rounding level.
        max_steps: The most steps for one problem, over all attempts.
        warm_start: An earlier solution of a similar problem. Its failed members are ignored.
        smoothing: Differentiate x and the duals as if the inequalities were logarithmic barriers
            of this weight, in the units of the objective. The values stay exact.
        progress: Show a progress bar, under `jit` too.

    Returns:
        A `Solution` with the batch's leading axes. Bad values in one problem give that problem a
        status; they never raise, and leave the others as they would be.
    """
    checked_qp(qp)
    check_flag("progress", progress)
    method, mesh = _chosen(qp, method), mesh_of(qp)
    # A CPU works on a few problems at a time, so there only the solutions add up.
    each = bytes_per_problem(qp, method, working=jax.default_backend() != "cpu")
    count = math.prod(qp.batch_shape)
    if not jax.export.is_symbolic_dim(count):
        check_fits(f"Solving {count:,} QPs at once", count * each // (mesh.size if mesh else 1))
    if smoothing is not None:
        check_positive("smoothing", smoothing)
        if isinstance(method, Linearized):
            raise ValueError("smoothing needs dense matrices, and linearised ADMM forms none.")
    limits, start = limits_for(method, qp, tol, max_steps), checked_warm_start(qp, warm_start)
    return _solve(qp, method, limits, start, smoothing, progress)


def bytes_per_problem(qp: QP, method: Method[Any] | None, working: bool = True) -> int:
    """About how much memory a problem's solution takes, and perhaps the work on it."""
    entries = _chosen(qp, method)._dense_entries(qp.n, qp.m) + 50 * (qp.n + qp.m)
    return (3 * qp.n + qp.m + 5 + working * entries) * qp.dtype.itemsize


def _chosen(qp: QP, method: Any) -> Method[Any]:
    if not isinstance(method, Method | None):
        raise TypeError(
            f"method must be None or a QP method, such as ActiveSet() or ADMM(); got {method!r}."
        )
    return fitted(method or _default(qp), qp)


def _default(qp: QP) -> Method[Any]:
    if has_operators(qp) and qp.m * qp.n > _MOST_DENSE_ENTRIES:
        return ADMM()
    if qp.n <= _LARGEST_FOR_ACTIVE_SET:
        return ActiveSet()
    if qp.n <= _LARGEST_FOR_INTERIOR_POINT and qp.dtype == jnp.float64:
        return InteriorPoint()
    return ADMM()


class _Rest(NamedTuple):
    """All of a solve's data but P and A."""

    vectors: Any
    limits: Any
    warm_start: Any


@functools.partial(jax.jit, static_argnames=("method", "progress"))
@full_precision
def _solve(
    qp: QP,
    method: Method[Any],
    limits: Limits,
    warm_start: WarmStart | None,
    smoothing: Any,
    progress: bool,
) -> Solution:
    bar = Bar("solve_qp") if progress else None
    solution = _search(method, bar, *jax.lax.stop_gradient((qp, limits, warm_start)))
    if bar:
        bar.close(solution)
    smoothing = smoothing if smoothing is None else smoothing.astype(qp.dtype)
    finish = functools.partial(with_derivative, by_products=isinstance(method, Linearized))
    return automatically(finish, qp, solution, smoothing, like=solution)


def _search(
    method: Method[Any], bar: Bar | None, qp: QP, limits: Limits, warm_start: WarmStart | None
) -> Solution:
    n, m, dtype, bounded = qp.n, qp.m, qp.dtype, has_bounds(qp)
    P, A = matrices_of(qp)
    vectors = {k: a for k, a in vars(qp).items() if RANKS[k] < 2 and a is not None}
    task = Task(
        prepare=lambda PA, attempt: method._prepare(PA[0], PA[1], bounded, attempt > 0),
        solve=functools.partial(_attempt, method),
        blank=lambda: blank(n, m, dtype),
        attempts=method._attempts(),
        footprint=footprint(P, A, bounded),
        bar=bar,
        one_kernel=isinstance(method, ActiveSet) and suit_one_kernel(P, A) and not bar,
    )
    rest = _Rest(
        {k: RANKS[k] for k in vectors}, jax.tree.map(lambda _: 0, limits), warm_start and WARM_RANKS
    )
    return solve_batch(
        task, ((P, A), _Rest(vectors, limits, warm_start)), ((ranks(P), ranks(A)), rest)
    )


def _attempt(
    method: Method[Any],
    matrices: Matrices,
    rest: _Rest,
    attempt: Array,
    previous: Solution,
    bar: Bar | None = None,
) -> tuple[Solution, Array]:
    """One attempt at one problem. The second has another scaling, and drops the warm start."""
    problem, (tol, max_steps) = assemble(matrices, rest.vectors), rest.limits
    start, first = rest.warm_start, attempt == 0
    if start is not None:
        start = start._replace(status=jnp.where(first, start.status, Status.STALLED))
    allowed = jnp.where(first | _failed(previous), max_steps - previous.steps, 0)
    cut = jnp.where(first, jnp.minimum(method._patience(problem), allowed), allowed)
    found = method._run(problem, Limits(tol, cut), start, bar)
    gave_up = (found.status == Status.MAX_STEPS) & (cut < allowed)
    found = found.replace(status=jnp.where(gave_up, jnp.int32(Status.STALLED), found.status))
    better = first | decided(found) | (worst_residual(found) < worst_residual(previous))
    solution = select(better, found, previous).replace(steps=previous.steps + found.steps)
    return solution, _failed(solution) & (solution.steps < max_steps)


def _failed(solution: Solution) -> Array:
    """Whether rounding defeated the method, so that another scaling might do better."""
    return (solution.status == Status.STALLED) | (solution.status == Status.DIVERGED)
