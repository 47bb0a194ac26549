"""Proofs that a QP has no solution, checked on the user's own data.

A certificate is accepted if it is exact for data that differs from the user's, entry by entry, by
the default relative tolerance. That holds whatever the units, and a loose `tol` does not weaken it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.linalg import ratio
from jaxcon.core.precision import precision
from jaxcon.core.reductions import every, largest, together, total
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status, first_that_holds
from jaxcon.qp.optimality import Point
from jaxcon.qp.prepared import Prepared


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
    lowest: Array  # the t that minimizes the objective; infinite if it does not curve
    room: Array  # the t at which a row is past its bound, by enough to be noticed
    endless: Array  # whether Pd = 0, q'd < 0 and no row ever stops it


def conflict(problem: Prepared, point: Point, y: Array) -> Certificate:
    """Whether C'y = 0 while y'bound < 0, so that no point is feasible (Farkas's lemma)."""
    matrices, thresholds, x = problem.matrices, precision(y.dtype), point.x
    y = _cleaned(problem.admissible(y), jnp.where(matrices.row_size > 0, matrices.row_size, 1))
    Cty, terms = matrices.combine(y), matrices.absolute().combine(jnp.abs(y))
    cancels, error, x_terms = together(
        every(jnp.abs(Cty) <= thresholds.tol * terms), total(x * Cty), total(jnp.abs(x) * terms)
    )
    bounds = y * problem.bound(y)
    support, bound_terms = together(total(bounds), total(jnp.abs(bounds)))
    # A feasible x has y'bound >= x'C'y, so the error in C'y must not explain the conflict.
    doubt = 2 * (jnp.abs(error) + thresholds.noise * (x_terms + bound_terms))
    return Certificate(cancels & (support < -doubt), y)


def along(problem: Prepared, point: Point, d: Array) -> Ray:
    """What happens on the way from this point in the direction d."""
    matrices, q, thresholds = problem.matrices, problem.q, precision(d.dtype)
    d, sizes = _cleaned(d, 1 / matrices.unit), matrices.absolute()
    size = jnp.abs(d)
    Pd, Pd_terms, Cd = d @ matrices.P, size @ sizes.P, matrices.rows(d)
    flat, curvature, curvature_terms, slope, slope_terms, qd, qd_terms, xPd = together(
        every(jnp.abs(Pd) <= thresholds.tol * Pd_terms),
        total(d * Pd),
        total(size * Pd_terms),
        total(d * point.residual),
        total(size * point.residual_terms),
        total(d * q),
        total(size * jnp.abs(q)),
        total(point.x * Pd),
    )
    bound = problem.bound(Cd)
    nears = jnp.isfinite(bound) & (jnp.abs(Cd) > thresholds.tol * sizes.rows(size))
    distance = (
        jnp.maximum(jnp.sign(Cd) * (bound - point.Cx), 0) + 8 * thresholds.noise * point.Cx_terms
    )
    (rate,) = together(largest(jnp.where(nears, Cd / distance, 0)))

    curved = curvature > thresholds.noise * curvature_terms
    # It has to descend at x too, or the error in Pd could be all that makes q'd negative.
    falls = qd + jnp.maximum(xPd, 0) < -thresholds.tol * qd_terms
    return Ray(
        d,
        Pd,
        Cd,
        descends=slope < -thresholds.noise * slope_terms,
        lowest=jnp.where(curved, -slope / curvature, jnp.inf),
        room=1 / rate,
        endless=flat & ~curved & falls & (rate == 0),
    )


def certified(problem: Prepared, solution: Solution, y: Certificate, ray: Certificate) -> Solution:
    """`solution`, or the proof that there is none. A ray proves that only from a feasible point."""
    infeasible = y.holds & ~solution.ok
    unbounded = (
        ray.holds & (solution.primal_residual <= precision(y.vector.dtype).tol) & ~infeasible
    )
    duals = problem.split(y.vector)
    return solution.replace(
        status=first_that_holds(
            (infeasible, Status.INFEASIBLE), (unbounded, Status.UNBOUNDED), (True, solution.status)
        ),
        objective=jnp.where(
            infeasible, jnp.inf, jnp.where(unbounded, -jnp.inf, solution.objective)
        ),
        ray=jnp.where(unbounded, ray.vector, 0),
        **{name: jnp.where(infeasible, v, getattr(solution, name)) for name, v in duals.items()},
    )


def _cleaned(v: Array, weight: Array) -> Array:
    """v with its largest entry about 1 in size, and with zeros for entries that are only noise."""
    top, top_weighted = together(largest(v), largest(v * weight))
    return jnp.where(
        jnp.abs(v * weight) > precision(v.dtype).tol / 10 * top_weighted, ratio(v, top), 0
    )
