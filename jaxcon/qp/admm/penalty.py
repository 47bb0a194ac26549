"""ADMM's penalty for each row, how it adapts, and the factorisation that depends on it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import select
from jaxcon.core.precision import epsilon
from jaxcon.engine.balancing import balancing_factor, next_change
from jaxcon.linalg.operators import squared
from jaxcon.linalg.vectors import (
    norm_inf,
    or_one,
    reciprocal,
    safe_divide,
)
from jaxcon.qp.setup.factors import Inverse, factor_of
from jaxcon.qp.setup.prepared import Prepared

# Each kind of row's penalty against the overall level. The ideal is infinite for a row that ends
# up active and zero for one that does not; these stay mild, as the guess may be wrong.
_EQUALITY, _ACTIVE, _INACTIVE, _UNBOUNDED = 100.0, 5.0, 0.2, 1e-6
_SIGMA = 1e-6
_RANGE = 1e6  # how far the level may drift from where it began
_ABOVE_SHIFT = 3e4


class Penalty(NamedTuple):
    level: Array
    first_level: Array
    rho: Array  # (k,)
    T: Any  # the factor of K
    stale: Array  # whether rho has changed since T was made
    next_change: Array  # the step before which it stays as it is


def first_penalty(problem: Prepared, rho: float) -> Penalty:
    """A penalty has the units of curvature. An LP gets those from q and the bounds."""
    matrices = problem.matrices
    linear = matrices.linear & (problem.cost > 0)
    level = float(rho) * jnp.where(linear, problem.cost / problem.typical_bound(), 1)
    rows = _by_row(problem, level, jnp.ones_like(problem.lower))
    first = Penalty(level, level, rows, Inverse(matrices.T), jnp.bool_(True), jnp.int32(0))
    if matrices.plan is None:
        return first
    return first._replace(T=jax.tree.map(jnp.zeros_like, jax.eval_shape(factor, problem, first)))


def inverse(problem: Prepared, factor: Any, b: Array) -> Array:
    """K^-1 b."""
    return factor.solve(problem.matrices, -b, None)[0]


def factor(problem: Prepared, penalty: Penalty) -> Any:
    """Any sigma gives the same fixed point, so it can be as large as the factorisation needs."""
    matrices = problem.matrices
    sigma = _SIGMA if matrices.plan is None else max(_SIGMA, epsilon(penalty.rho) ** 0.5)
    sigma = sigma * penalty.level / matrices.column_scale**2
    return factor_of(matrices, penalty.rho, sigma, is_reused=True)


def adapt(
    problem: Prepared, penalty: Penalty, x: Array, Cx: Array, z: Array, y: Array, steps: Array
) -> Penalty:
    """Balance the primal and dual residuals, and favour the rows that are active."""
    matrices = problem.matrices
    per_row, D = reciprocal(matrices.row_size), matrices.column_scale
    Px, Cty = x @ matrices.P, matrices.Ct_dot(y)
    terms = jnp.abs(Cx) + jnp.abs(z), jnp.abs(Px) + jnp.abs(problem.q) + jnp.abs(Cty)
    primal = safe_divide(norm_inf((Cx - z) * per_row), norm_inf(terms[0] * per_row))
    dual = safe_divide(norm_inf((Px + problem.q + Cty) * D), norm_inf(terms[1] * D))
    level = penalty.level * balancing_factor(primal, dual)
    # A penalty that is small beside a singular P's shift would no longer hold the rows.
    shift = 0 if matrices.shift is None else matrices.shift
    least = jnp.maximum(1 / _RANGE, jnp.where(matrices.linear, 0, _ABOVE_SHIFT * shift))
    first = penalty.first_level
    level = jnp.clip(level, first * jnp.minimum(least, 1), first * _RANGE)
    rho = _by_row(problem, level, jnp.where(y != 0, _ACTIVE, jnp.full_like(y, _INACTIVE)))

    close = jnp.all((rho < 3 * penalty.rho) & (rho > penalty.rho / 3))
    changed = Penalty(level, first, rho, penalty.T, jnp.bool_(True), next_change(steps))
    return select(~close & (steps >= penalty.next_change), changed, penalty)


def _by_row(problem: Prepared, level: Array, weight: Array) -> Array:
    matrices, lower, upper = problem.matrices, problem.lower, problem.upper
    weight = jnp.where(lower == upper, _EQUALITY, weight)
    weight = jnp.where(jnp.isinf(lower) & jnp.isinf(upper), _UNBOUNDED, weight)
    squares = squared(matrices.A) @ jnp.square(matrices.column_scale)
    if matrices.has_bounds:
        squares = jnp.append(squares, matrices.column_scale**2)
    return level * problem.pooled(weight) / or_one(problem.pooled(squares))
