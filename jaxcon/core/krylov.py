"""Conjugate gradients, for systems that may be singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.linalg import epsilon, polar
from jaxcon.core.lockstep import repeat, select


class _Iterate(NamedTuple):
    x: Array
    r: Array
    p: Array
    best: Array  # the x of least residual
    least: Array
    flat: Array  # whether a direction had no curvature
    steps: Array


def conjugate_gradient(apply: Callable[[Array], Array], b: Array) -> Array:
    """Solve Ax = b to rounding level, for a positive semidefinite A with a norm of about 1.

    Unlike `jax.scipy.sparse.linalg.cg`, it gives a finite answer where there is no solution.
    """
    (size, b), eps = polar(b), epsilon(b)

    def busy(state: _Iterate) -> Array:
        return (state.least > eps**2) & ~state.flat & (state.steps < min(20 * len(b) + 50, 20_000))

    def step(state: _Iterate) -> _Iterate:
        x, r, p, best, least, _, steps = state
        Ap, rr = apply(p), r @ r
        curved = p @ Ap > eps / 4 * (p @ p)
        t = jnp.where(curved, rr / (p @ Ap), 0)
        x, r = x + t * p, r - t * Ap
        best, least = select(r @ r < least, (x, r @ r), (best, least))
        new = _Iterate(x, r, r + r @ r / rr * p, best, least, ~curved, steps + 1)
        return select(busy(state), new, state)

    zero = jnp.zeros_like(b)
    start = _Iterate(zero, b, b, zero, b @ b, jnp.bool_(False), jnp.int32(0))
    return size * repeat(busy, step, start).best
