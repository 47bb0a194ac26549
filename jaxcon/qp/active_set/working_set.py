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

from jaxcon.backend.indexing import IN_RANGE, entries_at, indices, pick, with_entry
from jaxcon.linalg.vectors import Pair, signed


class Kind:
    """What a slot holds: nothing, or a row and what may make it leave."""

    FREE = 0
    EQUALITY = 1  # nothing
    INEQUALITY = 2  # its multiplier reaching zero
    GUESS = 3  # a multiplier of the wrong sign once all other rows are met
    UNWANTED = 4  # it leaves at once


class Direction(NamedTuple):
    """An entering row's normal a, as z plus the sum of r times the normal of each active slot."""

    d: Array  # (n,) Ja
    z: Array  # (n,) the step in w, which is orthogonal to all active rows
    r: Array  # (n,) the step in the multipliers: d, with zeros in the free slots
    zz: Array
    spread: Array  # 1 + r'r: the rounding error in z grows with the root of this

    def independent(self, angle: float) -> Array:
        return self.zz > angle**2 * self.spread


class Exchange(NamedTuple):
    """A change to the working set: the entering row goes into a slot, or a slot is freed."""

    add: Array
    drop: Array
    slot: Array
    kind: Array  # what the slot then holds,
    side: Array  # and at which bound


class Slot(NamedTuple):
    here: Array  # (n,) marks it
    v: Array  # (n,) its row of J
    Jv: Array  # (n,) known only if it is dropped
    vv: Array
    d: Array  # the entering normal's entry
    u: Array  # its multiplier
    row: Array


class WorkingSet(NamedTuple):
    J: Array  # (n, n)
    kind: Array  # (n,) one of the above
    row: Array  # (n,) the row in each slot
    side: Array  # (n,) +1 if that is at its upper bound, and -1 at its lower

    @classmethod
    def empty(cls, n: int, dtype: DTypeLike) -> "WorkingSet":
        slots = jnp.zeros(n, jnp.int32)
        return cls(jnp.eye(n, dtype=dtype), slots + Kind.FREE, slots, jnp.ones(n, dtype))

    @property
    def free(self) -> Array:
        return self.kind == Kind.FREE

    def by_slot(self, values: Array) -> Array:
        """From a value for each row to one for each slot. Those of free slots mean nothing."""
        return values.at[self.row].get(**IN_RANGE)

    def by_row(self, values: Array, rows: int) -> Array:
        """From a value for each slot to one for each row, with 0 in the inactive rows."""
        values = jnp.where(self.free, 0, values)
        return jnp.zeros(rows, values.dtype).at[self.row].add(values, **IN_RANGE)

    def bounds(self, lower: Array, upper: Array) -> Array:
        """The bound at which each slot's row is held."""
        return jnp.where(self.side > 0, self.by_slot(upper), self.by_slot(lower))

    def multipliers(self, u: Array, rows: int) -> Array:
        """From the multiplier of each slot to that of each row, without any of the wrong sign."""
        right = (self.kind == Kind.EQUALITY) | (self.side * u > 0)
        return self.by_row(jnp.where(right, u, 0), rows)

    def solve_kkt(self, gradient: Array, target: Array) -> Pair:
        """The w that minimizes w'w/2 + gradient'w with each slot's row at `target`.

        Also the multiplier of each slot.
        """
        Jg = self.J @ gradient
        w = jnp.where(self.free, -Jg, target) @ self.J
        return w, -Jg - self.J @ w

    def step_direction(self, a: Array) -> Direction:
        d = self.J @ a
        d_free, r = jnp.where(self.free, d, 0), jnp.where(self.free, 0, d)
        return Direction(d, d_free @ self.J, r, jnp.sum(d_free * d_free), 1 + jnp.sum(r * r))

    def slot(self, change: Exchange, direction: Direction, u: Array) -> Slot:
        v = pick(self.J, change.slot)
        Jv = self.J @ v
        entries = entries_at(change.slot, Jv, direction.d, u, self.row)
        return Slot(indices(u) == change.slot, v, Jv, *entries)

    def updated(self, change: Exchange, slot: Slot, direction: Direction, p: Array) -> "WorkingSet":
        """After row p is added in the slot, or the slot is freed, or neither."""
        a, b, z = _rank_two(self.free, change, slot, direction)
        return WorkingSet(
            self.J - jnp.outer(a, slot.v) - jnp.outer(b, z),
            with_entry(self.kind, change.slot, change.kind, change.add | change.drop),
            with_entry(self.row, change.slot, p, change.add),
            with_entry(self.side, change.slot, change.side, change.add),
        )


def _householder(add: Array, slot: Slot, zz: Array) -> Pair:
    sigma = signed(slot.d >= 0, jnp.sqrt(jnp.where(add, zz, slot.vv)))
    return sigma, zz + sigma * slot.d


def _rank_two(free: Array, change: Exchange, slot: Slot, direction: Direction) -> list[Array]:
    """a, b and z, such that the new J is J - av' - bz'.

    To add, reflect the free slots so that only this one sees the row (Householder), and take z out
    of the active ones. To drop, make all slots orthogonal to this one, and normalise it.
    """
    add, drop, d, zz = change.add, change.drop, direction.d, direction.zz
    sigma, reflector = _householder(add, slot, zz)
    reflects, others, own = add & free & ~slot.here, drop & ~slot.here, slot.here & (add | drop)
    a = jnp.where(reflects, sigma * d, jnp.where(others, slot.Jv, own))
    a /= jnp.where(reflects, reflector, jnp.where(others, slot.vv, 1))
    b = jnp.where(own, -1, jnp.where(add, d, 0))
    b /= jnp.where(reflects, reflector, jnp.where(add, zz, jnp.where(drop, sigma, 1)))
    return [a, b, jnp.where(add, direction.z, slot.v)]
