"""The definition of SOLVED: three relative residuals, on the user's own data, are at most tol."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import select
from jaxcon.core.precision import precision
from jaxcon.core.solution import Solution
from jaxcon.core.status import RUNNING, Status, first_that_holds
from jaxcon.linalg.vectors import norm_inf, safe_divide, vecmat
from jaxcon.qp.setup.prepared import Prepared
from jaxcon.qp.termination.scales import Products, Scales, scales_at


class Point(NamedTuple):
    """A primal-dual point, with the products that the test needs and the next step reuses."""

    x: Array  # (n,)
    y: Array  # (k,)
    Cx: Array  # (k,)
    Cx_terms: Array  # (k,) the size of the terms summed in Cx
    residual: Array  # (n,) Px + q + C'y
    residual_terms: Array  # (n,)
    gradient_size: Array  # of the entries that no bound takes up, in equilibrated units


class Exact(NamedTuple):
    """Multipliers y + low in twice the precision, for weights whose rounding would swamp q."""

    low: Array  # (k,)
    Aty: Array  # (n,)


def origin(problem: Prepared) -> Point:
    """x = 0 and y = 0."""
    rows = jnp.zeros_like(problem.lower)
    x, q = jnp.zeros_like(problem.q), problem.q
    return Point(x, rows, rows, rows, q, jnp.abs(q), problem.cost)


def primal_residual(problem: Prepared, at: Products, scales: Scales) -> Array:
    """The worst violation of a row, against its terms and its bound."""
    nearest = problem.nearest(at.Cx, at.y, at.low)
    size = scales.Cx_terms + jnp.abs(nearest)
    if problem.cones is not None:
        size = problem.cones.sizes(size + jnp.where(problem.is_plain, 0, jnp.abs(problem.upper)))
    return norm_inf(safe_divide(at.Cx - nearest, size))


def dual_residual(problem: Prepared, at: Products, scales: Scales) -> Array:
    """The worst entry of Px + q + C'y, against the largest of its three parts."""
    return norm_inf(safe_divide(at.Px + problem.q + at.Cty, scales.dual))


def duality_gap(problem: Prepared, at: Products, scales: Scales) -> Array:
    """x'Px + q'x + y'bound, against the larger of x'Px and q'x.

    It is summed as stationarity plus complementarity, so that its large terms need not cancel.
    """
    stationarity = jnp.abs(jnp.sum(at.x * (at.Px + problem.q + at.Cty)))
    complementarity = jnp.sum(jnp.abs(at.y * (problem.held(at.Cx, at.y, at.low) - at.Cx)))
    size = jnp.maximum(jnp.abs(jnp.sum(at.x * at.Px)), jnp.abs(jnp.sum(problem.q * at.x)))
    terms = jnp.sum(scales.x * scales.residual_terms)
    if problem.cones is not None:  # the terms of y'b cancel too, and a cone rounds all of y alike
        y_size = problem.pooled(jnp.abs(at.y))
        terms += jnp.sum(y_size * jnp.abs(problem.bound(y_size)))
    return safe_divide(
        stationarity + complementarity, size + precision(size.dtype).cancellation * terms
    )


def kkt_residuals(
    problem: Prepared, x: Array, y: Array, tol: Array, exact: Exact | None = None
) -> tuple[Solution, Point]:
    """The solution made of x and y: SOLVED if it passes, and otherwise still running.

    y must be admissible.
    """
    at = _products(problem, problem.clip(x), y, exact)
    scales = scales_at(problem, at)
    at, primal = _snapped_to_zero(problem, at, scales, primal_residual(problem, at, scales), tol)
    dual, gap = dual_residual(problem, at, scales), duality_gap(problem, at, scales)

    finite = jnp.isfinite(jnp.sum(scales.x * scales.residual_terms))
    passed = finite & (primal <= tol) & (dual <= tol) & (gap <= tol)
    objective = jnp.sum(at.x * at.Px) / 2 + jnp.sum(problem.q * at.x) + problem.offset
    if problem.softness is not None:
        excess = jnp.sign(at.y) * (problem.held(at.Cx, at.y, at.low) - problem.bound(at.y))
        objective += problem.softness.cost(jnp.where(problem.softness.gave_way(at.y), excess, 0))
    status = first_that_holds((passed, Status.SOLVED), (~finite, Status.DIVERGED))
    vectors: Any = {**problem.split(at.y), "ray": jnp.zeros_like(x)}
    vectors["slack"] = None if problem.cones is None else problem.slack(at.Cx, at.y)
    zero = jnp.int32(0)
    solution = Solution(at.x, objective, status, zero, primal, dual, gap, **vectors, cause=zero)
    residual = at.Px + problem.q + at.Cty, scales.residual_terms
    return solution, Point(at.x, at.y, at.Cx, scales.Cx_terms, *residual, scales.gradient)


def _products(problem: Prepared, x: Array, y: Array, exact: Exact | None) -> Products:
    """Each active bound's multiplier takes up exactly what is left of its gradient."""
    matrices, m = problem.matrices, len(problem.matrices.A)
    low, Aty = exact or (0, vecmat(y[:m], matrices.A))
    Px = vecmat(x, matrices.P)
    if not matrices.has_bounds:
        return Products(x, y, Px, matrices.C_dot(x), Aty, low)
    rest = -(Px + problem.q + Aty)
    fits = (jnp.sign(y[m:]) * rest > 0) | (problem.lower[m:] == problem.upper[m:])
    y, Cty = jnp.append(y[:m], jnp.where(fits, rest, 0)), jnp.where(fits, -(Px + problem.q), Aty)
    return Products(x, y, Px, matrices.C_dot(x), Cty, low)


def _snapped_to_zero(
    problem: Prepared, at: Products, scales: Scales, primal: Array, tol: Array
) -> tuple[Products, Array]:
    """No relative test can pass on pure rounding. So where x or y is that, make it exactly zero."""
    noise, D = precision(tol.dtype).noise, problem.matrices.column_scale
    zero, pull = (jnp.zeros_like(at.Cx), at.y, at.low), problem.cost
    if problem.softness is not None:
        gave_way = problem.softness.gave_way(at.y)
        pull += norm_inf(jnp.where(gave_way, at.y * problem.matrices.row_size, 0))
    allowed = jnp.all((problem.nearest(*zero) == 0) & (problem.held(*zero) == 0))
    no_x = (primal > tol) & allowed & (norm_inf(at.Px * D) <= 4 * noise * pull)
    no_y = (pull == 0) & jnp.all(jnp.abs(at.Px) <= noise * scales.Px_terms)
    x, Px, Cx, primal = (jnp.where(no_x, 0, v) for v in (at.x, at.Px, at.Cx, primal))
    y, Cty = jnp.where(no_y, 0, at.y), jnp.where(no_y, 0, at.Cty)
    return Products(x, y, Px, Cx, Cty, at.low), primal


def worst_residual(solution: Solution) -> Array:
    return jnp.maximum(jnp.maximum(solution.primal_residual, solution.dual_residual), solution.gap)


def decided(solution: Solution) -> Array:
    """Whether the solution is an answer: an optimum, or a proof that there is none."""
    status = solution.status
    return solution.ok | (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)


def best_of(old: Solution, new: Solution) -> Solution:
    """The new solution. While nothing is decided, it keeps the old point if that was better."""
    is_open = (new.status == RUNNING) | (new.status == Status.STALLED)
    kept = old.replace(status=new.status, steps=new.steps)
    return select(is_open & (worst_residual(old) < worst_residual(new)), kept, new)
