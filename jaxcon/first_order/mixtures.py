"""x as a weighted mean of points of the set: the active set of Frank-Wolfe.

Slot 0 always holds the start, whole. So it may be any feasible point, and however many vertices it
is made of, one step can drop it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, export, lax

from jaxcon.backend.indexing import indices, pick
from jaxcon.backend.lockstep import select
from jaxcon.core.precision import epsilon
from jaxcon.first_order.problem import Problem
from jaxcon.linalg.vectors import matvec, norm_inf, one_hot, safe_divide

WHOLE = -1  # the slot of x itself, as one end of a move


class Atom(NamedTuple):
    point: Array  # (n,)
    weight: Array
    slot: Array


class Move(NamedTuple):
    """x + gamma (target - source): weight flows from the source to the target."""

    source: Atom
    target: Atom

    @property
    def direction(self) -> Array:
        return self.target.point - self.source.point

    @property
    def gamma_max(self) -> Array:
        """The gamma at which the source has no weight left."""
        weight = self.source.weight
        return jnp.where(self.target.slot == WHOLE, safe_divide(weight, 1 - weight), weight)

    def flows(self, weights: Array, gamma: Array) -> tuple[Array, Array, Array]:
        """What each slot keeps, what is taken from that, and what is given to it."""
        source, target = self.source.slot, self.target.slot
        grows, shrinks = (jnp.where(slot == WHOLE, gamma, 0) for slot in (target, source))
        kept = weights * (1 + grows - shrinks)
        return kept, one_hot(weights, source, gamma), one_hot(weights, target, gamma)


def towards(x: Array, vertex: Array) -> Move:
    """The plain Frank-Wolfe move. The vertex goes to slot 1, unless it is given another."""
    one = jnp.ones((), x.dtype)
    return Move(Atom(x, one, jnp.int32(WHOLE)), Atom(vertex, 0 * one, jnp.int32(1)))


class Listed(NamedTuple):
    """A list of atoms, of fixed capacity. It needs nothing from the set."""

    atoms: Array  # (capacity, n)
    weights: Array  # (capacity,) zero for a free slot

    def point(self, problem: Problem) -> Array:
        x = self.weights @ self.atoms
        return problem.ask("settle", x, jnp.zeros_like(x))

    def extremes(self, problem: Problem, g: Array) -> tuple[Atom, Atom]:
        """The active atoms that are lowest and highest along g."""
        heights, active = matvec(self.atoms, g), self.weights > 0
        lowest = jnp.argmin(jnp.where(active, heights, jnp.inf))
        return self._atom(lowest), self._atom(jnp.argmax(jnp.where(active, heights, -jnp.inf)))

    def with_slot_for(self, move: Move, g: Array, is_new: Array) -> tuple["Listed", Move]:
        """Give the move's target a slot, if it `is_new`.

        If none is free, the two lowest atoms along g become their mean, which leaves x as it is.
        Those are the likeliest to lie on the optimal face; the rest can still be dropped singly.
        """
        atoms, weights, vertex = self.atoms, self.weights, move.target.point
        slots = indices(weights)
        heights = jnp.where((weights > 0) & (slots > 0), matvec(atoms, g), jnp.inf)
        first = jnp.argmin(heights).astype(jnp.int32)
        distance = norm_inf(pick(atoms, first) - vertex)
        known = (first > 0) & (distance <= 8 * epsilon(g) * norm_inf(vertex))
        is_free = (weights == 0) & (slots > 0)
        merges = is_new & ~known & ~jnp.any(is_free)

        others = jnp.where(slots == move.source.slot, jnp.inf, heights)
        into = jnp.argmin(others).astype(jnp.int32)
        freed = jnp.argmin(jnp.where(slots == into, jnp.inf, others)).astype(jnp.int32)
        moving = jnp.where(merges, pick(weights, freed), 0)
        mean = pick(atoms, into)
        mean += safe_divide(moving, pick(weights, into) + moving) * (pick(atoms, freed) - mean)
        weights += one_hot(weights, into, moving) - one_hot(weights, freed, moving)

        slot = jnp.where(merges, freed, jnp.argmax(is_free).astype(jnp.int32))
        slot = jnp.where(known, first, slot)
        rows = jnp.stack([mean, jnp.where(is_new & ~known, vertex, pick(atoms, slot))])
        atoms = atoms.at[jnp.stack([into, slot])].set(rows, mode="promise_in_bounds")
        target = move.target._replace(slot=jnp.where(is_new, slot, move.target.slot))
        return Listed(atoms, weights), Move(move.source, target)

    def moved(self, problem: Problem, move: Move, gamma: Array) -> "Listed":
        weights = _net(*move.flows(self.weights, gamma))
        return self._replace(weights=weights / jnp.sum(weights))

    def _atom(self, slot: Array) -> Atom:
        return Atom(pick(self.atoms, slot), pick(self.weights, slot), slot.astype(jnp.int32))


class Pooled(NamedTuple):
    """The start, and in slot 1 the mean of all else: O(n) memory.

    Its atoms are the vertices of the smallest face that holds that mean, which the set must know
    (D. Garber and O. Meshi, NeurIPS 2016). Vanilla Frank-Wolfe never asks for them.
    """

    start: Array  # (n,)
    pool: Array  # (n,)
    weights: Array  # (2,)

    def point(self, problem: Problem) -> Array:
        x = self.weights[0] * self.start + self.weights[1] * self.pool
        return problem.ask("settle", x, jnp.zeros_like(x))

    def extremes(self, problem: Problem, g: Array) -> tuple[Atom, Atom]:
        """The active atoms that are lowest and highest along g."""
        start, (first, rest) = Atom(self.start, self.weights[0], jnp.int32(0)), self.weights

        def lowest(g: Array) -> Atom:
            vertex = problem.ask("face_lmo", g, self.pool)
            atom = Atom(vertex, rest * problem.ask("share", self.pool, vertex), jnp.int32(1))
            start_is_lower = (first > 0) & (g @ (self.start - vertex) <= 0)
            return select((rest == 0) | start_is_lower, start, atom)

        return lowest(g), lowest(-g)

    def with_slot_for(self, move: Move, g: Array, is_new: Array) -> tuple["Pooled", Move]:
        return self, move

    def moved(self, problem: Problem, move: Move, gamma: Array) -> "Pooled":
        flows, eps = move.flows(self.weights, gamma), epsilon(gamma)
        weights, (kept, taken, given) = _net(*flows), (flow[1] for flow in flows)
        parts = kept * self.pool, -taken * move.source.point, given * move.target.point
        slack = 4 * eps * sum(map(jnp.abs, parts))
        pool = problem.ask("settle", sum(parts) / weights[1], slack / weights[1])
        changed = (weights[1] > 64 * eps * kept) & (taken + given > 0)
        return Pooled(self.start, jnp.where(changed, pool, self.pool), weights / jnp.sum(weights))


def listed(x: Array, capacity: int) -> Listed:
    atoms = lax.pad(x[None], jnp.zeros((), x.dtype), ((0, capacity - 1, 0), (0, 0, 0)))
    return Listed(atoms, one_hot(atoms[:, 0], 0, 1.0))


def pooled(x: Array, divisible: Array) -> Pooled:
    """An earlier solution is `divisible`: it is on about the right face, so its vertices count."""
    return Pooled(x, x, jnp.stack([~divisible, divisible]).astype(x.dtype))


def _net(kept: Array, taken: Array, given: Array) -> Array:
    """kept - taken + given, and exactly zero where a slot is emptied."""
    return jnp.where(kept - taken > 4 * epsilon(kept) * taken, kept - taken, 0) + given


export.register_namedtuple_serialization(Listed, serialized_name="jaxcon.Listed")
