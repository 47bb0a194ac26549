"""The linear solves of derivatives, which are right or else NaN.

The matrix is known by its products, has a norm of about 1, and may be singular. A small one is
formed and decomposed, and a large one is left to a Krylov method.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.indexing import indices
from jaxcon.backend.lockstep import select, while_each
from jaxcon.core.precision import epsilon
from jaxcon.linalg.decompositions import eigh, svd
from jaxcon.linalg.krylov import conjugate_gradient, minimum_residual
from jaxcon.linalg.operators import LinearMap
from jaxcon.linalg.vectors import matvec, norm2, norm_inf, one_hot, safe_divide

_LARGEST_DIRECT = 128
_TRUSTED = 3e-3  # the largest relative error that a solve may show
_MOST_PASSES = 5


def solve_semidefinite(A: LinearMap, b: Array, strict: Any) -> Array:
    """x with Ax = b. If `strict`, it is NaN where refinement shows that it is not accurate."""
    if len(b) <= _LARGEST_DIRECT:
        return solve_symmetric(A, b, strict)
    return _refined(lambda r, _: conjugate_gradient(A, r), A, b, strict)


def solve_symmetric(A: LinearMap, b: Array, strict: Any) -> Array:
    """The same for a matrix that need not be semidefinite."""
    if len(b) > _LARGEST_DIRECT:
        tol = epsilon(b) ** 0.6
        return _refined(lambda r, first: minimum_residual(A, r, tol, first), A, b, strict)
    values, U = eigh(_formed(A, b))
    inverse = _inverted(values)
    return _refined(lambda r, _: matvec(U, inverse * (r @ U)), A, b, strict)


def solve_general(A: LinearMap, transposed: LinearMap, b: Array, strict: Any) -> Array:
    """The same for any square matrix."""
    if len(b) > _LARGEST_DIRECT:

        def by_normal_equations(r: Array, _: Array) -> Array:
            return conjugate_gradient(lambda v: transposed(A(v)), transposed(r))

        return _refined(by_normal_equations, A, b, strict)
    U, values, Vt = svd(_formed(A, b))
    inverse = _inverted(values)
    return _refined(lambda r, _: (inverse * (r @ U)) @ Vt, A, b, strict)


def _formed(A: LinearMap, like: Array) -> Array:
    """Its NaN would only stop LAPACK. They come back with the residual."""
    return jnp.nan_to_num(lax.map(lambda i: A(one_hot(like, i, 1.0)), indices(like)).T)


def _inverted(values: Array) -> Array:
    """With zero for those that are only rounding."""
    eps = epsilon(values)
    kept = jnp.abs(values) > max(eps, 1e-14) * jnp.maximum(norm_inf(values), 1)
    return jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)


def _refined(solve: Callable[[Array, Array], Array], A: LinearMap, b: Array, strict: Any) -> Array:
    """Iterative refinement. A small residual says little about x, but the next correction does.

    `solve(r, first)` may give up on the softest directions only the `first` time. Where A is
    singular and no correction lowers the residual, x stays as it is.
    """

    def busy(carry: Any) -> Array:
        return (carry[2] > _TRUSTED / 10) & (carry[3] < _MOST_PASSES)

    def refine(carry: Any) -> Any:
        x, r, _, passes = carry
        dx = solve(jnp.where(busy(carry), r, 0), passes == 0)
        left = b - A(x + dx)
        is_rounding = norm2(r) <= 32 * epsilon(b) * (norm2(x) + norm2(b))
        futile = (passes > 0) & ~is_rounding & (norm2(left) > norm2(r) / 2)
        new = select(futile, (x, r, 0 * carry[2]), (x + dx, left, safe_divide(norm2(dx), norm2(x))))
        return *new, passes + 1

    start = jnp.zeros_like(b), b, jnp.ones((), b.dtype), jnp.int32(0)
    x, _, change, _ = while_each(busy, refine, start)
    return jnp.where(strict & (change > _TRUSTED), jnp.nan, x)
