"""The tests of a method that only converges, and so may stop right at the tolerance."""

import jax.numpy as jnp
from jax import Array

from jaxcon.core.linalg import times
from jaxcon.core.lockstep import select, when
from jaxcon.core.precision import precision
from jaxcon.core.reductions import every, largest, together
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.qp.certificates import Certificate, along, certified, conflict
from jaxcon.qp.optimality import Point, assess
from jaxcon.qp.prepared import Prepared

_BESIDE_BOUND, _BESIDE_NORM = 100, 2  # in multiples of tol
_MOST_STRICTNESS = 1e-3


def review(
    problem: Prepared, x: Array, y: Array, dx: Array, dy: Array, ray: Certificate, tol: Array
) -> tuple[Solution, Certificate]:
    """Test an iterate, given the last change in x and y.

    Where there is no solution, that change tends to a certificate. The `ray` is the one found so
    far. Far out on it, rounding would hide an infeasibility, so once it holds the method has to
    start again without q, and only seek a feasible point.
    """
    found, point = _assess_with_zeros(problem, _on_bounds(problem, x, y, tol), y, tol)
    found = certified(problem, found, conflict(problem, point, dy), ray)
    doubtful = found.ok & ~_small_beside_the_data(problem, point, tol)
    found = found.replace(status=jnp.where(doubtful, jnp.int32(Status.MAX_STEPS), found.status))
    new = along(problem, point, dx)
    return found, select(new.endless & ~ray.holds, Certificate(new.endless, new.d), ray)


def at_rest(problem: Prepared, x: Array, y: Array, dx: Array, dy: Array) -> Array:
    """Whether x, and the multipliers of the first rows, have changed only by rounding."""
    noise, unit = precision(x.dtype).noise, problem.matrices.unit
    row_size = problem.matrices.row_size[: len(y)]
    dx, x = together(largest(dx / unit), largest(x / unit))
    dy, y = together(largest(dy * row_size), largest(y * row_size))
    return (dx <= noise * x) & (dy <= noise * y)


def _on_bounds(problem: Prepared, x: Array, y: Array, tol: Array) -> Array:
    """x, exactly on each active bound that it all but touches. A huge cost would count the rest."""
    m, unit = len(problem.matrices.A), problem.matrices.unit
    if not problem.matrices.has_bounds:
        return x
    bound, (size,) = problem.bound(y)[m:], together(largest(x / unit))
    return jnp.where((y[m:] != 0) & (jnp.abs(x - bound) <= tol / 10 * size * unit), bound, x)


def _assess_with_zeros(problem: Prepared, x: Array, y: Array, tol: Array) -> tuple[Solution, Point]:
    """No relative test can pass on the way to zero. So once y is negligible, y = 0 is tested too,
    with zero for the negligible entries of x.
    """
    found, point = assess(problem, x, y, tol)
    unit, curvature = problem.matrices.unit, problem.matrices.curvature
    x_size, stiffest = together(largest(x / unit), largest(curvature * unit * unit))
    (y_size,) = together(largest(y * problem.matrices.row_size))
    vanishes = y_size <= tol * jnp.maximum(problem.cost, stiffest * x_size)
    x = jnp.where(jnp.abs(x) <= tol / 10 * x_size * unit, 0, x)
    zero = when(
        vanishes & ~found.ok, lambda: assess(problem, x, jnp.zeros_like(y), tol), (found, point)
    )
    return select(zero[0].ok, zero, (found, point))


def _small_beside_the_data(problem: Prepared, point: Point, tol: Array) -> Array:
    """`assess` measures a residual against its terms, and those can be huge and cancel.

    On an infeasible LP, x can drift so far that any violation passes. So a residual must also be
    small beside its row's bound, and beside the largest entry of its kind, as other solvers measure
    it. The second depends on the user's units, and so can ask for only a few more digits.
    """
    matrices, rounding = problem.matrices, 4 * precision(tol.dtype).noise
    nearest, excused = jnp.clip(point.Cx, problem.lower, problem.upper), _MOST_STRICTNESS * tol
    bound = jnp.abs(nearest) + problem.scales()[0] * matrices.row_size
    (rows,) = together(largest(point.Cx))
    x, Px, q = together(*map(largest, (point.x, times(matrices.P, point.x), problem.q)))
    in_norm = _BESIDE_NORM * tol * jnp.maximum(rows, x) + excused * point.Cx_terms
    primal = jnp.minimum(_BESIDE_BOUND * tol * bound, in_norm) + rounding * point.Cx_terms
    dual = _BESIDE_NORM * tol * jnp.maximum(Px, q) + (excused + rounding) * point.residual_terms
    (feasible,) = together(every(jnp.abs(point.Cx - nearest) <= primal))
    return feasible & together(every(jnp.abs(point.residual) <= dual))[0]
