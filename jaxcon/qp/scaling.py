"""Equilibration: the units of x in which P and A have entries of like size."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.linalg import inverse, times, top
from jaxcon.core.lockstep import repeat, select, when
from jaxcon.core.operators import Matrix, lone_columns, pattern, squared
from jaxcon.core.reductions import every, largest, together, typical

_SWEEPS = 24
_PROGRESS = 0.9


def equilibrate(curvature: Array, A: Matrix, from_curvature: Array) -> Array:
    """The unit d of each variable, for x = d * scaled x.

    With `from_curvature`, a variable on which the objective curves gets the unit that makes that
    curvature 1, which follows any change in the user's units exactly. The rest are balanced against
    the rows of A by Sinkhorn's iteration, so that a positive definite P costs no sweep at all.

    Without it, all are balanced against A, and P only sets the overall size. That suits problems
    in which a tiny curvature is a regulariser and says nothing about its variable's size.
    """
    natural = natural_units(curvature)
    if pattern(A) is None:
        return natural
    fixed = (curvature > 0) & from_curvature

    def balanced() -> Array:
        # Each column aims at the share of the row sums that it would have if all nonzeros were
        # equal. Unlike equal shares, that can be met whatever the pattern, so nothing drifts.
        nonzeros: Any = pattern(A)
        wanted = inverse(nonzeros @ jnp.ones_like(natural)) @ nonzeros

        def sweep(_: Array, d: Array) -> Array:
            size: Any = abs(A)
            share = d * (inverse(size @ d) @ size)
            return jnp.where(~fixed & (share > 0), d * (wanted / share), d)

        start = jnp.where(fixed, natural, typical(natural, curvature > 0))
        d = lax.fori_loop(0, _SWEEPS, sweep, start)
        (most,) = together(largest(curvature * d * d))
        return d * lax.rsqrt(jnp.where((most > 0) & ~from_curvature, most, 1))

    return when(~together(every(fixed))[0], balanced, natural)


def balance(curvature: Array, A: Matrix) -> Array:
    """The units in which the rows and columns of A have like lengths, found by products alone.

    This is D. Ruiz's iteration (2001), from `equilibrate`'s units: it stops too soon to undo a
    user's poor ones. A row with one entry is a bound, which says nothing about its variable's unit.
    """
    start = equilibrate(curvature, A, from_curvature=jnp.bool_(True))
    general = (lone_columns(A) < 0).astype(curvature.dtype)
    # Only ratios matter. Taking out the overall size keeps the squares in range.
    overall = typical(start, start > 0)

    def sweep(carry: Any) -> Any:
        rows, columns, spread, _, count = carry
        across, down = rows * times(squared(A), columns), columns * (rows @ squared(A))
        down = jnp.where(down > 0, down / typical(down, down > 0), 1)
        rows *= lax.rsqrt(jnp.where(across > 0, across, 1))
        new = rows, columns * lax.rsqrt(down), top(jnp.log2(down)), spread, count + 1
        return select(improving(carry), new, carry)

    # Many patterns allow no even lengths, and there more sweeps only drive the units apart.
    def improving(carry: Any) -> Array:
        _, _, spread, before, count = carry
        return (spread > 1) & (spread <= _PROGRESS * before) & (count < _SWEEPS)

    columns, unknown = jnp.square(start / overall), jnp.full_like(overall, jnp.inf)
    rows = general * inverse(times(squared(A), columns))
    columns = repeat(improving, sweep, (rows, columns, unknown, unknown, jnp.int32(0)))[1]
    return overall * jnp.sqrt(columns)


def natural_units(curvature: Array) -> Array:
    """The units that make each curvature 1, and a typical one of those where there is none."""
    natural = lax.rsqrt(jnp.where(curvature > 0, curvature, 1))
    return jnp.where(curvature > 0, natural, typical(natural, curvature > 0))
