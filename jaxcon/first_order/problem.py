"""An objective and a set as the methods see them: as functions of one flat vector."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.layout import Layout, working_shapes
from jaxcon.core.arrays import Tree
from jaxcon.core.record import Record
from jaxcon.core.solution import Constrained, Solution
from jaxcon.objectives.point import Point, trace_objective
from jaxcon.sets.base import JOINED_ORACLES, Set

_ORACLES = ("project", "lmo", "violation", "lmo_within", "face_lmo", "constraints")
_METRICAL = ("nearest", "metric", "nearest_in_metric")


class Problem(Record):
    """minimize objective(x) subject to x in region."""

    objective: Callable[[Tree], Any]  # of the pytree x, and itself a pytree
    region: Set
    layout: Layout
    has_aux: bool
    oracles: tuple[str, ...]  # those that the set offers

    _: dataclasses.KW_ONLY
    column_scale: Any = None  # the user's x is this times the flat one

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

    def value(self, x: Array) -> tuple[Array, Any]:
        result = self.objective(self.tree(x))
        f, aux = result if self.has_aux else (result, None)
        return jnp.asarray(f, x.dtype), aux

    def evaluate(self, x: Array) -> Point:
        (f, aux), g = jax.value_and_grad(self.value, has_aux=True)(x)
        return Point(x, f, g, aux)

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


def oracles_of(region: Set) -> tuple[str, ...]:
    return tuple(oracle for oracle in _ORACLES if region._offers(oracle))
