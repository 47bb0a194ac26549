"""The Frank-Wolfe gap, <G, X> + radius * slope for the steepest atom's slope, and its scale.

Where X fits all entries, the objective may be zero, and no gap is small beside it. Such an X passes
once its entries are within the rounding of those that the loss wants.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.core.precision import epsilon, given_epsilon
from jaxcon.first_order.low_rank.problem import Fit, Norm
from jaxcon.linalg.vectors import safe_divide, without_largest
from jaxcon.objectives.point import Point

_ROUNDING = 1e3 * float(np.finfo(np.float64).eps)  # of a long sum in float64, against its terms


class Gap(NamedTuple):
    """All that the gap needs to know of X."""

    norm: Norm
    total: Array  # X's nuclear norm
    objective: Array
    linear: Array  # <G, X> and the penalty
    mean_slope: Array
    size: Array  # of the objective, unless a constant has been added to it
    misfit: Array  # the fall if each entry were free, against the fall that rounding can hide

    @classmethod
    def at(cls, fit: Fit, norm: Norm, total: Array, point: Point, mean_slope: Array) -> "Gap":
        z, G, w, penalty = point.x, point.g, fit.curvatures(point), norm.weight * total
        objective, energy = point.f + penalty, w @ (z * z) / 2
        size = jnp.minimum(jnp.abs(objective), energy + jnp.abs(G @ z))
        # Neither a common level nor one huge entry excuses an error in the rest.
        centred = z - safe_divide(w @ z, jnp.sum(w))
        detail = jnp.minimum(jnp.sum(without_largest(w * z * z)), w @ (centred * centred)) / 2
        at_zero = jnp.nan_to_num(jnp.abs(fit.loss(0 * z) - point.f), posinf=0)
        unseen = (
            jnp.sum(w) * jnp.square(_ROUNDING * total) / float(math.prod(fit.factorization.shape))
        )
        hidden = (4 * given_epsilon(z)) ** 2 * detail + _ROUNDING**2 * (energy + at_zero) + unseen
        misfit = safe_divide(jnp.sum(G * safe_divide(G, w)) / 2 + penalty, hidden)
        return cls(norm, total, objective, G @ z + penalty, mean_slope, size, misfit)

    @property
    def level(self) -> Array:
        """The slope that an atom must exceed to lower the objective."""
        if self.norm.radius is None:
            return self.norm.weight
        return -safe_divide(self.linear, self.norm.radius)

    def spread(self, slope: Array) -> Array:
        """The scale of the slopes, given the steepest."""
        return jnp.maximum(jnp.abs(slope - self.mean_slope), self.norm.weight)

    def value(self, slope: Array) -> Array:
        """Under a penalty, objective / weight bounds the answer's norm if the loss is positive."""
        radius = self.norm.radius
        if radius is None:
            radius = jnp.maximum(self.total, safe_divide(jnp.abs(self.objective), self.norm.weight))
        return self._within(radius, slope)

    def error(self, slope: Array, tol: Array) -> Array:
        """The relative error, to be compared with tol."""
        scale = self.size + _ROUNDING * self.total * self.spread(slope) / tol
        if self.norm.radius is None:
            steepness = safe_divide(self._excess(slope), self.norm.weight)
            error = jnp.maximum(safe_divide(self._within(self.total, slope), scale), steepness)
        else:
            error = safe_divide(self.value(slope), scale)
        return jnp.where(self.misfit <= 1, jnp.minimum(error, tol * self.misfit), error)

    def _excess(self, slope: Array) -> Array:
        return slope if self.norm.is_equality else jnp.maximum(slope - self.norm.weight, 0)

    def _within(self, radius: Array, slope: Array) -> Array:
        """The gap over a ball of this radius, with what rounding may have taken from it."""
        excess = self._excess(slope)
        gap = jnp.abs(self.linear + jnp.where(excess != 0, radius * excess, 0))
        return gap + 8 * epsilon(gap) * self.total * self.spread(slope)
