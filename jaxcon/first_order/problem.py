"""An objective and a set as the methods see them: as functions of one flat vector."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.core.arrays import Tree
from jaxcon.core.closure import trace
from jaxcon.core.layout import Layout
from jaxcon.core.linalg import epsilon, top
from jaxcon.core.record import Record
from jaxcon.sets.base import JOINED_ORACLES, Set, working_shapes

_ORACLES = (
    "project",
    "lmo",
    "violation",
    "lmo_within",
    "face_lmo",
    "constraints",
)
_METRICAL = ("nearest", "metric", "nearest_in_metric")


class Point(NamedTuple):
    x: Array  # (n,)
    f: Array
    g: Array  # (n,) the gradient
    aux: Any

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.f) & jnp.all(jnp.isfinite(self.g) & jnp.isfinite(self.x))


class Problem(Record):
    """minimize objective(x) subject to x in region."""

    objective: Callable[[Tree], Any]  # of the pytree x, and itself a pytree
    region: Set
    layout: Layout
    has_aux: bool
    oracles: tuple[str, ...]  # those that the set offers

    _static: ClassVar[tuple[str, ...]] = ("layout", "has_aux", "oracles")

    @property
    def _unit(self) -> Any:
        """The user's x is this times the flat one."""
        return vars(self).get("unit", 1)

    def tree(self, x: Array) -> Tree:
        return self.layout.tree(x * self._unit if "unit" in vars(self) else x)

    def flat(self, tree: Tree) -> Array:
        x = self.layout.flat(tree)
        return x / self._unit if "unit" in vars(self) else x

    def as_given(self, x: Array) -> Tree:
        return self.layout.cast(self.tree(x))

    def value(self, x: Array) -> tuple[Array, Any]:
        result = self.objective(self.tree(x))
        f, aux = result if self.has_aux else (result, None)
        return jnp.asarray(f, x.dtype), aux

    def evaluate(self, x: Array) -> Point:
        (f, aux), g = jax.value_and_grad(self.value, has_aux=True)(x)
        return Point(x, f, g, aux)

    def ask(self, oracle: str, *vectors: Array) -> Array:
        """One of the set's oracles, which `sets/base.py` lists."""
        if "unit" in vars(self) and oracle in _METRICAL and not self.region._is_box():
            return self._ask_in_units(oracle, *vectors)
        result = self.region._apply(oracle, *map(self.tree, vectors))
        return result if oracle in JOINED_ORACLES else self.flat(result)

    def _ask_in_units(self, oracle: str, v: Array, d: Any = 1) -> Array:
        """Distances between flat vectors are weighted ones to the set."""
        squares, layout = self._unit**2, self.layout
        if oracle == "metric":
            return layout.flat(self.region._apply(oracle, layout.tree(v / squares))) * squares
        weights = layout.tree(d / squares)
        return self.flat(self.region._apply("nearest_in_metric", self.tree(v), weights))


def state_problem(
    fun: Callable[..., Any],
    x: Tree,
    region: Set,
    args: tuple[Any, ...],
    has_aux: bool,
    layout: Callable[[Tree], Layout] = Layout.by_device,
    key: Any = None,
) -> Problem:
    """Trace `fun`, and check it and the set against the shapes of x."""
    shapes = working_shapes(x)
    objective, result = trace(fun, shapes, args, key, like=(x, region))
    if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError(f"With has_aux=True, fun must return (value, aux); got {result}.")
    value = result[0] if has_aux else result
    if getattr(value, "shape", None) != () or jnp.issubdtype(value.dtype, jnp.complexfloating):
        hint = " To return (value, aux), pass has_aux=True." if isinstance(value, tuple) else ""
        raise TypeError(f"fun must return a real scalar, got {value}.{hint}")
    return Problem(objective, region._fitted(shapes), layout(x), has_aux, oracles_of(region))


def oracles_of(region: Set) -> tuple[str, ...]:
    return tuple(oracle for oracle in _ORACLES if region._offers(oracle))


def bend(old: Point, new: Point) -> Array:
    """How far f at the new point lies above its tangent at the old one.

    Near a minimum, rounding swamps differences of f long before it does those of the gradient. So
    the trapezoid rule takes over for a short step, or where the two agree to within rounding.
    """
    s, eps = new.x - old.x, epsilon(old.x)
    measured, trapezoid = new.f - old.f - old.g @ s, (new.g - old.g) @ s / 2
    short = top(s) <= eps ** (1 / 3) * top(old.x)
    agree = jnp.abs(measured - trapezoid) <= 32 * eps * (jnp.abs(old.f) + jnp.abs(new.f))
    return jnp.where(short | agree, trapezoid, measured)
