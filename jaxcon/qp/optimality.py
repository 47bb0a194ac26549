"""The test that SOLVED stands for, on the user's own data.

Each row and each entry of the gradient is measured against its own terms, so the verdict does not
change when the objective, a row or a variable is rescaled. An entry that should be zero has no
size of its own; it counts as `_FLOOR` of its neighbours, compared in equilibrated units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.idioms import if_needed
from jaxcon.core.linalg import indices, inverse, ratio, times
from jaxcon.core.lockstep import select
from jaxcon.core.precision import precision
from jaxcon.core.reductions import every, largest, together, total
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status, first_that_holds
from jaxcon.qp.matrices import Matrices
from jaxcon.qp.prepared import Prepared

_FLOOR = 0.01
_OUTLIER = 100  # an entry this much larger than those that x uses sets no scale for the others
_AT_REST = 100  # the rounding errors that a gradient may hold where it should be all zero
_MOST_CANCELLATION = 10  # rounding never widens the dual test by more than this factor


class Point(NamedTuple):
    """A primal-dual point, with the products that the test needs and the next step reuses."""

    x: Array  # (n,)
    y: Array  # (k,)
    Cx: Array  # (k,)
    Cx_terms: Array  # (k,) the size of the terms summed in Cx
    residual: Array  # (n,) Px + q + C'y
    residual_terms: Array  # (n,)
    gradient_size: Array  # of the entries that no bound takes up, in equilibrated units


def origin(problem: Prepared) -> Point:
    """x = 0 and y = 0."""
    rows = jnp.zeros_like(problem.lower)
    return Point(
        jnp.zeros_like(problem.q), rows, rows, rows, problem.q, jnp.abs(problem.q), problem.cost
    )


def worst_residual(solution: Solution) -> Array:
    return jnp.maximum(jnp.maximum(solution.primal_residual, solution.dual_residual), solution.gap)


def decided(solution: Solution) -> Array:
    """Whether the solution is an answer: an optimum, or a proof that there is none."""
    status = solution.status
    return solution.ok | (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)


def best_of(old: Solution, new: Solution) -> Solution:
    """The new solution. While nothing is decided, it keeps the old point if that was better."""
    is_open = (new.status == Status.MAX_STEPS) | (new.status == Status.STALLED)
    kept = old.replace(status=new.status, steps=new.steps)
    return select(is_open & (worst_residual(old) < worst_residual(new)), kept, new)


def assess(problem: Prepared, x: Array, y: Array, tol: Array) -> tuple[Solution, Point]:
    """The solution made of x and y: SOLVED if it passes, and otherwise still running.

    y must be zero wherever its sign points to an absent bound. A `terms` array holds the sum of
    the sizes of the terms in each entry of a product, to which its rounding error is proportional.
    """
    matrices, q, lower, upper, offset, cost, _ = problem
    sizes, unit, thresholds = matrices.absolute(), matrices.unit, precision(q.dtype)
    x = problem.clip(x)
    Px, Px_terms = x @ matrices.P, jnp.abs(x) @ sizes.P
    x_size, top_x = _magnitude(matrices, x, Px_terms)
    Px_terms += (x_size - jnp.abs(x)) * jnp.abs(matrices.curvature)
    y, Cty = _with_best_bound_duals(problem, y, Px + q)
    Cx, Cx_terms = matrices.rows(x), sizes.rows(x_size)
    nearest, bound = jnp.clip(Cx, lower, upper), problem.bound(y)
    primal, slackness, top_y, allows_zero = together(
        largest(ratio(Cx - nearest, Cx_terms + jnp.abs(nearest))),
        total(jnp.abs(y * (bound - Cx))),
        largest(y * matrices.row_size),
        every((lower <= 0) & (upper >= 0) & (bound == 0)),
    )

    own = jnp.maximum(jnp.maximum(jnp.abs(Px), jnp.abs(q)), jnp.abs(Cty))
    held = y[len(matrices.A) :] != 0 if matrices.has_bounds else False
    held |= jnp.abs(x) <= _AT_REST * thresholds.noise * top_x * unit
    top, top_Px, flat, used, stiffest, per_least = together(
        largest(own * unit),
        largest(Px * unit),
        every(jnp.abs(Px) <= thresholds.noise * Px_terms),
        largest(jnp.where(held, 0, own * x)),
        largest(matrices.curvature * unit * unit),
        largest(inverse(jnp.abs(q) * unit)),
    )
    # A huge cost on a variable that stays at zero, or at a bound, says nothing about the others.
    modest = jnp.maximum(ratio(used, top_x), inverse(per_least))
    modest = jnp.where(modest > 0, jnp.minimum(modest, top), top)
    has_outlier = top > _OUTLIER * modest
    top, top_y = (jnp.where(has_outlier, jnp.minimum(v, 10 * modest), v) for v in (top, top_y))
    general = (matrices.row_size > 0) & (indices(y) < len(matrices.A))
    y_size = jnp.abs(y) + jnp.where(general, _FLOOR * top_y / matrices.row_size, 0)
    terms = Px_terms + if_needed(top_y != 0, lambda: sizes.combine(y_size))

    # No relative test can pass on pure rounding noise, so where x or y is zero, make it exactly so.
    no_x = (primal > tol) & allows_zero & (top_Px <= 4 * thresholds.noise * cost)
    no_y = (cost == 0) & flat
    x, Cx, Px, primal, slackness = (jnp.where(no_x, 0, v) for v in (x, Cx, Px, primal, slackness))
    y, Cty, slackness = (jnp.where(no_y, 0, v) for v in (y, Cty, slackness))

    residual = Px + q + Cty
    most = jnp.where(cost > 0, _MOST_CANCELLATION * top / unit, jnp.inf)
    scale = own + jnp.minimum(_FLOOR * top / unit, terms)
    scale += jnp.minimum(thresholds.cancellation * terms, most)
    # Where all multipliers should be zero, those of a variable with no cost are only rounding.
    at_rest = _AT_REST * thresholds.noise * jnp.maximum(top, stiffest * top_x) / unit
    scale += jnp.where((q == 0) & (matrices.presence > 0), at_rest, 0)
    terms += jnp.abs(q)
    dual, xPx, qx, x_residual, x_terms = together(
        largest(ratio(residual, scale)),
        total(x * Px),
        total(q * x),
        total(x * residual),
        total(x_size * terms),
    )
    # x'Px + q'x + y'bound, regrouped so that its large terms do not have to cancel.
    gap = ratio(
        jnp.abs(x_residual) + slackness,
        jnp.maximum(jnp.abs(xPx), jnp.abs(qx)) + thresholds.cancellation * x_terms,
    )

    objective = xPx / 2 + qx + offset
    passed = (primal <= tol) & (dual <= tol) & (gap <= tol) & jnp.isfinite(x_terms)
    solution = problem.unsolved().replace(
        x=x,
        objective=objective,
        status=first_that_holds((passed, Status.SOLVED), (~jnp.isfinite(x_terms), Status.DIVERGED)),
        primal_residual=primal,
        dual_residual=dual,
        gap=gap,
        **problem.split(y),
    )
    return solution, Point(x, y, Cx, Cx_terms, residual, terms, modest)


def _magnitude(matrices: Matrices, x: Array, Px_terms: Array) -> tuple[Array, Array]:
    """|x|, plus a floor from the variables with which each shares a row of A or P, and x's size.

    Were the floor taken from all of x, one huge variable could hide errors in unrelated ones.
    """
    size, unit = matrices.absolute().A, matrices.unit
    per_row = inverse(matrices.row_size[: len(size)])
    (top,) = together(largest(jnp.where((matrices.presence > 0) | (Px_terms > 0), x / unit, 0)))
    beside = ratio((times(size, jnp.abs(x)) * per_row * per_row) @ size, matrices.presence)
    beside = jnp.minimum(jnp.maximum(beside, Px_terms * unit), top)
    return jnp.abs(x) + (_FLOOR * beside + precision(x.dtype).negligible * top) * unit, top


def _with_best_bound_duals(problem: Prepared, y: Array, gradient: Array) -> tuple[Array, Array]:
    """y and C'y, where each active bound takes up exactly what is left of its gradient."""
    A, m = problem.matrices.A, len(problem.matrices.A)
    Aty = if_needed(~together(every(y == 0))[0], lambda: y[:m] @ A)
    if not problem.matrices.has_bounds:
        return y, Aty
    rest = -(gradient + Aty)
    fits = (jnp.sign(y[m:]) * rest > 0) | (problem.lower[m:] == problem.upper[m:])
    bound_dual = jnp.where(fits, rest, 0)
    return jnp.append(y[:m], bound_dual), Aty + bound_dual
