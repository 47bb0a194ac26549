"""The primal active-set iteration (J. Nocedal and S. Wright, Numerical Optimization, 16.5).

The point is always feasible:

1. Head for the optimum of the working set. If a row blocks the way, stop there and add it.
2. At that optimum, drop the row whose multiplier is most wrong. If none is, stop.

After n pivots with no move, rows are chosen by their index, which rules out a cycle (R. Bland).
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.indexing import indices, pick
from jaxcon.backend.lockstep import while_each
from jaxcon.backend.reductions import argmax_where
from jaxcon.core.precision import precision
from jaxcon.linalg.vectors import norm_inf, signed
from jaxcon.qp.active_set.dual import Iterate, Phase, Role, Rows
from jaxcon.qp.active_set.working_set import Exchange, Kind, WorkingSet


class _Walk(NamedTuple):
    pivots: Iterate
    offset: Array  # (n,) the multipliers that `gradient` includes
    gradient: Array  # (n,) at w = 0
    idle: Array  # pivots since w moved


def primal_pivots(
    rows: Rows, working: WorkingSet, role: Array, g: Array, u: Array, steps: Array, max_steps: Array
) -> Iterate:
    """Pivot from the feasible w = 0, where the Lagrangian with multipliers u has gradient g."""

    def busy(walk: _Walk) -> Array:
        return (walk.pivots.phase != Phase.OPTIMAL) & (walk.pivots.steps <= max_steps)

    w, Nw, zero = jnp.zeros_like(u), jnp.zeros_like(rows.lower), jnp.zeros((), u.dtype)
    start = Iterate(working, role, w, Nw, u, steps, jnp.int32(Phase.ADD), jnp.int32(0), zero, zero)
    first = _Walk(start, jnp.where(working.free, 0, u), g, jnp.int32(0))
    found = while_each(busy, functools.partial(_step, rows), first).pivots
    return found._replace(steps=jnp.minimum(found.steps, max_steps))


def _step(rows: Rows, walk: _Walk) -> _Walk:
    state, offset, gradient, idle = walk
    working, role, w, Nw = state.working, state.role, state.w, state.Nw
    thresholds, by_index = precision(w.dtype), idle > len(w)
    above, below = rows.upper - Nw, rows.lower - Nw
    p, du = working.solve_kkt(gradient + w, working.bounds(below, above))
    Np, u = p @ rows.N, offset + du

    # Step 1. A row blocks if the full step would break it by more than rounding.
    slack = jnp.abs(jnp.where(Np > 0, jnp.maximum(above, 0), jnp.minimum(below, 0)))
    rounding = thresholds.noise * (rows.size + norm_inf(p))
    blocks = (role == Role.OPEN) & (jnp.abs(Np) > slack + rounding)
    reach = jnp.where(blocks, slack / jnp.abs(Np), 1)
    latest = jnp.min(jnp.where(blocks, (slack + rounding) / jnp.abs(Np), 1))
    row = argmax_where(jnp.where(by_index, 1, Np), blocks & (reach <= latest))
    direction = working.step_direction(pick(rows.N, row, axis=1))
    blocked, t = row >= 0, jnp.where(row >= 0, pick(reach, row), 1)
    add = blocked & direction.independent(thresholds.dependence)

    # Step 2.
    wrong = working.side * u < -thresholds.noise * norm_inf(u)
    score = jnp.where(by_index, (working.row + 1).astype(u.dtype), u)
    leaving = argmax_where(score, wrong & ~working.free & (working.kind != Kind.EQUALITY))
    drop = ~blocked & (leaving >= 0)

    index = jnp.where(blocked, argmax_where(direction.d, working.free), leaving)
    kind = jnp.where(jnp.isinf(pick(rows.guess, row)), Kind.EQUALITY, jnp.int32(Kind.INEQUALITY))
    side = signed(pick(Np, row) > 0, jnp.ones_like(t))
    change = Exchange(add, drop, index, jnp.where(add, kind, Kind.FREE), side)
    slot = working.slot(change, direction, offset)
    gradient -= jnp.where(drop, slot.u, 0) * pick(rows.N, slot.row, axis=1)
    role = jnp.where(drop & ((role == Role.IMPLIED) | (indices(role) == slot.row)), Role.OPEN, role)
    entered = jnp.where(add, Role.ACTIVE, jnp.int32(Role.IMPLIED))
    state = state._replace(
        working=working.updated(change, slot, direction, row),
        role=jnp.where(indices(role) == row, entered, role),
        w=w + t * p,
        Nw=Nw + t * Np,
        u=jnp.where(slot.here & (add | drop), 0, u),
        steps=state.steps + (add | drop),
        phase=jnp.where(blocked | drop, Phase.ADD, jnp.int32(Phase.OPTIMAL)),
    )
    moved = t * norm_inf(p) > thresholds.noise * norm_inf(w)
    offset = jnp.where(slot.here & drop, 0, offset)
    return _Walk(state, offset, gradient, jnp.where(moved, 0, idle + 1))
