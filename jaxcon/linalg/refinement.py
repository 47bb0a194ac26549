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
from jaxcon.backend.sharding import varying_like
from jaxcon.core.precision import epsilon
from jaxcon.linalg.decompositions import eigh, svd
from jaxcon.linalg.krylov import conjugate_gradient, minimum_residual
from jaxcon.linalg.operators import LinearMap
from jaxcon.linalg.vectors import Pair, matvec, norm2, norm_inf, one_hot, random_probe, safe_divide

_LARGEST_DIRECT = 128
_TRUSTED = 3e-3  # the largest relative error that a solve may show
_MOST_PASSES = 5


def solve_semidefinite(A: LinearMap, b: Array, strict: Any) -> Array:
    """The least x that brings Ax nearest to b. If `strict`, it is NaN unless it is accurate."""
    if len(b) <= _LARGEST_DIRECT:
        return solve_symmetric(A, b, strict)

    # Conjugate gradients go astray if a part of b lies in the null space. Zero rows show at once.
    # Any other such part is left in the residual r. A second solve, for Ar, then finds the rest of
    # r, and a third goes without that part.
    probed = lax.map(lambda seed: A(varying_like(random_probe(b, seed), b)), jnp.arange(2))
    b = jnp.where(jnp.all(probed == 0, axis=0), 0, b)

    def solve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, r, goes_on, count = carry
        right = goes_on * jnp.where(count == 1, A(r), (b - r) + x)
        x, left = _refined(lambda r, _: conjugate_gradient(A, r), A, right, strict)
        is_outside = norm2(left) > jnp.minimum(4 * _rounding(x, b), _TRUSTED * norm2(b))
        goes_on = jnp.where(count == 0, is_outside, count == 1)
        return x, jnp.where(count == 0, left, r), goes_on, count + 1

    start = jnp.zeros_like(b), jnp.zeros_like(b), jnp.bool_(True), jnp.int32(0)
    return while_each(lambda carry: carry[2], solve, start)[0]


def solve_symmetric(A: LinearMap, b: Array, strict: Any) -> Array:
    """The same for a matrix that need not be semidefinite."""
    if len(b) > _LARGEST_DIRECT:
        tol = epsilon(b) ** 0.6
        return _refined(lambda r, first: minimum_residual(A, r, tol, first), A, b, strict)[0]
    values, U = eigh(_formed(A, b))
    inverse = _inverted(values)
    return _refined(lambda r, _: matvec(U, inverse * (r @ U)), A, b, strict)[0]


def solve_general(A: LinearMap, transposed: LinearMap, b: Array, strict: Any) -> Array:
    """The same for any square matrix."""
    if len(b) > _LARGEST_DIRECT:

        def by_normal_equations(r: Array, _: Array) -> Array:
            return conjugate_gradient(lambda v: transposed(A(v)), transposed(r))

        return _refined(by_normal_equations, A, b, strict)[0]
    U, values, Vt = svd(_formed(A, b))
    inverse = _inverted(values)
    return _refined(lambda r, _: (inverse * (r @ U)) @ Vt, A, b, strict)[0]


def _formed(A: LinearMap, like: Array) -> Array:
    """Its NaN would only stop LAPACK. They come back with the residual."""
    return jnp.nan_to_num(lax.map(lambda i: A(one_hot(like, i, 1.0)), indices(like)).T)


def _inverted(values: Array) -> Array:
    """With zero for those that are only rounding."""
    eps = epsilon(values)
    kept = jnp.abs(values) > max(eps, 1e-14) * jnp.maximum(norm_inf(values), 1)
    return jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)


def _refined(solve: Callable[[Array, Array], Array], A: LinearMap, b: Array, strict: Any) -> Pair:
    """x and its residual, by iterative refinement. The next correction tells how good x is.

    `solve(r, first)` may give up on the softest directions only the `first` time. Where A is
    singular and no correction lowers the residual, x stays as it is.
    """

    def busy(carry: Any) -> Array:
        return (carry[2] > _TRUSTED / 10) & (carry[3] < _MOST_PASSES)

    def refine(carry: Any) -> Any:
        x, r, _, passes = carry
        dx = solve(jnp.where(busy(carry), r, 0), passes == 0)
        left = b - A(x + dx)
        is_rounding = norm2(r) <= _rounding(x, b)
        futile = (passes > 0) & ~is_rounding & (norm2(left) > norm2(r) / 2)
        # Where rounding may spoil so large an x, what is left need not lie in the null space.
        is_fragile = epsilon(b) * norm2(x) > _TRUSTED * norm2(b)
        change = jnp.where(futile & ~is_fragile, 0, safe_divide(norm2(dx), norm2(x)))
        # A residual beyond b hides the soft directions' share, so its correction proves nothing.
        change = jnp.where(norm2(r) > 2 * norm2(b), 1, change)
        return *select(futile, (x, r), (x + dx, left)), change, passes + 1

    start = jnp.zeros_like(b), b, jnp.ones((), b.dtype), jnp.int32(0)
    x, r, change, _ = while_each(busy, refine, start)
    return jnp.where(strict & (change > _TRUSTED), jnp.nan, x), r


def _rounding(x: Array, b: Array) -> Array:
    return 32 * epsilon(b) * (norm2(x) + norm2(b))
