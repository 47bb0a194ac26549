"""minimize loss(observed entries of X), with a bound or a penalty on the nuclear norm of X.

On a semidefinite X, that norm is the trace.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import for_range
from jaxcon.core.record import Record
from jaxcon.first_order.low_rank.factorization import Atoms, Factorization
from jaxcon.first_order.problem import Problem
from jaxcon.linalg.vectors import random_probe, safe_divide
from jaxcon.objectives.curvature import PROBES, hessian_product
from jaxcon.objectives.point import Point
from jaxcon.objectives.structure import HalfSquares, Loss
from jaxcon.prox.penalty import Penalty
from jaxcon.sets.spectral import Spectraplex
from jaxcon.sets.thresholds import onto_knapsack_in_metric


class Fit(Record):
    """The objective. A `Point` of it holds the observed entries of X, and the gradient there."""

    factorization: Factorization
    loss: HalfSquares | Loss

    def at(self, entries: Array) -> Point:
        return Point(entries, *jax.value_and_grad(self.loss)(entries), None)

    def at_atoms(self, atoms: Atoms) -> Point:
        weighted = (atoms.vectors[-1] * atoms.s,)
        return self.at(self.factorization.entries(atoms.vectors, weighted, atoms.rank))

    def curvature_along(self, point: Point, change: Array) -> Array:
        return change @ self._hessian_times(point, change)

    def curvatures(self, point: Point) -> Array:
        """The Hessian's diagonal if the loss is a sum over the entries, and else a rough one."""

        def add_probe(seed: Array, sizes: Array) -> Array:
            probe = random_probe(point.x, seed)
            return jnp.hypot(sizes, self._hessian_times(point, probe) / probe)

        if self.loss.is_separable:
            sizes = jnp.abs(self._hessian_times(point, jnp.ones_like(point.x)))
        else:
            sizes = for_range(PROBES, add_probe, 0 * point.x) / PROBES**0.5
        return jnp.nan_to_num(sizes, posinf=0)

    def _hessian_times(self, point: Point, v: Array) -> Array:
        return hessian_product(jax.grad(self.loss), point.x, lambda v: v)(v)


class Norm(NamedTuple):
    """What the set or the term asks of the weights s, whose sum is the nuclear norm."""

    radius: Any  # None under a penalty
    weight: Any  # of that penalty, or 0
    is_equality: bool

    @classmethod
    def of(cls, problem: Problem, dtype: Any) -> "Norm":
        region: Any = problem.region
        if isinstance(region, Penalty):
            return cls(None, jnp.asarray(region.term.weight, dtype), False)
        is_equality = isinstance(region, Spectraplex)
        radius = jnp.asarray(region.trace if is_equality else region.radius, dtype)
        return cls(radius, jnp.zeros((), dtype), is_equality)

    def scaled(self, s: Array) -> Array:
        """The nearest multiple of s that is allowed."""
        if self.radius is None:
            return s
        total = jnp.sum(s)
        return jnp.where(
            self.is_equality | (total > self.radius), safe_divide(s, total) * self.radius, s
        )

    def nearest(self, v: Array, d: Array, upper: Array) -> Array:
        """The proximal point in the metric d, among the weights from 0 to `upper`."""
        s = jnp.clip(v - self.weight / d, 0, upper)
        if self.radius is None:
            return s
        binds = self.is_equality | (jnp.sum(s) > self.radius)
        total = jnp.where(binds, self.radius, 0)
        return jnp.where(
            binds, self.scaled(onto_knapsack_in_metric(v, d, 1.0, 0.0, upper, total)), s
        )
