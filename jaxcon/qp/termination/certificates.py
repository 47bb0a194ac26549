"""Proofs that a QP has no solution, checked on the user's own data.

A certificate is accepted if it is exact for data that differs from the user's, entry by entry, by
the default relative tolerance. That holds whatever the units, and a loose `tol` does not weaken it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import select
from jaxcon.core.precision import Precision, given_dtype, precision
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.linalg.vectors import norm_inf, normalize_inf, or_one, reciprocal
from jaxcon.qp.setup.prepared import Prepared
from jaxcon.qp.termination.residuals import Point

_MARGIN = 100


class Certificate(NamedTuple):
    holds: Array
    vector: Array

    @classmethod
    def none(cls, like: Array) -> "Certificate":
        return cls(jnp.bool_(False), jnp.zeros_like(like))


class Ray(NamedTuple):
    """The half-line x + td."""

    d: Array  # (n,)
    Pd: Array  # (n,)
    Cd: Array  # (k,)
    descends: Array  # whether the objective's slope is negative, beyond rounding
    t_min: Array  # the t that minimizes the objective; infinite if it does not curve
    t_max: Array  # the t at which a row is past its bound, by enough to be noticed
    endless: Array  # whether Pd = 0, q'd < 0 and no row ever stops it


def farkas(problem: Prepared, point: Point, y: Array) -> Certificate:
    """Whether C'y = 0 while y'bound < 0, so that no point is feasible (Farkas's lemma)."""
    matrices, thresholds, x = problem.matrices, _rounding(problem), point.x
    if problem.softness is not None:
        problem = problem.without(problem.softness.is_soft)
    y = _cleaned(problem, problem.admissible(y), or_one(matrices.row_size))
    y, Cty, terms = _completed(problem, y)
    cancels, bounds = jnp.all(jnp.abs(Cty) <= thresholds.tol * terms), y * problem.bound(y)
    size = jnp.abs(x) + (jnp.abs(problem.bound(y)[-len(x) :]) if matrices.has_bounds else 0)
    rounding = thresholds.noise * (jnp.sum(size * terms) + jnp.sum(jnp.abs(bounds)))
    # A feasible x has y'bound >= x'C'y, so the error in C'y must not explain the conflict.
    doubt = 2 * (jnp.abs(jnp.sum(x * Cty)) + rounding)
    return Certificate(cancels & (jnp.sum(bounds) < -doubt), y)


def ray_from(problem: Prepared, point: Point, d: Array) -> Ray:
    """What happens on the way from this point in the direction d."""
    matrices, q, thresholds = problem.matrices, problem.q, _rounding(problem)
    d, sizes = _cleaned(problem, d, 1 / matrices.column_scale), matrices.absolute()
    size = jnp.abs(d)
    Pd, Pd_terms, Cd = d @ matrices.P, size @ sizes.P, matrices.C_dot(d)
    curvature, slope = jnp.sum(d * Pd), jnp.sum(d * point.residual)
    flat = jnp.all(jnp.abs(Pd) <= thresholds.tol * Pd_terms)
    curved = curvature > thresholds.noise * jnp.sum(size * Pd_terms)
    descends = slope < -thresholds.noise * jnp.sum(size * point.residual_terms)
    # It has to descend at x too, or the error in Pd could be all that makes q'd negative.
    fall = jnp.sum(d * q) + jnp.maximum(jnp.sum(point.x * Pd), 0)
    bound, moves = problem.bound(Cd), jnp.abs(Cd) > thresholds.tol * sizes.C_dot(size)
    stops, bent = moves & jnp.isfinite(bound), curved
    if (soft := problem.softness) is not None:
        # In the end a row with only a linear weight adds to the slope. For now, one that gave way
        # adds its curvature, and the slope changes where it is back at its bound.
        passed, beyond = stops & soft.is_soft & (soft.curvature == 0), soft.gave_way(point.y)
        fall += jnp.sum(jnp.where(passed, soft.penalty * jnp.abs(Cd), 0))
        added = jnp.sum(jnp.where(beyond & moves, soft.curvature * Cd * Cd, 0))
        curvature, bent, stops = curvature + added, curved | (added > 0), stops & ~passed
        back = jnp.where(Cd * point.y < 0, problem.bound(point.y), jnp.inf)
        bound = jnp.where(beyond, back, bound)
    if problem.cones is not None:
        # A cone's rows share one size, and what that excuses must not be all that makes d descend.
        presence = sizes.Ct_dot(reciprocal(matrices.row_size))
        unit = jnp.where(presence > 0, reciprocal(presence), matrices.column_scale)
        steepness = -fall / (norm_inf(q * unit) * norm_inf(d / unit))
        excused = jnp.minimum(thresholds.tol, steepness / _MARGIN) * sizes.C_dot(size)
        stops = ~(jnp.abs(problem.blocked(Cd)) <= problem.pooled(excused))  # LAPACK can give NaN
    falls = fall < -thresholds.tol * jnp.sum(size * jnp.abs(q))

    nears = moves & jnp.isfinite(bound)
    slack = jnp.maximum(jnp.sign(Cd) * (bound - point.Cx), 0)
    rate = norm_inf(jnp.where(nears, Cd / (slack + 8 * thresholds.noise * point.Cx_terms), 0))
    t_min, endless = jnp.where(bent, -slope / curvature, jnp.inf), flat & ~curved & falls
    return Ray(d, Pd, Cd, descends, t_min, 1 / rate, endless & ~jnp.any(stops))


def certified(problem: Prepared, solution: Solution, y: Certificate, ray: Certificate) -> Solution:
    """`solution`, or the proof that there is none. A ray proves that only from a feasible point."""
    infeasible = y.holds & ~solution.ok
    feasible = solution.primal_residual <= _rounding(problem).tol
    proof = solution.replace(objective=jnp.full_like(solution.gap, jnp.inf))
    unbounded = proof.replace(status=jnp.int32(Status.UNBOUNDED), objective=-proof.objective)
    solution = select(ray.holds & feasible, unbounded.replace(ray=ray.vector), solution)
    proof = proof.replace(status=jnp.int32(Status.INFEASIBLE), **problem.split(y.vector))
    return select(infeasible, proof, solution)


def _rounding(problem: Prepared) -> Precision:
    """That of the input, whose rounding can leave a ray a little curvature. Cones are exact."""
    dtype = problem.q.dtype
    return precision(given_dtype(dtype) if problem.cones is None else dtype)


def _completed(problem: Prepared, y: Array) -> tuple[Array, Array, Array]:
    """y, C'y and the size of its terms. The bounds on x take up what does not cancel in C'y."""
    matrices, m = problem.matrices, len(problem.matrices.A)
    if not matrices.has_bounds:
        return y, matrices.Ct_dot(y), matrices.absolute().Ct_dot(jnp.abs(y))
    rows, y_x = y[:m], y[m:]
    Aty, terms = rows @ matrices.A, jnp.abs(rows) @ matrices.absolute().A
    cancels = jnp.abs(Aty + y_x) <= _rounding(problem).tol * (terms + jnp.abs(y_x))
    y = problem.admissible(jnp.append(rows, jnp.where(cancels, y_x, -Aty)))
    return y, Aty + y[m:], terms + jnp.abs(y[m:])


def _cleaned(problem: Prepared, v: Array, weight: Array) -> Array:
    """v with its largest entry about 1 in size, and with zeros for entries that are only noise."""
    counts = jnp.abs(v * weight) > _rounding(problem).tol / 10 * norm_inf(v * weight)
    return jnp.where(counts, normalize_inf(v), 0)
