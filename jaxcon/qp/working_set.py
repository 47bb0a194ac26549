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
from jax.typing import DTypeLike

from jaxcon.core.idioms import add_at, if_needed, vectorised
from jaxcon.core.kernel import stored
from jaxcon.core.linalg import signed
from jaxcon.core.reductions import at_once, every, together, total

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

    @classmethod
    def empty(cls, n: int, dtype: DTypeLike) -> "WorkingSet":
        slots = jnp.zeros(n, jnp.int32)
        return cls(jnp.eye(n, dtype=dtype), slots + FREE, slots, jnp.ones(n, dtype))

    @property
    def free(self) -> Array:
        return self.kind == FREE

    def by_slot(self, values: Array) -> Array:
        """From a value for each row to one for each slot. Those of free slots mean nothing."""
        return values.at[self.row].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def by_row(self, values: Array, rows: int) -> Array:
        """From a value for each slot to one for each row, with 0 in the inactive rows."""
        return add_at(rows, self.row, jnp.where(self.free, 0, values))

    def bounds(self, lower: Array, upper: Array) -> Array:
        """The bound at which each slot's row is held."""
        return jnp.where(self.side > 0, self.by_slot(upper), self.by_slot(lower))

    def multipliers(self, u: Array, rows: int) -> Array:
        """From the multiplier of each slot to that of each row, without any of the wrong sign."""
        right = (self.kind == EQUALITY) | (self.side * u > 0)
        return self.by_row(jnp.where(right, u, 0), rows)

    def solve_kkt(self, gradient: Array, target: Array) -> tuple[Array, Array]:
        """The w that minimizes w'w/2 + gradient'w with each slot's row at `target`.

        Also the multiplier of each slot.
        """

        def solve() -> tuple[Array, Array]:
            Jg = self.J @ gradient
            w = jnp.where(self.free, -Jg, target) @ self.J
            return w, -Jg - self.J @ w

        (empty,) = together(every(self.free))
        return if_needed(~empty, solve, (-gradient, jnp.zeros_like(gradient)))


class Normal(NamedTuple):
    """A row's normal a, as z plus the sum of d times the normal of each active slot."""

    d: Array  # (n,) Ja
    d_active: Array  # (n,) d, with zeros in the free slots
    z: Array  # (n,) the part that is orthogonal to all active rows
    zz: Array
    spread: Array  # 1 + |d_active|^2: the rounding error in z grows with the root of this

    def independent(self, angle: float) -> Array:
        return self.zz > angle**2 * self.spread


class Slot(NamedTuple):
    here: Array  # (n,) marks it
    v: Array  # (n,) its row of J
    Jv: Array  # (n,)
    vv: Array
    d: Array  # the entering normal's entry


def resolve(working: WorkingSet, a: Array) -> Normal:
    d = working.J @ a
    d_free, d_active = stored(jnp.where(working.free, d, 0)), stored(jnp.where(working.free, 0, d))
    zz, dd = together(total(d_free * d_free), total(d_active * d_active))
    return Normal(d, d_active, d_free @ working.J, zz, 1 + dd)


def updated(working: WorkingSet, normal: Normal, slot: Slot, add: Array, drop: Array) -> Array:
    """J after `normal` is added in `slot`, or `slot` is freed, or neither.

    To add, reflect the free slots so that only this one sees the row (Householder), and take z out
    of the active ones. To drop, make all slots orthogonal to this one, and normalise it.
    """
    free, here, d, zz = working.free, slot.here, normal.d, normal.zz
    sigma = signed(slot.d >= 0, jnp.sqrt(jnp.where(add, zz, slot.vv)))
    sigma, reflector = at_once((sigma, zz + sigma * slot.d))

    # Dividing last makes XLA compute these factors once, and not for every entry of J.
    reflects, others = add & free & ~here, drop & ~here
    times_v = jnp.where(reflects, sigma * d, jnp.where(others, slot.Jv, here & (add | drop)))
    times_v /= jnp.where(reflects, reflector, jnp.where(others, slot.vv, 1))
    times_z = jnp.where(here & (add | drop), -1, jnp.where(add, d, 0))
    times_z /= jnp.where(reflects, reflector, jnp.where(add, zz, jnp.where(drop, sigma, 1)))
    times_v, times_z, z = map(stored, (times_v, times_z, jnp.where(add, normal.z, slot.v)))
    return vectorised(working.J - jnp.outer(times_v, slot.v) - jnp.outer(times_z, z))
