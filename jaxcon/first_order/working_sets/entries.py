"""A region as bounds and weights on each entry, groups, and at most one sum that ties entries."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.layout import flat
from jaxcon.core.arrays import Tree
from jaxcon.core.precision import epsilon
from jaxcon.first_order.problem import Problem
from jaxcon.prox.norms import GroupL1
from jaxcon.prox.penalty import Penalty, each_part, entrywise_weights, filled, parts_of
from jaxcon.sets.balls import L1Ball
from jaxcon.sets.base import Set
from jaxcon.sets.boxes import CappedSimplex, Knapsack
from jaxcon.sets.simplices import Simplex


def is_tie(part: Any) -> bool:
    if isinstance(part, L1Ball) and part.center is not None:
        return False
    return isinstance(part, Simplex | L1Ball | Knapsack | CappedSimplex) and part.axis is None


def is_grouped(part: Any) -> bool:
    return isinstance(part, Penalty) and isinstance(part.term, GroupL1)


def has_entries(region: Set) -> bool:
    """Whether `Entries` can describe it."""
    others = [p for p in parts_of(region) if not (p is None or p._is_box or is_grouped(p))]
    return len(others) <= 1 and all(map(is_tie, others))


class Entries(NamedTuple):
    """All are of shape (n,), but for the last two."""

    lower: Array
    upper: Array
    l1: Array  # or for an entry in a group, that group's weight
    l2: Array
    a: Any  # a'x is fixed, unless this is None. For an L1 ball it marks the ball's entries
    groups: Any  # a label, or -1; None if there are no groups
    diameter: Any  # how far the tied entries can move in all, if they lie in a simplex or a ball
    slack: Any  # what x leaves of an L1 ball's radius, or None

    @classmethod
    def of(cls, problem: Problem, x: Array) -> "Entries":
        region, tree = problem.region, problem.tree(x)
        tie: Any = next(filter(is_tie, parts_of(region)), None)

        def each(applies: Callable[[Any], Any], own: Any, other: float) -> Array:
            def of_part(part: Any, x: Tree) -> Tree:
                return own(part, x) if applies(part) else filled(x, other)

            return problem.flat(each_part(region, of_part, tree))

        def has_bounds(part: Any) -> bool:
            return part is not None and not is_grouped(part)

        lower = each(has_bounds, lambda part, x: part._apply("floor", x), -jnp.inf)
        upper = each(has_bounds, lambda part, x: part._apply("ceiling", x), jnp.inf)
        l1, l2 = map(problem.flat, entrywise_weights(region, tree))
        entries = cls(lower, upper, l1, l2, tie and each(is_tie, _coefficients, 0), *[None] * 3)
        if any(map(is_grouped, parts_of(region))):
            weights = each(is_grouped, lambda part, x: filled(x, part.term.weight), 0)
            labels = each(is_grouped, _Labels(), -1).astype(jnp.int32)
            entries = entries._replace(l1=l1 + weights, groups=jnp.where(weights > 0, labels, -1))
        if isinstance(tie, Simplex):
            return entries._replace(diameter=_number(tie.total, x))
        if isinstance(tie, L1Ball):
            radius = _number(tie.radius, x)
            slack = radius - entries.a @ jnp.abs(x)
            slack = jnp.where(slack > 4 * epsilon(x) * radius, slack, 0)
            return entries._replace(diameter=2 * radius, slack=slack)
        return entries

    def on_orthant(self, x: Array, g: Array) -> "Entries":
        """With an L1 ball as a'x <= radius. An entry at zero takes the side on which g descends."""
        if self.slack is None:
            return self
        a = self.a * jnp.where(jnp.where(x == 0, g <= 0, x > 0), 1, -1)
        lower, upper = jnp.where(a > 0, 0, self.lower), jnp.where(a < 0, 0, self.upper)
        return self._replace(lower=lower, upper=upper, a=a)


class _Labels:
    """Numbers the groups of one part after those of the last."""

    count = 0

    def __call__(self, part: Any, x: Tree) -> Tree:
        norms, spread = part.term._groups_of(x)
        first, self.count = self.count, self.count + len(norms)
        labels = spread(jnp.arange(first, self.count, dtype=norms.dtype))
        return jax.tree.map(lambda a, label: jnp.broadcast_to(label, a.shape), x, labels)


def _coefficients(tie: Any, x: Tree) -> Tree:
    if isinstance(tie, L1Ball):
        return filled(x, 1)
    return jax.grad(lambda x: tie._apply("constraints", x)[0, 0])(x)


def _number(value: Any, like: Array) -> Array:
    return flat(jnp.asarray(value, like.dtype))[0]
