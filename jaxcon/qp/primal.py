"""The primal active-set iteration (J. Nocedal and S. Wright, Numerical Optimization, 16.5).

The point is always feasible:

1. Head for the optimum of the working set. If a row blocks the way, stop there and add it.
2. At that optimum, drop the row whose multiplier is most wrong. If none is, stop.

After n pivots with no move, rows are chosen by their index, which rules out a cycle (R. Bland).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.idioms import with_entry
from jaxcon.core.linalg import indices, pick, signed, top
from jaxcon.core.lockstep import repeat, select
from jaxcon.core.precision import precision
from jaxcon.core.reductions import best, together
from jaxcon.qp.pivoting import ACTIVE, ADD, DONE, EXCUSED, OPEN, Pivots, Rows
from jaxcon.qp.working_set import EQUALITY, FREE, INEQUALITY, Slot, WorkingSet, resolve, updated


class _Walk(NamedTuple):
    pivots: Pivots
    offset: Array  # (n,) the multipliers that `gradient` includes
    gradient: Array  # (n,) at w = 0
    idle: Array  # pivots since w moved


def primal_pivot(
    rows: Rows,
    working: WorkingSet,
    role: Array,
    gradient: Array,
    u: Array,
    steps: Array,
    max_steps: Array,
) -> Pivots:
    """Pivot from the feasible w = 0, where the Lagrangian with multipliers u has this gradient."""

    def busy(walk: _Walk) -> Array:
        return (walk.pivots.task != DONE) & (walk.pivots.steps <= max_steps)

    w, Nw, zero = jnp.zeros_like(u), jnp.zeros_like(rows.lower), jnp.zeros((), u.dtype)
    start = Pivots(working, role, w, Nw, u, zero, steps, jnp.int32(ADD), jnp.int32(0), zero)
    first = _Walk(start, jnp.where(working.free, 0, u), gradient, jnp.int32(0))
    found = repeat(busy, lambda walk: select(busy(walk), _step(rows, walk), walk), first).pivots
    return found._replace(steps=jnp.minimum(found.steps, max_steps))


def _step(rows: Rows, walk: _Walk) -> _Walk:
    state, offset, gradient, idle = walk
    working, role, w, Nw = state[:4]
    thresholds, by_index = precision(w.dtype), idle > len(w)
    above, below = rows.upper - Nw, rows.lower - Nw
    p, du = working.solve_kkt(gradient + w, working.bounds(below, above))
    Np, u = p @ rows.N, offset + du

    # A row blocks if the full step would break it by more than rounding.
    room, rounding = (
        jnp.abs(jnp.where(Np > 0, jnp.maximum(above, 0), jnp.minimum(below, 0))),
        thresholds.noise * (rows.size + top(p)),
    )
    blocks = (role == OPEN) & (jnp.abs(Np) > room + rounding)
    reach = jnp.where(blocks, room / jnp.abs(Np), 1)
    latest = jnp.min(jnp.where(blocks, (room + rounding) / jnp.abs(Np), 1))
    (row,) = together(best(jnp.where(by_index, 1, Np), blocks & (reach <= latest)))
    normal = resolve(working, pick(rows.N, row, axis=1))
    blocked, t = row >= 0, jnp.where(row >= 0, pick(reach, row), 1)
    add = blocked & normal.independent(thresholds.dependence)

    wrong = (
        ~working.free & (working.kind != EQUALITY) & (working.side * u < -thresholds.noise * top(u))
    )
    score = jnp.where(by_index, (working.row + 1).astype(u.dtype), u)
    leaving, nearest = together(best(score, wrong), best(normal.d, working.free))
    drop, slot = ~blocked & (leaving >= 0), jnp.where(blocked, nearest, leaving)
    v, here = pick(working.J, slot), indices(u) == slot
    J = updated(
        working, normal, Slot(here, v, working.J @ v, v @ v, pick(normal.d, slot)), add, drop
    )

    left = pick(working.row, slot)
    gradient -= jnp.where(drop, pick(offset, slot), 0) * pick(rows.N, left, axis=1)
    role = jnp.where(drop & ((role == EXCUSED) | (indices(role) == left)), OPEN, role)
    role = jnp.where(indices(role) == row, jnp.where(add, ACTIVE, jnp.int32(EXCUSED)), role)
    kind = jnp.where(jnp.isinf(pick(rows.guess, row)), EQUALITY, jnp.int32(INEQUALITY))
    working = WorkingSet(
        J,
        kind=with_entry(working.kind, slot, jnp.where(add, kind, FREE), add | drop),
        row=with_entry(working.row, slot, row, add),
        side=with_entry(working.side, slot, signed(pick(Np, row) > 0, jnp.ones_like(t)), add),
    )
    state = state._replace(
        working=working,
        role=role,
        w=w + t * p,
        Nw=Nw + t * Np,
        u=jnp.where(here & (add | drop), 0, u),
        steps=state.steps + (add | drop),
        task=jnp.where(blocked | drop, ADD, jnp.int32(DONE)),
    )
    moved = t * top(p) > thresholds.noise * top(w)
    return _Walk(state, jnp.where(here & drop, 0, offset), gradient, jnp.where(moved, 0, idle + 1))
