"""Non-negative matrices with given row and column sums."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

from jaxcon.backend.lapack import one_at_a_time
from jaxcon.backend.lockstep import while_each
from jaxcon.backend.versions import default_width
from jaxcon.core.precision import epsilon, full_precision
from jaxcon.linalg.decompositions import eigh
from jaxcon.linalg.vectors import Pair, norm_inf, normalize_inf, reciprocal, safe_divide
from jaxcon.sets.base import SHARED, excess
from jaxcon.sets.simplex_projection import onto_simplex
from jaxcon.sets.sinkhorn import log_sinkhorn, sinkhorn
from jaxcon.sets.slices import MatrixSet
from jaxcon.sets.thresholds import onto_knapsack

_BALANCED = 1e-6  # how far the two totals may differ, as marginals are often made in float32
_SHRINK = 8  # the factor between two stages
_ROUGH = 0.01  # the error at which a stage ends, at first
_PATIENCE, _MOST_STEPS = 25, 4000  # steps that a stage may take, and all stages


class Transport(MatrixSet):
    """`X >= 0` with given row and column sums: the transport polytope.

    Args:
        rows: The sum of each row, of shape (m,).
        columns: The sum of each column, of shape (n,). Both must have the same total.
        axes: Those of the rows and those of the columns. By default they are the last two.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> plans = jc.sets.Transport(rows=[2, 4], columns=[3, 3])
        >>> print(np.array(plans.project(np.zeros((2, 2)))).round(3))
        [[1. 1.]
         [2. 2.]]
    """

    rows: Any
    columns: Any

    _parameters: ClassVar = {"rows": SHARED, "columns": SHARED}
    _sizes = ("rows", "columns")

    def _check_options(self) -> None:
        if self.rows.ndim != 1 or self.columns.ndim != 1:
            raise ValueError(
                f"Transport's rows and columns must be vectors, got shapes {self.rows.shape} and "
                f"{self.columns.shape}."
            )

    def _check_slice(self, *shape: int) -> None:
        if shape != (len(self.rows), len(self.columns)):
            raise ValueError(
                f"Transport has {len(self.rows)} rows and {len(self.columns)} columns, but x has "
                f"shape {shape}."
            )

    def _rules(self) -> dict[str, Any]:
        mass, other = self.rows.sum(), self.columns.sum()
        balanced = abs(mass - other) <= _BALANCED * mass
        return super()._rules() | {
            "it is empty, as rows and columns have different totals": balanced
        }

    def _project(self, X: Array) -> Array:
        return _onto_transport(X, self.rows, self.columns)

    def _violation(self, X: Array) -> Array:
        return _marginal_violation(X, self.rows, self.columns)

    def _softmax(self, scores: Array) -> Array:
        return sinkhorn(scores, self.rows, self.columns)

    def _log_softmax(self, scores: Array, guess: Array) -> Array:
        return log_sinkhorn(scores, self.rows, self.columns, guess)

    def _lmo(self, G: Array) -> Array:
        """From far enough along -G, the nearest point is the lowest."""
        far = jnp.sum(self.rows) / epsilon(G)
        return self._project(-normalize_inf(G) * far)


class Birkhoff(MatrixSet):
    """Doubly stochastic matrices: `X >= 0`, with all row and column sums 1.

    The lmo is the cheapest assignment.

    Args:
        axes: Those of the rows and those of the columns. By default they are the last two.

    Examples:
        >>> import jaxcon as jc
        >>> print(jc.sets.Birkhoff().lmo([[5, 1], [1, 5]]))
        [[0. 1.]
         [1. 0.]]
    """

    _is_square = True

    def _project(self, X: Array) -> Array:
        return _onto_transport(X, jnp.ones_like(X[0]), jnp.ones_like(X[0]))

    def _violation(self, X: Array) -> Array:
        return _marginal_violation(X, 1.0, 1.0)

    def _softmax(self, scores: Array) -> Array:
        return sinkhorn(scores, jnp.ones_like(scores[0]), jnp.ones_like(scores[0]))

    def _log_softmax(self, scores: Array, guess: Array) -> Array:
        return log_sinkhorn(scores, jnp.ones_like(scores[0]), jnp.ones_like(scores[0]), guess)

    def _lmo(self, G: Array) -> Array:
        from optax.assignment import hungarian_algorithm  # slow to import

        with default_width(8 * G.dtype.itemsize):  # it works in the default dtype
            rows, columns = hungarian_algorithm(jnp.nan_to_num(normalize_inf(G)))
        return jnp.zeros_like(G).at[rows, columns].set(1)


def _marginal_violation(X: Array, rows: Any, columns: Any) -> Array:
    return excess(-X, jnp.abs(X.sum(axis=1) - rows), jnp.abs(X.sum(axis=0) - columns))


class _Dual(NamedTuple):
    Y: Array  # (m, n) V less a multiplier for each row and column; the primal point is max(Y, 0)
    scale: Array  # the factor on the marginals at this stage
    error: Array  # in the marginals, against the largest
    rough: Array  # the error at which this stage ends
    waited: Array  # steps at this stage
    close: Array  # steps whose error was near rounding level


@jax.custom_jvp
def _onto_transport(V: Array, rows: Array, columns: Array) -> Array:
    """Ascent on the dual: exact steps for the rows and for the columns, and then a Newton step.

    Far from the polytope the problem is nearly an LP, on which that finds the support slowly. The
    marginals are then scaled up until it is quick, and shrunk back in stages.
    """
    if len(rows) < len(columns):
        return _onto_transport(V.T, columns, rows).T
    info = jnp.finfo(V.dtype)
    unit = jnp.maximum(jnp.maximum(norm_inf(rows), norm_inf(columns)), info.tiny)
    columns = columns * safe_divide(jnp.sum(rows), jnp.sum(columns))
    widest, tol = jnp.clip(norm_inf(V) / unit, 1, info.max / 2**20), 8 * epsilon(V)

    def step(state: _Dual) -> _Dual:
        scale, r, c = state.scale, state.scale * rows, state.scale * columns
        Y = _newton_step(_with_row_sums(_with_row_sums(state.Y, r).T, c).T, r, c)
        error = _marginal_violation(jnp.maximum(Y, 0) / scale, rows, columns) / unit
        ends = (error < state.rough) & (scale > 1)
        slow = ~ends & (state.waited >= _PATIENCE) & (scale < widest)
        scale = jnp.where(slow, jnp.minimum(_SHRINK**2 * scale**2, widest), scale)
        error = jnp.where(state.scale > 1, 1, error)
        return _Dual(
            Y,
            jnp.where(ends, jnp.maximum(scale / _SHRINK, 1), scale),
            error,
            # A slow stage may have inherited too large an error from the one before.
            jnp.where(slow, jnp.maximum(state.rough / 4, 4 * tol), state.rough),
            jnp.where(ends | slow, 0, state.waited + 1),
            jnp.where(error <= 16 * tol, state.close + 1, 0),
        )

    def busy(state: _Dual) -> Array:
        return (state.error > tol) & (state.close < 3)

    one, none = jnp.ones((), V.dtype), jnp.int32(0)
    found = while_each(busy, step, _Dual(V, one, one, _ROUGH * one, none, none), _MOST_STEPS)
    return jnp.where(found.error <= 16 * tol, jnp.maximum(found.Y, 0), jnp.nan)


@_onto_transport.defjvp
@full_precision
def _onto_transport_jvp(primals: Any, tangents: Any) -> Pair:
    """On the support, the projection onto the marginals' equations."""
    X, (dV, drows, dcolumns) = _onto_transport(*primals), tangents
    if len(X) < X.shape[1]:
        swapped = (primals[0].T, primals[2], primals[1]), (dV.T, dcolumns, drows)
        return X, _onto_transport_jvp(*swapped)[1].T
    support = (X > 0).astype(X.dtype)
    per_row, dV = reciprocal(support.sum(axis=1)), support * dV
    by_row, by_column = dV.sum(axis=1) - drows, dV.sum(axis=0) - dcolumns
    degrees = support.sum(axis=0)
    values, U = eigh(jnp.diag(degrees) - support.T * per_row @ support)
    values = jnp.where(values > 16 * epsilon(X) * norm_inf(degrees), values, 0)
    dv = U @ (reciprocal(values) * ((by_column - (per_row * by_row) @ support) @ U))
    return X, dV - support * ((per_row * (by_row - support @ dv))[:, None] + dv)


def _with_row_sums(Y: Array, sums: Array) -> Array:
    """Y with each row shifted so that its positive part has this sum."""
    peaks = jax.vmap(onto_simplex)(Y, sums).max(axis=1, keepdims=True)
    return (Y - Y.max(axis=1, keepdims=True)) + peaks


@one_at_a_time
def _solve_definite(S: Array, b: Array) -> Array:
    return cho_solve(cho_factor(S), b)


def _newton_step(Y: Array, rows: Array, columns: Array) -> Array:
    """A Newton step with an exact line search."""
    X, eps = jnp.maximum(Y, 0), 16 * epsilon(Y)
    by_row, by_column = X.sum(axis=1) - rows, X.sum(axis=0) - columns
    size = jnp.maximum(norm_inf(by_row), norm_inf(by_column))
    by_row, by_column = safe_divide(by_row, size), safe_divide(by_column, size)
    # The true Hessian is singular where the support falls apart. So an entry outside it counts
    # too, by how near it is to joining.
    W = jnp.square(safe_divide(size, size + 3 * jnp.maximum(-Y, 0)))
    per_row = 1 / (W.sum(axis=1) * (1 + eps) + eps**2)
    schur = jnp.diag(W.sum(axis=0) * (1 + eps) + eps**2) - W.T * per_row @ W
    dv = _solve_definite(schur, by_column - (per_row * by_row) @ W)
    dv -= safe_divide(dv @ columns, jnp.sum(columns))  # a constant would only cancel against du
    du = per_row * (by_row - W @ dv)

    # Along D, the dual's optimum is where <D, X> has the value that the marginals imply.
    D = du[:, None] + dv
    D, total = normalize_inf(D), safe_divide(du @ rows + dv @ columns, norm_inf(D))
    zeros = jnp.zeros(Y.size, Y.dtype)
    _, t = onto_knapsack(Y.ravel(), D.ravel(), zeros, zeros + jnp.inf, total)
    return jnp.where(jnp.isfinite(t) & (t > 0), Y - t * D, Y)
