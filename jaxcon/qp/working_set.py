"""The rows that the active-set method holds at a bound, and their factorisation.

All is in the coordinates w in which the Hessian is the identity and the rows M have unit length.
One n x n matrix J serves for any number of active rows, so shapes never change. Each row of J is a
slot. The free slots are an orthonormal basis of the directions that keep all active rows fixed.
The slot of an active row is the shortest direction that moves that row by 1 and no other.

Adding or dropping a row is a rank-two update of J. It never forms products of rows, so dependence
shows at an angle of about the machine epsilon and not its square root, which float32 needs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.core.linalg import argmax, indices, pick
from jaxcon.core.lockstep import repeat, select
from jaxcon.qp.matrices import Matrices
from jaxcon.qp.precision import precision

FREE = 2**30  # the row of a free slot


class WorkingSet(NamedTuple):
    J: Array  # (n, n)
    row: Array  # (n,) the row in each slot
    side: Array  # (k,) +1 for a row held at its upper bound, -1 at its lower, 0 if inactive

    @property
    def free(self) -> Array:
        return self.row == FREE

    def by_slot(self, values: Array) -> Array:
        """From a value for each row to one for each slot, with 0 in the free slots."""
        return values.at[self.row].get(mode="fill", fill_value=0, wrap_negative_indices=False)

    def by_row(self, values: Array) -> Array:
        """From a value for each slot to one for each row, with 0 in the inactive rows."""
        zeros = jnp.zeros_like(self.side)
        return zeros.at[self.row].set(values, mode="drop", wrap_negative_indices=False)


class Normal(NamedTuple):
    """A row's normal a, split into z + sum of d[i] * (normal in slot i) over the active slots."""

    d: Array  # (n,) Ja
    z: Array  # (n,) the part that is orthogonal to all active rows
    zz: Array  # z'z
    spread: Array  # 1 + the sum of squares of the active d: how much rounding z has gathered

    def independent(self, angle: float) -> Array:
        return self.zz > angle**2 * self.spread


def nearest_start(matrices: Matrices, wanted: Array) -> WorkingSet:
    """Of the two working sets that need no pivoting, no row and every bound, the nearer."""
    m, (n, _), dtype = len(matrices.A), matrices.T.shape, wanted.dtype
    empty = WorkingSet(
        jnp.eye(n, dtype=dtype), jnp.full(n, FREE, jnp.int32), jnp.zeros_like(wanted)
    )
    if matrices.L is None:
        return empty
    J = matrices.L * matrices.length[m:, None]
    corner = WorkingSet(J, m + indices(J), (indices(wanted) >= m).astype(dtype))
    return select(2 * jnp.count_nonzero(wanted[m:]) > n, corner, empty)


def resolve(working: WorkingSet, a: Array) -> Normal:
    d = working.J @ a
    d_free = jnp.where(working.free, d, 0)
    d_active = d - d_free
    return Normal(d, d_free @ working.J, d_free @ d_free, 1 + d_active @ d_active)


def exchange(
    working: WorkingSet,
    normal: Normal,
    row: Array,
    side: Array,
    slot: Array,
    add: Array,
    drop: Array,
) -> WorkingSet:
    """If `add`, hold `row`, whose normal this is, at `side`. If `drop`, free `slot`."""
    J, free, (d, z, zz, _) = working.J, working.free, normal
    # The free slot nearest to the normal changes least, so unrelated blocks do not get mixed.
    slot = jnp.where(add, argmax(jnp.where(free, jnp.abs(d), -1)), slot)
    here, v = indices(d) == slot, pick(J, slot)

    # To add, reflect the free slots so that only this one sees the row (Householder), and
    # take z out of the active ones.
    d_slot = pick(d, slot)
    sigma = jnp.copysign(jnp.sqrt(zz), d_slot)
    reflect = d / (zz + sigma * d_slot)
    add_v = jnp.where(here, 1, jnp.where(free, sigma * reflect, 0))
    add_z = jnp.where(here, -1 / zz, jnp.where(free, reflect, d / zz))

    # To drop, make every other slot orthogonal to this one, and give it unit length.
    Jv = J @ v
    vv = pick(Jv, slot)
    drop_v, drop_z = jnp.where(here, 1, Jv / vv), jnp.where(here, -1 / jnp.sqrt(vv), 0)

    times_v = jnp.where(add, add_v, jnp.where(drop, drop_v, 0))
    times_z = jnp.where(add, add_z, jnp.where(drop, drop_z, 0))
    J = J - jnp.outer(times_v, v) - jnp.outer(times_z, jnp.where(add, z, v))

    changed = jnp.where(add, row, jnp.where(drop, pick(working.row, slot), FREE))
    return WorkingSet(
        J,
        jnp.where(here & (add | drop), jnp.where(add, row, FREE), working.row),
        jnp.where(indices(working.side) == changed, jnp.where(add, side, 0), working.side),
    )


def load(matrices: Matrices, working: WorkingSet, wanted: Array, busy: Array) -> WorkingSet:
    """Change the working set to the rows and sides given by the signs of `wanted`.

    Rows enter in the order of |wanted|. One that nearly depends on earlier ones is left out.
    """
    angle = precision(wanted.dtype).dependence ** 0.5
    side = jnp.sign(wanted)
    active = working.side != 0
    # Rows leave before any enters, to make room.
    urgency = jnp.where(active, jnp.where(side == 0, jnp.inf, 0), jnp.abs(wanted))
    working = working._replace(side=jnp.where(active & (side != 0), side, working.side))

    def change(carry: tuple[WorkingSet, Array, Array]) -> tuple[WorkingSet, Array, Array]:
        working, urgency, left = carry
        row = argmax(urgency)
        normal, row_side = resolve(working, pick(matrices.M, row)), pick(side, row)
        add = (left > 0) & (row_side != 0) & normal.independent(angle)
        drop = (left > 0) & (row_side == 0)
        working = exchange(working, normal, row, row_side, argmax(working.row == row), add, drop)
        return working, jnp.where(indices(urgency) == row, 0, urgency), left - 1

    start = (working, urgency, jnp.sum(busy & (urgency > 0), dtype=jnp.int32))
    return repeat(lambda carry: carry[2] > 0, change, start)[0]


def solve_kkt(working: WorkingSet, gradient: Array, target: Array) -> tuple[Array, Array]:
    """Minimize w'w/2 + gradient'w with each slot's row at `target`: w, and each slot's multiplier."""
    J, free = working.J, working.free
    Jg = J @ gradient
    w = jnp.where(free, -Jg, target) @ J
    return w, jnp.where(free, 0, -Jg - J @ w)
