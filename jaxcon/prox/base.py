"""Functions that are known by their proximal map: argmin f(x) + |x - v|^2 / 2t.

t is one number, or has one for each entry. Its inverse is then a metric that the term gave.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.closure import trace
from jaxcon.backend.layout import Layout, flat, working_shapes
from jaxcon.core.arrays import Tree, as_real_tree, is_concrete
from jaxcon.core.precision import epsilon
from jaxcon.core.record import Record
from jaxcon.linalg.vectors import Pair, norm_inf, random_probe
from jaxcon.objectives.point import PROBE, Point
from jaxcon.sets.base import Set, is_size, uniform


class Proximal(Record):
    """A term of the objective. Once `_bound_to` to the shapes of x, it works on flat vectors."""

    _static: ClassVar[tuple[str, ...]] = ("_layout",)
    _is_set: ClassVar[bool] = False
    _is_smooth: ClassVar[bool] = False

    def _bound_to(self, x: Tree) -> "Proximal":
        return self._with(_layout=Layout.of(x))

    def _curvature(self, x: Array) -> Array:
        """About the diagonal of the Hessian, or zeros if the term is not smooth."""
        return jnp.zeros(x.shape[-1], x.dtype)

    def _metric(self, d: Array) -> Array:
        """d, raised to a diagonal metric in which the proximal point is known."""
        return uniform(d)

    def _prepared(self, d: Array) -> "Proximal":
        """With whatever all proximal steps in multiples of this metric share."""
        return self

    def _prox(self, v: Array, t: Array, last: Point) -> Point:
        """The proximal point, or one nearer to it than the `last`, with a subgradient there."""
        raise NotImplementedError

    def _start(self, x: Array) -> Point:
        return Point(x, jnp.zeros((), x.dtype), jnp.zeros_like(x), None)

    def _at_zero(self, point: Point) -> Point:
        """The point x = 0 if its subgradient is known, and else this point."""
        return point

    def _rounding(self, point: Point, t: Array) -> Pair:
        """The subgradient's rounding error, and its size were it not for cancellation."""
        return jnp.zeros_like(point.x), jnp.zeros_like(point.x)

    def _value(self, x: Array, subgradient: Array) -> Array:
        raise NotImplementedError

    def _penalty(self, x: Array) -> Array:
        """The value at any x, for a term that `minimize` takes in the set's place."""
        raise NotImplementedError

    def _stationarity(self, x: Array, Aty: Array, t: Array) -> Array:
        """A differentiable residual that is zero where -Aty is a subgradient at x."""
        return x - self._prox(x - t * Aty, t, self._start(x)).x

    def _tree(self, v: Array) -> Tree:
        return vars(self)["_layout"].tree(v)


class Indicator(Proximal):
    """Zero on a set, and infinite outside it."""

    region: Set

    _is_set = True

    def __post_init__(self) -> None:
        self.region._check_projection("ADMM")

    def _bound_to(self, x: Tree) -> Proximal:
        return super()._bound_to(x)._with(region=self.region._bound_to(working_shapes(x)))

    def _prox(self, v: Array, t: Array, last: Point) -> Point:
        x = self._ask("nearest_in_metric", v, 1 / t) if t.ndim else self._ask("nearest", v)
        return Point(x, jnp.zeros((), v.dtype), (v - x) / t, None)

    def _metric(self, d: Array) -> Array:
        return jnp.fmax(self._ask("metric", d), d)

    def _ask(self, oracle: str, *vectors: Array) -> Array:
        return vars(self)["_layout"].flat(self.region._apply(oracle, *map(self._tree, vectors)))

    def _value(self, x: Array, subgradient: Array) -> Array:
        return jnp.zeros((), x.dtype)


class Custom(Proximal):
    """A convex function given by your own pure functions of an array or a pytree.

    Args:
        prox: (v, t) -> the x that minimizes f(x) + |x - v|^2 / 2t.
        value: x -> f(x). `minimize` needs it. Elsewhere, the objective is NaN without it.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> ridge = jc.prox.Custom(lambda v, t: v / (1 + t), value=lambda x: x @ x / 2)
        >>> found = jc.minimize_sum(jc.sets.Box(1, 2), ridge, jnp.zeros(2))
        >>> print(np.array(found.x).round(2), f"{found.objective:.2f}")
        [1. 1.] 1.00
    """

    prox: Callable[[Tree, Array], Tree]
    value: Callable[[Tree], Array] | None = None

    def __post_init__(self) -> None:
        if not callable(self.prox) or not (self.value is None or callable(self.value)):
            raise TypeError("Custom's prox and value must be functions.")

    def _bound_to(self, x: Tree) -> Proximal:
        shapes = working_shapes(x)
        t = jax.ShapeDtypeStruct((), jax.tree.leaves(shapes)[0].dtype)
        prox, result = trace(lambda pair: self.prox(*pair), (shapes, t), key=self.prox)
        if not Layout.of(x).fits(Layout.of(result)):
            raise ValueError(
                f"Custom's prox must return shape {Layout.of(x)}, got {Layout.of(result)}."
            )
        value, result = trace(self.value or _unknown, shapes)
        if np.shape(result) != ():
            raise ValueError(f"Custom's value must return a scalar, got {result}.")
        return super()._bound_to(x)._with(prox=prox, value=value)

    def _prox(self, v: Array, t: Array, last: Point) -> Point:
        x = flat(self.prox(self._tree(v), norm_inf(t))).astype(v.dtype)
        return Point(x, self._value(x, x), (v - x) / t, None)

    def _rounding(self, point: Point, t: Array) -> Pair:
        # A step too short to move x would show no slope at all.
        v = point.x + t * point.g
        perturbed = self._prox(v + PROBE * point.x * random_probe(v, 0), t, point)
        return epsilon(v) * jnp.abs(v) / t, jnp.abs(perturbed.g - point.g) / PROBE

    def _value(self, x: Array, subgradient: Array) -> Array:
        return self._penalty(x)

    def _penalty(self, x: Array) -> Array:
        return jnp.asarray(vars(self)["value"](self._tree(x)), x.dtype)


def checked_weight(name: str, weight: Any) -> Tree:
    weight = as_real_tree(name, weight)
    leaves = jax.tree.leaves(weight)
    if not leaves:
        raise ValueError(f"{name} must be a number, got {weight!r}.")
    if is_concrete(weight) and not all(np.all(is_size(np.asarray(a))) for a in leaves):
        raise ValueError(f"{name} must be finite and not negative.")
    return weight


def _unknown(x: Any) -> float:
    return np.nan
