"""`solve_conic`: a quadratic objective, with an affine map of x in a product of cones."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcon.conic.cones import Cones
from jaxcon.conic.solve import checked_options, solve_in_cones, with_slack
from jaxcon.core.options import check_flag
from jaxcon.core.solution import Solution
from jaxcon.qp.method import QPMethod
from jaxcon.qp.problem import QP
from jaxcon.qp.setup.warm_start import checked_warm_start
from jaxcon.qp.solve import solve_qp


def solve_conic(
    P: Any,
    q: Any,
    A: Any,
    b: Any,
    cones: Cones,
    method: QPMethod[Any] | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    warm_start: Solution | None = None,
    *,
    progress: bool = False,
) -> Solution:
    """Minimize x'Px/2 + q'x such that b - Ax lies in the cones. Leading axes make a batch.

    Args:
        P: (n, n), symmetric and positive semidefinite, or None. It takes the same forms as in `QP`.
        q: (n,).
        A: (m, n), in any of those forms.
        b: (m,).
        cones: A `Cones` of m rows.
        method: `InteriorPoint()`, which is the default for all but large problems, or `ADMM()`.
            With only zero and nonnegative cones the problem is a QP, and any of its methods serves.
        tol: The relative residuals and gap that count as solved: by default 1e-4 in float32 and
            1e-8 in float64.
        max_steps: The most steps for one problem.
        warm_start: An earlier solution of a similar problem. Its failed members are ignored.
        progress: Show a progress bar, under `jit` too.

    Returns:
        A `Solution` whose `slack` is b - Ax, and whose `dual` lies in the dual cones, with
        `Px + q + A'dual = 0`. If infeasible, `dual` is a certificate; if unbounded, `ray` is one.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> A, b = [[0, 0], [-1, 0], [0, -1]], [5, 0, 0]  # norm(x) <= 5
        >>> solution = jc.solve_conic(None, [-3, -4], A, b, jc.Cones(second_order=(3,)))
        >>> print(solution.status_name, np.array(solution.x).round(3))
        SOLVED [3. 4.]
    """
    check_flag("progress", progress)
    qp = as_qp(P, q, A, b, cones)
    if cones.rows == cones.zero + cones.nonnegative:
        is_zero = np.broadcast_to(np.arange(qp.m) < cones.zero, qp.upper.shape)
        qp = qp.replace(lower=jnp.where(is_zero, qp.upper, -np.inf))
        return with_slack(qp, solve_qp(qp, method, tol, max_steps, warm_start, progress=progress))
    options, start = (
        checked_options(qp, cones, method, tol, max_steps),
        checked_warm_start(qp, warm_start),
    )
    return solve_in_cones(qp, cones, options, start, "solve_conic" * progress)


def as_qp(P: Any, q: Any, A: Any, b: Any, cones: Cones) -> Any:
    """The QP with Ax <= b, after the checks of all shapes."""
    if not isinstance(cones, Cones):
        raise TypeError(f"cones must be a jaxcon.Cones, got {type(cones).__name__}.")
    if A is None or b is None:
        raise TypeError("A and b are required. For a problem without rows, use solve_qp.")
    try:
        qp = QP(P, q, A=A, upper=b)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("upper", "b")) from None
    if qp.m != cones.rows:
        raise ValueError(f"A has {qp.m} rows, but the cones take {cones.rows}.")
    return qp
