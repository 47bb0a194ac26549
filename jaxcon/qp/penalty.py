"""ADMM's penalty for each row, how it adapts, and the factorisation that depends on it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.linalg import cholesky_and_inverse, diagonal, epsilon, indices, inverse, ratio
from jaxcon.core.lockstep import select
from jaxcon.core.reductions import every, largest, together
from jaxcon.qp.prepared import Prepared

# Each kind of row's penalty against the overall level. The ideal is infinite for a row that ends
# up active and zero for one that does not; these stay mild, as the guess may be wrong.
_EQUALITY, _ACTIVE, _INACTIVE, _UNBOUNDED = 100.0, 5.0, 0.2, 1e-6
_SIGMA = 1e-6
_LARGEST_CHANGE = 10.0
_RANGE = 1e6  # how far the level may drift from where it began
_ABOVE_SHIFT = 3e4


class Penalty(NamedTuple):
    level: Array
    first_level: Array
    rho: Array  # (k,)
    T: Array  # (n, n) the inverse Cholesky factor of K
    stale: Array  # whether rho has changed since T was made
    next_change: Array  # the step before which it stays as it is


def first_penalty(problem: Prepared, rho: float) -> Penalty:
    """A penalty has the units of curvature. An LP gets those from q and the bounds."""
    matrices = problem.matrices
    linear = matrices.linear & (problem.cost > 0)
    level = float(rho) * jnp.where(
        linear, problem.cost / problem.typical_bound(matrices.row_size), 1
    )
    rows = _by_row(problem, level, jnp.ones_like(problem.lower))
    return Penalty(level, level, rows, matrices.T, jnp.bool_(True), jnp.int32(0))


def factor(problem: Prepared, penalty: Penalty) -> Array:
    """T with T'T = K^-1."""
    matrices, rho = problem.matrices, penalty.rho
    A, unit, m = matrices.A, matrices.unit, len(matrices.A)
    K = matrices.P + A.T @ (rho[:m, None] * A)
    own = diagonal(K) + rho[m:] if matrices.has_bounds else diagonal(K)
    # Any sigma gives the same fixed point, so it can be as large as the factorisation needs.
    sigma = (matrices.shift + 4 * len(K) * epsilon(K)) * own + _SIGMA * penalty.level / unit**2
    return cholesky_and_inverse(jnp.where(indices(K) == indices(K)[:, None], own + sigma, K))[1]


def adapt(
    problem: Prepared, penalty: Penalty, x: Array, Cx: Array, z: Array, y: Array, steps: Array
) -> Penalty:
    """Balance the primal and dual residuals, and favour the rows that are active."""
    matrices = problem.matrices
    per_row, unit = inverse(matrices.row_size), matrices.unit
    Px, Cty = x @ matrices.P, matrices.combine(y)
    primal = ratio(
        *together(largest((Cx - z) * per_row), largest((jnp.abs(Cx) + jnp.abs(z)) * per_row))
    )
    terms = jnp.abs(Px) + jnp.abs(problem.q) + jnp.abs(Cty)
    dual = ratio(*together(largest((Px + problem.q + Cty) * unit), largest(terms * unit)))
    change = jnp.sqrt((primal + epsilon(x)) / (dual + epsilon(x)))
    level = penalty.level * jnp.clip(change, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    # A penalty that is small beside a singular P's shift would no longer hold the rows.
    least = jnp.maximum(1 / _RANGE, jnp.where(matrices.linear, 0, _ABOVE_SHIFT * matrices.shift))
    level = jnp.clip(
        level, penalty.first_level * jnp.minimum(least, 1), penalty.first_level * _RANGE
    )
    rho = _by_row(problem, level, jnp.where(y != 0, _ACTIVE, jnp.full_like(y, _INACTIVE)))

    # Changes get ever rarer, so that ADMM's convergence for a fixed penalty takes over.
    (close,) = together(every((rho < 3 * penalty.rho) & (rho > penalty.rho / 3)))
    changed = penalty._replace(
        level=level, rho=rho, stale=jnp.bool_(True), next_change=steps + steps // 4
    )
    return select(~close & (steps >= penalty.next_change), changed, penalty)


def _by_row(problem: Prepared, level: Array, weight: Array) -> Array:
    matrices, lower, upper = problem.matrices, problem.lower, problem.upper
    weight = jnp.where(lower == upper, _EQUALITY, weight)
    weight = jnp.where(jnp.isinf(lower) & jnp.isinf(upper), _UNBOUNDED, weight)
    squares = jnp.square(matrices.A) @ jnp.square(matrices.unit)
    if matrices.has_bounds:
        squares = jnp.append(squares, matrices.unit**2)
    return level * weight / jnp.where(squares > 0, squares, 1)
