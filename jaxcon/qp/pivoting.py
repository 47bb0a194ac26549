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

Equalities and a warm start's rows enter first, without step 2's test, and any whose multiplier then
has the wrong sign is dropped. A cold start at a corner is a far rougher guess, so its bounds are
kept until all other rows are met; then the most wrong one is dropped, and so on. Each of those can
be dropped only once, so this ends too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.idioms import entries_at, if_needed, on_whole_registers, with_entry
from jaxcon.core.kernel import stored
from jaxcon.core.linalg import indices, pick, ratio, signed
from jaxcon.core.lockstep import in_loop, repeat, select
from jaxcon.core.precision import precision
from jaxcon.core.reductions import at_once, best, largest, together
from jaxcon.qp.working_set import (
    EQUALITY,
    FREE,
    GUESS,
    INEQUALITY,
    UNWANTED,
    Normal,
    Slot,
    WorkingSet,
    resolve,
    updated,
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
    guess: Array  # (k,) each row's likely multiplier, which is infinite for an equality


class Pivots(NamedTuple):
    working: WorkingSet
    role: Array  # (k,) one of the above
    w: Array  # (n,)
    Nw: Array  # (k,) N'w
    u: Array  # (n,) each slot's multiplier
    travel: Array  # the length of the path to w, along which rounding errors have gathered
    steps: Array
    task: Array  # what comes next,
    subject: Array  # and for which row or slot
    y: Array  # the entering row's multiplier so far


class Move(NamedTuple):
    add: Array  # whether the entering row goes into the slot
    drop: Array  # whether the slot is freed
    slot: Array
    t: Array  # the change in the entering row's multiplier
    stride: Array  # the distance that w moves along -z
    kind: Array  # what the slot then holds,
    side: Array  # and at which bound
    role: Array  # what the row that enters or leaves then is
    next_task: Array


def pivot(
    rows: Rows, working: WorkingSet, role: Array, w: Array, u: Array, steps: Array, max_steps: Array
) -> Pivots:
    """Pivot from a point that is optimal for `working` until it is optimal for all rows."""

    def busy(state: Pivots) -> Array:
        return (state.task < DONE) & (state.steps - _is_setup(state.task) < max_steps)

    def iterate(start: Pivots, rows: Rows) -> Pivots:
        return repeat(busy, lambda s: _choose(rows, _move(rows, s, in_loop(busy(s)))), start)

    role, (travel,) = jnp.where(role == EXCUSED, OPEN, role), together(largest(w))
    start = Pivots(
        working,
        role,
        w,
        w @ rows.N,
        u,
        travel,
        steps,
        jnp.int32(DONE),
        jnp.int32(0),
        jnp.zeros_like(travel),
    )
    start = _choose(rows, start)
    return if_needed(busy(start), lambda: on_whole_registers(iterate, start, rows), start)


def entering(rows: Rows, state: Pivots) -> Array:
    """+-1 on the row that is to enter, by the side that it violates, and 0 elsewhere."""
    return signed(state.Nw > rows.upper, (indices(state.Nw) == state.subject).astype(state.w.dtype))


def _is_setup(task: Array) -> Array:
    """Whether a task only builds the starting set, and so does not count as a step."""
    return (task == LOAD) | (task == EVICT)


def _choose(rows: Rows, state: Pivots) -> Pivots:
    """Unless a row is still entering, choose what enters or leaves next."""
    working, role = state.working, state.role
    rounding = precision(state.w.dtype).noise * (rows.size + state.travel)
    excess = jnp.maximum(state.Nw - rows.upper, rows.lower - state.Nw) - rounding
    wanted, violated = together(
        best(rows.guess, role == WANTED), best(excess, (role == OPEN) & (excess > 0))
    )
    wrong = working.side * state.u < 0
    unwanted, overdue, misguided = together(
        best(state.u, working.kind == UNWANTED),
        best(state.u, wrong & (working.kind == INEQUALITY)),
        best(state.u, wrong & (working.kind == GUESS)),
    )
    task, index = jnp.int32(DONE), state.subject
    options = (EVICT, unwanted), (LOAD, wanted), (DROP, overdue), (ADD, violated), (DROP, misguided)
    for option, found in reversed(options):
        task, index = jnp.where(found >= 0, option, task), jnp.where(found >= 0, found, index)
    task, index = at_once(select(state.task == DONE, (task, index), (state.task, state.subject)))
    return state._replace(task=task, subject=index)


def _decide(rows: Rows, state: Pivots, normal: Normal, task: Array) -> Move:
    """How far the entering row's multiplier can rise, and what ends that."""
    working, thresholds = state.working, precision(state.u.dtype)
    of_row = state.Nw - rows.upper, rows.lower - state.Nw, rows.size, rows.guess
    over, under, size, guess = entries_at(state.subject, *of_row)
    upward = jnp.where(task == LOAD, guess, jnp.where(state.y != 0, state.y, over - under)) > 0
    side, violation = at_once((signed(upward, jnp.ones_like(over)), jnp.where(upward, over, under)))
    independent = normal.independent(thresholds.dependence)
    clearly_independent = normal.independent(thresholds.dependence**0.5)

    # The ratio test. A guess gives way, at once, only if keeping it would make J nearly singular.
    fall, room = side * working.side * normal.d_active, jnp.maximum(working.side * state.u, 0)
    speed, falls = ratio(fall * _NO_OVERFLOW, room), fall > thresholds.dependence
    first, first_guess, nearest = together(
        best(speed, falls & (working.kind == INEQUALITY)),
        best(speed, falls & (working.kind == GUESS)),
        best(normal.d, working.free),  # filling this slot keeps unrelated blocks of J apart
    )
    blocker = jnp.where(first >= 0, first, jnp.where(clearly_independent, -1, first_guess))
    t_add = violation / normal.zz
    t_drop = jnp.where(first < 0, 0, jnp.divide(*entries_at(first, room, fall)))

    # A dependent row inherits the errors of the active ones. And if nothing can make room for it,
    # a violation well within the tolerance is no reason to call the problem infeasible.
    allowed = 4 * thresholds.noise * jnp.sqrt(normal.spread)
    allowed = jnp.where(blocker < 0, jnp.maximum(allowed, thresholds.tol / 10), allowed)
    implied = (task == ADD) & ~independent & (violation <= allowed * (size + state.travel))

    reached = independent & ((blocker < 0) | (t_add <= t_drop))
    add = ((task == LOAD) & clearly_independent) | ((task == ADD) & reached)
    pending = (task == ADD) & ~add & ~implied
    drop = (pending & (blocker >= 0)) | (task == DROP) | (task == EVICT)
    t = side * jnp.where(add, t_add, jnp.where(pending, t_drop, 0))
    return Move(
        add=add,
        drop=drop,
        slot=jnp.where(add, nearest, jnp.where(pending, blocker, state.subject)),
        t=t,
        stride=jnp.where(independent, t, 0),
        kind=jnp.where(drop, FREE, jnp.where(jnp.isinf(guess), EQUALITY, jnp.int32(INEQUALITY))),
        side=side,
        role=jnp.where(add, ACTIVE, jnp.where(implied, EXCUSED, jnp.int32(OPEN))),
        next_task=jnp.where(pending, jnp.where(drop, ADD, jnp.int32(STUCK)), DONE),
    )


def _move(rows: Rows, state: Pivots, busy: Array) -> Pivots:
    """Carry out the task. A problem that is not `busy` stays as it is."""
    working, row, task = state.working, state.subject, jnp.where(busy, state.task, DONE)
    enters = (task == ADD) | (task == LOAD)
    normal = if_needed(enters, lambda: resolve(working, pick(rows.N, row, axis=1)))
    add, drop, index, t, stride, kind, side, role, next_task = at_once(
        _decide(rows, state, normal, task)
    )
    u, y = state.u - t * normal.d_active, state.y + t

    # A row that leaves with some multiplier left lets w slide along its slot.
    v, here = stored(pick(working.J, index)), indices(u) == index
    Jv = if_needed(drop, lambda: working.J @ v)
    left, vv, d, old_row = entries_at(index, u, Jv, normal.d, working.row)
    slide = jnp.where(drop, left / vv, 0)
    slide, changed, y, travel, steps, task = at_once(
        (
            slide,
            jnp.where(drop, old_row, row),
            jnp.where(busy & (next_task == DONE), 0, y),
            state.travel + jnp.abs(stride) * jnp.sqrt(normal.zz) + jnp.abs(slide) * jnp.sqrt(vv),
            state.steps + ((add | drop) & ~_is_setup(task)),
            jnp.where(busy, next_task, state.task),
        )
    )
    dw = stored(slide * v - stride * normal.z)
    return Pivots(
        WorkingSet(
            updated(working, normal, Slot(here, v, Jv, vv, d), add, drop),
            kind=with_entry(working.kind, index, kind, add | drop),
            row=with_entry(working.row, index, row, add),
            side=with_entry(working.side, index, side, add),
        ),
        role=with_entry(state.role, changed, role, busy),
        w=stored(state.w + dw),
        Nw=stored(state.Nw + dw @ rows.N),
        u=stored(jnp.where(here & add, state.y + t, u - slide * Jv)),
        travel=travel,
        steps=steps,
        task=task,
        subject=row,
        y=y,
    )
