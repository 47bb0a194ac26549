"""Norms. The proximal point of each is what is left of v after projecting it on the dual ball."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.layout import Layout, flat, working_shapes
from jaxcon.core.arrays import Tree, as_real_tree, is_concrete, narrowed
from jaxcon.linalg.vectors import norm_inf, safe_divide, signed
from jaxcon.objectives.point import Point
from jaxcon.prox.base import Proximal
from jaxcon.sets.balls import GroupBall
from jaxcon.sets.base import is_size
from jaxcon.sets.boxes import Box
from jaxcon.sets.slices import Axis
from jaxcon.sets.spectral import SpectralBall


class _Norm(Proximal):
    weight: Any = 1.0

    def __post_init__(self) -> None:
        weight = vars(self)["weight"] = as_real_tree("weight", self.weight)
        leaves, name = jax.tree.leaves(weight), type(self).__name__
        if not leaves or (not isinstance(self, L1) and (len(leaves) > 1 or np.ndim(leaves[0]))):
            raise ValueError(f"{name}'s weight must be one number, got {weight!r}.")
        if is_concrete(weight) and not all(np.all(is_size(np.asarray(a))) for a in leaves):
            raise ValueError(f"{name}'s weight must be finite and not negative.")

    def _bound_to(self, x: Tree) -> Proximal:
        return super()._bound_to(x)._with(weight=narrowed(self.weight, like=x))

    def _prox(self, v: Array, t: Array, last: Point) -> Point:
        share = t / norm_inf(t)
        radius = jax.tree.map(lambda w: norm_inf(t) * jnp.asarray(w, v.dtype), self.weight)
        scaled = v / share
        taken = flat(self._onto_dual_ball(self._tree(scaled), radius))
        x, slope = share * (scaled - taken), taken / norm_inf(t)
        return Point(x, self._value(x, slope), slope, None)

    def _value(self, x: Array, subgradient: Array) -> Array:
        return x @ subgradient

    def _onto_dual_ball(self, v: Tree, radius: Any) -> Tree:
        raise NotImplementedError


class L1(_Norm):
    """`sum(weight * abs(x))`. Its proximal map is a soft threshold.

    Args:
        weight: A number, or an array or pytree that broadcasts to x.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> fit = jc.prox.LeastSquares(jnp.eye(2), jnp.array([3.0, 0.5]))
        >>> print(np.array(jc.minimize_sum(fit, jc.prox.L1(2.0), jnp.zeros(2)).z).round(3))
        [1. 0.]
    """

    def _bound_to(self, x: Tree) -> Proximal:
        try:
            jax.eval_shape(self._onto_dual_ball, working_shapes(x), self.weight)
        except (TypeError, ValueError):
            raise ValueError(
                f"L1's weight must be a number, or fit x of shape {Layout.of(x)}."
            ) from None
        return super()._bound_to(x)

    def _metric(self, d: Array) -> Array:
        return d

    def _slope(self, positive: Array, like: Array) -> Array:
        """The gradient on the orthant where these entries are positive."""
        far = signed(positive, jnp.full_like(like, jnp.finfo(like.dtype).max))
        return flat(self._onto_dual_ball(self._tree(far), self.weight))

    def _onto_dual_ball(self, v: Tree, radius: Any) -> Tree:
        return Box(jax.tree.map(jnp.negative, radius), radius)._apply("project", v)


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

    def _onto_dual_ball(self, v: Tree, radius: Any) -> Tree:
        return SpectralBall(radius)._apply("project", v)
