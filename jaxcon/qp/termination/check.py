"""The tests of a method that only converges, and so may stop right at the tolerance."""

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import cond_any, select
from jaxcon.core.precision import precision
from jaxcon.core.solution import Solution, with_status
from jaxcon.core.status import RUNNING
from jaxcon.linalg.vectors import Pair, matvec, norm_inf
from jaxcon.qp.setup.prepared import Prepared
from jaxcon.qp.termination.certificates import Certificate, certified, farkas, ray_from
from jaxcon.qp.termination.residuals import Point, kkt_residuals

_BESIDE_BOUND, _BESIDE_NORM = 100, 2  # in multiples of tol
_MOST_STRICTNESS = 1e-3


def check_termination(
    problem: Prepared, x: Array, y: Array, dx: Array, dy: Array, ray: Certificate, tol: Array
) -> tuple[Solution, Certificate]:
    """Test an iterate, given the last change in x and y.

    Where there is no solution, that change tends to a certificate. The `ray` is the one found so
    far. Far out on it, rounding would hide an infeasibility, so once it holds the method has to
    start again without q, and only seek a feasible point.
    """
    found, point = _residuals_with_zeros(problem, _on_bounds(problem, x, y, tol), y, tol)
    primal, dual = _small_beside_the_data(problem, point, tol)
    proof = ray._replace(holds=ray.holds & primal)
    found = certified(problem, found, farkas(problem, point, dy), proof)
    found = with_status(found, found.ok & ~(primal & dual & ~_is_adrift(problem, point)), RUNNING)
    new = ray_from(problem, point, dx)
    return found, select(new.endless & ~ray.holds, Certificate(new.endless, new.d), ray)


def at_rest(problem: Prepared, x: Array, y: Array, dx: Array, dy: Array) -> Array:
    """Whether x, and the multipliers of the first rows, have changed only by rounding."""
    noise, D = precision(x.dtype).noise, problem.matrices.column_scale
    row_size = problem.matrices.row_size[: len(y)]
    dx, x = norm_inf(dx / D), norm_inf(x / D)
    dy, y = norm_inf(dy * row_size), norm_inf(y * row_size)
    return (dx <= noise * x) & (dy <= noise * y)


def _is_adrift(problem: Prepared, point: Point) -> Array:
    """Whether x is so far out on a ray that it is held only by the rounding of P."""
    matrices, size = problem.matrices, jnp.abs(point.x)
    linear, curved = size @ jnp.abs(problem.q), point.x @ matvec(matrices.P, point.x)
    rounding = precision(size.dtype).noise * (size @ matvec(matrices.absolute().P, size))
    return (linear > 0) & (rounding > linear + jnp.abs(curved))


def _on_bounds(problem: Prepared, x: Array, y: Array, tol: Array) -> Array:
    """x, exactly on each active bound that it all but touches. A huge cost would count the rest."""
    m, D = len(problem.matrices.A), problem.matrices.column_scale
    if not problem.matrices.has_bounds:
        return x
    bound, size = problem.bound(y)[m:], norm_inf(x / D)
    return jnp.where((y[m:] != 0) & (jnp.abs(x - bound) <= tol / 10 * size * D), bound, x)


def _residuals_with_zeros(
    problem: Prepared, x: Array, y: Array, tol: Array
) -> tuple[Solution, Point]:
    """No relative test can pass on the way to zero. So once y is negligible, y = 0 is tested too,
    with zero for the negligible entries of x. And once all of x is only rounding, so is x = 0.
    """
    found, point = kkt_residuals(problem, x, y, tol)
    D, curvature = problem.matrices.column_scale, problem.matrices.curvature
    x_size, stiffest = norm_inf(x / D), norm_inf(curvature * D * D)
    y_size = norm_inf(y * problem.matrices.row_size)
    vanishes = y_size <= tol * jnp.maximum(problem.cost, stiffest * x_size)
    is_rounding = ~vanishes & (x_size <= precision(x.dtype).noise * problem.scales()[0])
    x = jnp.where(is_rounding | (jnp.abs(x) <= tol / 10 * x_size * D), 0, x)
    needed, y = (vanishes | is_rounding) & ~found.ok, jnp.where(vanishes, 0, y)
    zero = cond_any(needed, lambda: kkt_residuals(problem, x, y, tol), (found, point))
    return select(zero[0].ok, zero, (found, point))


def _small_beside_the_data(problem: Prepared, point: Point, tol: Array) -> Pair:
    """`kkt_residuals` measures a residual against its terms, and those can be huge and cancel.

    On an infeasible LP, x can drift so far that any violation passes. So a residual must also be
    small beside its row's bound, and beside the largest entry of its kind, as other solvers measure
    it. The second depends on the user's units, and so can ask for only a few more digits.
    """
    matrices, rounding = problem.matrices, 4 * precision(tol.dtype).noise
    nearest, excused = problem.nearest(point.Cx, point.y), _MOST_STRICTNESS * tol
    terms = point.Cx_terms
    if problem.cones is not None:
        terms = problem.pooled(terms + jnp.where(problem.is_plain, 0, jnp.abs(problem.upper)))
    bound = problem.pooled(jnp.abs(nearest)) + problem.scales()[0] * matrices.row_size
    rows = norm_inf(point.Cx)
    x, Px, q = map(norm_inf, (point.x, matvec(matrices.P, point.x), problem.q))
    in_norm = _BESIDE_NORM * tol * jnp.maximum(rows, x) + excused * terms
    primal = jnp.minimum(_BESIDE_BOUND * tol * bound, in_norm) + rounding * terms
    dual = _BESIDE_NORM * tol * jnp.maximum(Px, q) + (excused + rounding) * point.residual_terms
    return jnp.all(jnp.abs(point.Cx - nearest) <= primal), jnp.all(jnp.abs(point.residual) <= dual)
