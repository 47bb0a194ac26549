"""Soft rows in the dual active-set iteration.

A soft row's multiplier has three *breakpoints*: 0, and plus and minus its penalty. An inactive row
rests at one of them, its `level`, and an active row's multiplier is counted from there. Between two
breakpoints the row is at its bound, as a hard one is, and it leaves the working set when it reaches
either.

Only a quadratic weight lets a multiplier pass the outer breakpoints. There the row *gives*: it
misses its bound by give^2 times the multiplier. That is a hard row whose normal has one more entry,
on an axis of its own, so J has m more rows and columns if any quadratic weights are given.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.indexing import entries_at, indices, with_entry
from jaxcon.linalg.vectors import Pair, reciprocal
from jaxcon.qp.active_set.working_set import Direction, Exchange, WorkingSet
from jaxcon.qp.setup.prepared import Prepared


class Levels(NamedTuple):
    level: Array  # (k,) -1, 0 or 1
    gives: Array  # (slots,) whether each slot's row gives


class Segment(NamedTuple):
    """The way of the entering row's multiplier, from its breakpoint."""

    length: Array
    give: Array
    axis: Array

    def normal(self, a: Array, slots: int) -> Array:
        a = extended(a, slots)
        return a if self.axis is None else jnp.where(indices(a) == self.axis, self.give, a)


class Breakpoints(NamedTuple):
    """The weights, in the units of the pivots."""

    penalty: Array  # (k,)
    give: Any  # (k,) zero without a quadratic weight, or None if no row has one
    axis: Any  # (k,)

    def bounds(self, lower: Array, upper: Array, level: Array) -> Pair:
        """The values that each row may take while it rests at its level."""
        ends = False if self.give is None else self.give > 0
        return (
            jnp.where(level > 0, upper, jnp.where((level == 0) | ends, lower, -jnp.inf)),
            jnp.where(level < 0, lower, jnp.where((level == 0) | ends, upper, jnp.inf)),
        )

    def segment(self, levels: Levels, p: Array, side: Array) -> Segment:
        if self.give is None:
            (penalty,) = entries_at(p, self.penalty)
            return Segment(penalty, jnp.zeros_like(penalty), None)  # type: ignore[arg-type]
        penalty, level, give, axis = entries_at(p, self.penalty, levels.level, self.give, self.axis)
        gives = (penalty == 0) | (level == side)
        return Segment(jnp.where(gives, jnp.inf, penalty), jnp.where(gives, give, 0), axis)

    def lengths(self, working: WorkingSet, levels: Levels) -> Array:
        """The length of each slot's segment."""
        return jnp.where(levels.gives | working.free, jnp.inf, working.by_slot(self.penalty))

    def yielded(self, working: WorkingSet, levels: Levels, u: Array) -> Array:
        """By how much each slot's row misses its bound."""
        if self.give is None:
            return jnp.zeros_like(u)
        return jnp.where(levels.gives, working.by_slot(self.give) ** 2 * u, 0)


def breakpoints_of(problem: Prepared, cost_scale: Array) -> Breakpoints | None:
    soft, length = problem.softness, problem.matrices.length
    if soft is None:
        return None
    if soft.quadratic is None:
        return Breakpoints(soft.penalty * cost_scale * length, None, None)
    give = jnp.sqrt(reciprocal(cost_scale * soft.quadratic)) / length
    axis = jnp.where(give > 0, len(problem.q) + indices(length), -1)
    return Breakpoints(soft.penalty * cost_scale * length, give, axis)


def count_slots(problem: Prepared) -> int:
    gives = problem.softness is not None and problem.softness.quadratic is not None
    return len(problem.q) + gives * len(problem.matrices.A)


def extended(v: Array, slots: int) -> Array:
    """A vector of the coordinates w, with zeros on the axes of the rows that give."""
    return v if len(v) == slots else lax.pad(v, jnp.zeros((), v.dtype), [(0, slots - len(v), 0)])


def first_levels(problem: Prepared, y: Array) -> Levels | None:
    """Those of a warm start's multipliers."""
    if problem.softness is None:
        return None
    at_breakpoint = problem.softness.gave_way(y) & (problem.softness.penalty > 0)
    return Levels(jnp.where(at_breakpoint, jnp.sign(y), 0), jnp.zeros(count_slots(problem), bool))


def at_levels(problem: Prepared, levels: Levels | None) -> Any:
    """The multipliers at the rows' breakpoints, in the user's units."""
    if levels is None or problem.softness is None:
        return 0
    return jnp.where(levels.level != 0, levels.level * problem.softness.penalty, 0)


def leans_on_giving_row(levels: Levels, segment: Segment, way: Direction, angle: float) -> Array:
    """Whether the entering row, or one that it is made of, gives. It is then independent."""
    if segment.axis is None:
        return jnp.bool_(False)
    share = jnp.sum(jnp.where(levels.gives, way.r * way.r, 0))
    return (segment.give > 0) | (share > angle**2 * way.spread)


def after_step(
    levels: Levels, segment: Segment, change: Exchange, row: Array, rise: Array
) -> Levels:
    """After this row entered or left, and its level rose by so much."""
    level = with_entry(levels.level, row, entries_at(row, levels.level)[0] + rise, rise != 0)
    if segment.axis is None:
        return Levels(level, levels.gives)
    gives = change.add & (segment.give > 0)
    return Levels(level, with_entry(levels.gives, change.slot, gives, change.add | change.drop))


def from_nearest_breakpoints(
    breakpoints: Breakpoints, working: WorkingSet, levels: Levels, u: Array
) -> tuple[WorkingSet, Levels, Array]:
    """With each multiplier counted from the nearer end of its segment, where it has most digits."""
    length = breakpoints.lengths(working, levels)
    turns = working.side * u > length / 2
    rise = working.by_row(jnp.where(turns, working.side, 0), len(levels.level))
    u = jnp.where(turns, u - working.side * length, u)
    working = working._replace(side=jnp.where(turns, -working.side, working.side))
    return working, levels._replace(level=levels.level + rise), u
