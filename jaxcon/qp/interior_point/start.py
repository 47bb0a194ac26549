"""Points to step from: the first, the first that is interior, and a guess at the solution."""

import jax.numpy as jnp
from jax import Array

from jaxcon.linalg.vectors import norm_inf, or_one, reciprocal
from jaxcon.qp.interior_point.newton import Iterate, Sides, both
from jaxcon.qp.setup.prepared import Prepared


def first_point(problem: Prepared, sides: Sides) -> Iterate:
    """Where the first step starts. Taken in full, it fits x to the bounds by least squares."""
    point = Iterate(jnp.zeros_like(problem.q), sides.bound, jnp.zeros_like(sides.bound))
    point = point._replace(s=jnp.where(sides.free, 0, point.s))
    return _centred(problem, sides, point, *problem.scales())


def moved_inside(problem: Prepared, sides: Sides, point: Iterate) -> Iterate:
    """After the first step: with s and z positive, and as large as any that was negative."""
    matrices, (x_scale, y_scale) = problem.matrices, problem.scales()
    s, z = point.s[:2] * reciprocal(matrices.row_size), point.z[:2] * matrices.row_size
    x_size = norm_inf(point.x / matrices.column_scale)
    x_size = jnp.maximum(x_size, 1.5 * norm_inf(jnp.minimum(s, 0)))
    x_size, z_size = x_size + x_scale / 1000, 1.5 * norm_inf(z) + y_scale
    if (soft := problem.softness) is not None:  # multipliers fall far faster than they can rise
        weights = soft.penalty + soft.curvature * x_size * matrices.row_size
        z_size += norm_inf(jnp.where(soft.is_soft, weights * matrices.row_size, 0)) / 2
    return _centred(problem, sides, point, x_size, z_size)


def _centred(
    problem: Prepared, sides: Sides, point: Iterate, s_size: Array, z_size: Array
) -> Iterate:
    """With each slack of at least this size, and all products sz equal."""
    row_size = problem.matrices.row_size
    s = jnp.maximum(jnp.abs(point.s), s_size * or_one(row_size))
    if problem.softness is not None:  # zeta is at least the penalty
        t = jnp.minimum(s_size * or_one(row_size), z_size * s_size / or_one(sides.bound[2:]))
        s = jnp.vstack([s[:2], t])
    z = jnp.where(sides.slack, z_size * (s_size / s), point.z)
    return Iterate(point.x, jnp.where(sides.slack, s, jnp.where(sides.free, point.s, 0)), z)


def with_pairs(problem: Prepared, sides: Sides, x: Array, y: Array) -> Iterate:
    """x, with the slacks that it has and the multipliers that make up y."""
    s, z = sides.bound[:2] - both(problem.matrices.C_dot(x)), both(y)
    z = jnp.where(sides.equal[:2], z, jnp.maximum(z, 0))
    if (soft := problem.softness) is not None:
        excess = jnp.where(sides.equal[0], -both(s[0]), -s)
        gave_way = soft.gave_way(y) & ((both(y) > 0) | (sides.equal[0] & sides.free[2:]))
        t = jnp.where(gave_way, jnp.where(sides.free[2:], excess, jnp.maximum(excess, 0)), 0)
        zeta = jnp.where(gave_way | sides.free[2:], 0, sides.bound[2:] - sides.seen(z))
        s, z = jnp.vstack([s + sides.joined(t), t]), jnp.vstack([z, zeta])
    return Iterate(x, jnp.where(sides.slack | sides.free, s, 0), jnp.where(sides.present, z, 0))


def on_face(problem: Prepared, sides: Sides, point: Iterate, active: Array) -> Iterate:
    """The point with no slack on the active sides, and no multiplier on the others."""
    z = jnp.where(active | sides.equal, point.z, 0)
    s = jnp.where(active, 0, jnp.abs(point.s))
    if (soft := problem.softness) is None:
        return Iterate(point.x, s, z)
    pulls = sides.seen(z) > 0
    gave_way = pulls & sides.slack[2:] & ~active[2:]
    y = z[0] - z[1]
    beyond = soft.limited(jnp.sign(y) * jnp.maximum(jnp.abs(y), soft.penalty))
    y = jnp.where(soft.penalty == 0, y, jnp.where(gave_way.any(0), beyond, soft.below_penalty(y)))
    z = jnp.where(sides.equal[:2], y, jnp.maximum(both(y), 0) * sides.slack[:2])
    t = jnp.where(gave_way, s[2:], jnp.where(sides.free[2:] & (z != 0), point.s[2:], 0))
    zeta = jnp.where(sides.slack[2:] & ~gave_way, sides.bound[2:] - sides.seen(z), 0)
    return Iterate(point.x, jnp.vstack([s[:2], t]), jnp.vstack([z, zeta]))
