"""The working set from which the active-set method starts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.indexing import indices
from jaxcon.backend.lockstep import select
from jaxcon.linalg.vectors import matvec, signed
from jaxcon.qp.active_set.breakpoints import at_levels, count_slots, extended, first_levels
from jaxcon.qp.active_set.dual import Role
from jaxcon.qp.active_set.working_set import Kind, WorkingSet
from jaxcon.qp.setup.prepared import Prepared

# If the unconstrained optimum reaches this share of the bounds, most will end up active, and it
# takes fewer pivots to start with them all and free the few that are not.
_CROWDED = 1 / 3


class Start(NamedTuple):
    working: WorkingSet
    role: Array  # (k,) as in `dual.py`
    guess: Array  # (k,) each row's likely multiplier: 0 if inactive, and infinite for an equality
    levels: Any  # as in `breakpoints.py`


def first_working_set(problem: Prepared, y: Array, cost_scale: Array) -> Start:
    """Start with no active row, or at a corner of the bounds: neither needs a factorisation.

    The rows on which the warm start y is not zero are guessed to be active.
    """
    matrices, levels, slots = problem.matrices, first_levels(problem, y), count_slots(problem)
    guess, (m, n) = guessed_multipliers(problem, y - at_levels(problem, levels)), matrices.A.shape
    empty = WorkingSet.empty(slots, y.dtype)
    role = jnp.where(guess != 0, Role.WANTED, jnp.int32(Role.OPEN))
    if matrices.L is None:
        return Start(empty, role, guess, levels)
    at_corner, side, kind = corner_of(problem, y, guess, cost_scale)
    corner = WorkingSet(matrices.L * matrices.length[m:, None], kind, m + indices(side), side)
    if slots > n:
        J = jax.lax.dynamic_update_slice(empty.J, corner.J, (0, 0))
        corner = WorkingSet(J, *(extended(a, slots) for a in corner[1:]))
    role = jnp.where(at_corner & (indices(y) >= m), Role.ACTIVE, role)
    return Start(select(at_corner, corner, empty), role, guess, levels)


def guessed_multipliers(problem: Prepared, y: Array) -> Array:
    """`Start.guess`, from a warm start's multipliers."""
    equal = problem.lower == problem.upper
    if problem.softness is not None:  # between breakpoints, each sign is an inequality of its own
        equal &= ~problem.softness.is_soft | (problem.softness.penalty == 0)
    return jnp.where(equal, jnp.inf, y * problem.matrices.length)


def corner_of(
    problem: Prepared, y: Array, guess: Array, cost_scale: Array
) -> tuple[Array, Array, Array]:
    """Whether to start at a corner, and each variable's side and `Kind` there."""
    matrices, (m, n) = problem.matrices, problem.matrices.A.shape
    lower, upper = problem.lower[m:], problem.upper[m:]
    x = -cost_scale * matvec(matrices.T, problem.q) @ matrices.T
    above, below = x - upper, lower - x
    excess = jnp.maximum(above, below)
    reached = jnp.sum((excess >= 0).astype(y.dtype))
    guessed = jnp.sum(jnp.sign(jnp.abs(guess[m:])))
    cold = jnp.all(y == 0)
    at_corner = jnp.where(cold, reached > _CROWDED * n, guessed > n / 2)

    nearest = jnp.where(excess > -jnp.inf, signed(above > below, jnp.ones_like(x)), 0)
    side = jnp.where(cold, nearest, jnp.sign(guess[m:]))
    kind = jnp.where(cold, Kind.GUESS, jnp.int32(Kind.INEQUALITY))
    kind = jnp.where(side == 0, Kind.UNWANTED, kind)
    return at_corner, side, jnp.where(lower == upper, Kind.EQUALITY, kind)
