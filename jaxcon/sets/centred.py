"""A set that is written about the origin, moved to a centre."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.layout import Layout, spread_over
from jaxcon.core.arrays import Tree, as_real_tree, is_concrete, narrowed
from jaxcon.sets.base import JOINED_ORACLES, Set, all_finite

# The arguments that are points, and not gradients or weights. For other oracles it is the first.
_POINTS = {
    "lmo": (),
    "lmo_within": (1, 2),
    "face_lmo": (1,),
    "share": (0, 1),
    "project_within": (0, 1, 2),
}


class Centred(Set):
    """A subclass writes `_about_origin` in place of `_apply`, or inherits that."""

    _: dataclasses.KW_ONLY
    center: Any = None

    def __post_init__(self) -> None:
        if self.center is not None:
            center = vars(self)["center"] = as_real_tree("center", self.center)
            if is_concrete(center):
                self._require({"center must be finite": all_finite(center)})
        super().__post_init__()

    def _is_separable(self) -> bool:
        is_shared = self.center is None or jax.tree_util.all_leaves([self.center])
        return is_shared and super()._is_separable()

    def _bound_to(self, x: Tree) -> Set:
        if self.center is None:
            return super()._bound_to(x)
        try:
            jax.eval_shape(spread_over, self.center, x)
        except (TypeError, ValueError):
            raise ValueError(f"{self._name}'s center must fit x of shape {Layout.of(x)}.") from None
        return super()._bound_to(x)._with(center=narrowed(self.center, like=x))

    def _about_origin(self, oracle: str, *points: Tree) -> Tree:
        return super()._apply(oracle, *points)

    def _apply(self, oracle: str, *points: Tree) -> Tree:
        if self.center is None or oracle == "metric":
            return self._with(center=None)._about_origin(oracle, *points)
        center, places = spread_over(self.center, points[0]), _POINTS.get(oracle, (0,))
        moved = (
            jax.tree.map(jnp.subtract, a, center) if i in places else a
            for i, a in enumerate(points)
        )
        result = self._with(center=None)._about_origin(oracle, *moved)
        if oracle in JOINED_ORACLES:
            return result
        given = () if oracle in ("floor", "ceiling") else (points[i] for i in places)
        return jax.tree.map(_moved_back, result, center, *given)


def _moved_back(y: Array, center: Array, *given: Array) -> Array:
    """y + center. An entry that stayed at a given point, such as a bound, is exactly that again."""
    x = exact = y + center
    for point in given:
        exact = jnp.where((y == point - center) & jnp.isfinite(x), point, exact)
    return x + lax.stop_gradient(jnp.where(exact == x, 0, exact - x))
