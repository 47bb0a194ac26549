"""The linear system of a derivative, as in `kkt.py`, but by a sparse factorisation.

That is of a nearby system, in which each active row gives a little. Refinement makes up for it.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import cond_any, while_each
from jaxcon.core.precision import epsilon, full_precision
from jaxcon.linalg.operators import squared
from jaxcon.linalg.vectors import Pair, matvec, norm_inf, reciprocal, safe_divide
from jaxcon.qp.derivative.iterative_kkt import solve_by_products, stiffness_of
from jaxcon.qp.setup.factors import factor_of
from jaxcon.qp.setup.matrices import Matrices

_MOST_PASSES = 30


@full_precision
def solve_by_factor(matrices: Matrices, active: Array, r: Array, s: Array, h: Any) -> Pair:
    """x and y. If refinement does not settle, as where x is not unique, products take over."""
    eps, stiffness = epsilon(r), stiffness_of(matrices, jnp.ones_like(r, bool), active, h)
    lengths = matvec(squared(matrices.A), 1 / stiffness)
    lengths = jnp.append(lengths, 1 / stiffness) if matrices.has_bounds else lengths
    give = 0 if h is None else reciprocal(h)
    W = jnp.where(active, reciprocal(give + eps**0.5 * lengths), 0)
    factor = factor_of(matrices, W, eps**0.75 * stiffness)

    def size(x: Array, y: Array) -> Array:
        return jnp.maximum(norm_inf(x * jnp.sqrt(stiffness)), norm_inf(y * jnp.sqrt(lengths)))

    def refine(carry: Any) -> Any:
        x, y, _ = carry
        excess = W * (matrices.C_dot(x) - give * y - s)
        dx, Cdx = factor.solve(matrices, matvec(matrices.P, x) + matrices.Ct_dot(y) - r, excess)
        dy = excess + W * Cdx
        return x + dx, y + dy, safe_divide(size(dx, dy), size(x + dx, y + dy))

    start = jnp.zeros_like(r), jnp.zeros_like(s), jnp.ones((), r.dtype)
    x, y, change = while_each(lambda carry: carry[2] > eps**0.6, refine, start, _MOST_PASSES)
    settled = change <= eps**0.4
    return cond_any(~settled, lambda: solve_by_products(matrices, active, r, s, h), (x, y))
