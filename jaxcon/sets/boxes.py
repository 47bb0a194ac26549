"""Boxes, and boxes cut by a hyperplane."""

import dataclasses
import functools
import operator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.core.arrays import Tree, is_concrete
from jaxcon.core.precision import given_epsilon
from jaxcon.linalg.vectors import norm_inf, or_one, safe_divide
from jaxcon.sets.base import PER_ENTRY, PER_SLICE, Set, all_finite, between, excess
from jaxcon.sets.capped_softmax import capped_softmax
from jaxcon.sets.slices import Axis, VectorSet
from jaxcon.sets.thresholds import knapsack_vertex, onto_knapsack, onto_knapsack_in_metric


def snap(v: Array, lower: Any, upper: Any, slack: Array) -> Array:
    """v within its bounds, and exactly on any that is within `slack`."""
    return jnp.where(v - slack <= lower, lower, jnp.where(v + slack >= upper, upper, v))


class _Bounded(VectorSet):
    """lower <= x <= upper. A face is where some entries are at their bounds."""

    _is_box = True
    _is_polyhedral = True

    def _bounds(self) -> tuple[Any, Any]:
        raise NotImplementedError

    def _floor(self, v: Array) -> Array:
        return jnp.zeros_like(v) + self._bounds()[0]

    def _ceiling(self, v: Array) -> Array:
        return jnp.zeros_like(v) + self._bounds()[1]

    def _constraints(self, v: Array) -> Array:
        return between(v.ravel()[:0])

    def _vertex(self, g: Array, lower: Array, upper: Array) -> Array:
        return jnp.where(g < 0, upper, lower)

    def _project_in_metric(self, v: Array, d: Array) -> Array:
        return self._project(v)

    def _project(self, v: Array) -> Array:
        lower, upper = self._bounds()
        # An entry between equal bounds follows them in the derivative, even with no multiplier.
        inside = jnp.where((v == lower) & (v == upper), lower + (upper - lower) / 2, v)
        return jnp.where(v < lower, lower, jnp.where(v > upper, upper, inside))

    def _violation(self, v: Array) -> Array:
        lower, upper = self._bounds()
        return excess(lower - v, v - upper)

    def _lmo(self, g: Array) -> Array:
        return self._vertex(g, *self._bounds())

    def _lmo_within(self, g: Array, low: Array, high: Array) -> Array:
        lower, upper = self._bounds()
        return self._vertex(g, jnp.maximum(lower, low), jnp.minimum(upper, high))

    def _face_lmo(self, g: Array, x: Array) -> Array:
        lower, upper = self._bounds()
        return self._vertex(g, jnp.where(x < upper, lower, x), jnp.where(x > lower, upper, x))

    def _share(self, x: Array, vertex: Array) -> Array:
        lower, upper = self._bounds()
        behind = jnp.where(vertex > x, lower, upper)  # the bound that moving away heads for
        limits = (vertex != x) & jnp.isfinite(behind)
        return jnp.min(jnp.where(limits, (x - behind) / (vertex - behind), 1))

    def _settle(self, v: Array, slack: Array) -> Array:
        return snap(v, *self._bounds(), slack)


class Box(_Bounded):
    """`lower <= x <= upper`.

    Args:
        lower: A number, or an array or pytree that broadcasts to x. None or -inf is no bound.
        upper: The same. None or inf is no bound.

    Examples:
        >>> import jaxcon as jc
        >>> print(jc.sets.Box(lower=0, upper=[1, 5, 5]).project([2, -1, 3]))
        [1. 0. 3.]
    """

    lower: Any = None
    upper: Any = None

    _parameters: ClassVar = {"lower": PER_ENTRY, "upper": PER_ENTRY}

    def _bounds(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def _rules(self) -> dict[str, Any]:
        return {"lower must not exceed upper": ordered(self.lower, self.upper)}


class NonNegative(_Bounded):
    """`x >= 0`. It is unbounded, and so has no lmo.

    Examples:
        >>> import jaxcon as jc
        >>> print(jc.sets.NonNegative().project([2, -1]))
        [2. 0.]
    """

    def _bounds(self) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _offers(self, oracle: str) -> bool:
        return oracle in ("project", "project_in_metric", "violation", "constraints")


class LinfBall(_Bounded):
    """`max(abs(x - center)) <= radius`.

    Args:
        radius: One number, or one for each vector.
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.
        center: A number, or an array or pytree that broadcasts to x. By default the origin.

    Examples:
        >>> import jaxcon as jc
        >>> print(jc.sets.LinfBall(2).project([3, -1]))
        [ 2. -1.]
    """

    radius: Any = 1.0
    axis: Axis = None

    _: dataclasses.KW_ONLY
    center: Any = None

    _parameters: ClassVar = {"radius": PER_SLICE, "center": PER_ENTRY}

    def _bounds(self) -> tuple[Any, Any]:
        return self.center - self.radius, self.center + self.radius

    def _rules(self) -> dict[str, Any]:
        is_finite = ordered(self.center, self.center)
        return {"radius must not be negative": self.radius >= 0, "center must be finite": is_finite}


class _Cut(_Bounded):
    """A box cut by the hyperplane a'x = total."""

    _is_box = False

    def _plane(self) -> tuple[Any, Any]:
        raise NotImplementedError

    def _project_in_metric(self, v: Array, d: Array) -> Array:
        x = onto_knapsack_in_metric(v, d, *self._data(v))
        return self._settle(x, jnp.zeros_like(x)) * self._reached(v)

    def _coefficients(self) -> Any:
        return self._plane()[0]

    def _data(self, v: Array) -> tuple[Array, Array, Array, Array]:
        """a, scaled to a largest entry of 1, the bounds, and the total."""
        a, total = self._plane()
        a, lower, upper = (_broadcast(v, part) for part in (a, *self._bounds()))
        scale = jax.lax.stop_gradient(or_one(norm_inf(a)))
        return a / scale, lower, upper, total / scale

    def _reached(self, v: Array) -> Array:
        """1 if the hyperplane meets the box, to within rounding, and NaN if not."""
        a, lower, upper, total = jax.lax.stop_gradient(self._data(v))
        least = jnp.where(a == 0, 0, jnp.minimum(a * lower, a * upper))
        most = jnp.where(a == 0, 0, jnp.maximum(a * lower, a * upper))
        slack = 4 * given_epsilon(v)
        above = total >= jnp.sum(least - slack * jnp.abs(least))
        below = total <= jnp.sum(most + slack * jnp.abs(most))
        return jnp.where(above & below & jnp.isfinite(total), jnp.ones_like(v), jnp.nan)

    def _bound_to(self, x: Tree) -> Set:
        region = super()._bound_to(x)
        if is_concrete(self):
            with jax.ensure_compile_time_eval():
                met = _all_reached(region, jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), x))
            self._require({"it is empty, as no x within the bounds adds up to total": met})
        return region

    def _project(self, v: Array) -> Array:
        return onto_knapsack(v, *self._data(v))[0] * self._reached(v)

    def _project_within(self, v: Array, low: Array, high: Array, d: Array | None = None) -> Array:
        lower, upper = self._bounds()
        return onto_cut(v, jnp.maximum(lower, low), jnp.minimum(upper, high), *self._plane(), d)

    def _violation(self, v: Array) -> Array:
        a, total = self._plane()
        return excess(super()._violation(v), jnp.abs(jnp.sum(a * v) - total))

    def _constraints(self, v: Array) -> Array:
        a, total = self._plane()
        return between(jnp.sum(a * v), total, total)

    def _vertex(self, g: Array, lower: Array, upper: Array) -> Array:
        a, _, _, total = self._data(g)
        lower, upper = _broadcast(g, lower), _broadcast(g, upper)
        return knapsack_vertex(g, a, lower, upper, total) * self._reached(g)

    def _settle(self, v: Array, slack: Array) -> Array:
        a, lower, upper, total = self._data(v)
        v = super()._settle(v, slack)
        free = jnp.where((lower < v) & (v < upper), a, 0)
        shift = safe_divide(jnp.sum(a * v) - total, jnp.sum(free * free)) * free
        shift = jnp.where(free != 0, shift, 0)
        return jnp.clip(v - shift, lower, upper)


class Knapsack(_Cut):
    """`lower <= x <= upper` and `<weights, x> = total`: the continuous quadratic knapsack.

    The projection is `clip(x - tau weights, lower, upper)`, for the tau that meets the total.

    Args:
        lower: As in `Box`.
        upper: As in `Box`.
        weights: A number, or an array or pytree that broadcasts to x. Any sign is allowed.
        total: One number, or one for each vector.
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.

    Examples:
        >>> import jaxcon as jc
        >>> print(jc.sets.Knapsack(0, 1, weights=[1, -1], total=0).project([1.0, 0.5]))
        [0.75 0.75]
    """

    lower: Any
    upper: Any
    weights: Any = 1.0
    total: Any = 1.0
    axis: Axis = None

    _parameters: ClassVar = Box._parameters | {"weights": PER_ENTRY, "total": PER_SLICE}

    def _bounds(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def _plane(self) -> tuple[Any, Any]:
        return self.weights, self.total

    def _rules(self) -> dict[str, Any]:
        return {"lower must not exceed upper": ordered(self.lower, self.upper)}

    def _is_bounded(self) -> bool:
        weights = np.concatenate([np.ravel(a) for a in jax.tree.leaves(self.weights)])
        finite_bounds = all_finite(self.lower) + all_finite(self.upper)
        one_sign = (weights > 0).all() or (weights < 0).all()
        return finite_bounds == 2 or (finite_bounds == 1 and bool(one_sign))


class CappedSimplex(_Cut):
    """`0 <= x <= cap` and `sum(x) = total`.

    Args:
        total: One number, or one for each vector.
        cap: A number, or an array or pytree that broadcasts to x.
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.

    Examples:
        >>> import jaxcon as jc
        >>> print(jc.sets.CappedSimplex(total=1, cap=0.5).project([4, 0, 0]))
        [0.5  0.25 0.25]
    """

    total: Any = 1.0
    cap: Any = 1.0
    axis: Axis = None

    _parameters: ClassVar = {"total": PER_SLICE, "cap": PER_ENTRY}
    _sizes = ("total",)

    def _bounds(self) -> tuple[Any, Any]:
        return 0.0, self.cap

    def _plane(self) -> tuple[Any, Any]:
        return 1.0, self.total

    def _rules(self) -> dict[str, Any]:
        return super()._rules() | {"cap must not be negative": ordered(0.0, self.cap)}

    def _is_bounded(self) -> bool:
        return True

    def _softmax(self, scores: Array) -> Array:
        return capped_softmax(scores, _broadcast(scores, self.cap), self.total) * self._reached(
            scores
        )


def onto_cut(v: Array, lower: Array, upper: Array, a: Any, total: Array, d: Any = None) -> Array:
    """The projection, in any metric d, on the part of a box where a'x = total, or else NaN."""
    cut = Knapsack._from({"lower": lower, "upper": upper, "weights": a, "total": total})
    x = cut._project(v) if d is None else cut._project_in_metric(v, d)
    return jnp.where(jnp.all(lower <= upper), x, jnp.nan)


@jax.jit
def _all_reached(region: Set, x: Tree) -> Array:
    return jnp.stack([jnp.all(a == 1) for a in jax.tree.leaves(region._apply("reached", x))])


def ordered(lower: Tree, upper: Tree) -> Any:
    """Whether bounds leave any value between them. Either pytree may be a prefix of the other."""
    try:
        if _nodes(lower) < _nodes(upper):
            lower = jax.tree.broadcast(lower, upper)
        pairs = zip(*map(jax.tree.leaves, (lower, jax.tree.broadcast(upper, lower))), strict=True)
        each = [np.all((low <= high) & (low < np.inf) & (high > -np.inf)) for low, high in pairs]
    except (TypeError, ValueError) as error:
        raise ValueError(f"The lower and upper bounds do not match: {error}") from None
    return functools.reduce(operator.and_, each)


def _nodes(tree: Tree) -> int:
    structure: Any = jax.tree.structure(tree)
    return structure.num_nodes


def _broadcast(like: Array, value: Any) -> Array:
    return jnp.broadcast_to(jnp.asarray(value, like.dtype), like.shape)
