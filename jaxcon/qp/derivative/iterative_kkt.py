"""The linear system of a derivative, as in `kkt.py`, but by products with P and A alone."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.reductions import geometric_mean
from jaxcon.core.precision import epsilon, full_precision
from jaxcon.linalg.operators import LinearMap, squared
from jaxcon.linalg.refinement import solve_symmetric
from jaxcon.linalg.vectors import Pair, matvec, norm_inf, reciprocal
from jaxcon.qp.setup.matrices import Matrices

_UNMET = 0.01
# Rows that give are scaled to their softer directions, so that their condition is not squared.
_SOFTEST = 0.01


@full_precision
def solve_by_products(
    matrices: Matrices, active: Array, r: Array, s: Array, h: Any, pooled: LinearMap | None = None
) -> Pair:
    """x and y. The variables at a bound are eliminated, and the rest of the system equilibrated.

    `pooled` is for cones, and gives one size to the rows that share their unit. Their frames mix
    large entries with small, so a direction that looks flat may not be: the answer is then NaN.
    """
    P, A, (m, n) = matrices.P, matrices.A, matrices.A.shape
    fixed = active[m:] if matrices.has_bounds else jnp.zeros(n, bool)
    known = jnp.where(fixed, s[m:], 0) if matrices.has_bounds else jnp.zeros_like(r)

    squares = jnp.where(fixed, 0, 1 / stiffness_of(matrices, ~fixed, active, h))
    give = 0 if h is None else reciprocal(h[:m])
    lengths = matvec(squared(A), squares)
    of_rows = jnp.where(active[:m], reciprocal((pooled(lengths) if pooled else lengths) + give), 0)
    scale = jnp.sqrt(jnp.append(squares, of_rows))

    def product(z: Array) -> Array:
        return jnp.append(matvec(P, z[:n]) + z[n:] @ A, matvec(A, z[:n]) - give * z[n:])

    start = jnp.append(known, jnp.zeros(m, r.dtype))
    b = scale * (jnp.append(r, s[:m]) - product(start))
    z = start + scale * solve_symmetric(lambda z: scale * product(scale * z), b, True)
    left = r - product(z)[:n]
    if pooled:
        z = jnp.where(norm_inf(scale[:n] * left) > _UNMET * norm_inf(b), jnp.nan, z)
    bound_dual = jnp.where(fixed, left, 0)
    return z[:n], jnp.append(z[n:], bound_dual) if matrices.has_bounds else z[n:]


def stiffness_of(matrices: Matrices, free: Array, active: Array, h: Any) -> Array:
    """Each variable's curvature, plus a typical one. Rows that give supply it where P has none."""
    curvature, units, m = matrices.curvature, matrices.column_scale**2, len(matrices.A)
    if h is None:
        return curvature + geometric_mean(curvature * units, free & (curvature > 0)) / units
    own = jnp.where(curvature > 0, curvature, _SOFTEST * (h[:m] @ squared(matrices.A)))
    is_tied = (active & (h == 0))[:m].astype(h.dtype) @ squared(matrices.A) > 0
    least = jnp.where(is_tied, epsilon(h) * norm_inf(own * units), 0)
    typical = geometric_mean(own * units + least, free & (own > 0)) / units
    return curvature + jnp.where((curvature == 0) & (own > 0) & ~is_tied, own, typical)
