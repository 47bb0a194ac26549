"""Where pivoting starts: a working set whose optimum has multipliers of the right sign.

The optimum is found as a correction to the current x and y, from residuals on the user's data. So
the same solve is iterative refinement when they are nearly right, and a proximal step from x when
the factorised P is shifted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.linalg import indices
from jaxcon.core.lockstep import repeat, select
from jaxcon.qp.pivoting import Rows
from jaxcon.qp.prepared import Prepared
from jaxcon.qp.working_set import WorkingSet, load, nearest_start, solve_kkt

# If the first step crosses this share of the bounds, most will end up active, and it is
# fewer pivots to start with them all and free the few that are not.
_CROWDED = 1 / 3


class Plan(NamedTuple):
    """The working set to go on with."""

    wanted: Array  # (k,) its rows and sides, as for `load`
    rebuild: Array  # whether to factor it afresh
    cold: Array  # whether it is no more than the equalities, for want of a better guess


class Face(NamedTuple):
    working: WorkingSet
    w: Array  # (n,) the move from x to the optimum
    Mw: Array  # (k,)
    u: Array  # (n,) each slot's multiplier there


def optimal_face(
    problem: Prepared,
    rows: Rows,
    working: WorkingSet,
    plan: Plan,
    x: Array,
    y: Array,
    gain: Array,
    busy: Array,
) -> Face:
    """Follow `plan`, then drop rows until no multiplier has the wrong sign.

    `gain` multiplies the objective.
    """
    matrices, m = problem.matrices, len(problem.matrices.A)
    gradient = matrices.P @ x + problem.q

    def solve(carry: tuple[Face, Plan, Array, Array]) -> tuple[Face, Plan, Array, Array]:
        face, plan, lenient, busy = carry
        working = select(plan.rebuild, nearest_start(matrices, plan.wanted), face.working)
        working = load(matrices, working, plan.wanted, busy)
        held = jnp.where(working.side != 0, y, 0)
        residual = gain * (matrices.T @ (gradient + matrices.combine(held)))
        target = working.by_slot(jnp.where(working.side > 0, rows.upper, rows.lower))
        w, du = solve_kkt(working, residual, target)
        face = Face(working, w, matrices.M @ w, working.by_slot(gain * matrices.length * held) + du)

        wrong = (working.side * working.by_row(face.u) < 0) & ~rows.equality & ~lenient
        wanted, crowded = jnp.where(wrong, 0, working.side), jnp.bool_(False)
        if matrices.has_bounds:
            corner, crowded = _nearest_corner(rows, face.Mw, m)
            crowded &= plan.cold
            wanted = jnp.where(crowded, corner, wanted)
            # A corner's multipliers say nothing until the equalities are in, so let pivoting
            # start from there as it is. The next round then mends any sign that stays wrong.
            lenient |= crowded & jnp.any(rows.equality[:m])
        plan = Plan(wanted, rebuild=crowded, cold=jnp.bool_(False))
        return face, plan, lenient, busy & (crowded | jnp.any(wrong))

    unknown = Face(working, jnp.zeros_like(x), jnp.zeros_like(y), jnp.zeros_like(x))
    return repeat(lambda carry: carry[3], solve, (unknown, plan, jnp.bool_(False), busy))[0]


def _nearest_corner(rows: Rows, Mw: Array, m: int) -> tuple[Array, Array]:
    """The side of the nearer bound of each variable, and whether many bounds are crossed."""
    above, below, is_bound = Mw - rows.upper, rows.lower - Mw, indices(Mw) >= m
    excess = jnp.maximum(above, below)
    side = jnp.where(is_bound & (excess > -jnp.inf), jnp.where(above > below, 1, -1), 0)
    return side.astype(Mw.dtype), jnp.count_nonzero(excess[m:] > 0) > _CROWDED * (len(Mw) - m)
