"""Terms that each have their own copy of the variable, as one term of the stacked copies."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.devices import on_each_device
from jaxcon.objectives.point import Point
from jaxcon.prox.base import Proximal
from jaxcon.sets.intersection import common_metric


class _Stack(Proximal):
    def _each(self, call: Callable[..., Any], stacked: tuple[Any, ...], *shared: Array) -> Any:
        """`call(term, *rows of stacked, *shared)` for each term, stacked."""
        raise NotImplementedError

    def _prox(self, v: Array, t: Array, last: Point) -> Point:
        return self._each(lambda term, v, last, t: term._prox(v, t, last), (v, last), t)

    def _start(self, x: Array) -> Point:
        return self._each(lambda term, x: term._start(x), (x,))

    def _at_zero(self, point: Point) -> Point:
        return self._each(lambda term, point: term._at_zero(point), (point,))

    def _rounding(self, point: Point, t: Array) -> tuple[Array, Array]:
        return self._each(lambda term, point, t: term._rounding(point, t), (point,), t)

    def _value(self, x: Array, subgradient: Array) -> Array:
        return jnp.sum(self._each(lambda term, *point: term._value(*point), (x, subgradient)))

    def _stationarity(self, x: Array, Aty: Array, t: Array) -> Array:
        return self._each(lambda term, *rest: term._stationarity(*rest), (x, Aty), t)


class Blocks(_Stack):
    """One kind of term, with a leading axis on all its arrays. Each device runs its own blocks."""

    terms: Any
    shared: dict[str, Any]  # further fields, which all the terms have in common

    @property
    def count(self) -> int:
        return len(jax.tree.leaves(self.terms)[0])

    @property
    def _is_smooth(self) -> bool:  # type: ignore[override]
        return self.terms._is_smooth

    def _curvature(self, x: Array) -> Array:
        return jnp.mean(self._each(lambda term, x: term._curvature(x), (x,)), axis=0)

    def _metric(self, d: Array) -> Array:
        return d if self._is_smooth else super()._metric(d)

    def _prepared(self, d: Array) -> Proximal:
        if self.shared:
            return self
        return self._with(terms=self._each(lambda term, d: term._prepared(d), (), d))

    def _each(self, call: Callable[..., Any], stacked: tuple[Any, ...], *shared: Array) -> Any:
        leaves, tree = jax.tree.flatten((self.terms, *stacked))

        def on_own(leaves: list[Array], fields: dict[str, Any], *shared: Array) -> Any:
            one = jax.vmap(lambda term, *rows: call(term._with(**fields), *rows, *shared))
            return one(*jax.tree.unflatten(tree, leaves))

        return on_each_device(on_own, leaves, leaves[0].shape[:1], self.shared, *shared)


class Several(_Stack):
    """Terms of different kinds."""

    terms: tuple[Proximal, ...]

    def _metric(self, d: Array) -> Array:
        return common_metric([term._metric for term in self.terms], d)

    def _each(self, call: Callable[..., Any], stacked: tuple[Any, ...], *shared: Array) -> Any:
        rows = [jax.tree.map(lambda a, i=i: a[i], stacked) for i in range(len(self.terms))]
        results = [call(term, *row, *shared) for term, row in zip(self.terms, rows, strict=True)]
        return jax.tree.map(lambda *parts: jnp.stack(parts), *results)
