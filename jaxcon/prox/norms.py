"""Norms of groups and of matrices. The proximal point is v less its projection on the dual ball."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.layout import flat, working_shapes
from jaxcon.core.arrays import Tree, narrowed
from jaxcon.linalg.decompositions import singular_values
from jaxcon.linalg.vectors import norm_inf, safe_divide
from jaxcon.objectives.point import Point
from jaxcon.prox.base import Proximal, checked_weight
from jaxcon.sets.balls import GroupBall
from jaxcon.sets.slices import Axis
from jaxcon.sets.spectral import SpectralBall


class _Norm(Proximal):
    weight: Any = 1.0

    def __post_init__(self) -> None:
        name = f"{type(self).__name__}'s weight"
        weight = vars(self)["weight"] = checked_weight(name, self.weight)
        if not jax.tree_util.all_leaves([weight]) or np.ndim(weight):
            raise ValueError(f"{name} must be one number, got {weight!r}.")

    def _bound_to(self, x: Tree) -> Proximal:
        return super()._bound_to(x)._with(weight=narrowed(self.weight, like=x))

    def _prox(self, v: Array, t: Array, last: Point) -> Point:
        share = t / norm_inf(t)
        radius = norm_inf(t) * jnp.asarray(self.weight, v.dtype)
        scaled = v / share
        taken = flat(self._onto_dual_ball(self._tree(scaled), radius))
        x, slope = share * (scaled - taken), taken / norm_inf(t)
        return Point(x, self._value(x, slope), slope, None)

    def _value(self, x: Array, subgradient: Array) -> Array:
        return x @ subgradient

    def _penalty(self, x: Array) -> Array:
        return jnp.asarray(self.weight, x.dtype) * self._norm(self._tree(x))

    def _norm(self, x: Tree) -> Array:
        raise NotImplementedError

    def _onto_dual_ball(self, v: Tree, radius: Any) -> Tree:
        raise NotImplementedError


class GroupL1(_Norm):
    """`weight` times the sum of the groups' Euclidean norms: the penalty of the group lasso.

    Args:
        weight: One number.
        axis: The axes along which a group runs, in each array. None makes each array one group.
        groups: Instead, an integer label for each entry of x, from 0 to below their number.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> Y = jnp.array([[6.0, 8.0], [1.0, 1.0]])
        >>> found = jc.minimize_sum(lambda X: jnp.sum((X - Y) ** 2) / 2, jc.prox.GroupL1(5.0), Y)
        >>> print(np.array(found.z).round(2))
        [[3. 4.]
         [0. 0.]]
    """

    axis: Axis = -1
    groups: Any = None

    _static = ("_layout", "axis")

    def _bound_to(self, x: Tree) -> Proximal:
        ball = GroupBall(1.0, self.axis, self.groups)._bound_to(working_shapes(x))
        return super()._bound_to(x)._with(axis=None, groups=ball)

    def _metric(self, d: Array) -> Array:
        """Each group has the root mean square of its weights."""
        ones = self._tree(jnp.ones_like(d))
        (norms, spread), (roots, _) = self._groups_of(self._tree(d)), self._groups_of(ones)
        return flat(jax.tree.map(jnp.multiply, ones, spread(safe_divide(norms, roots))))

    def _norm(self, x: Tree) -> Array:
        return jnp.sum(self._groups_of(x)[0])

    def _groups_of(self, v: Tree) -> tuple[Array, Any]:
        ball = self.groups
        return ball._by_axis(v) if ball.groups is None else ball._by_label(v)

    def _onto_dual_ball(self, v: Tree, radius: Any) -> Tree:
        norms, spread = self._groups_of(v)
        long = norms > radius
        share = jnp.where(long, radius / jnp.where(long, norms, 1), 1)
        return jax.tree.map(jnp.multiply, v, spread(jnp.where(radius >= 0, share, jnp.nan)))


class NuclearNorm(_Norm):
    """`weight` times the sum of the singular values of the matrices in the last two axes.

    Args:
        weight: One number.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> Y, low_rank = jnp.array([[4.0, 3.0], [3.0, 4.0]]), jc.prox.NuclearNorm(3.0)
        >>> found = jc.minimize_sum(lambda X: jnp.sum((X - Y) ** 2) / 2, low_rank, Y)
        >>> print(np.array(found.z).round(2))
        [[2. 2.]
         [2. 2.]]
    """

    def _norm(self, x: Tree) -> Array:
        each = jnp.vectorize(singular_values, signature="(m,n)->(k)")
        return jnp.sum(flat(jax.tree.map(each, x)))

    def _onto_dual_ball(self, v: Tree, radius: Any) -> Tree:
        return SpectralBall(radius)._apply("project", v)
