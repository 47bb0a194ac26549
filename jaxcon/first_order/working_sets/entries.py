"""A region as bounds and weights on each entry, and at most one sum that ties them together."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.first_order.problem import Problem
from jaxcon.prox.entrywise import ElasticNet
from jaxcon.prox.penalty import Penalty, as_penalty, entrywise_weights, has_part, parts_of
from jaxcon.sets.balls import L1Ball
from jaxcon.sets.base import Set
from jaxcon.sets.boxes import Box, CappedSimplex, Knapsack
from jaxcon.sets.simplices import Simplex


def is_entrywise(region: Set) -> bool:
    """Whether `Entries` can describe it."""
    if isinstance(region, Simplex | L1Ball | Knapsack | CappedSimplex):
        return region.axis is None
    return all(part is None or part._is_box for part in parts_of(region))


class Entries(NamedTuple):
    """All are of shape (n,)."""

    lower: Array
    upper: Array
    l1: Array
    l2: Array
    a: Any  # the set has a'x = total, unless this is None

    @classmethod
    def of(cls, problem: Problem, x: Array) -> "Entries":
        l1, l2 = map(problem.flat, entrywise_weights(problem.region, problem.tree(x)))
        a = None
        if isinstance(problem.region, Simplex | Knapsack | CappedSimplex):
            a = jax.grad(lambda x: problem.ask("constraints", x)[0, 0])(x)
        return cls(problem.ask("floor", x), problem.ask("ceiling", x), l1, l2, a)

    def are_free(self, region: Set, x: Array) -> Array:
        """Which entries are neither at a bound nor at a kink."""
        has_kink = isinstance(region, L1Ball) | (self.l1 > 0)
        return (self.lower < x) & (x < self.upper) & ~(has_kink & (x == 0))


def restricted(region: Any, entries: Entries, others: Array, index: Array, scale: Array) -> Set:
    """The region of x[index] / scale, while x is `others` elsewhere, and `others` is zero there."""
    if isinstance(region, L1Ball):
        left = jnp.maximum(_number(region.radius, others) - jnp.sum(jnp.abs(others)), 0)
        return L1Ball()._with(radius=left)
    if isinstance(region, Simplex):
        left = jnp.maximum(_number(region.total, others) - jnp.sum(others), 0)
        return Simplex(algorithm=region.algorithm)._with(total=left)
    lower, upper = entries.lower[index] / scale, entries.upper[index] / scale
    if entries.a is not None:
        a = entries.a[index] * scale
        ends = [jnp.where(a == 0, 0, a * bound) for bound in (lower, upper)]
        left = _number(region.total, others) - entries.a @ others
        left = jnp.clip(left, jnp.sum(jnp.minimum(*ends)), jnp.sum(jnp.maximum(*ends)))  # rounding
        return Knapsack(0, 1)._with(lower=lower, upper=upper, weights=a, total=left)
    box = Box()._with(lower=lower, upper=upper)
    term = ElasticNet()._with(l1=entries.l1[index] * scale, l2=entries.l2[index] * scale * scale)
    return as_penalty(term)._with(box=box) if has_part(region, Penalty) else box


def _number(value: Any, like: Array) -> Array:
    return jnp.asarray(value, like.dtype).reshape(())
