"""`solve_qp`: the checks of its arguments, the choice of method, and the derivative."""

import functools
import math
from typing import Any

import jax
import jax.export
import numpy as np
from jax.typing import ArrayLike

from jaxcon.backend.progress import Bar
from jaxcon.backend.regions import Platform, per_platform
from jaxcon.backend.sharding import automatically, mesh_of
from jaxcon.core.memory import check_fits, device_of, placed_on
from jaxcon.core.options import check_flag, check_positive
from jaxcon.core.precision import full_precision, given_dtype, precision
from jaxcon.core.solution import Solution
from jaxcon.engine.driver import Limits, checked_limits
from jaxcon.engine.verdict import Stage, judged
from jaxcon.qp import native, sparse_native
from jaxcon.qp.active_set.method import ActiveSet
from jaxcon.qp.admm.method import QuadraticADMM
from jaxcon.qp.derivative.kkt import System
from jaxcon.qp.derivative.rule import with_derivative
from jaxcon.qp.interior_point.method import InteriorPoint
from jaxcon.qp.method import QPMethod, resolve_method
from jaxcon.qp.problem import QP, checked_qp, has_operators
from jaxcon.qp.reuse import PreparedQP, has_kernel, needs, prepared_for
from jaxcon.qp.search import count_rows, has_fast_path, search
from jaxcon.qp.setup.sparse_kkt import plan_of
from jaxcon.qp.setup.warm_start import check_fit, warm_arrays
from jaxcon.qp.solver import QPSolver

# The active-set method takes a step for each active row, and the other methods catch up about here.
_LARGEST_FOR_ACTIVE_SET = 500
# The interior-point method is the surest beyond that, while n^3 and an m by n array are cheap.
_LARGEST_FOR_INTERIOR_POINT, _MOST_DENSE_ENTRIES = 3000, 2e7


def solve_qp(
    qp: QP | PreparedQP,
    method: QPMethod[Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    warm_start: Solution | None = None,
    *,
    smoothing: ArrayLike | None = None,
    progress: bool = False,
) -> Solution:
    """Solve a convex QP, or a batch of them.

    Args:
        qp: The problem, as a `QP` or from `prepare_qp`. Leading axes on its arrays make a batch,
            and so does `jax.vmap`.
        method: `ActiveSet()`, `InteriorPoint()` or `ADMM()`. By default small dense problems go
            to the first, larger or sparse ones to the second if they can be factored, and the rest
            to the last. `Direct()` is for problems with only equalities.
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

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> qp = jc.QP(np.eye(2), [-1, -1.5], A=[[1, 1]], upper=1, x_lower=0)
        >>> solution = jc.solve_qp(qp)
        >>> print(solution.status_name, np.array(solution.x).round(3))
        SOLVED [0.25 0.75]
    """
    prepared = qp if isinstance(qp, PreparedQP) else None
    qp = checked_qp(prepared.qp if prepared else qp)
    if not isinstance(progress, Bar):  # the command brings its own
        check_flag("progress", progress)
    method = _checked_type(prepared.method if prepared and method is None else method)
    if smoothing is not None:
        check_positive("smoothing", smoothing)
    elif not (method or prepared or progress):
        qp = sparse_native.without_zeros(qp)
    # A call from Python costs more than a small solve, so all that depends on shapes is traced.
    dtype, kept = qp.dtype, prepared.kept if prepared else None
    limits = checked_limits(tol, max_steps, dtype, (precision(given_dtype(dtype)).tol, None))
    options = progress, prepared and prepared.meets, placed_on((qp.q, qp.P, qp.A))
    return _solve(qp, kept, method, limits, warm_arrays(warm_start, dtype), smoothing, options)


def prepare_qp(qp: QP, method: QPMethod[Any] | None = None) -> PreparedQP:
    """Check, scale and factor P and A once, for many solves that change only the vectors.

    Args:
        qp: The problem, or a batch of them. Only its P and A need to have their final values.
        method: As in `solve_qp`, which then takes it as its default.

    Returns:
        A pytree that `solve_qp` takes in place of a `QP`, under `jit`, `scan` and `grad` too. Its
        `replace(q=..., upper=...)` keeps the factorisation, and its `qp` is the plain problem.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> prepared = jc.prepare_qp(jc.QP(np.eye(2), [0, 0], A=[[1, 1]], upper=1))
        >>> print(np.array(jc.solve_qp(prepared.replace(q=[-1, -2])).x).round(3) + 0)
        [0. 1.]
    """
    _chosen(checked_qp(qp), method)
    if sparse_native.takes(qp, method) and device_of(qp).platform == "cpu":
        return PreparedQP(qp, method, None, ())  # its pattern is all that the kernel keeps
    return prepared_for(qp, method or _default(qp))


def checked_method(qp: QP, method: Any, device: Any = None) -> QPMethod[Any]:
    """The form of a user's method that suits the problem, if the whole batch fits in memory."""
    method, mesh, count = _chosen(qp, method), mesh_of(qp), math.prod(qp.batch_shape)
    if not jax.export.is_symbolic_dim(count):
        device = device or device_of(qp)
        size = count * bytes_per_problem(qp, method, device) // (mesh.size if mesh else 1)
        check_fits(f"Solving {count:,} QPs at once", size, device)
    return method


def bytes_per_problem(qp: QP, method: QPMethod[Any] | None, device: Any) -> int:
    """About how much memory each problem of a batch takes, besides its data.

    That is its solution, and the work on it if an accelerator does that in plain JAX. Shared
    matrices count for nothing.
    """
    method, (n, m), entries = _chosen(qp, method), (qp.n, qp.m), 3 * qp.n + qp.m + 5
    if device.platform != "cpu" and not (has_kernel(qp, method) and native.is_on(device)):
        shared = all(M is None or M.ndim == 2 for M in (qp.P, qp.A))
        entries += method._own_entries(n, m) if shared else method._dense_entries(n, m)
        entries += 3 * (n + m) ** 2 // 2 * (qp.quadratic_penalty is not None) * method._factors_P
        entries += 2 * count_rows(qp) ** 2 * has_fast_path(qp, method)
        entries += 2 * plan_of(qp).entries if method._takes_plan else 0
        entries += (50 if method._matrix_free else 15) * (n + m)
    return entries * qp.dtype.itemsize


def _checked_type(method: Any) -> QPMethod[Any] | None:
    if not isinstance(method, QPMethod | None):
        raise TypeError(
            f"method must be None or a QP method, such as ActiveSet() or ADMM(); got {method!r}."
        )
    return method


def _chosen(qp: QP, method: Any) -> QPMethod[Any]:
    return resolve_method(_checked_type(method) or _default(qp), qp)


def _default(qp: QP, dtype: Any = None) -> QPMethod[Any]:
    """For steps in this dtype, or else in the problem's own."""
    if (dtype or qp.dtype) == np.float64 and plan_of(qp):
        return InteriorPoint()
    if not suits_interior_point(qp, dtype or qp.dtype):
        return QuadraticADMM()
    return ActiveSet() if qp.n <= _LARGEST_FOR_ACTIVE_SET else InteriorPoint()


def suits_interior_point(qp: QP, dtype: Any) -> bool:
    if has_operators(qp) and qp.m * qp.n > _MOST_DENSE_ENTRIES:
        return False
    return qp.n <= (_LARGEST_FOR_INTERIOR_POINT if dtype == np.float64 else _LARGEST_FOR_ACTIVE_SET)


def _check_smoothing(qp: QP, method: QPMethod[Any]) -> None:
    if method._takes_plan:
        size = 4 * (qp.n + count_rows(qp)) ** 2 * qp.dtype.itemsize
        check_fits("Smoothing, which is dense,", size)
    elif method._matrix_free:
        raise ValueError("smoothing needs dense matrices, and linearised ADMM forms none.")


@functools.partial(jax.jit, static_argnames="options")
@full_precision
def _solve(
    qp: QP, kept: Any, method: Any, limits: Limits, warm_start: Any, smoothing: Any, options: Any
) -> Solution:
    progress, kept_for, device = options
    is_sparse, chosen = not progress and sparse_native.takes(qp, method), method
    method, wide = (
        checked_method(qp, method, device),
        resolve_method(method or _default(qp, np.float64), qp),
    )
    if smoothing is not None:
        _check_smoothing(qp, method)
    check_fit(qp, warm_start)
    kept = kept if kept_for == needs(method) else None
    bar = progress if isinstance(progress, Bar) else Bar("solve_qp") if progress else None
    solver, given = QPSolver(search, method, wide, bar), (qp, limits, (kept, warm_start))

    def on(platform: Platform | None, qp: QP, limits: Limits, start: Any) -> Solution:
        if platform and is_sparse and sparse_native.runs_on(platform):
            return sparse_native.solve(qp, limits, start[1], chosen)
        if platform is None or (has_kernel(qp, method) and not bar and native.runs_on(platform)):
            return solver.solve(qp, limits, start, Stage.OWN)[0]
        return judged(solver, platform, qp, limits, start)[0][0]

    given = jax.lax.stop_gradient(given)
    is_alike = qp.dtype == np.float64 and not is_sparse  # on all platforms
    solution = on(None, *given) if is_alike else per_platform(on, *given)
    if bar:
        bar.close(solution)
    smoothing = smoothing if smoothing is None else smoothing.astype(qp.dtype)
    system = System(method._matrix_free or wide._matrix_free, is_sparse)
    differentiable = functools.partial(with_derivative, system=system)
    return automatically(differentiable, qp, solution, smoothing, like=solution)
