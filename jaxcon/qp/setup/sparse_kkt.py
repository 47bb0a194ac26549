"""The system of `factors.py`, by a sparse factorisation of its augmented form.

    [P + rho + W_x   A'   ] [dx]     [r + y_x]
    [A              -1 / W] [u ] = - [y / W  ]

A dense row of A then costs one row of the factor, and not all of it.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.reductions import geometric_mean
from jaxcon.core.precision import precision
from jaxcon.core.status import RUNNING, Status
from jaxcon.linalg.multifrontal import ldl
from jaxcon.linalg.operators import Matrix, squared
from jaxcon.linalg.outline import MOST_ENTRIES, Outline, outline_of, values_of
from jaxcon.linalg.vectors import Pair, matvec, reciprocal
from jaxcon.qp.problem import QP, has_operators
from jaxcon.qp.setup.matrices import Matrices, unfactored
from jaxcon.qp.setup.prepared import matrices_of
from jaxcon.qp.setup.scaling import jacobi_scale

_MOST_DENSE = 500  # variables, up to which plain JAX's dense methods serve


class SparseFactor(NamedTuple):
    factor: ldl.Factor
    D: Array  # (n,) the scales of the variables, and
    E: Array  # (m,) of the rows
    W: Array  # (m,)

    @classmethod
    def of(cls, matrices: Matrices, W: Array, rho: Array) -> "SparseFactor":
        """Scaled so that no entry is above 1, however large or small W is."""
        P, A, m = matrices.P, matrices.A, len(matrices.A)
        usual = jnp.minimum(W, geometric_mean(W, W > 0))[:m]
        W, rho = W[:m], rho + (W[m:] if matrices.has_bounds else 0)
        D = lax.rsqrt(jnp.abs(matrices.curvature) + rho + usual @ squared(A))
        softness = 1 / (1 + W * matvec(squared(A), D * D))
        E = jnp.sqrt(W * softness)
        of_P: Any = outline_of(P)
        of_A: Any = outline_of(A)
        in_A = values_of(A) * E[of_A.rows] * D[of_A.columns]
        values = jnp.concatenate([values_of(P) * D[of_P.rows] * D[of_P.columns], in_A, in_A])
        diagonal, signs = jnp.append(rho * D * D, -softness), jnp.append(1 + 0 * D, 0 * E - 1)
        return cls(ldl.factor(matrices.plan, values, diagonal, signs), D, E, W)

    def solve(self, matrices: Matrices, r: Array, y: Array | None) -> Pair:
        factor, D, E, W = self
        y = jnp.zeros_like(matrices.row_size) if y is None else y
        y, r = y[: len(W)], r + (y[len(W) :] if matrices.has_bounds else 0)
        z = -ldl.solve(factor, jnp.append(D * r, E * y * reciprocal(W)))
        dx, u = D * z[: len(D)], E * z[len(D) :]
        # Callers multiply A dx by W, which would amplify the errors of dx but not those of u.
        Adx = jnp.where(W > 0, (u - y) * reciprocal(W), matvec(matrices.A, dx))
        return dx, jnp.append(Adx, dx) if matrices.has_bounds else Adx


def plan_for(P: Matrix, A: Matrix) -> Any:
    """The plan of the factorisation, or None if a pattern is dense, unknown or fills in."""
    if isinstance(P, Array) or P.shape[-1] <= _MOST_DENSE:
        return None
    of_P, of_A = outline_of(P), outline_of(A)
    if of_P is None or of_A is None or len(of_P.rows) + len(of_A.rows) > MOST_ENTRIES:
        return None
    return _plan(of_P, of_A, *A.shape[-2:])


def plan_of(qp: QP) -> Any:
    """As `plan_for`. Arrays alone stay with the dense methods."""
    return plan_for(*matrices_of(qp)) if has_operators(qp) else None


def with_plan(P: Matrix, A: Matrix, has_bounds: bool, retry: Array) -> Matrices:
    """Check and scale. A factorisation of P alone tells whether it is convex."""
    matrices = unfactored(P, A, has_bounds, by_products=True, balanced=~retry)
    matrices = matrices._replace(plan=plan_for(P, A), retry=retry)
    outline: Any = outline_of(P)
    if np.all(outline.rows == outline.columns) or not (own := _plan(outline, None, 0, len(P))):
        return matrices

    D = jacobi_scale(matrices.curvature)
    values = values_of(matrices.P) * D[outline.rows] * D[outline.columns]
    shift = max(precision(P.dtype).shift, precision(D.dtype).shift)
    convex = ldl.factor(own, values, jnp.full_like(D, shift), jnp.ones_like(D)).is_exact
    refused = (matrices.status == RUNNING) & ~convex
    return matrices._replace(status=jnp.where(refused, Status.NONCONVEX, matrices.status))


@functools.lru_cache(8)
def _plan(P: Outline, A: Outline | None, m: int, n: int) -> Any:
    from jaxcon.linalg.multifrontal.plan import planned  # here, as SciPy is slow to import

    if A is None:
        return planned(n, P.rows, P.columns)
    rows, columns = [P.rows, A.rows + n, A.columns], [P.columns, A.columns, A.rows + n]
    return planned(n + m, np.concatenate(rows), np.concatenate(columns))
