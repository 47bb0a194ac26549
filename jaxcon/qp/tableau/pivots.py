"""The dual active-set iteration of `active_set/dual.py`, in a few passes over vectors a pivot.

A pivot reads one column of the tableau, and all its cases take one form:

    Step 1  Choose a row p: one whose multiplier has the wrong sign, or else the most violated.
    Step 2  Move its basic variable to its target: zero if p is to leave, and its bound if it is to
            enter. Then sweep the tableau on p.

Goldfarb and Idnani stop an entering row where some multiplier reaches zero, drop that row, and go
on. That keeps the rows independent and makes the iteration end, but takes one more pivot than to
drop the row afterwards. So it is done only for a small pivot, or late in a solve.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.indexing import indices
from jaxcon.backend.reductions import Choice, choose
from jaxcon.core.precision import precision
from jaxcon.linalg.vectors import safe_divide, signed
from jaxcon.qp.active_set.dual import NO_OVERFLOW
from jaxcon.qp.tableau.storage import Tableau

_SMALL_PIVOT = 1e-2


class Role:
    """What a row is to the iteration. From EQUALITY on, it is active."""

    IMPLIED = 0  # by the active rows, as far as the tableau can tell
    OPEN = 1
    WANTED = 2  # it is to enter, violated or not
    ENTERING = 3  # it was stopped on its way
    EQUALITY = 4
    INEQUALITY = 5
    GUESS = 6  # it may keep a multiplier of the wrong sign until all other rows are met
    LEAVING = 7


class Action:
    """Why a row is chosen. Later ones go first."""

    NONE, FREE_GUESS, ADD, DROP, LOAD, LOAD_EQUALITY, GO_ON, LEAVE = range(8)


class Bounds(NamedTuple):
    lower: Array  # (k,)
    upper: Array  # (k,)
    rounding: Array  # (k,) a violation counts only beyond this

    def at(self, upward: Array) -> Array:
        """Where each row is held. At a corner, one that has no such bound is held at zero."""
        bound = jnp.where(upward, self.upper, self.lower)
        return jnp.where(jnp.isinf(bound), 0, bound)


class Basis(NamedTuple):
    basic: Array  # (k,) each row's value, or its multiplier if it is active
    role: Array  # (k,)
    upward: Array  # (k,) whether a row that is active, or about to be, is at its upper bound
    u_p: Array  # the entering row's multiplier so far
    steps: Array
    choice: Choice  # of the next pivot

    @property
    def active(self) -> Array:
        return self.role >= Role.EQUALITY

    @property
    def multipliers(self) -> Array:
        return jnp.where(self.active, self.basic, 0)

    @property
    def busy(self) -> Array:
        return self.choice.rank > Action.NONE


def with_choice(bounds: Bounds, basis: Basis) -> Basis:
    """Step 1: the row of the next pivot, and its side."""
    basic, role = basis.basic, basis.role
    violation = jnp.maximum(basic - bounds.upper, bounds.lower - basic)
    wrong_sign = signed(basis.upward, basic) < 0
    actions = {
        Action.FREE_GUESS: (role == Role.GUESS) & wrong_sign,
        Action.ADD: (role == Role.OPEN) & (violation > bounds.rounding),
        Action.DROP: (role == Role.INEQUALITY) & wrong_sign,
        Action.LOAD: role == Role.WANTED,
        Action.LOAD_EQUALITY: (role == Role.WANTED) & (bounds.lower == bounds.upper),
        Action.GO_ON: role == Role.ENTERING,
        Action.LEAVE: role == Role.LEAVING,
    }
    action = jnp.full_like(indices(role), Action.NONE)
    for name, holds in actions.items():
        action = jnp.where(holds, name, action)
    score = jnp.where(basis.active, basic, jnp.where(role == Role.OPEN, violation, 0))
    upward = jnp.where(role == Role.OPEN, basic > bounds.upper, basis.upward)
    return basis._replace(choice=choose(action, score, upward))


def pivot(bounds: Bounds, tableau: Tableau, basis: Basis) -> tuple[Tableau, Basis]:
    """Step 2, and then step 1. It changes nothing once no row is left to choose."""
    (action, p, upward, _), active = basis.choice.read(len(basis.role)), basis.active
    column, here = tableau.column(p, active), (indices(active) == p) & basis.busy
    bound, noise = bounds.at(upward), precision(column.dtype).sweep
    off_target = jnp.where(active, basis.basic, basis.basic - bound)
    M_pp, distance = (jnp.sum(jnp.where(here, v, 0)) for v in (column, off_target))
    spread = 1 + jnp.sum(jnp.where(active, column * column, 0))
    independent = M_pp > noise * jnp.sqrt(spread)
    is_large = M_pp > jnp.maximum(noise * spread, _SMALL_PIVOT)
    blocked, blocker, t1 = _ratio_test(basis, signed(upward, column), keep_guesses=independent)

    drops = (action == Action.LEAVE) | (action == Action.DROP) | (action == Action.FREE_GUESS)
    enters = (action == Action.ADD) | (action == Action.GO_ON)
    passes = (jnp.abs(distance) <= t1 * M_pp) | (is_large & (basis.steps < len(column)))
    # Rows that are all but equal would alternate for ever, on the tableau's rounding alone.
    is_twin = (action == Action.ADD) & (jnp.abs(spread - 2) < 4 * noise)
    is_twin &= jnp.abs(distance) <= noise * t1
    stops = enters & blocked & jnp.where(independent, ~passes, ~is_twin)
    adds = basis.busy & ~drops & ~stops & independent
    weight = jnp.where(adds | drops, 1 / M_pp, 0)
    t = jnp.where(stops, signed(upward, t1), distance * weight)

    held = jnp.where(bounds.lower == bounds.upper, Role.EQUALITY, Role.INEQUALITY)
    role = jnp.where(stops, Role.ENTERING, jnp.where(enters, Role.IMPLIED, Role.OPEN))
    role = jnp.where(here, jnp.where(adds, held, role), basis.role)
    role = jnp.where(drops & (role == Role.IMPLIED), Role.OPEN, role)
    role = jnp.where(stops & (indices(role) == blocker), Role.LEAVING, role)
    exchanged = jnp.where(adds, basis.u_p + t, bound - t)
    basis = basis._replace(
        basic=jnp.where(here & (adds | drops), exchanged, basis.basic - t * column),
        role=role.astype(basis.role.dtype),
        upward=jnp.where(here, upward, basis.upward),
        u_p=jnp.where(stops, basis.u_p + t, jnp.where(drops, basis.u_p, 0)),
        steps=basis.steps + (drops | (adds & enters)),
    )
    eta = jnp.where(here, column - signed(adds, jnp.ones_like(t)), column)
    return tableau.swept(eta, weight), with_choice(bounds, basis)


def _ratio_test(basis: Basis, r: Array, keep_guesses: Array) -> tuple[Array, Array, Array]:
    """Whether any multiplier falls, the row whose multiplier first reaches zero, and that step."""
    fall, u = signed(basis.upward, r), jnp.maximum(signed(basis.upward, basis.basic), 0)
    falls = fall > 2 * precision(r.dtype).sweep
    held, guess = (falls & (basis.role == role) for role in (Role.INEQUALITY, Role.GUESS))
    first = choose(2 * held + guess, safe_divide(fall * NO_OVERFLOW, u), falls)
    rank, blocker, _, speed = first.read(len(r))
    return rank > keep_guesses, blocker, jnp.where(rank == 2, NO_OVERFLOW / speed, 0)
