"""Which QPs and cone programs are fragile, in the sense of `engine/fragility.py`."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.solution import Solution
from jaxcon.engine.fragility import (
    cancels,
    has_common_level,
    has_dominant_direction,
    has_huge_entry,
)
from jaxcon.linalg.operators import Diagonal, Matrix, squared
from jaxcon.linalg.vectors import diagonal, matvec, norm_inf, normalize_inf, or_one, without_largest
from jaxcon.qp.setup.matrices import Matrices

_MINOR = 0.1  # the second largest entry, against the largest


def is_fragile(
    P: Matrix, A: Matrix, x: Array, of_cones: Any = (), is_definite: Any = True
) -> Array:
    """`of_cones` holds a cone program's q and b, and which rows are in curved cones.

    A P that is known not to be definite has no exact answer that its low rank could hide.
    """
    curvature = jnp.abs(diagonal(P))
    found = has_common_level(x) | has_huge_entry(x * jnp.sqrt(curvature))
    if not isinstance(P, Diagonal):
        D = lax.rsqrt(or_one(curvature))
        found |= is_definite & has_dominant_direction(lambda v: D * matvec(P, D * v), x)
    if min(A.shape) > 1:
        counted = jnp.stack([jnp.ones(len(A), bool), *of_cones[2:]]).astype(x.dtype)
        found |= jnp.any(lax.map(lambda rows: _are_nearly_parallel(A, rows), counted))
    for v in of_cones[:2]:  # all of a cone's rows share one size
        v = jnp.where(jnp.isfinite(v), v, 0)
        found |= has_common_level(v) | has_huge_entry(v)
    return found


def hides_details(matrices: Matrices, q: Array, solution: Solution) -> Array:
    """Milder cases, in which only a method that stops right at the tolerance would be far off.

    One entry may make up nearly all of x'Px. Or multipliers that are not unique may be huge and
    cancel, as where a cost forbids a route.
    """
    x, size = solution.x, jnp.abs(solution.x)
    second = norm_inf(without_largest(normalize_inf(x * jnp.sqrt(jnp.abs(diagonal(matrices.P))))))
    cost = size @ (jnp.abs(matvec(matrices.P, x)) + jnp.abs(q))
    terms = jnp.abs(solution.dual) @ matvec(matrices.absolute().A, size)
    return ((second > 0) & (second < _MINOR)) | ((cost > 0) & cancels(cost, terms))


def _are_nearly_parallel(A: Matrix, rows: Array) -> Array:
    """For the rows of A that have a 1 here."""
    columns = 1 / or_one(rows @ squared(A))
    E = rows * lax.rsqrt(or_one(matvec(squared(A), columns)))
    return has_dominant_direction(lambda y: E * matvec(A, columns * ((E * y) @ A)), E)
