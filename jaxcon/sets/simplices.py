"""The simplex, and sets of sparse vectors."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.core.options import check_choice, check_count
from jaxcon.linalg.vectors import norm_inf, one_hot, safe_divide
from jaxcon.sets import thresholds
from jaxcon.sets.base import PER_SLICE, between, excess
from jaxcon.sets.boxes import onto_cut
from jaxcon.sets.simplex_projection import onto_simplex
from jaxcon.sets.slices import Axis, VectorSet
from jaxcon.sets.thresholds import knapsack_vertex, onto_knapsack


class Simplex(VectorSet):
    """`x >= 0` and `sum(x) = total`.

    The projection is `max(x - tau, 0)`, for the tau that meets the total.

    Args:
        total: One number, or one for each vector.
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.
        algorithm: "sort", or "newton", which needs no sort. Both are exact. The default is
            "sort" on a GPU, which would wait for the host after each pass, and otherwise "newton".

    Examples:
        >>> import jaxcon as jc
        >>> print(jc.sets.Simplex(axis=1).project([[1.0, 0.5], [0.0, 3.0]]))
        [[0.75 0.25]
         [0.   1.  ]]
    """

    total: Any = 1.0
    axis: Axis = None
    algorithm: str | None = None

    _parameters: ClassVar = {"total": PER_SLICE}
    _ignores_order = True
    _sizes = ("total",)
    _is_polyhedral = True

    def _check_options(self) -> None:
        check_choice("algorithm", self.algorithm, None, "newton", "sort")

    def _project(self, v: Array) -> Array:
        return onto_simplex(v, self.total, self.algorithm)

    def _violation(self, v: Array) -> Array:
        return excess(-v, jnp.abs(jnp.sum(v) - self.total))

    def _floor(self, v: Array) -> Array:
        return jnp.zeros_like(v)

    def _constraints(self, v: Array) -> Array:
        return between(jnp.sum(v), self.total, self.total)

    def _lmo(self, g: Array) -> Array:
        return one_hot(g, jnp.argmin(g), self.total)

    def _softmax(self, scores: Array) -> Array:
        return self.total * jax.nn.softmax(scores)

    def _project_in_metric(self, v: Array, d: Array) -> Array:
        x = thresholds.onto_knapsack_in_metric(v, d, 1.0, 0.0, jnp.inf, self.total)
        return self._settle(x, jnp.zeros_like(x))

    def _project_within(self, v: Array, low: Array, high: Array, d: Array | None = None) -> Array:
        return onto_cut(v, jnp.maximum(low, 0), high, 1.0, self.total, d)

    def _lmo_within(self, g: Array, low: Array, high: Array) -> Array:
        return knapsack_vertex(g, jnp.ones_like(g), jnp.maximum(low, 0), high, self.total)

    def _face_lmo(self, g: Array, x: Array) -> Array:
        return self._lmo(jnp.where(x > 0, g, jnp.inf))

    def _share(self, x: Array, vertex: Array) -> Array:
        return jnp.where(self.total > 0, jnp.sum(jnp.where(vertex > 0, x, 0)) / self.total, 1)

    def _settle(self, v: Array, slack: Array) -> Array:
        v = jnp.where(v <= slack, 0, v)
        return safe_divide(v, jnp.sum(v)) * self.total


class SparseSimplex(VectorSet):
    """The points of the simplex with at most k entries above zero. It is not convex.

    Keeping the k largest entries is exact (A. Kyrillidis et al., ICML 2013).

    Args:
        k: A Python integer.
        total: The sum of x: one number, or one for each vector.
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.

    Examples:
        >>> import jaxcon as jc
        >>> print(jc.sets.SparseSimplex(k=2).project([0.5, 0.25, 0.125]))
        [0.625 0.375 0.   ]
    """

    k: int
    total: Any = 1.0
    axis: Axis = None

    _static = ("k", "axis")
    _parameters: ClassVar = {"total": PER_SLICE}
    _sizes = ("total",)
    _is_convex = False

    def _check_options(self) -> None:
        check_count("k", self.k, 1)

    def _project(self, v: Array) -> Array:
        values, kept = lax.top_k(v, min(self.k, len(v)))
        return jnp.zeros_like(v).at[kept].set(onto_simplex(values, self.total))

    def _violation(self, v: Array) -> Array:
        surplus = lax.top_k(jnp.abs(v), min(self.k + 1, len(v)))[0][self.k :]
        return excess(-v, jnp.abs(jnp.sum(v) - self.total), surplus)

    def _lmo(self, g: Array) -> Array:
        return one_hot(g, jnp.argmin(g), self.total)


class KSparsePolytope(VectorSet):
    """The convex hull of the vectors with k entries of +-radius, and zeros elsewhere.

        max(abs(x)) <= radius,    sum(abs(x)) <= k radius

    Args:
        k: A Python integer.
        radius: One number, or one for each vector.
        axis: The axes that one vector spans. By default all of x is one vector, even as a pytree.

    Examples:
        >>> import jaxcon as jc
        >>> print(jc.sets.KSparsePolytope(k=2).lmo([3, -2, 1]))
        [-1.  1.  0.]
    """

    k: int
    radius: Any = 1.0
    axis: Axis = None

    _static = ("k", "axis")
    _parameters: ClassVar = {"radius": PER_SLICE}
    _sizes = ("radius",)
    _has_flat_faces = True

    def _check_options(self) -> None:
        check_count("k", self.k, 1)

    def _project(self, v: Array) -> Array:
        clipped, ones = jnp.clip(v, -self.radius, self.radius), jnp.ones_like(v)
        budget = min(self.k, len(v)) * self.radius
        capped, _ = onto_knapsack(jnp.abs(v), ones, 0 * ones, self.radius * ones, budget)
        return jnp.where(jnp.sum(jnp.abs(clipped)) <= budget, clipped, jnp.sign(v) * capped)

    def _violation(self, v: Array) -> Array:
        return excess(norm_inf(v) - self.radius, jnp.sum(jnp.abs(v)) - self.k * self.radius)

    def _lmo(self, g: Array) -> Array:
        _, kept = lax.top_k(jnp.abs(g), min(self.k, len(g)))
        return jnp.zeros_like(g).at[kept].set(jnp.where(g[kept] > 0, -self.radius, self.radius))
