"""The parts of a round: from the user's units to those of the pivots and back, and what follows."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.indexing import pick, with_entry
from jaxcon.backend.lockstep import for_range, select
from jaxcon.backend.reductions import argmax_where
from jaxcon.linalg.vectors import Pair, matvec, norm_inf
from jaxcon.qp.active_set.breakpoints import Levels, at_levels, breakpoints_of, extended
from jaxcon.qp.active_set.dual import Iterate, Role, Rows, entering
from jaxcon.qp.active_set.working_set import Kind, WorkingSet
from jaxcon.qp.setup.prepared import Prepared
from jaxcon.qp.termination.certificates import Certificate, farkas, ray_from
from jaxcon.qp.termination.residuals import Point

# The first step of an LP, against its typical bound: long enough that one round usually solves
# it, and short enough that coming back from there costs only two digits.
_REACH = 100


def first_cost_scale(problem: Prepared) -> Array:
    """A factor on the objective, which sets the length of an LP's proximal steps."""
    reach = _REACH * problem.typical_bound() * problem.matrices.shift
    return jnp.where(problem.matrices.linear & (problem.cost > 0), reach / problem.cost, 1)


def next_cost_scale(problem: Prepared, point: Point) -> Array:
    """The factor for an LP's next round, now that it shows the size of x, and which costs count."""
    matrices, D = problem.matrices, problem.matrices.column_scale
    left, size = norm_inf(point.residual * D), norm_inf(point.x / D)
    size = jnp.maximum(problem.typical_bound(), size / 10)
    has_outlier = (point.gradient_size > 0) & (problem.cost > _REACH * point.gradient_size)
    cost = jnp.where(has_outlier, jnp.clip(left, point.gradient_size, problem.cost), problem.cost)
    return _REACH * size * matrices.shift / cost


def lagrangian_gradient(
    problem: Prepared, working: WorkingSet, levels: Levels | None, point: Point, cost_scale: Array
) -> Pair:
    """The Lagrangian's gradient in the coordinates w, and the multiplier of each slot."""
    matrices = problem.matrices
    u = working.by_slot((point.y - at_levels(problem, levels)) * cost_scale * matrices.length)
    return extended(cost_scale * matvec(matrices.T, point.residual), len(u)), u


def slot_targets(rows: Rows, working: WorkingSet, levels: Levels | None, u: Array) -> Array:
    """Where each slot's row is to be. One that is about to leave stays where it is."""
    targets = working.bounds(rows.at(levels).lower, rows.at(levels).upper)
    if levels is not None:
        targets += rows.breakpoints.yielded(working, levels, u)
    return jnp.where(working.kind == Kind.UNWANTED, 0, targets)


def in_user_units(problem: Prepared, point: Point, pivots: Iterate, cost_scale: Array) -> Pair:
    """x and y after the pivots, with x exactly on its active bounds. y is from the breakpoints."""
    matrices, working, m = problem.matrices, pivots.working, len(problem.matrices.A)
    y = working.multipliers(pivots.u, len(point.y)) / (cost_scale * matrices.length)
    x = point.x + pivots.w[: len(point.x)] @ matrices.T
    return jnp.where(y[m:] != 0, problem.bound(y)[m:], x) if matrices.has_bounds else x, y


def rows_around(problem: Prepared, point: Point, guess: Array, cost_scale: Array) -> Rows:
    lower, upper, Cx, length = problem.lower, problem.upper, point.Cx, problem.matrices.length
    size = point.Cx_terms + jnp.abs(jnp.clip(Cx, lower, upper))
    lower, upper = (lower - Cx) / length, (upper - Cx) / length
    return Rows(
        problem.matrices.N, lower, upper, size / length, guess, breakpoints_of(problem, cost_scale)
    )


def after_conflict(problem: Prepared, point: Point, rows: Rows, pivots: Iterate) -> tuple[Any, ...]:
    """A proof of infeasibility if there is one, and the slots' kinds and rows' roles to go on with.

    Equalities that depend on each other conflict by the rounding of the largest. If a small one was
    left with that error, the largest gives way to it.
    """
    proof, working, stuck = _conflict(problem, point, rows, pivots), pivots.working, pivots.p
    share = jnp.abs(proof.vector) * problem.matrices.length * rows.size
    shares = working.by_slot(share)
    slot = argmax_where(shares, working.kind == Kind.EQUALITY)
    swaps = (slot >= 0) & (pick(shares, slot) > 4 * pick(share, stuck))
    swaps &= jnp.isinf(pick(rows.guess, stuck))
    kind = with_entry(working.kind, slot, jnp.int32(Kind.UNWANTED), swaps)
    return proof, kind, with_entry(pivots.role, stuck, jnp.int32(Role.WANTED), swaps)


def _conflict(problem: Prepared, point: Point, rows: Rows, pivots: Iterate) -> Certificate:
    """The multipliers that cancel the stuck row with active ones, refined once."""
    matrices, working = problem.matrices, pivots.working
    y = entering(rows.at(pivots.levels), pivots) / matrices.length

    def refine(_: Array, y: Array) -> Array:
        u = working.J @ extended(matvec(matrices.T, matrices.Ct_dot(y)), len(working.J))
        return y - working.by_row(u, len(y)) / matrices.length

    return farkas(problem, point, for_range(2, refine, y))


def next_centre(
    problem: Prepared, point: Point, working: WorkingSet
) -> tuple[Certificate, Array, Point]:
    """Follow the steepest direction that keeps the active rows, to the next proximal centre."""
    T, J = problem.matrices.T, working.J[:, : len(point.x)]
    steepest = -(jnp.where(working.free, J @ matvec(T, point.residual), 0) @ J) @ T
    ray = ray_from(problem, point, steepest)
    t = jnp.minimum(ray.t_min, ray.t_max)
    t = jnp.where(ray.descends & (t < jnp.inf), t, 0)
    x, Cx = point.x + t * ray.d, point.Cx + t * ray.Cd
    centre = point._replace(x=x, Cx=Cx, residual=point.residual + t * ray.Pd)
    # Far out on a ray, rounding would hide an infeasibility. So the next round, which has only to
    # find a feasible point, starts from the origin with no gradient.
    centre = select(ray.endless, jax.tree.map(jnp.zeros_like, centre), centre)
    return Certificate(ray.endless, ray.d), ray.descends, centre
