"""Equilibration: the units of x in which P and A have entries of like size."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.linalg import diagonal, inverse
from jaxcon.core.lockstep import when
from jaxcon.core.reductions import every, largest, together, typical

_SWEEPS = 24


def equilibrate(P: Array, A: Array, from_curvature: Array) -> Array:
    """The unit d of each variable, for x = d * scaled x.

    With `from_curvature`, a variable on which the objective curves gets the unit that makes that
    curvature 1, which follows any change in the user's units exactly. The rest are balanced against
    the rows of A by Sinkhorn's iteration, so that a positive definite P costs no sweep at all.

    Without it, all are balanced against A, and P only sets the overall size. That suits problems
    in which a tiny curvature is a regulariser and says nothing about its variable's size.
    """
    curvature = diagonal(P)
    curved = curvature > 0
    natural = lax.rsqrt(jnp.where(curved, curvature, 1))
    fixed = curved & from_curvature

    def balanced() -> Array:
        size, pattern = jnp.abs(A), jnp.abs(jnp.sign(A))
        # Each column aims at the share of the row sums that it would have if all nonzeros were
        # equal. Unlike equal shares, that can be met whatever the pattern, so nothing drifts.
        wanted = (1 / jnp.maximum(pattern @ jnp.ones_like(natural), 1)) @ pattern

        def sweep(_: Array, d: Array) -> Array:
            share = d * (inverse(size @ d) @ size)
            return jnp.where(~fixed & (share > 0), d * (wanted / share), d)

        start = jnp.where(fixed, natural, typical(natural, curved))
        d = lax.fori_loop(0, _SWEEPS, sweep, start)
        (top,) = together(largest(curvature * d * d))
        return d * lax.rsqrt(jnp.where((top > 0) & ~from_curvature, top, 1))

    return when(~together(every(fixed))[0], balanced, natural)
