"""`check_kkt`: how near a point is to optimal, whichever solver it came from."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxcon.core.arrays import Tree
from jaxcon.core.options import check_positive
from jaxcon.core.solution import Constrained
from jaxcon.first_order.problem import Statement
from jaxcon.nonlinear.augmented_lagrangian import AugmentedLagrangian
from jaxcon.nonlinear.diagnosis.multipliers import diagnose
from jaxcon.nonlinear.diagnosis.report import KKTReport
from jaxcon.nonlinear.method import check_dense
from jaxcon.sets.combinators import as_set


def check_kkt(
    fun: Callable[..., Any],
    x: Tree,
    constraint: Any = None,
    args: tuple[Any, ...] = (),
    tol: ArrayLike | None = None,
    *,
    eq: Callable[..., Tree] | None = None,
    ineq: Callable[..., Tree] | None = None,
    has_aux: bool = False,
    scale: ArrayLike | None = None,
) -> KKTReport:
    """Estimate multipliers at x, and test the Karush-Kuhn-Tucker conditions there.

        grad f + J_eq' y + J_ineq' z + bound_dual = 0,    z >= 0,    z ineq(x) = 0,    x feasible

    It forms the constraints' Jacobian as a dense matrix.

    Args:
        fun: The objective. This, `constraint`, `args`, `eq`, `ineq` and `has_aux` are as in
            `minimize`.
        x: The point to test, from any solver.
        constraint: A set with a projection, a pytree of those, or None.
        args: Further arguments of the functions.
        tol: The relative error allowed: by default 1e-4 in float32 and 1e-8 in float64.
        eq: Constraints `eq(x, *args) = 0`.
        ineq: Constraints `ineq(x, *args) <= 0`.
        has_aux: Whether `fun` returns `(value, aux)`.
        scale: The size that x counts as. By default that is its largest entry, or 1 at zero. Give
            it for a point that is meant to be zero, but is not quite.

    Returns:
        A report that prints as a summary. It has `ok`, the errors `stationarity`, `feasibility`
        and `complementarity`, the multipliers `dual` and `bound_dual`, and `licq` and `mfcq`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> report = jc.check_kkt(jnp.sum, jnp.array([-1.0, -1.0]), ineq=lambda x: x @ x - 2)
        >>> print(report.ok, report.licq, f"{report.dual.ineq:.3f}")
        True True 0.500
    """
    region = as_set(constraint)
    region._check_projection("check_kkt")
    if scale is not None:
        check_positive("scale", scale)
    given = Statement(fun, x, region, args, has_aux, Constrained(eq, ineq))
    program, limits, x, _ = AugmentedLagrangian()._checked(given, tol, None, None)
    program = check_dense("check_kkt", program._with(unfolded=region._offers("constraints")))
    length = jnp.asarray(0 if scale is None else scale, limits.tol.dtype)
    return diagnose(program, x, limits.tol, length)
