"""What a singular P adds to the active-set method.

Each round then solves the problem with a small multiple of |x - centre|^2 added: the proximal point
method. Alone it would creep along flat directions, so an exact line search follows each round.
"""

import jax.numpy as jnp
from jax import Array

from jaxcon.core.linalg import diagonal, largest, ratio
from jaxcon.core.solution import Solution
from jaxcon.qp.certificates import certify_unbounded
from jaxcon.qp.precision import precision
from jaxcon.qp.prepared import Prepared
from jaxcon.qp.working_set import WorkingSet

# The first step of an LP, against its typical bound: long enough that one round usually solves
# it, and short enough that coming back from there costs only two digits.
_REACH = 100


def objective_gain(problem: Prepared) -> Array:
    """A factor on the objective that gives an LP's proximal steps a useful length; else 1."""
    matrices = problem.matrices
    step = largest(matrices.T @ problem.q)
    linear = jnp.all(diagonal(matrices.P) == 0) & (step > 0)
    return jnp.where(linear, _REACH * problem.typical_bound(matrices.length) / step, 1)


def follow_descent(
    problem: Prepared, working: WorkingSet, solution: Solution, x: Array, y: Array
) -> tuple[Solution, Array, Array]:
    """Search along the steepest direction that keeps the active rows.

    Returns the solution (UNBOUNDED if the search has no end), the next centre, and whether the
    objective still falls by more than rounding.
    """
    matrices, thresholds, J = problem.matrices, precision(x.dtype), working.J
    sizes = matrices.absolute()
    gradient = matrices.P @ x + problem.q + matrices.combine(y)
    d = -(jnp.where(working.free, J @ (matrices.T @ gradient), 0) @ J) @ matrices.T
    d = ratio(d, largest(d / matrices.unit))

    terms = sizes.P @ jnp.abs(x) + jnp.abs(problem.q) + sizes.combine(jnp.abs(y))
    slope, curvature = gradient @ d, d @ matrices.P @ d
    descends = slope < -thresholds.noise * (terms @ jnp.abs(d))
    curved = curvature > thresholds.noise * (jnp.abs(d) @ sizes.P @ jnp.abs(d))

    Cd = matrices.rows(d)
    approaches = (working.side == 0) & (jnp.abs(Cd) > thresholds.dependence * matrices.row_size)
    room = jnp.min(jnp.where(approaches, (problem.bound(Cd) - matrices.rows(x)) / Cd, jnp.inf))
    t = jnp.minimum(jnp.where(curved, -slope / curvature, jnp.inf), jnp.maximum(room, 0))
    centre = x + jnp.where(descends & (t < jnp.inf), t, 0) * d
    return certify_unbounded(problem, solution, d), centre, descends
