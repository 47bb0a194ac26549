"""What SOLVED stands for in a semidefinite program, and the proofs that there is no solution.

The slack Z and the multiplier Y come from projections onto the cone, so what is left to test are
equations. Where there is no solution, the changes in Y and in S = F(x) tend to a certificate.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.conic.lmi import LMI
from jaxcon.core.precision import precision
from jaxcon.core.solution import Solution
from jaxcon.core.status import Status, first_that_holds
from jaxcon.linalg.vectors import matvec, norm2, norm_inf, normalize_inf, safe_divide
from jaxcon.objectives.point import FLOOR
from jaxcon.sets.spectral import PSDCone


def primal_residual(lmi: LMI, x: Array, Z: Array) -> Array:
    """The error in F(x) = Z, with each entry against the diagonal entries of its row and column."""
    size = (jnp.abs(Z) + jnp.abs(lmi.F0))[:: lmi.k + 1]
    size = jnp.sqrt(size + FLOOR * jnp.maximum(norm_inf(Z), norm_inf(lmi.F0)))
    return norm_inf(safe_divide(lmi.F0 + x @ lmi.F - Z, jnp.outer(size, size).ravel()))


def dual_residual(lmi: LMI, Y: Array) -> Array:
    """The error in <F_i, Y> = c_i. Only a variable with no cost may need a floor to its scale."""
    floor = jnp.where(lmi.c == 0, FLOOR * norm_inf(Y) * jax.vmap(norm_inf)(lmi.F), 0)
    return norm_inf(safe_divide(matvec(lmi.F, Y) - lmi.c, _dual_terms(lmi, Y) + floor))


def duality_gap(lmi: LMI, x: Array, Y: Array) -> Array:
    """c'x + <F0, Y>, in two parts that must not cancel each other."""
    c, F0, F = lmi.c, lmi.F0, lmi.F
    terms = _dual_terms(lmi, Y) @ jnp.abs(x) + jnp.abs(F0) @ jnp.abs(Y)
    terms += FLOOR * norm_inf(F0) * norm_inf(Y)
    gap = jnp.abs((F0 + x @ F) @ Y) + jnp.abs((matvec(F, Y) - c) @ x)
    return safe_divide(gap, jnp.abs(c @ x) + precision(x.dtype).cancellation * terms)


def check_termination(lmi: LMI, old: Solution, at: Any, before: Any, tol: Array) -> Solution:
    """The solution `at` S, Z and Y, where those were `before` at the last test.

    Once `old` has a ray, the method only seeks a feasible point.
    """
    (S, Z, Y), sure = at, precision(tol.dtype).tol
    # No relative test can pass on the way to zero, where these go without F0 and without c.
    x, Z = (jnp.where(norm_inf(lmi.F0) > 0, v, 0) for v in (lmi.x(S), Z))
    Y = jnp.where(norm_inf(lmi.c) > 0, Y, 0)
    primal, dual, gap = primal_residual(lmi, x, Z), dual_residual(lmi, Y), duality_gap(lmi, x, Y)
    error, has_ray = jnp.maximum(jnp.maximum(primal, dual), gap), norm_inf(old.ray) > 0

    dY = _onto_cone(lmi, Y - before[2])
    along = norm2(matvec(lmi.F, dY) @ lmi.F_inverse.T)
    conflicts = along * (norm2(lmi.F0) + norm2(Z)) < -sure * (lmi.F0 @ dY)
    status = first_that_holds(
        (has_ray & (primal <= sure), Status.UNBOUNDED),
        (~has_ray & (error <= tol), Status.SOLVED),
        (conflicts & (primal > tol), Status.INFEASIBLE),
        (jnp.isnan(error), Status.DIVERGED),
    )
    infeasible, unbounded = status == Status.INFEASIBLE, status == Status.UNBOUNDED
    objective = jnp.where(infeasible, jnp.inf, jnp.where(unbounded, -jnp.inf, lmi.c @ x))
    ray = jnp.where(has_ray, old.ray, _ray(lmi, S - before[0], Y))
    Y = jnp.where(infeasible, normalize_inf(dY), Y)
    return Solution(x, objective, status, old.steps, primal, dual, gap, dual=Y, ray=ray)


def _ray(lmi: LMI, dS: Array, Y: Array) -> Array:
    """A direction that keeps the inequality and lowers the cost, or zero if none shows."""
    c, F, sure = lmi.c, lmi.F, precision(Y.dtype).tol
    dx, C = dS @ lmi.F_inverse, matvec(lmi.F_inverse, c)
    falls = norm2(_onto_cone(lmi, -dx @ F)) * (norm2(C) + norm2(Y)) < -sure * (c @ dx)
    idle = matvec(F, C) - c  # a direction that lowers the cost, and that F does not see
    idle = jnp.where(jnp.abs(idle) > sure * _dual_terms(lmi, C), idle, 0)
    free = (c @ idle < 0) & (norm_inf(idle @ F) <= sure * norm_inf(jnp.abs(idle) @ jnp.abs(F)))
    ray = jnp.where(free, idle, jnp.where(falls, dx, 0))
    return normalize_inf(ray)


def _dual_terms(lmi: LMI, Y: Array) -> Array:
    return jnp.abs(lmi.c) + matvec(jnp.abs(lmi.F), jnp.abs(Y))


def _onto_cone(lmi: LMI, v: Array) -> Array:
    return PSDCone()._apply("nearest", v.reshape(lmi.k, lmi.k)).ravel()
