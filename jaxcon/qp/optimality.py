"""The test that SOLVED stands for, on the user's own data.

Each row and each entry of the gradient is measured against its own terms, so the verdict does not
change when the objective, a row or a variable is rescaled. An entry that should be zero has no
size of its own; it counts as `FLOOR` of the largest, compared in equilibrated units.
"""

import jax.numpy as jnp
from jax import Array

from jaxcon.core.linalg import largest, ratio
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status, first_that_holds
from jaxcon.qp.precision import precision
from jaxcon.qp.prepared import Prepared

FLOOR = 0.01
_MOST_CANCELLATION = 10  # rounding never widens the dual test by more than this factor


def magnitude(v: Array, unit: Array) -> Array:
    """|v|, with a floor for the entries near zero."""
    return jnp.abs(v) + FLOOR * largest(ratio(v, unit)) * unit


def worst_residual(solution: Solution) -> Array:
    return jnp.maximum(jnp.maximum(solution.primal_residual, solution.dual_residual), solution.gap)


def decided(solution: Solution) -> Array:
    """Whether the solution is an answer: an optimum, or a proof that there is none."""
    status = solution.status
    return solution.ok | (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)


def assess(problem: Prepared, x: Array, y: Array, tol: Array) -> Solution:
    """The solution made of x and y: SOLVED if it passes, and otherwise still running."""
    matrices, q, lower, upper, offset, _ = problem
    sizes, unit, thresholds = matrices.absolute(), matrices.unit, precision(q.dtype)
    x, y = problem.clip(x), problem.admissible(y)
    x_size = magnitude(x, unit)
    Cx, Cx_terms = matrices.rows(x), sizes.rows(x_size)
    Px, Px_terms = matrices.P @ x, sizes.P @ x_size
    nearest = jnp.clip(Cx, lower, upper)
    primal = largest(ratio(Cx - nearest, Cx_terms + jnp.abs(nearest)))

    # No relative test can pass on pure rounding noise, so where x or y is zero, make it exactly so.
    cost = largest(q * unit)
    stays = (lower <= 0) & (upper >= 0) & (problem.bound(y) == 0)
    origin = (primal > tol) & jnp.all(stays) & (largest(Px * unit) <= 4 * thresholds.noise * cost)
    x, Cx, Px, primal = (jnp.where(origin, 0, v) for v in (x, Cx, Px, primal))
    flat = (cost == 0) & jnp.all(jnp.abs(Px) <= thresholds.noise * Px_terms)
    y = jnp.where(flat, 0, y)

    Cty = matrices.combine(y)
    residual = Px + q + Cty
    y_size = jnp.abs(y) + FLOOR * largest(y * matrices.row_size) * _general_rows(problem)
    terms = Px_terms + sizes.combine(y_size)
    own = jnp.maximum(jnp.maximum(jnp.abs(Px), jnp.abs(q)), jnp.abs(Cty))
    overall = largest(own * unit) / unit
    rounding = jnp.minimum(
        thresholds.cancellation * terms, jnp.where(cost > 0, _MOST_CANCELLATION * overall, jnp.inf)
    )
    dual = largest(ratio(residual, own + jnp.minimum(FLOOR * overall, terms) + rounding))

    # x'Px + q'x + y'bound, regrouped so that its large terms do not have to cancel.
    bound, xPx, qx = problem.bound(y), x @ Px, q @ x
    gap = ratio(
        jnp.abs(x @ residual) + jnp.abs(y) @ jnp.abs(bound - Cx),
        jnp.maximum(jnp.abs(xPx), jnp.abs(qx))
        + thresholds.cancellation * (x_size @ (terms + jnp.abs(q))),
    )

    solution = problem.unsolved().replace(
        x=x,
        objective=xPx / 2 + qx + offset,
        primal_residual=primal,
        dual_residual=dual,
        gap=gap,
        **problem.split(y),
    )
    passed = (worst_residual(solution) <= tol) & jnp.isfinite(solution.objective)
    return solution.replace(status=first_that_holds((passed, Status.SOLVED)))


def _general_rows(problem: Prepared) -> Array:
    """The unit of each multiplier of A. Those of the bounds get 0, as they need no floor."""
    size = problem.matrices.row_size
    return jnp.where((size > 0) & (jnp.arange(len(size)) < len(problem.matrices.A)), 1 / size, 0)
