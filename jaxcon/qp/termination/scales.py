"""What each residual of a QP is measured against.

Each row and each entry of the gradient has its own scale, so the verdict does not change when the
objective, a row or a variable is rescaled. An entry that should be zero has no size of its own; it
counts as `_FLOOR` of its neighbours, compared in equilibrated units.

A `terms` array holds the sum of the sizes of the terms in each entry of a product, to which its
rounding error is proportional.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.indexing import indices
from jaxcon.core.precision import precision
from jaxcon.linalg.vectors import Pair, matvec, norm_inf, reciprocal, safe_divide, vecmat
from jaxcon.qp.setup.matrices import Matrices
from jaxcon.qp.setup.prepared import Prepared

_FLOOR = 0.01
_OUTLIER = 100  # an entry this much larger than those that x uses sets no scale for the others
_AT_REST = 100  # the rounding errors that a gradient may hold where it should be all zero
_MOST_CANCELLATION = 10  # rounding never widens the dual test by more than this factor


class Products(NamedTuple):
    x: Array  # (n,)
    y: Array  # (k,)
    Px: Array  # (n,)
    Cx: Array  # (k,)
    Cty: Array  # (n,)
    low: Any = 0  # (k,) the digits of the multipliers that y has no room for


class Scales(NamedTuple):
    x: Array  # (n,) |x|, with a floor
    Px_terms: Array  # (n,)
    Cx_terms: Array  # (k,)
    residual_terms: Array  # (n,) those of Px + q + C'y
    dual: Array  # (n,) what that residual is measured against
    gradient: Array  # the size of the entries that no bound takes up, in equilibrated units


def scales_at(problem: Prepared, at: Products) -> Scales:
    matrices, q, sizes = problem.matrices, problem.q, problem.matrices.absolute()
    D, thresholds = matrices.column_scale, precision(q.dtype)
    Px_terms = vecmat(jnp.abs(at.x), sizes.P)
    x_size, x_norm = _size_of_x(matrices, at.x, Px_terms)
    Px_terms += (x_size - jnp.abs(at.x)) * jnp.abs(matrices.curvature)

    parts = jnp.maximum(jnp.maximum(jnp.abs(at.Px), jnp.abs(q)), jnp.abs(at.Cty))
    usual, norm, y_norm = _without_outliers(problem, at, parts, x_norm)
    general = (matrices.row_size > 0) & (indices(at.y) < len(matrices.A))
    y_size = problem.pooled(jnp.abs(at.y))  # a projection rounds all of a cone's entries alike
    y_size += jnp.where(general, _FLOOR * y_norm / matrices.row_size, 0)
    terms = Px_terms + sizes.Ct_dot(y_size)

    has_cost = problem.cost > 0
    if problem.softness is not None:  # its weights may be so large that they cancel beyond all Px
        has_cost |= norm_inf(at.Px) > 0
    most = jnp.where(has_cost, _MOST_CANCELLATION * norm / D, jnp.inf)
    dual = parts + jnp.minimum(_FLOOR * norm / D, terms)
    dual += jnp.minimum(thresholds.cancellation * terms, most)
    # Where all multipliers should be zero, those of a variable with no cost are only rounding.
    stiffest = norm_inf(matrices.curvature * D * D)
    at_rest = _AT_REST * thresholds.noise * jnp.maximum(norm, stiffest * x_norm) / D
    dual += jnp.where((q == 0) & (matrices.presence > 0), at_rest, 0)
    return Scales(x_size, Px_terms, sizes.C_dot(x_size), terms + jnp.abs(q), dual, usual)


def _size_of_x(matrices: Matrices, x: Array, Px_terms: Array) -> Pair:
    """|x|, plus a floor from the variables with which each shares a row of A or P; and x's norm.

    Were the floor taken from all of x, one huge variable could hide errors in unrelated ones.
    """
    size, D = matrices.absolute().A, matrices.column_scale
    per_row = reciprocal(matrices.row_size[: len(size)])
    norm = norm_inf(jnp.where((matrices.presence > 0) | (Px_terms > 0), x / D, 0))
    beside = vecmat(matvec(size, jnp.abs(x)) * per_row * per_row, size)
    beside = safe_divide(beside, matrices.presence)
    beside = jnp.minimum(jnp.maximum(beside, Px_terms * D), norm)
    return jnp.abs(x) + (_FLOOR * beside + precision(x.dtype).negligible * norm) * D, norm


def _without_outliers(problem: Prepared, at: Products, parts: Array, x_norm: Array) -> list[Array]:
    """The usual size of the gradient's parts, and their norm and y's, less any outliers.

    A huge cost on a variable that stays at zero, or at a bound, says nothing about the others.
    """
    matrices, D, x = problem.matrices, problem.matrices.column_scale, at.x
    held = at.y[len(matrices.A) :] != 0 if matrices.has_bounds else False
    held |= jnp.abs(x) <= _AT_REST * precision(x.dtype).noise * x_norm * D
    used = safe_divide(norm_inf(jnp.where(held, 0, parts * x)), x_norm)
    usual = jnp.maximum(used, reciprocal(norm_inf(reciprocal(jnp.abs(problem.q) * D))))
    norms = norm_inf(parts * D), norm_inf(at.y * matrices.row_size)
    usual = jnp.where(usual > 0, jnp.minimum(usual, norms[0]), norms[0])
    has_outlier = norms[0] > _OUTLIER * usual
    return [usual, *(jnp.where(has_outlier, jnp.minimum(v, 10 * usual), v) for v in norms)]
