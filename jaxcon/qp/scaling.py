"""Equilibration: the units of x in which P and A have entries of like size."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.linalg import diagonal
from jaxcon.core.reductions import every, largest, together, typical
from jaxcon.core.lockstep import repeat

_SWEEPS = 24


def equilibrate(P: Array, A: Array, from_curvature: Array) -> Array:
    """The unit d of each variable, for x = d * scaled x.

    With `from_curvature`, a variable on which the objective curves gets the unit that makes that
    curvature 1, which follows any change in the user's units exactly. The rest are balanced against
    the rows of A by Sinkhorn's iteration, so that a positive definite P costs no sweep at all.

    Without it, all are balanced against A, and P only sets the overall size. That suits problems
    in which a tiny curvature is a regulariser and says nothing about its variable's size.
    """
    size, curvature = jnp.abs(A), diagonal(P)
    curved = curvature > 0
    natural = lax.rsqrt(jnp.where(curved, curvature, 1))
    fixed = curved & from_curvature

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, d = carry
        rows = size @ d
        share = d * (jnp.where(rows > 0, 1 / rows, 0) @ size)
        return left - 1, jnp.where(~fixed & (share > 0), d * _wanted(size) / share, d)

    start = jnp.where(fixed, natural, typical(natural, curved))
    sweeps = jnp.where(together(every(fixed))[0], 0, jnp.int32(_SWEEPS))
    d = repeat(lambda carry: carry[0] > 0, sweep, (sweeps, start))[1]
    (top,) = together(largest(curvature * d * d))
    return d * lax.rsqrt(jnp.where((top > 0) & ~from_curvature, top, 1))


def _wanted(size: Array) -> Array:
    """Each column's share of the row sums if all of a row's nonzeros were equal.

    Unlike equal shares, this can be met whatever the pattern of zeros, so the sweeps never drift.
    """
    pattern = (size > 0).astype(size.dtype)
    return (1 / jnp.maximum(pattern @ jnp.ones(size.shape[1], size.dtype), 1)) @ pattern
