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

Equalities and guessed rows enter first, without step 2's test. A guess is kept like an equality
until all other rows are met; then the one whose multiplier is most wrong is dropped, and so on.
Each guess can be dropped only once, so this ends too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.linalg import indices, pick, ratio
from jaxcon.core.lockstep import repeat
from jaxcon.core.reductions import best, together, total
from jaxcon.qp.precision import precision
from jaxcon.qp.working_set import (
    EQUALITY,
    GUESS,
    INEQUALITY,
    UNWANTED,
    Exchange,
    WorkingSet,
    exchange,
)

# What a row is to the iteration.
OPEN = 0
WANTED = 1  # it is to enter, violated or not
ACTIVE = 2
EXCUSED = 3  # the active rows imply it, up to rounding

_NO_OVERFLOW = 2.0**-30  # so that among multipliers already at zero, the steepest fall wins


class Rows(NamedTuple):
    """lower <= Mw <= upper, where w is the move from the current point."""

    M: Array  # (k, n)
    lower: Array  # (k,)
    upper: Array  # (k,)
    size: Array  # (k,) the size of each row's terms, which sets its rounding error
    guess: Array  # (k,) as in `Start`


class Pivots(NamedTuple):
    working: WorkingSet
    role: Array  # (k,) one of the above
    w: Array  # (n,)
    Mw: Array  # (k,)
    u: Array  # (n,) each slot's multiplier
    travel: Array  # the length of the path to w, along which rounding errors have gathered
    steps: Array
    row: Array  # the row that is entering, or -1,
    side: Array  # the bound at which it enters,
    y: Array  # and its multiplier so far
    leaving: Array  # the slot to free before anything enters, or -1
    planned: Array  # whether that change only sets up the start, and so is no step
    stuck: Array  # whether the entering row cannot be met

    @property
    def optimal(self) -> Array:
        return (self.row < 0) & (self.leaving < 0)


def pivot(
    rows: Rows, working: WorkingSet, role: Array, w: Array, u: Array, steps: Array, max_steps: Array
) -> Pivots:
    """Pivot from a point that is optimal for `working` until it is optimal for all rows."""

    zero, none, travel = jnp.zeros_like(w[0]), jnp.int32(-1), jnp.sqrt(together(total(w * w))[0])
    role = jnp.where(role == EXCUSED, OPEN, role)
    start = Pivots(working, role, w, rows.M @ w, u, travel, steps, none, zero, zero, none, jnp.bool_(False), jnp.bool_(False))

    def busy(state: Pivots) -> Array:
        return ~state.optimal & ~state.stuck & (state.steps - state.planned < max_steps)

    return repeat(busy, lambda s: _choose(rows, _move(rows, s, busy(s))), _choose(rows, start))


def _choose(rows: Rows, state: Pivots) -> Pivots:
    """Unless a row is still entering, choose what enters or leaves next."""
    working, role = state.working, state.role
    rounding = precision(state.w.dtype).noise * (rows.size + state.travel)
    excess = jnp.maximum(state.Mw - rows.upper, rows.lower - state.Mw) - rounding
    wanted, violated = together(best(rows.guess, role == WANTED), best(excess, (role == OPEN) & (excess > 0)))
    wrong = working.side * state.u < 0
    overdue, misguided = together(
        best(state.u, (working.kind == UNWANTED) | (wrong & (working.kind == INEQUALITY))),
        best(state.u, wrong & (working.kind == GUESS)),
    )
    row = jnp.where(overdue >= 0, -1, jnp.where(wanted >= 0, wanted, violated))
    above = jnp.where(wanted >= 0, pick(rows.guess, row), pick(state.Mw, row) - pick(rows.upper, row))
    entering = state.row >= 0
    return state._replace(
        row=jnp.where(entering, state.row, row),
        side=jnp.where(entering, state.side, jnp.where(above > 0, 1, -1)),
        leaving=jnp.where(entering | (row >= 0), -1, jnp.where(overdue >= 0, overdue, misguided)),
        planned=~entering & jnp.where(overdue >= 0, pick(working.kind, overdue) == UNWANTED, wanted >= 0),
    )


def _move(rows: Rows, state: Pivots, busy: Array) -> Pivots:
    """Raise the entering row's multiplier by t, until that row is added or another is dropped."""
    working, row, side, u = state.working, state.row, state.side, state.u
    J, free, thresholds = working.J, working.free, precision(u.dtype)

    # The row is z plus d times the active rows, so w moves along z and the multipliers along d.
    d = J @ pick(rows.M, row)
    d_free, d_active = jnp.where(free, d, 0), jnp.where(free, 0, d)
    z = d_free @ J
    fall = side * working.side * d_active
    speed, falls = ratio(fall * _NO_OVERFLOW, working.side * u), fall > thresholds.dependence
    zz, spread, nearest, first, first_guess = together(
        total(d_free * d_free),
        total(d_active * d_active),
        best(d, free),  # filling this slot changes J least, so unrelated blocks do not get mixed
        best(speed, falls & (working.kind == INEQUALITY)),
        best(speed, falls & (working.kind == GUESS)),
    )
    spread += 1  # the rounding error in z grows with the root of this
    independent = zz > thresholds.dependence**2 * spread
    clearly_independent = zz > thresholds.dependence * spread

    violation = side * (pick(state.Mw, row) - jnp.where(side > 0, pick(rows.upper, row), pick(rows.lower, row)))
    t_add = violation / zz
    t_drop = jnp.maximum(pick(working.side * u, first), 0) / pick(fall, first)
    # A guess gives way where keeping it would make the working set nearly singular.
    blocker = jnp.where(first >= 0, first, jnp.where(clearly_independent, -1, first_guess))
    t_drop = jnp.where(first >= 0, t_drop, 0)

    entering, wanted = busy & (row >= 0), state.planned
    allowed = jnp.where(blocker >= 0, 0, thresholds.tol / 10)
    allowed = jnp.maximum(allowed, 4 * thresholds.noise * jnp.sqrt(spread))
    implied = ~independent & (violation <= allowed * (pick(rows.size, row) + state.travel))
    skip = entering & jnp.where(wanted, ~clearly_independent, implied)
    add = entering & ~skip & (wanted | (independent & ((blocker < 0) | (t_add <= t_drop))))
    blocked = entering & ~skip & ~add & (blocker >= 0)
    drop = blocked | (busy & (state.leaving >= 0))
    t = side * jnp.where(add, t_add, jnp.where(blocked, t_drop, 0))

    # A row that leaves with some multiplier left lets w slide along its slot.
    slot = jnp.where(add, nearest, jnp.where(blocked, blocker, state.leaving))
    v = pick(J, slot)
    Jv = J @ v
    slide = jnp.where(drop, (pick(u, slot) - t * pick(d, slot)) / pick(Jv, slot), 0)
    stride = jnp.where(independent, t, 0)
    dw = slide * v - stride * z

    kind = jnp.where(jnp.isinf(pick(rows.guess, row)), EQUALITY, jnp.where(wanted, GUESS, INEQUALITY))
    changed = jnp.where(drop, pick(working.row, slot), jnp.where(add | skip, row, -1))
    role = jnp.where(add, ACTIVE, jnp.where(skip & ~wanted, EXCUSED, OPEN))
    return state._replace(
        working=exchange(working, Exchange(slot, add, drop, d, z, zz, v, Jv), kind.astype(jnp.int32), row, side),
        role=jnp.where(indices(state.role) == changed, role.astype(jnp.int32), state.role),
        w=state.w + dw,
        Mw=state.Mw + rows.M @ dw,
        u=jnp.where(add & (indices(u) == slot), state.y + t, u - t * d_active - slide * Jv),
        travel=state.travel + jnp.abs(stride) * jnp.sqrt(zz) + jnp.abs(slide) * jnp.sqrt(jnp.abs(pick(Jv, slot))),
        steps=state.steps + ((add | drop) & ~state.planned),
        row=jnp.where(add | skip, -1, row),
        y=jnp.where(add | skip, 0, state.y + t),
        stuck=state.stuck | (entering & ~(add | skip | blocked)),
    )
