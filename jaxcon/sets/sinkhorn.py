"""The softmax on a transport polytope: X = exp(S - u - v), with row sums a and column sums b.

R. Sinkhorn's sweeps scale the rows and the columns in turn, and are slow at a low temperature. So a
few of them are followed by a Newton step for v, with the rows kept exact:

    (diag(c) - X' diag(1 / a) X) dv = b - c,    where c = X'1

Conjugate gradients solve that with a sweep's two products a step (M. Kemertas, A. Farahmand and
A. Jepson, "A truncated Newton method for optimal transport", 2025). A cold solve lowers the
temperature in stages. The exponent is kept as one matrix, so that nothing overflows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcon.backend.lockstep import for_range, select, while_each
from jaxcon.backend.reductions import geometric_mean
from jaxcon.core.precision import epsilon, full_precision, given_epsilon
from jaxcon.linalg.krylov import conjugate_gradient
from jaxcon.linalg.refinement import solve_semidefinite
from jaxcon.linalg.vectors import Pair, matvec, norm_inf, or_one

_SWEEPS, _MOST_PRODUCTS = 2, 200  # in one step
_FORCING = 0.03  # the share of the residual that conjugate gradients leave
_LONGEST, _MOST_TRIALS = 8.0, 8  # of a Newton step, in any entry of v
_COOLING, _MILD = 4, 16  # the factor between stages, and the usual size of an exponent in the first
_ROUGH = 0.05  # the error at which a stage ends
_EXACT, _ACCEPTED = 8, 128  # the errors, in roundings, that are sought and that will do
_PATIENCE, _MOST_STEPS = 200, 2000


def sinkhorn(S: Array, a: Array, b: Array) -> Array:
    """X, or NaN if its sums were not met."""
    a, b, kept = _marginals(a, b)
    return jnp.exp(_differentiable(S, a, b)) * kept


def log_sinkhorn(S: Array, a: Array, b: Array, guess: Array) -> Array:
    """log X, which has no derivative. The guess is at u + v."""
    u, v = guess[:, 0], guess[0] - guess[0, 0]
    return _solve(S, *_marginals(a, b)[:2], u, v, given_epsilon(S))


def _marginals(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Positive ones with equal totals, and the factor that empties the rows that asked for 0."""
    least = lax.stop_gradient(or_one(jnp.sum(a))) * epsilon(a) ** 3
    rows, columns = a + least, b + least
    return rows, columns * (jnp.sum(rows) / jnp.sum(columns)), jnp.outer(a / rows, b / columns)


class _Stage(NamedTuple):
    Y: Array  # (m, n) (S - u - v) / temperature, whose exponential is X up to a scaling of its rows
    u: Array
    v: Array
    temperature: Array
    error: Array  # the largest relative one in a column's sum
    least: Array  # of the errors at this temperature
    idle: Array  # steps since that fell


def _solve(S: Array, a: Array, b: Array, u: Array, v: Array, eps: float) -> Array:
    """With the sums right to a few times `eps`."""
    total = jnp.sum(a)
    a, b = a / total, b / total

    def busy(stage: _Stage) -> Array:
        will_do = (stage.error <= _ACCEPTED * eps) & (stage.idle > 0)
        is_open = (stage.temperature > 1) | ((stage.error > _EXACT * eps) & ~will_do)
        return is_open & (stage.idle < _PATIENCE) & ~jnp.isnan(stage.error)

    def step(old: _Stage) -> _Stage:
        peak = jnp.max(old.Y, axis=1)
        scaling = _improved(jnp.exp(old.Y - peak[:, None]), a, b)
        du, dv, T = peak - jnp.log(scaling.rows), -jnp.log(scaling.columns), old.temperature
        u, v, error = old.u + T * du, old.v + T * dv, norm_inf(scaling.sums / b - 1)
        u, v = u + b @ v, v - b @ v

        cools = (T > 1) & (error < _ROUGH)
        T = jnp.where(cools, jnp.maximum(T / _COOLING, 1), T)
        # Within a stage, small updates leave the sums right to rounding, however large u and v are.
        Y = jnp.where(cools, (S - u[:, None] - v) / T, old.Y - du[:, None] - dv)
        error, idle = jnp.where(cools, 1, error), jnp.where(error < old.least / 2, 0, old.idle + 1)
        return _Stage(Y, u, v, T, error, jnp.where(cools, 1, jnp.minimum(error, old.least)), idle)

    found = while_each(busy, step, _first_stage(S, a, b, u, v), _MOST_STEPS)
    is_met = (found.temperature == 1) & (found.error <= _ACCEPTED * eps)
    return jnp.where(is_met, found.Y + jnp.log(total), jnp.nan)


def _first_stage(S: Array, a: Array, b: Array, u: Array, v: Array) -> _Stage:
    """From u and v if they are good, and else from a temperature at which the problem is easy."""
    guessed = S - u[:, None] - v
    K = jnp.exp(guessed - jnp.max(guessed, axis=1, keepdims=True))
    is_warm = norm_inf(_scaled(K, a, jnp.ones_like(b)).sums / b - 1) < 10 * _ROUGH

    u = jnp.where(is_warm, u, jnp.max(S, axis=1))
    v = jnp.where(is_warm, v, jnp.max(S - u[:, None], axis=0))
    Y = S - u[:, None] - v
    counted = (Y < 0) & (-(jnp.finfo(S.dtype).max ** 0.5) < Y)  # but not the masks
    T = jnp.maximum(geometric_mean(Y.ravel(), counted.ravel()) / _MILD, 1)
    T, one = jnp.where(is_warm, 1, T), jnp.ones_like(T)
    return _Stage(Y / T, u, v, T, one, one, jnp.int32(0))


class _Scaling(NamedTuple):
    """X = diag(rows) K diag(columns), whose row sums are right."""

    rows: Array
    columns: Array
    sums: Array  # of X's columns


def _scaled(K: Array, a: Array, columns: Array) -> _Scaling:
    rows = a / matvec(K, columns)
    return _Scaling(rows, columns, columns * (rows @ K))


def _improved(K: Array, a: Array, b: Array) -> _Scaling:
    """A Newton step that does not raise the dual objective, with sweeps before and after it."""
    widest = jnp.finfo(K.dtype).max ** 0.1

    def sweep(_: Array, old: _Scaling) -> _Scaling:
        return _scaled(K, a, jnp.clip(old.columns * (b / old.sums), 1 / widest, widest))

    old = for_range(_SWEEPS, sweep, _Scaling(a, jnp.ones_like(b), b))
    dv = _newton_direction(K, a, b, old)

    def attempt(carry: tuple[Array, _Scaling, Array]) -> tuple[Array, _Scaling, Array]:
        t = carry[0]
        new = _scaled(K, a, old.columns * jnp.exp(t * dv))
        rise = a @ jnp.log(old.rows / new.rows) - t * (b @ dv)
        good = rise < 2 * epsilon(K)
        return t / 4, select(good, new, old), good

    start = jnp.minimum(_LONGEST / norm_inf(dv), 1), old, jnp.bool_(False)
    return for_range(_SWEEPS, sweep, while_each(lambda c: ~c[2], attempt, start, _MOST_TRIALS)[1])


def _newton_direction(K: Array, a: Array, b: Array, at: _Scaling) -> Array:
    """With a ridge that keeps the step short where X nearly falls apart, and a unit diagonal."""
    residual, eps = b - at.sums, epsilon(K)
    error, inner = norm_inf(residual / b), at.rows * (at.rows / a)
    ridge = b * (error / (2 * _LONGEST) + 4 * eps)
    own = at.columns * (at.columns * (inner @ jnp.square(K)))
    unit = jnp.sqrt(jnp.maximum(at.sums - own, 0) + ridge)
    outer, diagonal = at.columns / unit, (at.sums + ridge) / unit / unit

    def hessian(p: Array) -> Array:
        return diagonal * p - outer * ((inner * matvec(K, outer * p)) @ K)

    r = (residual - b * jnp.sum(residual)) / unit
    return conjugate_gradient(hessian, r, _FORCING, _MOST_PRODUCTS) / unit


@jax.custom_jvp
def _differentiable(S: Array, a: Array, b: Array) -> Array:
    return _solve(S, a, b, jnp.zeros_like(a), jnp.zeros_like(b), epsilon(S))


@full_precision
def _tangent(primals: Any, tangents: Any) -> Pair:
    """The Newton system again. Only a change of the marginals depends on its softest directions."""
    Y, (_, a, b) = _differentiable(*primals), primals
    is_strict = not all(isinstance(t, SymbolicZero) for t in tangents[1:])
    dS, da, db = (
        jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t for t in tangents
    )
    X, unit = jnp.exp(Y), jnp.sqrt(b)
    ridge = 0 if is_strict else 8 * epsilon(Y)

    def hessian(p: Array) -> Array:
        constant = unit * (unit @ p) / jnp.sum(b)  # which u and v can trade freely
        return (1 + ridge) * p - (matvec(X, p / unit) / a) @ X / unit + constant

    def solve(apply: Any, r: Array) -> Array:
        return solve_semidefinite(apply, r, is_strict)

    by_row = (matvec(X * dS, jnp.ones_like(b)) - da) / a
    by_column = jnp.ones_like(a) @ (X * dS) - db - by_row @ X
    dv = lax.custom_linear_solve(hessian, by_column / unit, solve, symmetric=True) / unit
    return Y, dS - (by_row - matvec(X, dv) / a)[:, None] - dv


_differentiable.defjvp(_tangent, symbolic_zeros=True)
