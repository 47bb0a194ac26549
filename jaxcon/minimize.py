"""`minimize`: any objective over a set, and under constraint functions."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxcon.admm import ADMM, as_splitting
from jaxcon.backend.closure import trace
from jaxcon.backend.layout import Layout, working_shapes
from jaxcon.core.arrays import Tree, as_floating, is_concrete
from jaxcon.core.options import check_flag
from jaxcon.core.solution import Constrained, Solution
from jaxcon.first_order.frank_wolfe import FrankWolfe
from jaxcon.first_order.low_rank.method import FactoredFrankWolfe
from jaxcon.first_order.method import FirstOrder
from jaxcon.first_order.mirror_descent import MirrorDescent
from jaxcon.first_order.problem import Problem, Statement
from jaxcon.first_order.projected_gradient import ProjectedGradient
from jaxcon.first_order.working_sets.rounds import WorkingSets, suits_working_sets
from jaxcon.linalg.factored import Factored
from jaxcon.nonlinear.augmented_lagrangian import AugmentedLagrangian
from jaxcon.nonlinear.sqp import SQP
from jaxcon.prox.penalty import as_region
from jaxcon.sets.balls import L1Ball
from jaxcon.sets.simplices import Simplex
from jaxcon.splitting.over_sets import OverSets

_LARGEST_FOR_SQP = 200  # variables and constraints together, as a step costs the cube of that


def minimize(
    fun: Callable[..., Any],
    x0: Tree,
    constraint: Any = None,
    args: tuple[Any, ...] = (),
    method: FirstOrder[Any] | ADMM | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    *,
    eq: Callable[..., Tree] | None = None,
    ineq: Callable[..., Tree] | None = None,
    has_aux: bool = False,
    warm_start: Solution | None = None,
    history: bool | Literal["x"] = False,
    progress: bool = False,
) -> Solution:
    """Minimize `fun(x, *args)` over a set. For a batch of problems, use `jax.vmap`.

    Args:
        fun: A smooth function with a scalar value, or one from `jaxcon.objectives`. If it is not
            convex, the answer is a stationary point.
        x0: The start, an array or a pytree. It is projected if the set has a projection.
        constraint: A set from `jaxcon.sets`, a penalty from `jaxcon.prox`, None, or a pytree of
            those.
        args: Further arguments of `fun`.
        method: By default `ProjectedGradient()` if the set has a projection, and else
            `FrankWolfe()`. An entropy gets `MirrorDescent()`, and a large objective with structure
            gets working sets. With `eq` or `ineq` it is `SQP()` for a small problem over a
            polyhedron, and else `AugmentedLagrangian()`.
        tol: The relative error that counts as solved: for most methods by default 1e-4 in
            float32 and 1e-8 in float64.
        max_steps: The most steps: by default 10,000, but more with working sets, and fewer for
            SQP, Barrier and Bisection.
        eq: Constraints `eq(x, *args) = 0`, with an array or a pytree of values. Their multipliers
            are the solution's `dual.eq`.
        ineq: The same for `ineq(x, *args) <= 0`, and `dual.ineq`.
        has_aux: Whether `fun` returns `(value, aux)`. The solution holds the `aux` at its x.
        warm_start: An earlier solution to start from. x0 is used if it holds no iterate.
        history: Record the objective, residual and gap at each step; with "x", the iterates too.
        progress: Show a progress bar, under `jit` too.

    Returns:
        A `Solution` whose x is shaped like x0. Bad values give it a status, and never raise.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> def distance(x, target):
        ...     return jnp.sum((x - target) ** 2)
        >>> target = jnp.array([1.0, 0.5])
        >>> solution = jc.minimize(distance, jnp.zeros(2), jc.sets.Simplex(), args=(target,))
        >>> print(solution.status_name, np.array(solution.x).round(3))
        SOLVED [0.75 0.25]
    """
    given = Statement(fun, x0, as_region(constraint), args, has_aux, Constrained(eq, ineq))
    method, data, options = prepared(given, method, tol, max_steps, warm_start, history, progress)
    return method._solve(data, *options)


def prepared(
    given: Statement,
    method: Any,
    tol: Any,
    max_steps: Any,
    warm_start: Solution | None,
    history: Any,
    progress: bool,
) -> tuple[FirstOrder[Any], Any, tuple[Any, ...]]:
    """The method that will run, and the checked arguments of its `_solve`."""
    if isinstance(given.x0, Factored) and (method is None or method == FrankWolfe()):
        method = FactoredFrankWolfe()
    is_default = method is None
    method = _default(given) if method is None else method
    if isinstance(method, ADMM):
        method = OverSets(as_splitting(method, "minimize", depth=4))
    if not isinstance(method, FirstOrder):
        raise TypeError(
            "method must be None or a method of minimize, such as ProjectedGradient(), "
            f"FrankWolfe(), ADMM() or SQP(); got {method!r}."
        )
    if not isinstance(history, bool | str) or history not in (False, True, "x"):
        raise ValueError(f"history must be False, True or 'x', got {history!r}.")
    check_flag("progress", progress)
    problem, limits, *start = method._checked(given, tol, max_steps, warm_start)
    if is_default and _has_entropy(method, problem):
        method = MirrorDescent()
    elif not history and (is_default or _takes_pairwise_steps(method, problem)):
        method = WorkingSets(method) if suits_working_sets(problem) else method
    if history and not is_concrete(max_steps):
        raise TypeError("history has one row for each step, so max_steps must not be traced.")
    steps: Any = np.int32(method._default_steps) if max_steps is None else max_steps
    limits = limits._replace(max_steps=steps) if max_steps is None else limits
    length = int(steps) + 1 if history else 0
    padding = "inf" if length and jax.debug_nans.value else "nan"
    return method, (problem, limits, *start), (length, history == "x", padding, progress)


def _default(statement: Statement) -> FirstOrder[Any]:
    _, x0, region, args, _, functions = statement
    if functions.eq is None and functions.ineq is None:
        if region._offers("project"):
            return ProjectedGradient()
        has_only_softmax = region._offers("softmax") and not region._offers("lmo")
        return MirrorDescent() if has_only_softmax else FrankWolfe()
    shapes = working_shapes(as_floating("x0", x0))
    given = [f for f in functions if callable(f) and isinstance(args, tuple)]  # others raise later
    size = Layout.of((shapes, [trace(f, shapes, args)[1] for f in given])).size
    return SQP() if size <= _LARGEST_FOR_SQP and region._is_polyhedral else AugmentedLagrangian()


def _has_entropy(method: FirstOrder[Any], problem: Problem) -> bool:
    is_plain = isinstance(method, ProjectedGradient | FrankWolfe)
    return is_plain and "softmax" in problem.oracles and problem.takes_log


def _takes_pairwise_steps(method: FirstOrder[Any], problem: Problem) -> bool:
    """Whether it is Frank-Wolfe in a form that working sets have too."""
    if type(method) is not FrankWolfe or not isinstance(problem.region, Simplex | L1Ball):
        return False
    is_plain = method.step_size == "secant" and method.trust_region is None
    return is_plain and method.variant in ("away", "pairwise")
