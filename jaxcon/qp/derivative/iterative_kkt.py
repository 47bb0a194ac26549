"""The linear system of a derivative, as in `kkt.py`, but by products with P and A alone."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.reductions import geometric_mean
from jaxcon.core.precision import full_precision
from jaxcon.linalg.operators import squared
from jaxcon.linalg.refinement import solve_symmetric
from jaxcon.linalg.vectors import Pair, matvec, reciprocal
from jaxcon.qp.setup.matrices import Matrices


@full_precision
def solve_by_products(matrices: Matrices, active: Array, r: Array, s: Array, h: Any) -> Pair:
    """x and y. The variables at a bound are eliminated, and the rest of the system equilibrated."""
    P, A, (m, n) = matrices.P, matrices.A, matrices.A.shape
    fixed = active[m:] if matrices.has_bounds else jnp.zeros(n, bool)
    known = jnp.where(fixed, s[m:], 0) if matrices.has_bounds else jnp.zeros_like(r)

    curvature, rows = matrices.curvature, active[:m]
    level = geometric_mean(curvature * matrices.column_scale**2, ~fixed & (curvature > 0))
    squares = jnp.where(fixed, 0, 1 / (curvature + level / matrices.column_scale**2))
    give = 0 if h is None else reciprocal(h[:m])
    of_rows = jnp.where(rows, reciprocal(matvec(squared(A), squares) + give), 0)
    scale = jnp.sqrt(jnp.append(squares, of_rows))

    def product(z: Array) -> Array:
        return jnp.append(matvec(P, z[:n]) + z[n:] @ A, matvec(A, z[:n]) - give * z[n:])

    start = jnp.append(known, jnp.zeros(m, r.dtype))
    b = scale * (jnp.append(r, s[:m]) - product(start))
    z = start + scale * solve_symmetric(lambda z: scale * product(scale * z), b, True)
    bound_dual = jnp.where(fixed, r - product(z)[:n], 0)
    return z[:n], jnp.append(z[n:], bound_dual) if matrices.has_bounds else z[n:]
