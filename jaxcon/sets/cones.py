"""Cones of vectors."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.options import check_flag
from jaxcon.linalg.vectors import norm2, normalize
from jaxcon.sets.base import PER_SLICE, between, excess
from jaxcon.sets.isotonic import block_means, pool_adjacent_violators
from jaxcon.sets.slices import Axis, VectorSet


class SecondOrderCone(VectorSet):
    """`norm(x[:-1]) <= slope * x[-1]`, in the Euclidean norm.

    Args:
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.
        slope: A number, or one for each vector. For a friction cone it is the coefficient.

    Examples:
        >>> import numpy as np
        >>> import jaxcon as jc
        >>> print(np.array(jc.sets.SecondOrderCone().project([6, 8, 0])).round(3))
        [3. 4. 5.]
    """

    axis: Axis = None
    slope: Any = 1.0

    _parameters: ClassVar = {"slope": PER_SLICE}
    _sizes = ("slope",)

    def _project(self, v: Array) -> Array:
        (size, direction), t, slope = normalize(v[:-1]), v[-1], self.slope
        across, up = slope / (1 + slope * slope), 1 / (1 + slope * slope)
        height = jnp.maximum(size * across + t * up, 0)
        on_surface = height * jnp.append(slope * direction, jnp.ones_like(t))
        return jnp.where((size <= slope * t) & (t >= 0), v, on_surface)

    def _violation(self, v: Array) -> Array:
        return excess(jnp.maximum(norm2(v[:-1]) - self.slope * v[-1], -v[-1]))


class Monotone(VectorSet):
    """`x[0] <= x[1] <= ...`, or the reverse. Projecting is isotonic regression.

    Args:
        increasing: False for the reverse.
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.

    Examples:
        >>> import jaxcon as jc
        >>> print(jc.sets.Monotone().project([1, 4, 2, 5]))
        [1. 3. 3. 5.]
    """

    increasing: bool = True
    axis: Axis = None

    _static = ("increasing", "axis")
    _is_polyhedral = True

    def _check_options(self) -> None:
        check_flag("increasing", self.increasing)

    def _project(self, v: Array) -> Array:
        v = v if self.increasing else -v
        block, means = pool_adjacent_violators(lax.stop_gradient(v))
        # This adds zero, and gives the derivative of each block's mean.
        change = block_means(v - lax.stop_gradient(v), block)
        return (means + change) if self.increasing else -(means + change)

    def _violation(self, v: Array) -> Array:
        return excess(-jnp.diff(v) if self.increasing else jnp.diff(v))

    def _constraints(self, v: Array) -> Array:
        return between(jnp.diff(v) if self.increasing else -jnp.diff(v), lower=0)
