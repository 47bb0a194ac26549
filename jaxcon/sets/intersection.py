"""The intersection of convex sets: exact for boxes and one simple set, else by Dykstra's method."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.layout import Layout, flat
from jaxcon.backend.lockstep import select, while_each
from jaxcon.core.arrays import Tree, is_concrete
from jaxcon.core.options import check_count
from jaxcon.core.precision import epsilon
from jaxcon.engine.implicit import as_if, root
from jaxcon.linalg.krylov import conjugate_gradient
from jaxcon.linalg.vectors import norm_inf
from jaxcon.sets.base import Set, combined, finite, uniform
from jaxcon.sets.boxes import Box
from jaxcon.sets.combinators import Custom, Product, as_set, of_all_members

_MOST_ROUNDING = 16
_LINEAR = ("lmo", "lmo_within", "face_lmo")


class Intersection(Set):
    """The points that lie in all these convex sets.

    The projection is exact for boxes with at most one L1 or L2 ball, simplex, knapsack, hyperplane
    or halfspace. Otherwise it is by Dykstra's algorithm, which is slow from far away, or where the
    sets meet at a narrow angle. After `max_steps` sweeps `project` settles for a feasible point
    that is not the nearest, and gives NaN if it finds none.

    It has an lmo if it is boxes with at most one L1 or L2 ball, simplex, knapsack or polyhedron,
    and that set or, without one, a box is bounded.

    Args:
        *sets: Convex sets with a projection, or pytrees of those.
        max_steps: The most sweeps of Dykstra's algorithm.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> corner = jc.sets.Intersection(jc.sets.L2Ball(), jc.sets.NonNegative())
        >>> print(np.array(corner.project([3, 4, -1])).round(3))
        [0.6 0.8 0. ]
    """

    sets: tuple[Set, ...]
    max_steps: int

    _static = ("max_steps",)
    _is_polyhedral = of_all_members("_is_polyhedral")
    _has_flat_faces = of_all_members("_has_flat_faces")
    _is_box = of_all_members("_is_box")

    def __init__(self, *sets: Any, max_steps: int = 10_000) -> None:
        if len(sets) == 1 and isinstance(sets[0], list | tuple):
            sets = tuple(sets[0])
        check_count("max_steps", max_steps, 1)
        vars(self).update(sets=tuple(map(as_set, sets)), max_steps=max_steps)
        if not sets:
            raise ValueError("Intersection needs at least one set.")
        for part in self.sets:
            members = part._members() if isinstance(part, Product) else [part]
            convex = (
                m.convex is not False if isinstance(m, Custom) else m._is_convex
                for m in members
                if m
            )
            if not part._offers("project") or not all(convex):
                raise TypeError(
                    f"Intersection needs convex sets with a projection; {part._name} is not one."
                )

    def project(self, x: Tree) -> Tree:
        """The point of the set nearest to x."""
        nearest = super().project(x)

        def has_nan(tree: Tree) -> bool:
            return bool(np.isnan(np.asarray(flat(tree))).any())

        if is_concrete(nearest) and has_nan(nearest) and not has_nan(x):
            raise ValueError(
                f"Intersection: no common point in {self.max_steps} sweeps. It is empty, or needs "
                "a larger max_steps."
            )
        return nearest

    @property
    def _weighs_entries(self) -> bool:
        is_ball_in_box = self._is_exact() and not self._has_flat_faces
        return all(part._weighs_entries for part in self.sets) and not is_ball_in_box

    def _members(self) -> tuple[Set, ...]:
        return self.sets

    def _is_exact(self) -> bool:
        others = _split(self.sets)[1]
        return len(others) <= 1 and all(part._offers("project_within") for part in others)

    def _offers(self, oracle: str) -> bool:
        if oracle in ("violation", "constraints"):
            return all(part._offers(oracle) for part in self.sets)
        if oracle in _LINEAR:
            boxes, others = _split(self.sets)
            if others:
                is_alone = len(others) == 1 and oracle != "face_lmo"
                return is_alone and others[0]._offers("lmo_within")
            return any(box._offers("lmo") for box in boxes)
        return oracle == "project" or (oracle == "project_in_metric" and self._is_box)

    def _why_not(self, oracle: str) -> str:
        needs = ". That needs bounded boxes, or boxes and one L1 or L2 ball, simplex or knapsack"
        return needs if oracle == "lmo" else ""

    def _bound_to(self, x: Tree) -> Set:
        return self._with(sets=tuple(part._bound_to(x) for part in self.sets))

    def _apply(self, oracle: str, *points: Tree) -> Tree:
        if oracle in ("violation", "constraints"):
            return combined(oracle, [part._apply(oracle, *points) for part in self.sets])
        if oracle in ("floor", "ceiling"):
            return _tightest(self.sets, oracle, points[0])
        if len(self.sets) == 1:
            return self.sets[0]._apply(oracle, *points)
        if oracle == "metric":
            return self._common_metric(points[0])
        if oracle in (*_LINEAR, "share", "settle"):
            return _for_frank_wolfe(self.sets, oracle, *points)
        if self._is_exact():
            return _exactly(self.sets, *points)
        # In a metric, the sweeps run in the units that make it the identity.
        layout, d = Layout.of(points[0]), flat(points[1]) if points[1:] else None
        scale = 1 if d is None else jnp.sqrt(d / norm_inf(d))
        data = _Parts(self.sets, d), finite(flat(points[0])) * scale
        most = self.max_steps * (1 + (oracle == "project"))
        found = _dykstra(layout, *lax.stop_gradient(data), self.max_steps, most)
        inputs = found.x + jnp.stack(found.corrections)
        x = as_if(functools.partial(_at_fixed_point, layout), found.x, data, inputs, None)
        return layout.tree(jnp.where(found.settled, x / scale, jnp.nan))

    def _common_metric(self, d: Tree) -> Tree:
        if self._is_box:
            return d
        if not self._weighs_entries:
            return uniform(d)
        return common_metric([functools.partial(part._apply, "metric") for part in self.sets], d)


def common_metric(metrics: list[Callable[[Tree], Tree]], d: Tree) -> Tree:
    """d, raised until each of these functions leaves it as it is."""
    raised = functools.reduce(lambda d, metric: metric(d), metrics * 2, d)
    each = jnp.stack([flat(metric(raised)) for metric in metrics])
    return select(jnp.all(each <= (1 + 8 * epsilon(each)) * flat(raised)), raised, uniform(d))


def _tightest(sets: tuple[Set, ...], side: str, x: Tree) -> Tree:
    """The floor or ceiling of all these sets together."""

    def tighter(a: Array, b: Array) -> Array:
        return jnp.where(jnp.isnan(a) | (a >= b if side == "floor" else a <= b), a, b)

    bounds = (part._apply(side, x) for part in sets)
    return jax.tree.map(lambda *each: functools.reduce(tighter, each), *bounds)


def _split(sets: tuple[Set, ...]) -> tuple[tuple[Set, ...], tuple[Set, ...]]:
    """The boxes, and the others."""
    return tuple(s for s in sets if s._is_box), tuple(s for s in sets if not s._is_box)


def _bounds(boxes: tuple[Set, ...], x: Tree) -> tuple[Tree, Tree]:
    return _tightest(boxes, "floor", x), _tightest(boxes, "ceiling", x)


def _if_ordered(low: Tree, high: Tree, x: Tree) -> Tree:
    met = jnp.all(flat(low) <= flat(high))
    return jax.tree.map(lambda a: jnp.where(met, a, jnp.nan), x)


def _exactly(sets: tuple[Set, ...], v: Tree, *metric: Tree) -> Tree:
    """The projection on boxes and at most one other set."""
    boxes, others = _split(sets)
    low, high = _bounds(boxes, v)
    if others:
        x = others[0]._apply("project_within", v, low, high, *metric)
    else:
        x = functools.reduce(lambda x, box: box._apply("project", x), boxes, v)
    return _if_ordered(low, high, x)


def _for_frank_wolfe(sets: tuple[Set, ...], oracle: str, *points: Tree) -> Tree:
    """The lmo of boxes and at most one other set, and the faces of boxes alone."""
    boxes, others = _split(sets)
    if oracle == "lmo_within":
        boxes += (Box()._with(lower=points[1], upper=points[2]),)
    low, high = _bounds(boxes, points[0])
    box = Box()._with(lower=low, upper=high)
    if oracle not in ("lmo", "lmo_within"):
        return box._apply(oracle, *points)
    return _if_ordered(low, high, (*others, box)[0]._apply("lmo_within", points[0], low, high))


class _Parts(NamedTuple):
    sets: tuple[Set, ...]
    d: Array | None  # (n,) the metric

    def nearest(self, layout: Layout, part: Set, v: Array) -> Array:
        if self.d is None:
            return flat(part._apply("nearest", layout.tree(v)))
        scale = jnp.sqrt(self.d / norm_inf(self.d))
        weighted = part._apply("nearest_in_metric", layout.tree(v / scale), layout.tree(self.d))
        return scale * flat(weighted)


class _Sweep(NamedTuple):
    x: Array
    corrections: tuple[Array, ...]
    settled: Array
    sweeps: Array


def _dykstra(layout: Layout, parts: _Parts, v: Array, exact: int, most: int) -> _Sweep:
    """After `exact` sweeps the corrections are dropped, and the rest only seek a common point."""

    def sweep(state: _Sweep) -> _Sweep:
        x, corrections, moves = state.x, [], []
        for part, old in zip(parts.sets, state.corrections, strict=True):
            shifted = x + jnp.where(state.sweeps < exact, old, 0)
            new = parts.nearest(layout, part, shifted)
            corrections.append(shifted - new)
            moves.append(norm_inf(new - x))
            x = new
        # Each move is the change in a correction, so once all vanish x is the projection. They
        # cannot get below the corrections' rounding, which is forgiven up to a point.
        rounding = norm_inf(jnp.stack(corrections))
        size = norm_inf(x) + jnp.minimum(rounding, _MOST_ROUNDING * norm_inf(x))
        settled = ~(norm_inf(jnp.stack(moves)) > 4 * epsilon(v) * size)
        return _Sweep(x, tuple(corrections), settled, state.sweeps + 1)

    start = _Sweep(v, (jnp.zeros_like(v),) * len(parts.sets), jnp.bool_(False), jnp.int32(0))
    return while_each(lambda state: ~state.settled, sweep, start, most)


def _at_fixed_point(layout: Layout, data: Any, inputs: Array) -> Array:
    """x, where each set projects its input to x, and the corrections add up to v - x."""

    def residual(inputs: Array, data: Any) -> Array:
        parts, v = data
        outputs = [parts.nearest(layout, *pair) for pair in zip(parts.sets, inputs, strict=True)]
        return jnp.stack(outputs) - (inputs.sum(axis=0) - v) / (len(inputs) - 1)

    def solvers(inputs: Array, data: Any) -> tuple[Any, Any]:
        K = jax.linearize(
            lambda w: residual(w.reshape(inputs.shape), data).ravel(), inputs.ravel()
        )[1]

        def solve(b: Array) -> Array:  # K is symmetric, but indefinite and perhaps singular
            return conjugate_gradient(lambda u: K(K(u)), K(b.ravel())).reshape(b.shape)

        return solve, solve

    inputs = root(residual, solvers, inputs, data, None)
    return (inputs.sum(axis=0) - data[1]) / (len(inputs) - 1)
