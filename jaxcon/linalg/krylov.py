"""Krylov methods, for symmetric systems that may be singular."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import select, while_each
from jaxcon.core.precision import epsilon
from jaxcon.linalg.operators import LinearMap
from jaxcon.linalg.vectors import Pair, normalize

_FAR = 0.01  # a relative residual

Directions = tuple[Array, ...]  # one, and any linear images of it that its product needs


class Conjugate(NamedTuple):
    """An iterate of conjugate gradients, which minimize x'Ax / 2 - b'x."""

    x: Array
    r: Array  # b - Ax
    p: Directions
    rz: Array
    fall: Array  # of that quadratic, so far
    done: Array
    steps: Array

    @classmethod
    def first(cls, b: Array, images: int = 0) -> "Conjugate":
        none, zero = jnp.zeros_like(b), jnp.zeros((), b.dtype)
        return cls(none, b, (none,) * (1 + images), zero, zero, jnp.bool_(False), jnp.int32(0))


def conjugate_step(
    old: Conjugate,
    apply: Callable[..., Array],
    longest: Callable[[Array, Array, Array], Array],
    precondition: Callable[[Array], tuple[Array, Directions]] = lambda r: (r, (r,)),
) -> Conjugate:
    """One step, truncated as by T. Steihaug (1983): it is the last if its length t is cut.

    So is a step along negative curvature, whose length comes from the size of that curvature.
    `longest(p, p'Ap, r'z)` bounds t, and may be 0. `precondition(r)` gives z, after r itself, from
    which it may take a part that z does not depend on.
    """
    r, z = precondition(old.r)
    rz = r @ z[0]
    beta = jnp.where(old.steps > 0, rz / old.rz, 0)
    p = tuple(new + beta * last for new, last in zip(z, old.p, strict=True))
    Ap = apply(*p)
    curvature = p[0] @ Ap
    bound = longest(p[0], curvature, rz)
    t = jnp.minimum(rz / jnp.abs(curvature), bound)
    moved = old.x + t * p[0], r - t * Ap, old.fall + t * rz / 2
    x, r, fall = select(bound > 0, moved, (old.x, old.r, old.fall))
    done = ~(bound > 0) | (t >= bound) | (curvature < 0)
    return Conjugate(x, r, p, rz, fall, done, old.steps + 1)


def conjugate_gradient(apply: LinearMap, b: Array, tol: Any = None, most: Any = None) -> Array:
    """Solve Ax = b to rounding level, for a positive semidefinite A with a norm of about 1.

    Unlike `jax.scipy.sparse.linalg.cg`, it gives a finite answer where there is no solution. It
    gives NaN if its steps run out far from one. Given a relative `tol` and the `most` steps, it
    stops there instead.
    """
    (size, b), eps, is_rough = normalize(b), epsilon(b), tol is not None
    tol, most = (tol, most) if is_rough else (eps, min(50 * len(b) + 100, 20_000))

    def unless_flat(p: Array, curvature: Array, _: Array) -> Array:
        return jnp.where(curvature > eps / 4 * (p @ p), jnp.inf, jnp.zeros_like(curvature))

    def busy(carry: tuple[Conjugate, Array, Array]) -> Array:
        state, _, least = carry
        return (least > tol**2) & ~state.done & (state.steps < most)

    def step(carry: tuple[Conjugate, Array, Array]) -> tuple[Conjugate, Array, Array]:
        new = conjugate_step(carry[0], apply, unless_flat)
        return new, *select(new.r @ new.r < carry[2], (new.x, new.r @ new.r), carry[1:])

    found, best, least = while_each(busy, step, (Conjugate.first(b), jnp.zeros_like(b), b @ b))
    if is_rough:
        return size * found.x
    return jnp.where((found.steps >= most) & (least > _FAR**2), jnp.nan, size * best)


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
