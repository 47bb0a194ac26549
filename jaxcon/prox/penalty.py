"""A term h in the place of a set, whose projection in a metric M is then the proximal point:

    argmin  h(x) + (x - v)' M (x - v) / 2

A *region* is a set, a penalty, or a product of both. Unlike a projection, this depends on the size
of M.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.layout import Layout, flat
from jaxcon.core.arrays import Tree
from jaxcon.linalg.vectors import norm_inf, safe_divide, signed
from jaxcon.prox.base import Custom, Proximal
from jaxcon.prox.entrywise import Entrywise, shrunk, weighted_size
from jaxcon.sets.base import Set, is_size
from jaxcon.sets.boxes import Box
from jaxcon.sets.combinators import Product, as_set, is_part
from jaxcon.sets.spectral import with_exact_oracles


class Penalty(Set):
    """Any convex term with a proximal map. `project` only moves x into its domain."""

    term: Any

    @property
    def _name(self) -> str:
        return type(self.term).__name__

    def _offers(self, oracle: str) -> bool:
        return oracle in ("project", "violation")

    def _bound_to(self, x: Tree) -> Set:
        return self._with(term=self.term._bound_to(x))

    def _apply(self, oracle: str, *points: Tree) -> Tree:
        x = points[0]
        if oracle == "violation":
            return norm_inf(0 * flat(x))
        if oracle == "metric":
            return self._metric_above(x)
        if oracle == "nearest_in_metric":
            return self._prox(x, jax.tree.map(jnp.reciprocal, points[1]))
        if isinstance(self.term, Custom):
            return self._prox(x, filled(x, jnp.finfo(flat(x).dtype).tiny ** 0.5))
        return x

    def _metric_above(self, d: Tree) -> Tree:
        """The term's metric is a mean of d over each part, and this one is at least d."""
        mean = self.term._metric(flat(d))
        return Layout.of(d).tree(mean * norm_inf(safe_divide(flat(d), mean)))

    def _prox(self, v: Tree, t: Tree) -> Tree:
        return Layout.of(v).tree(self.term._prox(flat(v), flat(t), None).x)

    def _value(self, x: Tree) -> Array:
        value = self.term._penalty(flat(x))
        return jnp.where(is_size(getattr(self.term, "weight", 0)), value, jnp.nan)


class EntrywisePenalty(Penalty):
    """An `Entrywise` term on a box. On an orthant it is smooth, and so is polished as a box is."""

    box: Any

    _is_box = True
    _has_flat_faces = True
    _weighs_entries = True

    def _apply(self, oracle: str, *points: Tree) -> Tree:
        if oracle == "nearest_in_metric":
            return super()._apply(oracle, *points)
        return self.box._apply(oracle, *points)

    def _prox(self, v: Tree, t: Tree) -> Tree:
        return self.box._apply("project", jax.tree.map(shrunk, v, t, *self.term._weights(v)))

    def _value(self, x: Tree) -> Array:
        def value(x: Array, l1: Array, l2: Array) -> Array:
            return weighted_size(x, jnp.where(is_size(l1) & is_size(l2), l1, jnp.nan), l2)

        return jnp.sum(flat(jax.tree.map(value, x, *self.term._weights(x))))

    def _orthant(self, positive: Tree, x: Tree) -> Set:
        """The part of the box where each entry with a kink has the given sign."""

        def bound(side: str, is_held: Callable[[Array], Array], nearer: Any) -> Tree:
            def each(old: Array, positive: Array, l1: Array) -> Array:
                return jnp.where((l1 > 0) & is_held(positive), nearer(old, 0), old)

            return jax.tree.map(each, self.box._apply(side, x), positive, self.term._weights(x)[0])

        lower = bound("floor", jnp.asarray, jnp.maximum)
        return Box()._with(lower=lower, upper=bound("ceiling", jnp.logical_not, jnp.minimum))


def as_region(constraint: Any) -> Set:
    """What `minimize` takes in the set's place, with each term as a `Penalty`."""

    def is_leaf(node: Any) -> bool:
        return is_part(node) or isinstance(node, Proximal)

    return as_set(jax.tree.map(as_penalty, with_exact_oracles(constraint), is_leaf=is_leaf))


def as_penalty(part: Any) -> Any:
    if not isinstance(part, Proximal):
        return part
    if part._is_smooth:
        raise TypeError(f"{type(part).__name__} is smooth. Add it to fun, not in the set's place.")
    if isinstance(part, Custom) and part.value is None:
        raise TypeError("minimize needs a term's value. Give it with prox.Custom(prox, value).")
    return EntrywisePenalty(part, Box()) if isinstance(part, Entrywise) else Penalty(part)


def parts_of(region: Set) -> list[Set | None]:
    return region._members() if isinstance(region, Product) else [region]


def has_part(region: Set, kind: type) -> bool:
    return any(isinstance(part, kind) for part in parts_of(region))


def penalty(region: Set, x: Tree) -> Array:
    """h(x), which is NaN for a weight that is out of range."""
    values = _by_part(region, Penalty, lambda part, x: part._value(x), lambda *_: None, x)
    return jnp.sum(flat(values))


def proximal_point(region: Set, v: Tree, t: Tree) -> Tree:
    """For steps t. Unless the region is entrywise, they must all be equal."""

    def projected(part: Set | None, v: Tree, _: Tree) -> Tree:
        return v if part is None else part._apply("nearest", v)

    return _by_part(region, Penalty, lambda part, v, t: part._prox(v, t), projected, v, t)


def where_penalized(region: Set, v: Tree) -> Tree:
    """v, with zeros in the parts that have no penalty."""
    return _by_part(region, Penalty, lambda _, v: v, lambda _, v: filled(v, 0), v)


def entrywise_weights(region: Set, x: Tree) -> tuple[Tree, Tree]:
    """l1 and l2, shaped like x."""

    def weights(i: int) -> Tree:
        own, none = lambda part, x: part.term._weights(x)[i], lambda _, x: filled(x, 0)
        return _by_part(region, EntrywisePenalty, own, none, x)

    return weights(0), weights(1)


def on_orthant(region: Set, x: Tree, g: Tree) -> tuple[Set, Tree, Tree]:
    """Near x: the region with boxes for its entrywise terms, and those as slope'x + l2 x^2 / 2.

    An entry at zero takes the side on which the gradient g descends.
    """
    positive = jax.tree.map(lambda x, g: jnp.where(x == 0, g < 0, x > 0), x, g)
    own, other = EntrywisePenalty._orthant, lambda part, *_: part
    boxes = as_set(_by_part(region, EntrywisePenalty, own, other, positive, x))
    l1, l2 = entrywise_weights(region, x)
    return boxes, jax.tree.map(signed, positive, l1), l2


def _by_part(region: Set, kind: type, own: Any, other: Any, *trees: Tree) -> Tree:
    """`own(part, *its subtrees)` for each part of this kind, and `other` for the rest."""

    def each(part: Set | None, *subtrees: Tree) -> Tree:
        return (own if isinstance(part, kind) else other)(part, *subtrees)

    return each_part(region, each, *trees)


def each_part(region: Set, function: Callable[..., Tree], *trees: Tree) -> Tree:
    """`function(part, *its subtrees)` for each part, which is None where x is free."""
    parts = region.parts if isinstance(region, Product) else region
    return jax.tree.map(function, parts, *trees, is_leaf=is_part)


def filled(like: Tree, value: Any) -> Tree:
    return jax.tree.map(lambda a: jnp.full_like(a, value), like)
