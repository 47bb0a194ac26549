"""An objective, and a set or a penalty, as the methods see them: as functions of a flat vector."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.layout import Layout, working_shapes
from jaxcon.core.arrays import Tree
from jaxcon.core.precision import epsilon
from jaxcon.core.record import Record
from jaxcon.core.solution import Constrained, Solution
from jaxcon.engine.fragility import is_inexact
from jaxcon.objectives.point import Point, trace_objective
from jaxcon.objectives.stated import Objective
from jaxcon.objectives.structure import Structure
from jaxcon.prox import penalty
from jaxcon.prox.penalty import EntrywisePenalty, Penalty, has_part
from jaxcon.sets.base import JOINED_ORACLES, Set
from jaxcon.sets.combinators import Custom

_ORACLES = ("project", "lmo", "violation", "lmo_within", "face_lmo", "constraints", "softmax")
_METRICAL = ("nearest", "metric", "nearest_in_metric")


class Problem(Record):
    """minimize objective(x) + h(x) subject to x in region, whose terms make the penalty h."""

    objective: Callable[[Tree], Any]  # of the pytree x, and itself a pytree
    region: Set
    layout: Layout
    has_aux: bool
    oracles: tuple[str, ...]  # those that the set offers

    _: dataclasses.KW_ONLY
    column_scale: Any = None  # the user's x is this times the flat one
    tilt: Any = None  # a slope and an l2, which add slope'x + l2 x^2 / 2 to the objective

    _static: ClassVar[tuple[str, ...]] = ("layout", "has_aux", "oracles")

    @property
    def _scale(self) -> Any:
        return 1 if self.column_scale is None else self.column_scale

    def tree(self, x: Array) -> Tree:
        return self.layout.tree(x if self.column_scale is None else x * self.column_scale)

    def flat(self, tree: Tree) -> Array:
        x = self.layout.flat(tree)
        return x if self.column_scale is None else x / self.column_scale

    def as_given(self, x: Array) -> Tree:
        return self.layout.cast(self.tree(x))

    def solution_at(self, point: Point, solution: Solution) -> Solution:
        return solution.replace(x=self.as_given(point.x), objective=point.f, aux=point.aux)

    @property
    def structure(self) -> Structure | None:
        return self.objective if isinstance(self.objective, Structure) else None

    @property
    def has_penalty(self) -> bool:
        return has_part(self.region, Penalty)

    @property
    def has_users_projection(self) -> bool:
        return has_part(self.region, Custom) and "project" in self.oracles

    def projects_roughly(self, x: Array) -> Array:
        """Whether a user's projection, made for float32, is too inexact near x for float64."""
        if x.dtype != jnp.float64 or not self.has_users_projection:
            return jnp.bool_(False)
        return is_inexact(self.project, x)

    @property
    def takes_log(self) -> bool:
        """Whether the objective's curvature grows without limit where an entry of x nears zero."""
        return getattr(self.objective, "takes_log", False)

    def value(self, x: Array) -> tuple[Array, Any]:
        f, aux = self._given(x)
        return self.completed(Point(x, f, x, aux)).f, aux

    def evaluate(self, x: Array) -> Point:
        if self.structure is not None:
            return self.completed(self.structure.evaluate(x))
        (f, aux), g = jax.value_and_grad(self._given, has_aux=True)(x)
        return self.completed(Point(x, f, g, aux))

    def evaluate_if_found(self, x: Array, inside: Array) -> Point:
        """At the result of a projection. If that failed, `fun` sees `inside` and f is NaN."""
        is_found = jnp.all(jnp.isfinite(x))
        point = self.evaluate(jnp.where(is_found, x, inside))
        return point._replace(f=jnp.where(is_found, point.f, jnp.nan))

    def _given(self, x: Array) -> tuple[Array, Any]:
        result = self.objective(self.tree(x))
        f, aux = result if self.has_aux else (result, None)
        return jnp.asarray(f, x.dtype), aux

    def completed(self, point: Point) -> Point:
        """A point of the given objective, with the tilt and the penalty added."""
        x, f, g = point[:3]
        if self.tilt is not None:
            slope, l2 = self.tilt
            f, g = f + x @ (slope + l2 * x / 2), g + (slope + l2 * x)
        h = penalty.penalty(self.region, self.tree(x)) if self.has_penalty else None
        return Point(x, f if h is None else f + h, g, point.aux, h)

    def on_orthant(self, x: Array, g: Array) -> "Problem":
        """The same problem near x, where its entrywise terms are smooth within a box."""
        if not has_part(self.region, EntrywisePenalty):
            return self
        region, *tilt = penalty.on_orthant(self.region, self.tree(x), self.tree(g))
        return self._with(region=region, tilt=tuple(map(self.flat, tilt)))

    def prox(self, v: Array, t: Array) -> Array:
        """The proximal point for a step t, which without a penalty is the projection."""
        if not self.has_penalty:
            return self.project(v)
        t = self.tree(jnp.broadcast_to(t, v.shape))
        return self.flat(penalty.proximal_point(self.region, self.tree(v), t))

    def where_penalized(self, v: Array) -> Array:
        return self.flat(penalty.where_penalized(self.region, self.tree(v)))

    def multiplier(self, v: Array, nearest: Array, M: Array) -> Array:
        """M (v - nearest). Where a large M leaves only rounding of that, a penalty has a slope."""
        found = M * (v - nearest)
        if not self.has_penalty:
            return found
        try:
            slope = jax.grad(lambda x: penalty.penalty(self.region, self.tree(x)))(nearest)
        except (TypeError, ValueError, NotImplementedError):  # a loop or a callback, say
            return found
        rounding = 4 * epsilon(v) * M * jnp.abs(self.where_penalized(v))
        return jnp.where(jnp.abs(slope - found) <= rounding, slope, found)

    def project(self, v: Array) -> Array:
        """The nearest point of the set, or NaN if that is not found."""
        return self.ask("nearest", v)

    def lmo(self, g: Array) -> Array:
        return self.ask("lmo", g)

    def ask(self, oracle: str, *vectors: Array) -> Array:
        """One of the set's oracles, which `sets/base.py` lists."""
        if self.column_scale is not None and oracle in _METRICAL and not self.region._is_box:
            return self._ask_scaled(oracle, *vectors)
        result = self.region._apply(oracle, *map(self.tree, vectors))
        return result if oracle in JOINED_ORACLES else self.flat(result)

    def _ask_scaled(self, oracle: str, v: Array, d: Any = 1) -> Array:
        """Distances between flat vectors are weighted ones to the set."""
        squares, layout = self._scale**2, self.layout
        if oracle == "metric":
            return layout.flat(self.region._apply(oracle, layout.tree(v / squares))) * squares
        weights = layout.tree(d / squares)
        return self.flat(self.region._apply("nearest_in_metric", self.tree(v), weights))


class Statement(NamedTuple):
    """A problem as it is given to `minimize`."""

    fun: Callable[..., Any]
    x0: Tree
    region: Set
    args: tuple[Any, ...]
    has_aux: bool
    functions: Constrained


def state_problem(given: Statement, key: Any = None) -> Problem:
    """Trace `fun`, and check it and the set against the shapes of x."""
    (fun, x, region, args, has_aux, _), shapes = given, working_shapes(given.x0)
    objective = trace_objective(fun, shapes, args, has_aux, key, like=(x, region))
    layout = Layout.by_device(x)
    return Problem(objective, region._bound_to(shapes), layout, has_aux, oracles_of(region))


def state_with_structure(given: Statement) -> Problem:
    """The same, but an objective from `jaxcon.objectives` shows its structure."""
    fun, x, region, args, has_aux, _ = given
    if not isinstance(fun, Objective) or has_aux:
        return state_problem(given)
    bound = region._bound_to(working_shapes(x))
    return Problem(fun._structure(x, args), bound, Layout.of(x), False, oracles_of(region))


def oracles_of(region: Set) -> tuple[str, ...]:
    return tuple(oracle for oracle in _ORACLES if region._offers(oracle))
