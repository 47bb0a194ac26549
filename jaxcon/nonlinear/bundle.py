"""A proximal bundle method (K. Kiwiel, Mathematical Programming 46, 1990).

Each subgradient g_i seen so far gives a cut, f(x + d) >= f(x) + g_i'd - e_i. A step solves

    minimize r + |d|^2 / 2t  subject to  g_i'd - e_i <= r  and the linear constraints

and evaluates f at x + d. x moves there if f fell by a fair share of -r; either way the bundle gains
a cut. The multipliers mix the cuts into one, and x is optimal when its g and e are both small.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.indexing import indices
from jaxcon.backend.lockstep import select
from jaxcon.backend.maxima import with_indexed_maxima
from jaxcon.core.options import check_count
from jaxcon.core.precision import epsilon, precision
from jaxcon.core.solution import Solution, with_status
from jaxcon.core.status import Status
from jaxcon.engine.driver import Limits, running
from jaxcon.engine.implicit import as_if
from jaxcon.first_order.method import Start
from jaxcon.first_order.problem import Problem, Statement, state_problem
from jaxcon.linalg.vectors import matvec, norm_inf, or_one, safe_divide
from jaxcon.nonlinear.linear import OverPolyhedron, feasible_start
from jaxcon.nonlinear.optimality import Residuals, sizes
from jaxcon.nonlinear.program import Program
from jaxcon.nonlinear.subproblem import Model, model_at
from jaxcon.nonlinear.termination import Monitor, check_termination
from jaxcon.objectives.point import Point
from jaxcon.qp.active_set.definite import solve_definite_qp

_SERIOUS, _GOOD = 0.1, 0.5  # the shares of the predicted fall at which x moves, and t grows
_PATIENCE = 200


class Cuts(NamedTuple):
    G: Array  # (size, n)
    errors: Array  # (size,) how far each lies below f at x
    idle: Array  # (size,) steps since each had a multiplier


class _Trial(NamedTuple):
    point: Point
    fall: Array  # of f, and
    predicted: Array  # the same by the cuts
    error: Array  # how far the new cut lies below f at x
    rounding: Array
    serious: Array  # whether x moves there


class BundleState(NamedTuple):
    problem: Program
    limits: Limits
    solution: Solution
    monitor: Monitor
    point: Point
    cuts: Cuts
    t: Array


class Bundle(OverPolyhedron[BundleState], kw_only=True):
    """A proximal bundle method, for a convex objective with kinks, under linear constraints.

    Each subgradient g_i gives a cut, which lies e_i below f at x. A step d solves

        minimize max(g_i'd - e_i) + |d|^2 / 2t

    Its default tol is 1e-3 in float32 and 1e-6 in float64. Its answer has no derivative.

    Args:
        size: The number of cuts kept. Convergence is fast if that is more than the number of
            smooth pieces that meet at the minimum.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> def deviation(x):
        ...     return jnp.sum(jnp.abs(x - jnp.array([1.0, 2.0, 9.0])))
        >>> print(np.array(jc.minimize(deviation, jnp.ones(1), method=jc.Bundle()).x).round(2))
        [2.]
    """

    size: int = 30

    _static = ("size",)

    def __post_init__(self) -> None:
        check_count("size", self.size, 2)

    def _default_tol(self, dtype: Any) -> float:
        return precision(dtype).tol ** 0.75

    def _objective(self, given: Statement) -> Problem:
        return state_problem(given._replace(fun=with_indexed_maxima(given.fun)), key=given.fun)

    def _start(self, problem: Program, limits: Limits, start: Start) -> BundleState:
        point, solution = feasible_start(problem, start)
        x, g = point.x, point.g
        errors = jnp.zeros(self.size, x.dtype)
        cuts = Cuts(jnp.tile(g, (self.size, 1)), errors, jnp.zeros_like(errors))
        t = or_one(norm_inf(x)) / or_one(norm_inf(g))
        return BundleState(problem, limits, solution, Monitor.first(x), point, cuts, t)

    def _step(self, state: BundleState) -> BundleState:
        program, old, cuts, length = state.problem, state.point, state.cuts, state.monitor.length
        model, size = model_at(program, old.x, length(old.x)), sizes(old.x, length(old.x))
        d, weights, y = _master(model, cuts, old.g, state.t, running(state))
        G, errors = weights @ cuts.G, weights @ cuts.errors
        slope, below = G + y @ model.C, errors - y @ model.rows.beyond(y)
        bound = state.monitor.resolved(below, old) + jnp.abs(slope) @ size

        new = program.evaluate(program.onto(old.x + d))
        trial = _compare(old, new, predicted=errors - G @ (new.x - old.x))
        added = select(new.is_finite, _with_cut(cuts, weights, new.g, trial.error), cuts)
        moved = added.errors - trial.fall - matvec(added.G, new.x - old.x)
        added = added._replace(errors=jnp.where(trial.serious, moved, added.errors))
        point, t = select(trial.serious, new, old), _next_t(state, trial, bound, below)

        terms = weights @ matvec(jnp.abs(cuts.G), size)
        solution, monitor = _check_termination(state, trial, added, y[: -len(d)], bound, terms)
        # The rounding error of d is about eps t g, which must stay small beside a shrinking x.
        longest = safe_divide(monitor.length(point.x), norm_inf(point.g)) / epsilon(d) ** 0.75
        t = jnp.where(longest > 0, jnp.minimum(t, longest), t)
        cuts = added._replace(errors=jnp.maximum(added.errors, 0))
        return BundleState(program, state.limits, solution, monitor, point, cuts, t)

    def _with_derivative(self, problem: Program, found: Solution, more: None) -> Solution:
        x, objective = as_if(_refused, (found.x, found.objective), problem, (), None)
        return found.replace(x=x, objective=objective)


def _compare(old: Point, new: Point, predicted: Array) -> _Trial:
    fall, noise = old.f - new.f, precision(predicted.dtype).noise
    rounding = noise * (jnp.abs(old.f) + jnp.abs(new.g) @ jnp.abs(old.x))
    serious = new.is_finite & (fall >= _SERIOUS * predicted) & (fall > 0)
    return _Trial(new, fall, predicted, fall + new.g @ (new.x - old.x), rounding, serious)


def _next_t(state: BundleState, trial: _Trial, bound: Array, below: Array) -> Array:
    (point, fall, predicted, error, rounding, serious), t = trial, state.t
    timid = predicted < jnp.maximum(state.limits.tol * bound, 10 * rounding)
    longer = (serious & (fall >= _GOOD * predicted)) | (timid & (bound > 2 * below))
    shorter = ~timid & ~serious & (error > 3 * predicted)
    new = jnp.where(longer, 2 * t, jnp.where(shorter, 0.8 * t, t))
    return jnp.where(point.is_finite, new, t / 4)


def _check_termination(
    state: BundleState, trial: _Trial, cuts: Cuts, y: Array, bound: Array, terms: Array
) -> tuple[Solution, Monitor]:
    def judge(kkt: Residuals) -> Residuals:
        dual = safe_divide(bound, jnp.maximum(terms, kkt.objective_size))
        return kkt._replace(dual=dual, y=y, gap=bound)

    x, size = state.point.x, jnp.abs(cuts.G)
    solution, monitor, _ = check_termination(state, x, y, trial.serious, _PATIENCE, judge=judge)
    # A cut above f shows that f is not convex. The test allows for a `fun` with large rounding
    # errors, and for those that the cuts' errors keep from the largest x so far.
    allowed = 10 * state.limits.tol * matvec(size, jnp.abs(x) + jnp.abs(trial.point.x - x))
    inherited = precision(x.dtype).noise * monitor.reach * jnp.sum(size, axis=1)
    concave = jnp.any(cuts.errors < -allowed - 100 * (trial.rounding + inherited))
    return with_status(solution, concave, Status.NONCONVEX), monitor


def _master(model: Model, cuts: Cuts, g: Array, t: Array, busy: Array) -> tuple[Array, ...]:
    """d, the cuts' weights, and the multipliers of the rows.

    A small curvature in r makes the QP strictly convex. Its answer is exact for a shorter t.
    """
    (c, lower, upper), count = model.rows, len(cuts.G)
    reach = 2 * jnp.sqrt(t) * jnp.where(norm_inf(g) > 0, jnp.linalg.norm(g), 1)
    T = jnp.diag(jnp.append(jnp.full_like(g, jnp.sqrt(t)), reach))
    C = jnp.pad(jnp.vstack([cuts.G, model.C]), ((0, 0), (0, 1))).at[:count, -1].set(-1)
    lower = jnp.append(jnp.full_like(cuts.errors, -jnp.inf), lower - c)
    upper = jnp.append(cuts.errors, upper - c)
    size = jnp.append(cuts.errors, matvec(jnp.abs(model.C), jnp.abs(model.x)))
    cost = jax.nn.one_hot(len(g), len(T), dtype=g.dtype)
    answer = solve_definite_qp(T, cost, C, lower, upper, size, busy)
    # Any weights of the right signs give a true bound, even if rounding has defeated the QP.
    weights, y = jnp.maximum(answer.y[:count], 0), model.rows.admissible(answer.y[count:])
    return answer.d[:-1], weights / jnp.sum(weights), y / jnp.sum(weights)


def _with_cut(cuts: Cuts, weights: Array, g: Array, error: Array) -> Cuts:
    """The longest idle cut is replaced. If none is idle, their mixture takes the first place."""
    idle, first = jnp.where(weights > 0, 0, cuts.idle + 1), indices(weights) == 0
    merged = first & jnp.all(weights > 0)
    G = jnp.where(merged[:, None], weights @ cuts.G, cuts.G)
    errors = jnp.where(merged, weights @ cuts.errors, cuts.errors)
    here = indices(weights) == jnp.argmax(jnp.where(merged, -jnp.inf, idle - weights))
    G, errors = jnp.where(here[:, None], g, G), jnp.where(here, error, errors)
    return Cuts(G, errors, jnp.where(here, 0, idle))


def _refused(*_: Any) -> Any:
    raise TypeError(
        "Bundle's answer has no derivative, as it sees one smooth piece of fun at a time. State "
        "the pieces as ineq on an extra variable and use SQP(), or use jax.lax.stop_gradient."
    )
