"""Terms that weigh each entry on its own: sum(l1 |x| + l2 x^2 / 2).

The proximal point is a soft threshold, shrunk: sign(v) max(|v| - t l1, 0) / (1 + t l2).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.layout import Layout, flat, spread_over, working_shapes
from jaxcon.core.arrays import Tree, narrowed
from jaxcon.objectives.point import Point
from jaxcon.prox.base import Proximal, checked_weight
from jaxcon.sets.base import is_size


class Entrywise(Proximal):
    def __post_init__(self) -> None:
        for name, weight in vars(self).items():
            vars(self)[name] = checked_weight(f"{type(self).__name__}'s {name}", weight)

    def _l1_and_l2(self) -> tuple[Any, Any]:
        raise NotImplementedError

    def _weights(self, x: Tree) -> tuple[Tree, Tree]:
        """l1 and l2, shaped like x."""
        l1, l2 = self._l1_and_l2()
        return spread_over(l1, x), spread_over(l2, x)

    def _bound_to(self, x: Tree) -> Proximal:
        weights = {name: value for name, value in vars(self).items() if name != "_layout"}
        for name, weight in weights.items():
            try:
                if not jax.tree_util.all_leaves([weight]) or np.ndim(weight):
                    jax.eval_shape(spread_over, weight, working_shapes(x))
            except (TypeError, ValueError):
                raise ValueError(
                    f"{type(self).__name__}'s {name} must be a number, or fit x of shape "
                    f"{Layout.of(x)}."
                ) from None
        return super()._bound_to(x)._with(**narrowed(weights, like=x))

    def _metric(self, d: Array) -> Array:
        return d

    def _prox(self, v: Array, t: Array, last: Point) -> Point:
        l1, l2 = map(flat, self._weights(self._tree(v)))
        x = jnp.where(jnp.all(is_size(l1) & is_size(l2)), shrunk(v, t, l1, l2), jnp.nan)
        return Point(x, self._penalty(x), jnp.clip(v / t, -l1, l1) + l2 * x, None)

    def _value(self, x: Array, subgradient: Array) -> Array:
        return self._penalty(x)

    def _penalty(self, x: Array) -> Array:
        return weighted_size(x, *map(flat, self._weights(self._tree(x))))


class L1(Entrywise):
    """`sum(weight * abs(x))`. Its proximal map is a soft threshold.

    Args:
        weight: A number, or an array or pytree that broadcasts to x.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> fit = jc.objectives.LeastSquares(jnp.eye(2), jnp.array([3.0, 0.5]))
        >>> print(np.array(jc.minimize(fit, jnp.zeros(2), jc.prox.L1(2.0)).x).round(3))
        [1. 0.]
    """

    weight: Any = 1.0

    def _l1_and_l2(self) -> tuple[Any, Any]:
        return self.weight, 0.0


class ElasticNet(Entrywise):
    """`sum(l1 * abs(x) + l2 * x**2 / 2)`.

    Args:
        l1: A number, or an array or pytree that broadcasts to x.
        l2: The same.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> fit = jc.objectives.LeastSquares(jnp.eye(2), jnp.array([3.0, 0.5]))
        >>> print(np.array(jc.minimize(fit, jnp.zeros(2), jc.prox.ElasticNet(2.0, 1.0)).x).round(3))
        [0.5 0. ]
    """

    l1: Any = 1.0
    l2: Any = 1.0

    def _l1_and_l2(self) -> tuple[Any, Any]:
        return self.l1, self.l2


def shrunk(v: Array, t: Array, l1: Array, l2: Array) -> Array:
    """The proximal point."""
    beyond = jnp.where(v > 0, v - t * l1, v + t * l1)
    return jnp.where(jnp.abs(v) < t * l1, 0, beyond) / (1 + t * l2)


def weighted_size(x: Array, l1: Array, l2: Array) -> Array:
    return jnp.sum(l1 * jnp.abs(x) + l2 * x * x / 2)
