"""Equilibration: the units of x in which P and A have entries of like size."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.lockstep import cond_any, for_range, while_each
from jaxcon.backend.reductions import geometric_mean
from jaxcon.linalg.operators import Matrix, lone_columns, pattern, squared
from jaxcon.linalg.vectors import matvec, norm_inf, or_one, reciprocal

_SWEEPS = 24
_PROGRESS = 0.9


def equilibrate(curvature: Array, A: Matrix, from_curvature: Array) -> Array:
    """The column scale d, the unit of each variable: x = d * scaled x.

    With `from_curvature`, a variable on which the objective curves gets the unit that makes that
    curvature 1, which follows any change in the user's units exactly. The rest are balanced against
    the rows of A by Sinkhorn's iteration, so that a positive definite P costs no sweep at all.

    Without it, all are balanced against A, and P only sets the overall size. That suits problems
    in which a tiny curvature is a regulariser and says nothing about its variable's size.
    """
    natural = jacobi_scale(curvature)
    if pattern(A) is None:
        return natural
    fixed = (curvature > 0) & from_curvature

    def balanced() -> Array:
        # Each column aims at the share of the row sums that it would have if all nonzeros were
        # equal. Unlike equal shares, that can be met whatever the pattern, so nothing drifts.
        nonzeros: Any = pattern(A)
        wanted = reciprocal(nonzeros @ jnp.ones_like(natural)) @ nonzeros

        def sweep(_: Array, d: Array) -> Array:
            size: Any = abs(A)
            share = d * (reciprocal(size @ d) @ size)
            return jnp.where(~fixed & (share > 0), d * (wanted / share), d)

        start = jnp.where(fixed, natural, geometric_mean(natural, curvature > 0))
        d = for_range(_SWEEPS, sweep, start)
        most = norm_inf(curvature * d * d)
        return d * lax.rsqrt(jnp.where((most > 0) & ~from_curvature, most, 1))

    return cond_any(~jnp.all(fixed), balanced, natural)


def balance(curvature: Array, A: Matrix, wanted: Array | None = None) -> Array:
    """The units in which the rows and columns of A have like lengths, found by products alone.

    This is D. Ruiz's iteration (2001), from `equilibrate`'s units: it stops too soon to undo a
    user's poor ones. A row with one entry is a bound, which says nothing about its variable's unit.
    """
    start = equilibrate(curvature, A, from_curvature=jnp.bool_(True))
    general = (lone_columns(A) < 0).astype(curvature.dtype)
    # Only ratios matter. Taking out the overall size keeps the squares in range.
    overall = geometric_mean(start, start > 0)

    def sweep(carry: Any) -> Any:
        rows, columns, spread, _ = carry
        across, down = rows * matvec(squared(A), columns), columns * (rows @ squared(A))
        down = jnp.where(down > 0, down / geometric_mean(down, down > 0), 1)
        rows *= lax.rsqrt(or_one(across))
        return rows, columns * lax.rsqrt(down), norm_inf(jnp.log2(down)), spread

    # Many patterns allow no even lengths, and there more sweeps only drive the units apart.
    def improving(carry: Any) -> Array:
        _, _, spread, before = carry
        goes_on = (spread > 1) & (spread <= _PROGRESS * before)
        return goes_on if wanted is None else goes_on & wanted

    columns, unknown = jnp.square(start / overall), jnp.full_like(overall, jnp.inf)
    rows = general * reciprocal(matvec(squared(A), columns))
    columns = while_each(improving, sweep, (rows, columns, unknown, unknown), _SWEEPS)[1]
    return overall * jnp.sqrt(columns)


def jacobi_scale(curvature: Array) -> Array:
    """The units that make each curvature 1, and a typical one of those where there is none."""
    natural = lax.rsqrt(or_one(curvature))
    return jnp.where(curvature > 0, natural, geometric_mean(natural, curvature > 0))
