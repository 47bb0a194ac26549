"""Krylov methods, for symmetric systems that may be singular."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import select, while_each
from jaxcon.core.precision import epsilon
from jaxcon.linalg.operators import LinearMap
from jaxcon.linalg.vectors import Pair, normalize

_FAR = 0.01  # a relative residual


class _Iterate(NamedTuple):
    x: Array
    r: Array
    p: Array
    best: Array  # the x of least residual
    least: Array
    flat: Array  # whether a direction had no curvature
    steps: Array


def conjugate_gradient(apply: LinearMap, b: Array, tol: Any = None, most: Any = None) -> Array:
    """Solve Ax = b to rounding level, for a positive semidefinite A with a norm of about 1.

    Unlike `jax.scipy.sparse.linalg.cg`, it gives a finite answer where there is no solution. It
    gives NaN if its steps run out far from one. Given a relative `tol` and the `most` steps, it
    stops there instead.
    """
    (size, b), eps, is_rough = normalize(b), epsilon(b), tol is not None
    tol, most = (tol, most) if is_rough else (eps, min(50 * len(b) + 100, 20_000))

    def busy(state: _Iterate) -> Array:
        return (state.least > tol**2) & ~state.flat & (state.steps < most)

    def step(state: _Iterate) -> _Iterate:
        x, r, p, best, least, _, steps = state
        Ap, rr = apply(p), r @ r
        curved = p @ Ap > eps / 4 * (p @ p)
        t = jnp.where(curved, rr / (p @ Ap), 0)
        x, r = x + t * p, r - t * Ap
        best, least = select(r @ r < least, (x, r @ r), (best, least))
        return _Iterate(x, r, r + r @ r / rr * p, best, least, ~curved, steps + 1)

    zero = jnp.zeros_like(b)
    start = _Iterate(zero, b, b, zero, b @ b, jnp.bool_(False), jnp.int32(0))
    found = while_each(busy, step, start)
    if is_rough:
        return size * found.x
    return jnp.where((found.steps >= most) & (found.least > _FAR**2), jnp.nan, size * found.best)


class _Lanczos(NamedTuple):
    x: Array
    v: Pair  # the last two vectors of the basis, and
    w: Pair  # of the directions that x moves in
    beta: Array
    rotations: tuple[Array, Array, Array, Array]  # the last two cosines, and sines
    residual: Array  # its length, with a sign
    optimal: Array  # whether what is left of it lies in the null space
    steps: Array


def minimum_residual(apply: LinearMap, b: Array, tol: float, cautious: Any = True) -> Array:
    """Solve Ax = b for a symmetric A with a norm of about 1, or else minimize |Ax - b|.

    This is MINRES (C. Paige and M. Saunders, SIAM Journal on Numerical Analysis 12, 1975). Soft
    directions look much like null ones. If `cautious` it takes them for null, and otherwise it goes
    on until x is so large that they must be. It gives NaN if its steps run out far from an answer.
    """
    (size, b), eps = normalize(b), epsilon(b)
    most = min(50 * len(b) + 100, 100_000)

    def busy(state: _Lanczos) -> Array:
        return (jnp.abs(state.residual) > tol) & ~state.optimal & (state.steps < most)

    def step(state: _Lanczos) -> _Lanczos:
        x, (before, v), (older, old), beta, (c0, c1, s0, s1), residual, _, steps = state
        r = apply(v) - beta * before
        alpha = r @ v
        following, r = normalize(r - alpha * v)
        # The new column of the tridiagonal matrix, after the last two rotations and a new one.
        above, on = s1 * alpha + c0 * c1 * beta, c1 * alpha - c0 * s1 * beta
        pivot = jnp.hypot(on, following)
        c, s, w = on / pivot, following / pivot, (v - above * old - s0 * beta * older) / pivot
        moved, slope = x + c * residual * w, jnp.hypot(on, c1 * following)
        optimal = jnp.where(cautious, slope <= eps**0.55, ~(moved @ moved < (4 * eps) ** -2))
        x = jnp.where(optimal, x, moved)
        new = x, (v, r), (old, w), following, (c1, c, s1, s), -s * residual, optimal, steps + 1
        return _Lanczos(*new)

    zero, one = jnp.zeros_like(b), jnp.ones_like(size)
    rotations = one, one, 0 * one, 0 * one
    start = zero, (zero, b), (zero, zero), 0 * one, rotations, one, size == 0, jnp.int32(0)
    found = while_each(busy, step, _Lanczos(*start))
    lost = cautious & (found.steps >= most) & (jnp.abs(found.residual) > _FAR)
    return jnp.where(lost, jnp.nan, size * found.x)
