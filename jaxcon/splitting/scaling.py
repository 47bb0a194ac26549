"""ADMM's diagonal metrics, which keep the user's units out of its steps and its test.

A row's weight is its stiffness: the curvature of the smooth terms along the variables in it. Where
there is none, it is the weight under which the rows and columns of A and B have like lengths.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.reductions import geometric_mean
from jaxcon.linalg.vectors import Pair, norm_inf, reciprocal
from jaxcon.prox.base import Proximal
from jaxcon.splitting.problem import Coupling, Linear

_ALIKE = 256  # weights within this factor of each other count as equal
_SWEEPS = 3

Side = tuple[Proximal, Coupling, Array]  # a term, its matrix, and the start of its variable


class Metric(NamedTuple):
    """Each is a diagonal, or one number for all entries."""

    rows: Any  # W; the penalty is rho W
    x: Any  # at least A'WA
    z: Any  # at least B'WB

    def step_sizes(self, rho: Array) -> Pair:
        """Those of the proximal steps in x and in z."""
        return 1 / (rho * self.x), 1 / (rho * self.z)


def plain(*sides: Side) -> tuple[Metric, Metric]:
    """The metrics of the steps and of the test, in the user's units."""
    one = jnp.ones((), sides[0][2].dtype)
    metric = Metric(one, *(matrix.squared_norm(one, one, start) for _, matrix, start in sides))
    return metric, metric


def measured(*sides: Side) -> tuple[Metric, Metric]:
    """The same, in units of their own. The steps' is coarser if a term cannot weigh each entry."""
    if not any(term._is_smooth or isinstance(matrix, Linear) for term, matrix, _ in sides):
        return plain(*sides)
    curvatures = [term._curvature(start) for term, _, start in sides]
    stiffness = _row_stiffness([matrix for _, matrix, _ in sides], curvatures)
    W = wanted = _evened(stiffness)
    for term, matrix, _ in sides:
        W = W if isinstance(matrix, Linear) else term._metric(W)

    steps, test = [], []
    for (term, matrix, start), curvature in zip(sides, curvatures, strict=True):
        shape = term._metric(_evened(matrix.columns(W))) if isinstance(matrix, Linear) else W
        steps.append(matrix.squared_norm(W, shape, start) * shape)
        own = _evened(curvature + matrix.columns(stiffness))
        test.append(own * geometric_mean(steps[-1], steps[-1] > 0))
    return Metric(W, *steps), Metric(wanted, *test)


def _row_stiffness(matrices: list[Coupling], curvatures: list[Array]) -> Array:
    pairs = zip(matrices, curvatures, strict=True)
    first, second = (reciprocal(A.rows(reciprocal(D))) for A, D in pairs)
    curved = jnp.where(first * second > 0, jnp.sqrt(first) * jnp.sqrt(second), first + second)
    balanced, general = jnp.ones_like(curved), [A for A in matrices if isinstance(A, Linear)]
    for _ in range(_SWEEPS if general else 0):
        rows = [A.rows(reciprocal(A.columns(balanced))) for A in general]
        balanced = reciprocal(jnp.stack(rows).sum(0))
    return _filled(jnp.where(norm_inf(curved) > 0, curved, balanced))


def _filled(d: Array) -> Array:
    known = (d > 0) & (d < jnp.inf)
    return jnp.where(known, d, geometric_mean(d, known))


def _evened(d: Array) -> Array:
    """The weights against their typical one, or all 1 if they differ little."""
    d = _filled(d)
    return jnp.where(norm_inf(d) > _ALIKE * jnp.min(d), d / geometric_mean(d, d > 0), 1)
