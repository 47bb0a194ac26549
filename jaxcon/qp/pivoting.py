"""The dual active-set iteration for a strictly convex QP.

D. Goldfarb and A. Idnani, "A numerically stable dual method for solving strictly convex quadratic
programs", Mathematical Programming 27 (1983). The point is always optimal for its working set:

1. Choose the most violated row. If there is none, stop.
2. Raise its multiplier, moving w so that the active rows stay at their bounds, until
   - the row is met: add it, and go to 1; or
   - an active row's multiplier reaches zero: drop that row, and repeat 2.
   If neither ever happens, the rows are inconsistent.

Each added row raises the objective, so no working set comes back. Rounding could break that
argument, so a violation counts only if it exceeds the rounding error of its row.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.linalg import argmax, indices, pick
from jaxcon.core.lockstep import repeat
from jaxcon.qp.precision import precision
from jaxcon.qp.working_set import WorkingSet, exchange, resolve

_FIRST = 2.0**40  # the factor by which a violated equality outranks an inequality


class Rows(NamedTuple):
    """lower <= Mw <= upper, where w is the move from the current point."""

    M: Array  # (k, n)
    lower: Array  # (k,)
    upper: Array  # (k,)
    equality: Array  # (k,)
    size: Array  # (k,) the size of each row's terms, which sets its rounding error


class Pivots(NamedTuple):
    working: WorkingSet
    w: Array  # (n,)
    Mw: Array  # (k,)
    u: Array  # (n,) each slot's multiplier
    travel: Array  # the length of the path to w, along which rounding errors have gathered
    excused: Array  # (k,) rows that the working set already meets, up to rounding
    row: Array  # the row that is entering,
    side: Array  # the bound that it violates (0 if no row is violated),
    y: Array  # and its multiplier so far
    stuck: Array  # whether that row cannot be met
    steps: Array


def pivot(
    rows: Rows, working: WorkingSet, w: Array, Mw: Array, u: Array, steps: Array, max_steps: Array
) -> Pivots:
    """Pivot from a point that is optimal for `working` until all rows are met."""
    zero = jnp.zeros_like(w[0])
    no = jnp.zeros_like(rows.equality)
    start = Pivots(working, w, Mw, u, jnp.sqrt(w @ w), no, jnp.int32(0), zero, zero, no[0], steps)

    def busy(state: Pivots) -> Array:
        return (state.side != 0) & ~state.stuck & (state.steps < max_steps)

    return repeat(
        busy, lambda state: _choose(rows, _move(rows, state, busy(state))), _choose(rows, start)
    )


def _choose(rows: Rows, state: Pivots) -> Pivots:
    """Unless a row is still entering, choose the most violated."""
    rounding = precision(state.w.dtype).noise * (rows.size + state.travel)
    excess = jnp.maximum(state.Mw - rows.upper, rows.lower - state.Mw) - rounding
    excess = jnp.where((state.working.side != 0) | state.excused, 0, excess)
    score = jnp.where(rows.equality, _FIRST * excess, excess)
    row = argmax(score)
    above = pick(state.Mw, row) > pick(rows.upper, row)
    side = jnp.where(pick(score, row) > 0, jnp.where(above, 1, -1), 0).astype(state.side.dtype)
    entering = state.side != 0
    return state._replace(
        row=jnp.where(entering, state.row, row), side=jnp.where(entering, state.side, side)
    )


def _move(rows: Rows, state: Pivots, busy: Array) -> Pivots:
    """Raise the entering row's multiplier by t, until that row is added or another is dropped."""
    working, row, side, u = state.working, state.row, state.side, state.u
    thresholds = precision(u.dtype)
    normal = resolve(working, pick(rows.M, row))
    independent = normal.independent(thresholds.dependence)
    bound = jnp.where(side > 0, pick(rows.upper, row), pick(rows.lower, row))
    violation = side * (pick(state.Mw, row) - bound)
    t_add = jnp.where(independent, violation / normal.zz, jnp.inf)

    fall = jnp.where(working.free, 0, side * normal.d)  # of the multipliers, per unit of t
    sign = working.by_slot(jnp.where(rows.equality, 0, working.side))
    least = thresholds.dependence * jnp.sqrt(normal.spread)
    until_zero = jnp.where(sign * fall > least, u / fall, jnp.inf)
    slot = argmax(-until_zero)
    # An equality's multiplier may fall too. If w stays put, that mends wrong signs for free.
    t_least = jnp.where(pick(rows.equality, row) & ~independent, -jnp.inf, 0)
    t_drop = jnp.maximum(pick(until_zero, slot), t_least)

    size = pick(rows.size, row) + state.travel
    blocked = t_drop < jnp.inf
    excuse = jnp.where(blocked, 0, thresholds.tol / 10 * size)
    excuse = jnp.maximum(excuse, 4 * thresholds.noise * jnp.sqrt(normal.spread) * size)
    excused = busy & ~independent & (violation <= excuse)
    add = busy & independent & (t_add <= t_drop)
    drop = busy & ~excused & ~add & blocked
    t = jnp.where(add, t_add, jnp.where(drop, t_drop, 0))

    stride = jnp.where(independent, side * t, 0)
    y = state.y + side * t
    new = exchange(working, normal, row, side, slot, add, drop)
    return state._replace(
        working=new,
        w=state.w - stride * normal.z,
        Mw=state.Mw - stride * (rows.M @ normal.z),
        u=jnp.where(new.row == working.row, u - t * fall, jnp.where(add, y, 0)),
        travel=state.travel + jnp.abs(stride) * jnp.sqrt(normal.zz),
        excused=state.excused | (excused & (indices(state.Mw) == row)),
        side=jnp.where(add | excused, 0, side),
        y=jnp.where(add | excused, 0, y),
        stuck=state.stuck | (busy & ~(add | drop | excused)),
        steps=state.steps + (add | drop),
    )
