"""Proofs that a QP has no solution, checked on the user's own data.

A certificate is accepted if it is exact for data that differs from the user's, entry by entry, by
a relative `tol`. That holds whatever the units, and never with a looser tolerance than the default.
"""

import jax.numpy as jnp
from jax import Array

from jaxcon.core.linalg import largest, ratio
from jaxcon.core.lockstep import select
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status
from jaxcon.qp.precision import precision
from jaxcon.qp.prepared import Prepared


def certify_infeasible(problem: Prepared, solution: Solution, y: Array) -> Solution:
    """`solution`, made INFEASIBLE if C'y = 0 while y'bound < 0 (Farkas's lemma)."""
    matrices, thresholds = problem.matrices, precision(y.dtype)
    row_size = jnp.where(matrices.row_size > 0, matrices.row_size, 1)
    y = _cleaned(problem.admissible(y), 1 / row_size)
    Cty, terms = matrices.combine(y), matrices.absolute().combine(jnp.abs(y))
    bound, x = problem.bound(y), solution.x
    # A feasible x has y'bound >= x'C'y, so the error in C'y must not explain the conflict.
    doubt = 2 * jnp.abs(x @ Cty) + 2 * thresholds.noise * (
        jnp.abs(x) @ terms + jnp.abs(y) @ jnp.abs(bound)
    )
    proven = jnp.all(jnp.abs(Cty) <= thresholds.tol * terms) & (y @ bound < -doubt)
    infeasible = solution.replace(
        status=jnp.int32(Status.INFEASIBLE),
        objective=jnp.full_like(solution.objective, jnp.inf),
        **problem.split(y),
    )
    return select(proven & ~solution.ok, infeasible, solution)


def certify_unbounded(problem: Prepared, solution: Solution, ray: Array) -> Solution:
    """`solution`, made UNBOUNDED if its x is feasible, Pd = 0, q'd < 0 and no row stops d."""
    matrices, q, thresholds = problem.matrices, problem.q, precision(ray.dtype)
    d, sizes = _cleaned(ray, matrices.unit), matrices.absolute()
    Pd, Pd_terms = matrices.P @ d, sizes.P @ jnp.abs(d)
    Cd, Cd_terms = matrices.rows(d), sizes.rows(jnp.abs(d))
    flat = jnp.all(jnp.abs(Pd) <= thresholds.tol * Pd_terms)
    flat &= d @ Pd <= thresholds.noise * (jnp.abs(d) @ Pd_terms)
    free = jnp.all(jnp.isinf(problem.bound(Cd)) | (jnp.abs(Cd) <= thresholds.tol * Cd_terms))
    # It has to descend at x too, or the error in Pd could be all that makes q'd negative.
    descends = q @ d + jnp.maximum(solution.x @ Pd, 0) < -thresholds.tol * (jnp.abs(q) @ jnp.abs(d))
    unbounded = solution.replace(
        status=jnp.int32(Status.UNBOUNDED),
        objective=jnp.full_like(solution.objective, -jnp.inf),
        ray=d,
    )
    proven = flat & free & descends & (solution.primal_residual <= thresholds.tol)
    return select(proven, unbounded, solution)


def _cleaned(v: Array, unit: Array) -> Array:
    """v with its largest entry 1 in size, and with zeros for entries that are only noise."""
    scaled = jnp.abs(v / unit)
    v = jnp.where(scaled > precision(v.dtype).tol / 10 * jnp.max(scaled), v, 0)
    return ratio(v, largest(v))
