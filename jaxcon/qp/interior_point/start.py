"""Points to step from: the first, the first that is interior, and a guess at the solution."""

import jax.numpy as jnp
from jax import Array

from jaxcon.linalg.vectors import norm_inf, or_one, reciprocal
from jaxcon.qp.interior_point.newton import Iterate, Sides
from jaxcon.qp.setup.prepared import Prepared


def first_point(problem: Prepared, sides: Sides) -> Iterate:
    """Where the first step starts. Taken in full, it fits x to the bounds by least squares."""
    point = Iterate(jnp.zeros_like(problem.q), sides.bound, jnp.zeros_like(sides.bound))
    return _centred(problem, sides, point, *problem.scales())


def moved_inside(problem: Prepared, sides: Sides, point: Iterate) -> Iterate:
    """After the first step: with s and z positive, and as large as any that was negative."""
    matrices, (x_scale, y_scale) = problem.matrices, problem.scales()
    s, z = point.s * reciprocal(matrices.row_size), point.z * matrices.row_size
    x_size = norm_inf(point.x / matrices.column_scale)
    x_size = jnp.maximum(x_size, 1.5 * norm_inf(jnp.minimum(s, 0)))
    return _centred(problem, sides, point, x_size + x_scale / 1000, 1.5 * norm_inf(z) + y_scale)


def _centred(
    problem: Prepared, sides: Sides, point: Iterate, s_size: Array, z_size: Array
) -> Iterate:
    """With each slack of at least this size, and all products sz equal."""
    row_size = problem.matrices.row_size
    s = jnp.maximum(jnp.abs(point.s), s_size * or_one(row_size))
    z = jnp.where(sides.slack, z_size * (s_size / s), point.z)
    return Iterate(point.x, jnp.where(sides.slack, s, 0), z)


def on_face(sides: Sides, point: Iterate, active: Array) -> Iterate:
    """The point with no slack on the active sides, and no multiplier on the others."""
    z = jnp.where(active | sides.equal, point.z, 0)
    return Iterate(point.x, jnp.where(active, 0, jnp.abs(point.s)), z)
