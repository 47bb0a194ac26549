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
from jaxcon.core.reductions import best, entry, largest, together, total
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

# The next task.
LOAD = 0  # add a wanted row
EVICT = 1  # free an unwanted slot
ADD = 2  # step 2 above
DROP = 3  # free a slot whose multiplier has the wrong sign
DONE = 4
STUCK = 5  # the entering row cannot be met

_NO_OVERFLOW = 2.0**-30  # so that among multipliers already at zero, the steepest fall wins


class Rows(NamedTuple):
    """lower <= N'w <= upper, where w is the move from the current point."""

    N: Array  # (n, k)
    lower: Array  # (k,)
    upper: Array  # (k,)
    size: Array  # (k,) the size of each row's terms, which sets its rounding error
    guess: Array  # (k,) as in `Start`


class Pivots(NamedTuple):
    working: WorkingSet
    role: Array  # (k,) one of the above
    w: Array  # (n,)
    Nw: Array  # (k,) N'w
    u: Array  # (n,) each slot's multiplier
    travel: Array  # the length of the path to w, along which rounding errors have gathered
    steps: Array
    task: Array  # what comes next,
    index: Array  # and for which row or slot
    y: Array  # the entering row's multiplier so far


def pivot(
    rows: Rows, working: WorkingSet, role: Array, w: Array, u: Array, steps: Array, max_steps: Array
) -> Pivots:
    """Pivot from a point that is optimal for `working` until it is optimal for all rows."""

    def busy(state: Pivots) -> Array:
        return (state.task < DONE) & (state.steps - _is_setup(state.task) < max_steps)

    def step(state: Pivots) -> Pivots:
        return _choose(rows, _move(rows, state, busy(state)))

    role, (travel,) = jnp.where(role == EXCUSED, OPEN, role), together(largest(w))
    start = Pivots(working, role, w, w @ rows.N, u, travel, steps, jnp.int32(DONE), jnp.int32(0), jnp.zeros_like(travel))
    return repeat(busy, step, _choose(rows, start))


def _is_setup(task: Array) -> Array:
    """Whether a task only builds the starting set, and so does not count as a step."""
    return (task == LOAD) | (task == EVICT)


def _choose(rows: Rows, state: Pivots) -> Pivots:
    """Unless a row is still entering, choose what enters or leaves next."""
    working, role = state.working, state.role
    rounding = precision(state.w.dtype).noise * (rows.size + state.travel)
    excess = jnp.maximum(state.Nw - rows.upper, rows.lower - state.Nw) - rounding
    wanted, violated = together(best(rows.guess, role == WANTED), best(excess, (role == OPEN) & (excess > 0)))
    wrong = working.side * state.u < 0
    unwanted, overdue, misguided = together(
        best(state.u, working.kind == UNWANTED),
        best(state.u, wrong & (working.kind == INEQUALITY)),
        best(state.u, wrong & (working.kind == GUESS)),
    )
    task, index = jnp.int32(DONE), state.index
    options = (EVICT, unwanted), (LOAD, wanted), (DROP, overdue), (ADD, violated), (DROP, misguided)
    for option, found in reversed(options):
        task, index = jnp.where(found >= 0, option, task), jnp.where(found >= 0, found, index)
    free = state.task == DONE
    return state._replace(task=jnp.where(free, task, state.task), index=jnp.where(free, index, state.index))


def _move(rows: Rows, state: Pivots, busy: Array) -> Pivots:
    """Raise the entering row's multiplier by t, until that row is added or another is dropped."""
    working, u, row = state.working, state.u, state.index
    J, free, thresholds = working.J, working.free, precision(u.dtype)
    task = jnp.where(busy, state.task, DONE)
    this_row = indices(state.Nw) == row
    over, under, size, guess = together(
        entry(state.Nw - rows.upper, this_row),
        entry(rows.lower - state.Nw, this_row),
        entry(rows.size, this_row),
        entry(rows.guess, this_row),
    )
    upward = jnp.where(task == LOAD, guess, jnp.where(state.y != 0, state.y, over - under)) > 0
    side, violation = jnp.where(upward, 1, -1).astype(u.dtype), jnp.where(upward, over, under)

    # The row is z plus d times the active rows, so w moves along z and the multipliers along d.
    d = J @ pick(rows.N, row, axis=1)
    d_free, d_active = jnp.where(free, d, 0), jnp.where(free, 0, d)
    z = d_free @ J
    zz, spread = together(total(d_free * d_free), total(d_active * d_active))
    spread += 1  # the rounding error in z grows with the root of this
    independent = zz > thresholds.dependence**2 * spread
    clearly_independent = zz > thresholds.dependence * spread

    fall, room = side * working.side * d_active, jnp.maximum(working.side * u, 0)
    speed, falls = ratio(fall * _NO_OVERFLOW, room), fall > thresholds.dependence
    nearest, first, first_guess = together(
        best(d, free),  # filling this slot changes J least, so unrelated blocks do not get mixed
        best(speed, falls & (working.kind == INEQUALITY)),
        best(speed, falls & (working.kind == GUESS)),
    )
    # A guess gives way, at once, where keeping it would make the working set nearly singular.
    blocker = jnp.where(first >= 0, first, jnp.where(clearly_independent, -1, first_guess))
    t_add, (t_drop,) = violation / zz, together(entry(room / fall, indices(u) == first))

    allowed = jnp.where(blocker >= 0, 0, thresholds.tol / 10)
    allowed = jnp.maximum(allowed, 4 * thresholds.noise * jnp.sqrt(spread))
    implied = ~independent & (violation <= allowed * (size + state.travel))
    reached = independent & ((blocker < 0) | (t_add <= t_drop))
    add = ((task == LOAD) & clearly_independent) | ((task == ADD) & reached)
    skip = ((task == LOAD) & ~add) | ((task == ADD) & implied)
    pending = (task == ADD) & ~add & ~skip
    drop = (pending & (blocker >= 0)) | (task == DROP) | (task == EVICT)
    t = side * jnp.where(add, t_add, jnp.where(pending, t_drop, 0))

    # A row that leaves with some multiplier left lets w slide along its slot.
    slot = jnp.where(add, nearest, jnp.where(pending, blocker, state.index))
    v, here = pick(J, slot), indices(u) == slot
    Jv, u = J @ v, u - t * d_active
    u_slot, d_slot, vv, old_row = together(*(entry(a, here) for a in (u, d, Jv, working.row)))
    slide, stride = jnp.where(drop, u_slot / vv, 0), jnp.where(independent, t, 0)
    dw = slide * v - stride * z

    kind = jnp.where(jnp.isinf(guess), EQUALITY, jnp.where(task == LOAD, GUESS, jnp.int32(INEQUALITY)))
    changed = jnp.where(drop, old_row, jnp.where(add | skip, row, -1))
    role = jnp.where(add, ACTIVE, jnp.where(skip & (task == ADD), EXCUSED, jnp.int32(OPEN)))
    change = Exchange(here, add, drop, d, d_slot, z, zz, v, Jv, vv)
    return state._replace(
        working=exchange(working, change, kind, row, side),
        role=jnp.where(indices(state.role) == changed, role, state.role),
        w=state.w + dw,
        Nw=state.Nw + dw @ rows.N,
        u=jnp.where(add & here, state.y + t, u - slide * Jv),
        travel=state.travel + jnp.abs(stride) * jnp.sqrt(zz) + jnp.abs(slide) * jnp.sqrt(vv),
        steps=state.steps + ((add | drop) & ~_is_setup(task)),
        task=jnp.where(pending & ~drop, STUCK, jnp.where(pending | ~busy, state.task, DONE)),
        y=jnp.where(add | skip, 0, state.y + t),
    )
