"""The rows that the active-set method keeps at a bound, and their factorisation.

All is in the coordinates w in which the Hessian is the identity and the rows have unit length.
One n x n matrix J serves for any number of active rows, so shapes never change. Each row of J is a
slot. The free slots are an orthonormal basis of the directions that keep all active rows fixed.
The slot of an active row is the shortest direction that moves that row by 1 and no other.

Adding or dropping a row is a rank-two update of J. It never forms products of rows, so dependence
shows at an angle of about the machine epsilon and not its square root, which float32 needs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


# What a slot holds: nothing, or a row and what may make it leave.
FREE = 0
EQUALITY = 1  # nothing
INEQUALITY = 2  # its multiplier reaching zero
GUESS = 3  # a multiplier of the wrong sign once all other rows are met
UNWANTED = 4  # it leaves at once


class WorkingSet(NamedTuple):
    J: Array  # (n, n)
    kind: Array  # (n,) one of the above
    row: Array  # (n,) the row in each slot
    side: Array  # (n,) +1 if that is at its upper bound, and -1 at its lower

    @property
    def free(self) -> Array:
        return self.kind == FREE

    def by_slot(self, values: Array) -> Array:
        """From a value for each row to one for each slot. Those of free slots mean nothing."""
        return values.at[self.row].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def by_row(self, values: Array, rows: int) -> Array:
        """From a value for each slot to one for each row, with 0 in the inactive rows."""
        at = jnp.zeros(rows, values.dtype).at[self.row]
        values = jnp.where(self.free, 0, values)
        return at.add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    def solve_kkt(self, gradient: Array, target: Array) -> tuple[Array, Array]:
        """The w that minimizes w'w/2 + gradient'w with each slot's row at `target`.

        Also the multiplier of each slot.
        """
        Jg = self.J @ gradient
        w = jnp.where(self.free, -Jg, target) @ self.J
        return w, -Jg - self.J @ w


class Exchange(NamedTuple):
    """A change to one slot. With neither `add` nor `drop` it changes nothing."""

    here: Array  # (n,) marks the slot
    add: Array
    drop: Array
    d: Array  # (n,) Ja, for the row a to add
    d_slot: Array
    z: Array  # (n,) the part of a that is orthogonal to all active rows
    zz: Array  # z'z
    v: Array  # (n,) the slot as it is
    Jv: Array  # (n,)
    vv: Array


def exchange(working: WorkingSet, change: Exchange, kind: Array, row: Array, side: Array) -> WorkingSet:
    """Fill the slot with `row`, or free it."""
    here, add, drop, d, d_slot, z, zz, v, Jv, vv = change
    free = working.free

    # To add, reflect the free slots so that only this one sees the row (Householder), and take z
    # out of the active ones. To drop, make all slots orthogonal to this one, and normalise it.
    sigma = jnp.where(d_slot < 0, -1, 1) * jnp.sqrt(jnp.where(add, zz, vv))
    reflector = zz + sigma * d_slot
    times_v = jnp.where(add, jnp.where(free, sigma * d / reflector, 0), Jv / vv)
    times_z = jnp.where(add, d / jnp.where(free, reflector, zz), 0)
    times_v = jnp.where(add | drop, jnp.where(here, 1, times_v), 0)
    times_z = jnp.where(here & (add | drop), -1 / jnp.where(add, zz, sigma), times_z)
    J = working.J - jnp.outer(times_v, v) - jnp.outer(times_z, jnp.where(add, z, v))

    return WorkingSet(
        J,
        kind=jnp.where(here & add, kind, jnp.where(here & drop, FREE, working.kind)),
        row=jnp.where(here & add, row, working.row),
        side=jnp.where(here & add, side, working.side),
    )
