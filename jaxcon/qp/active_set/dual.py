"""The dual active-set iteration for a strictly convex QP.

D. Goldfarb and A. Idnani, "A numerically stable dual method for solving strictly convex quadratic
programs", Mathematical Programming 27 (1983). The point w is always optimal for its working set,
with multipliers u.

    Step 1     Choose the most violated row p. If there is none, stop.
    Step 2(a)  Find the directions z for w, and r for u, that keep the active rows at their bounds.
    Step 2(b)  The partial step t1 takes a multiplier to zero, and the full step t2 meets row p.
    Step 2(c)  If both are infinite, the rows are inconsistent. Otherwise move by the shorter.
               After a full step, add p and go to 1. After a partial one, drop that row and go to 2.

Each added row raises the objective, so no working set comes back. Rounding could break that
argument, so a violation counts only if it exceeds the rounding error of its row.

A warm start takes the same steps with a choice that is known in advance. Equalities and its rows
are added first, without the ratio test, and any whose multiplier then has the wrong sign is
dropped. A cold start at a corner is a far rougher guess, so its bounds are kept until all other
rows are met; then the most wrong one is dropped, and so on. Each of those can be dropped only once,
so this ends too.

A soft row's multiplier also has an upper limit, which ends a step as zero does (`breakpoints.py`).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.indexing import entries_at, indices, pick, with_entry
from jaxcon.backend.lockstep import select, while_any
from jaxcon.backend.reductions import argmax_where
from jaxcon.core.precision import given_dtype, precision
from jaxcon.linalg.vectors import Pair, norm_inf, safe_divide, signed
from jaxcon.qp.active_set import breakpoints
from jaxcon.qp.active_set.breakpoints import Levels, Segment
from jaxcon.qp.active_set.working_set import Direction, Exchange, Kind, Slot, WorkingSet

NO_OVERFLOW = 2.0**-30  # so that among multipliers already at zero, the steepest fall wins


class Phase:
    """What comes next."""

    LOAD = 0  # of the start, and so no step: add a wanted row p,
    EVICT = 1  # or free an unwanted slot p
    ADD = 2  # step 2
    DROP = 3  # free the slot p, whose multiplier has the wrong sign
    CHOOSE = 4  # step 1
    OPTIMAL = 5
    INFEASIBLE = 6


class Role:
    """What a row is to the iteration."""

    OPEN = 0
    WANTED = 1  # it is to enter, violated or not
    ACTIVE = 2
    IMPLIED = 3  # by the active rows, up to rounding


class Rows(NamedTuple):
    """lower <= N'w <= upper, where w is the move from the current point."""

    N: Array  # (n, k)
    lower: Array  # (k,)
    upper: Array  # (k,)
    size: Array  # (k,) the size of each row's terms, which sets its rounding error
    guess: Array  # (k,) each row's likely multiplier, which is infinite for an equality
    breakpoints: Any = None  # a `Breakpoints`, if there are soft rows

    def at(self, levels: Levels | None) -> "Rows":
        """With the bounds of each soft row's level."""
        if levels is None:
            return self
        lower, upper = self.breakpoints.bounds(self.lower, self.upper, levels.level)
        return self._replace(lower=lower, upper=upper)


class Iterate(NamedTuple):
    working: WorkingSet
    role: Array  # (k,)
    w: Array  # (n,)
    Nw: Array  # (k,) N'w
    u: Array  # (n,) each slot's multiplier
    steps: Array
    phase: Array
    p: Array
    u_p: Array  # row p's multiplier so far
    travel: Array  # the length of the path to w, along which rounding errors have gathered
    levels: Any = None  # a `Levels`, if there are soft rows


class _Step(NamedTuple):
    t: Array  # the change in row p's multiplier
    t_primal: Array  # the same, but zero if the active rows leave w no way to move
    change: Exchange
    role: Array  # what the row that enters or leaves then is
    next_phase: Array
    saturates: Any  # whether row p's multiplier has reached its next breakpoint


def dual_pivots(
    rows: Rows,
    working: WorkingSet,
    role: Array,
    w: Array,
    u: Array,
    steps: Array,
    max_steps: Array,
    levels: Levels | None = None,
) -> Iterate:
    """Pivot from a point that is optimal for `working` until it is optimal for all rows."""

    def busy(state: Iterate) -> Array:
        return (state.phase < Phase.CHOOSE) & (state.steps - (state.phase < Phase.ADD) < max_steps)

    def pivot(state: Iterate) -> Iterate:
        acts = busy(state)  # in its phase CHOOSE, step 2 changes nothing
        phase = jnp.where(acts, state.phase, Phase.CHOOSE)
        new = _step_2(rows.at(state.levels), state._replace(phase=phase))
        return _step_1(rows, new._replace(phase=jnp.where(acts, new.phase, state.phase)))

    role, zero = jnp.where(role == Role.IMPLIED, Role.OPEN, role), jnp.zeros((), w.dtype)
    rest = steps, jnp.int32(Phase.CHOOSE), jnp.int32(0), zero, norm_inf(w), levels
    start = _step_1(rows, Iterate(working, role, w, w[: len(rows.N)] @ rows.N, u, *rest))
    return while_any(busy, pivot, start)


def entering(rows: Rows, state: Iterate) -> Array:
    """+-1 on row p, by the side that it violates, and 0 elsewhere."""
    return signed(state.Nw > rows.upper, (indices(state.Nw) == state.p).astype(state.w.dtype))


def _step_1(rows: Rows, state: Iterate) -> Iterate:
    phase, p = _choose(rows.at(state.levels), state)
    return state._replace(phase=phase, p=p)


def _step_2(rows: Rows, state: Iterate) -> Iterate:
    working, normal = state.working, pick(rows.N, state.p, axis=1)
    segment = None if state.levels is None else _segment(rows, state)
    normal = normal if segment is None else segment.normal(normal, len(state.w))
    direction = working.step_direction(normal)
    step = _step_length(rows, state, direction, segment)
    u = state.u - step.t * direction.r
    slot = working.slot(step.change, direction, u)
    if segment is not None:
        slot, levels = _passing_breakpoints(rows, state, step, slot, segment)
        state = state._replace(levels=levels)
    row, moved = _take_step(rows, state._replace(u=u), direction, step, slot)
    working = working.updated(step.change, slot, direction, state.p)
    role = with_entry(state.role, row, step.role, state.phase != Phase.CHOOSE)
    return state._replace(working=working, role=role, phase=step.next_phase, **moved)


def _choose(rows: Rows, state: Iterate) -> Pair:
    """The first of these choices that is open, unless row p is still entering."""
    kind, role, u = state.working.kind, state.role, state.u
    rounding = precision(u.dtype).noise * (rows.size + state.travel)
    violation = jnp.maximum(state.Nw - rows.upper, rows.lower - state.Nw) - rounding
    wrong_sign = state.working.side * u < 0
    if state.levels is not None:
        wrong_sign |= state.working.side * u > rows.breakpoints.lengths(state.working, state.levels)
    choices = [
        (Phase.EVICT, argmax_where(u, kind == Kind.UNWANTED)),
        (Phase.LOAD, argmax_where(rows.guess, role == Role.WANTED)),
        (Phase.DROP, argmax_where(u, wrong_sign & (kind == Kind.INEQUALITY))),
        (Phase.ADD, argmax_where(violation, (role == Role.OPEN) & (violation > 0))),
        (Phase.DROP, argmax_where(u, wrong_sign & (kind == Kind.GUESS))),
    ]
    phase, p = jnp.int32(Phase.OPTIMAL), state.p
    for choice, index in reversed(choices):
        phase, p = jnp.where(index >= 0, choice, phase), jnp.where(index >= 0, index, p)
    return select(state.phase == Phase.CHOOSE, (phase, p), (state.phase, state.p))


def _row_p(rows: Rows, state: Iterate) -> tuple[Array, Array, Array, Array]:
    """The side at which it enters, its violation there, its size, and its kind."""
    of_row = state.Nw - rows.upper, rows.lower - state.Nw, rows.size, rows.guess
    over, under, size, guess = entries_at(state.p, *of_row)
    so_far = jnp.where(state.u_p != 0, state.u_p, over - under)
    upward = jnp.where(state.phase == Phase.LOAD, guess, so_far) > 0
    kind = jnp.where(jnp.isinf(guess), Kind.EQUALITY, jnp.int32(Kind.INEQUALITY))
    return signed(upward, jnp.ones_like(over)), jnp.where(upward, over, under), size, kind


def _segment(rows: Rows, state: Iterate) -> Segment:
    return rows.breakpoints.segment(state.levels, state.p, _row_p(rows, state)[0])


def _ratio_test(rows: Rows, state: Iterate, r: Array, keep_guesses: Array) -> Pair:
    """The partial step t1, and the slot whose multiplier it takes to zero, or -1 if none."""
    kind, side = state.working.kind, state.working.side
    fall, u = side * r, jnp.maximum(side * state.u, 0)
    if state.levels is not None:
        length = rows.breakpoints.lengths(state.working, state.levels)
        rises = (fall < 0) & (length < jnp.inf)
        fall, u = jnp.where(rises, -fall, fall), jnp.where(rises, jnp.maximum(length - u, 0), u)
    speed, falls = (
        safe_divide(fall * NO_OVERFLOW, u),
        fall > precision(given_dtype(r.dtype)).dependence,
    )
    first = argmax_where(speed, falls & (kind == Kind.INEQUALITY))
    guess = jnp.where(keep_guesses, -1, argmax_where(speed, falls & (kind == Kind.GUESS)))
    t1 = jnp.where(first < 0, 0, jnp.divide(*entries_at(first, u, fall)))
    return t1, jnp.where(first >= 0, first, guess)


def _step_length(rows: Rows, state: Iterate, direction: Direction, segment: Any) -> _Step:
    """Step 2(b): how far row p's multiplier can rise, and what ends that."""
    phase, thresholds = state.phase, precision(given_dtype(state.u.dtype))
    side, violation, size, kind = _row_p(rows, state)
    independent = direction.independent(thresholds.dependence)
    clearly_independent = direction.independent(thresholds.dependence**0.5)
    if segment is not None:
        gives = breakpoints.leans_on_giving_row(
            state.levels, segment, direction, thresholds.dependence
        )
        independent, clearly_independent = independent | gives, clearly_independent | gives
        violation -= segment.give**2 * jnp.abs(state.u_p)
    # A guess gives way, at once, only if keeping it would make J nearly singular.
    t1, blocker = _ratio_test(rows, state, side * direction.r, keep_guesses=clearly_independent)
    t2 = violation / direction.zz

    # A dependent row inherits the errors of the active ones. And if no row can be dropped for it,
    # a violation well within the tolerance is no reason to call the problem infeasible.
    allowed = 4 * thresholds.noise * jnp.sqrt(direction.spread)
    allowed = jnp.where(blocker < 0, jnp.maximum(allowed, thresholds.tol / 10), allowed)
    implied = (phase == Phase.ADD) & ~independent & (violation <= allowed * (size + state.travel))

    full = (phase == Phase.ADD) & independent & ((blocker < 0) | (t2 <= t1))
    partial = (phase == Phase.ADD) & ~full & ~implied
    saturates = None
    if segment is not None:
        t3 = segment.length - jnp.abs(state.u_p)
        saturates = jnp.where(full, t3 < t2, partial & (t3 < jnp.where(blocker < 0, jnp.inf, t1)))
        full, partial = full & ~saturates, partial & ~saturates
    add = full | ((phase == Phase.LOAD) & clearly_independent)
    drop = (partial & (blocker >= 0)) | (phase == Phase.DROP) | (phase == Phase.EVICT)
    t = side * jnp.where(add, t2, jnp.where(partial, t1, 0))
    t = t if saturates is None else jnp.where(saturates, side * t3, t)
    # Filling this free slot keeps unrelated blocks of J apart.
    nearest = argmax_where(direction.d, state.working.free)
    slot = jnp.where(add, nearest, jnp.where(partial, blocker, state.p))
    change = Exchange(add, drop, slot, jnp.where(drop, Kind.FREE, kind), side)
    role = jnp.where(add, Role.ACTIVE, jnp.where(implied, Role.IMPLIED, jnp.int32(Role.OPEN)))
    unmet = jnp.where(drop, Phase.ADD, jnp.int32(Phase.INFEASIBLE))
    next_phase = jnp.where(partial, unmet, Phase.CHOOSE)
    return _Step(t, jnp.where(independent, t, 0), change, role, next_phase, saturates)


def _passing_breakpoints(
    rows: Rows, state: Iterate, step: _Step, slot: Slot, segment: Segment
) -> tuple[Slot, Levels]:
    """The levels after the step, and the slot with its multiplier from its new breakpoint."""
    working, change = state.working, step.change
    lengths = rows.breakpoints.lengths(working, state.levels)
    side, length, kind = entries_at(change.slot, working.side, lengths, working.kind)
    passes = change.drop & (side * slot.u > length / 2)
    rise = jnp.where(passes, side, jnp.where(step.saturates, change.side, 0))
    levels = breakpoints.after_step(
        state.levels, segment, change, jnp.where(passes, slot.row, state.p), rise
    )
    # What a partial step leaves is rounding, which beside a huge weight would move w far.
    exact = (state.phase == Phase.ADD) & (kind == Kind.INEQUALITY)
    left = jnp.where(exact, 0, jnp.where(passes, slot.u - side * length, slot.u))
    return slot._replace(u=left), levels


def _take_step(rows: Rows, state: Iterate, direction: Direction, step: _Step, slot: Slot) -> Any:
    """Step 2(c): the row that enters or leaves, and the fields of the iterate that move."""
    add, drop, u_p = step.change.add, step.change.drop, state.u_p + step.t
    # A row that leaves with some multiplier left lets w slide along its slot.
    slide = jnp.where(drop, slot.u / slot.vv, 0)
    dw = slide * slot.v - step.t_primal * direction.z
    lengths = jnp.abs(step.t_primal) * jnp.sqrt(direction.zz), jnp.abs(slide) * jnp.sqrt(slot.vv)
    counts = add | drop if step.saturates is None else add | drop | step.saturates
    return jnp.where(drop, slot.row, state.p), {
        "w": state.w + dw,
        "Nw": state.Nw + dw[: len(rows.N)] @ rows.N,
        "u": jnp.where(slot.here & add, u_p, state.u - slide * slot.Jv),
        "u_p": jnp.where(step.next_phase == Phase.CHOOSE, 0, u_p),
        "steps": state.steps + (counts & (state.phase >= Phase.ADD)),
        "travel": state.travel + lengths[0] + lengths[1],
    }
