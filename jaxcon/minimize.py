"""`minimize`: any smooth objective over a set."""

from collections.abc import Callable
from typing import Any, Literal

from jax.typing import ArrayLike

from jaxcon.core.arrays import Tree, is_concrete
from jaxcon.core.solution import Solution
from jaxcon.first_order.frank_wolfe import FrankWolfe
from jaxcon.first_order.method import MAX_STEPS, FirstOrder
from jaxcon.first_order.projected_gradient import ProjectedGradient
from jaxcon.first_order.splitting.over_sets import OverSets
from jaxcon.qp.admm import ADMM
from jaxcon.sets.combinators import as_set


def minimize(
    fun: Callable[..., Any],
    x0: Tree,
    constraint: Any = None,
    args: tuple[Any, ...] = (),
    method: FirstOrder[Any] | ADMM | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    *,
    has_aux: bool = False,
    warm_start: Solution | None = None,
    history: bool | Literal["x"] = False,
) -> Solution:
    """Minimize `fun(x, *args)` over a set. For a batch of problems, use `jax.vmap`.

    Args:
        fun: A smooth function with a scalar value. If it is not convex, the answer is a
            stationary point.
        x0: The start, an array or a pytree. It is projected if the set has a projection.
        constraint: A set from `jaxcon.sets`, a pytree of sets with None for a free part, or None.
        args: Further arguments of `fun`.
        method: `ProjectedGradient()`, the default if the set has a projection, or `FrankWolfe()`.
            `ADMM()` suits an `Intersection`, as it projects only on each of its sets.
        tol: The relative error that counts as solved: by default 1e-4 in float32 and 1e-8 in
            float64.
        max_steps: The most steps; 10,000 by default.
        has_aux: Whether `fun` returns `(value, aux)`. The solution holds the `aux` at its x.
        warm_start: An earlier solution to start from. x0 is used if it holds no iterate.
        history: Record the objective, residual and gap at each step; with "x", the iterates too.

    Returns:
        A `Solution` whose x is shaped like x0. Bad values give it a status, and never raise.
    """
    region = as_set(constraint)
    if method is None:
        method = ProjectedGradient() if region._offers("project") else FrankWolfe()
    if isinstance(method, ADMM):
        method = OverSets(method.rho, method.adaptive, method.alpha)
    if not isinstance(method, FirstOrder):
        raise TypeError(
            f"method must be None, ProjectedGradient(), FrankWolfe() or ADMM(), got {method!r}."
        )
    if not isinstance(history, bool | str) or history not in (False, True, "x"):
        raise ValueError(f"history must be False, True or 'x', got {history!r}.")
    checked = method._checked(fun, x0, region, args, tol, max_steps, has_aux, warm_start)
    if history and not is_concrete(max_steps):
        raise TypeError("history has one row for each step, so max_steps must not be traced.")
    steps: Any = MAX_STEPS if max_steps is None else max_steps
    return method._run(*checked, length=int(steps) + 1 if history else 0, with_x=history == "x")
