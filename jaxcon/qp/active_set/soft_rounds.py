"""The start and the end of a round, for a QP with soft rows.

Where rows with huge weights conflict, their multipliers cancel in A'y, and the rounding of y alone
can exceed q. The pivots do not mind, as x never moves by that rounding. But the test and the next
round would, so they get y and A'y in twice the precision.
"""

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import cond_any
from jaxcon.core.solution import Solution
from jaxcon.linalg.compensated import exact_rmatvec
from jaxcon.linalg.vectors import matvec, norm_inf
from jaxcon.qp.active_set.breakpoints import Levels, at_levels, extended, from_nearest_breakpoints
from jaxcon.qp.active_set.dual import Iterate, Rows
from jaxcon.qp.active_set.rounds import in_user_units
from jaxcon.qp.active_set.working_set import Kind
from jaxcon.qp.setup.prepared import Prepared
from jaxcon.qp.termination.residuals import Exact, Point, kkt_residuals

_CANCELS = 30  # the multipliers, against the gradient that they balance


def origin_at(problem: Prepared, origin: Point, levels: Levels) -> Point:
    """The origin, with the multipliers of a warm start's rows that gave way."""
    y = at_levels(problem, levels)
    return origin._replace(y=y, residual=origin.residual + problem.matrices.Ct_dot(y))


def recounted(rows: Rows, pivots: Iterate) -> Iterate:
    working, levels, u = from_nearest_breakpoints(
        rows.breakpoints, pivots.working, pivots.levels, pivots.u
    )
    return pivots._replace(working=working, levels=levels, u=u)


def tested(
    problem: Prepared, start: Point, pivots: Iterate, cost_scale: Array, tol: Array
) -> tuple[Solution, Point]:
    """`kkt_residuals` after the pivots from this start."""
    matrices, m = problem.matrices, len(problem.matrices.A)
    x, beyond = in_user_units(problem, start, pivots, cost_scale)
    y, low = _rounded(problem, pivots, at_levels(problem, pivots.levels), beyond)
    plain = y, Exact(low, y[:m] @ matrices.A), jnp.zeros_like(x)
    Cty = plain[1].Aty + y[m:] if matrices.has_bounds else plain[1].Aty
    cancels = norm_inf(y * matrices.row_size) > _CANCELS * norm_inf(Cty * matrices.column_scale)
    y, exact, unseen = cond_any(cancels, lambda: _refined(problem, pivots, x, y, low), plain)
    found, point = kkt_residuals(problem, x, y, tol, exact)
    return found, point._replace(residual=point.residual - unseen)


def _refined(
    problem: Prepared, pivots: Iterate, x: Array, y: Array, low: Array
) -> tuple[Array, Exact, Array]:
    """The multipliers that best balance the gradient at x, and what y leaves out of A'y."""
    matrices, working, m = problem.matrices, pivots.working, len(problem.matrices.A)
    Aty = exact_rmatvec(matrices.A, y[:m])
    residual = (Aty + y[m:] if matrices.has_bounds else Aty) + matrices.Ct_dot(low)
    gradient = matvec(matrices.T, residual + x @ matrices.P + problem.q)
    du = -working.J @ extended(gradient, len(working.J))
    change = low + working.by_row(du, len(y)) / matrices.length
    new, low = _rounded(problem, pivots, y, change)
    return new, Exact(low, Aty + ((new - y) + low)[:m] @ matrices.A), low[:m] @ matrices.A


def _rounded(problem: Prepared, pivots: Iterate, y: Array, change: Array) -> tuple[Array, Array]:
    """y + change, with each multiplier kept on its segment, and what rounding leaves out."""
    soft, working, level = problem.softness, pivots.working, pivots.levels.level
    assert soft is not None
    side = working.by_row(jnp.where(working.kind == Kind.EQUALITY, 0, working.side), len(y))
    holds = (side != 0) & (side != level) & (soft.penalty > 0)
    back = at_levels(problem, pivots.levels) - y
    along = side * (change - back)
    kept = jnp.clip(along, 0, jnp.where(holds, soft.penalty, jnp.inf))
    change = jnp.where(kept == along, change, back + side * kept)
    new = jnp.where(holds, soft.below_penalty(y + change), y + change)
    return new, change - (new - y)
