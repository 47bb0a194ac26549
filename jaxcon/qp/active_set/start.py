"""The working set from which the active-set method starts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.fusion import fuse_reductions
from jaxcon.backend.indexing import indices
from jaxcon.backend.lockstep import select
from jaxcon.linalg.vectors import matvec, signed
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


@fuse_reductions
def first_working_set(problem: Prepared, y: Array, gain: Array) -> Start:
    """Start with no active row, or at a corner of the bounds: neither needs a factorisation.

    The rows on which the warm start y is not zero are guessed to be active.
    """
    matrices, lower, upper = problem.matrices, problem.lower, problem.upper
    (m, n), dtype = matrices.A.shape, y.dtype
    guess = jnp.where(lower == upper, jnp.inf, y * matrices.length)
    empty = WorkingSet.empty(n, dtype)
    role = jnp.where(guess != 0, Role.WANTED, jnp.int32(Role.OPEN))
    if matrices.L is None:
        return Start(empty, role, guess)

    x = -gain * matvec(matrices.T, problem.q) @ matrices.T
    above, below = x - upper[m:], lower[m:] - x
    excess = jnp.maximum(above, below)
    reached = jnp.sum((excess >= 0).astype(dtype))
    guessed = jnp.sum(jnp.sign(jnp.abs(guess[m:])))
    cold = jnp.all(y == 0)
    at_corner = jnp.where(cold, reached > _CROWDED * n, guessed > n / 2)

    nearest = jnp.where(excess > -jnp.inf, signed(above > below, jnp.ones_like(x)), 0)
    side = jnp.where(cold, nearest, jnp.sign(guess[m:]))
    kind = jnp.where(cold, Kind.GUESS, jnp.int32(Kind.INEQUALITY))
    kind = jnp.where(side == 0, Kind.UNWANTED, kind)
    kind = jnp.where(lower[m:] == upper[m:], Kind.EQUALITY, kind)
    corner = WorkingSet(matrices.L * matrices.length[m:, None], kind, m + indices(x), side)
    role = jnp.where(at_corner & (indices(y) >= m), Role.ACTIVE, role)
    return Start(select(at_corner, corner, empty), role, guess)
