"""Soft rows: a violation v costs penalty * v + quadratic * v^2 / 2.

No variable stands for v, as the row's multiplier y tells it. While |y| is below the penalty, the
row holds as a hard one does. Once it has given way, |y| = penalty + quadratic * v.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.core.precision import epsilon, precision
from jaxcon.linalg.vectors import safe_divide

INFINITE = 1e20


class Softness(NamedTuple):
    penalty: Array  # (k,) infinite for a hard row
    quadratic: Any  # (k,) zero for a hard row, or None if no row has such a weight

    @property
    def is_soft(self) -> Array:
        return self.penalty < jnp.inf

    @property
    def curvature(self) -> Array:
        return jnp.zeros_like(self.penalty) if self.quadratic is None else self.quadratic

    @property
    def is_valid(self) -> Array:
        return jnp.all((self.penalty >= 0) & (self.curvature >= 0))

    def gave_way(self, y: Array) -> Array:
        return (jnp.abs(y) >= self.penalty) & (y != 0)

    def limited(self, y: Array) -> Array:
        """y within the range that the weights allow."""
        return jnp.where(self.curvature > 0, y, jnp.clip(y, -self.penalty, self.penalty))

    def below_penalty(self, y: Array) -> Array:
        """y for a row that holds, however near it is to giving way."""
        most = self.penalty * (1 - epsilon(y))
        return jnp.clip(y, -most, most)

    def multiplier(self, y: Array, rho: Array) -> Array:
        """That of a proximal step with the weight rho, which would give y if the row were hard."""
        held = jnp.clip(y, -self.penalty, self.penalty)
        return held + (y - held) * safe_divide(self.curvature, rho + self.curvature)

    def violation(self, excess: Array, y: Array, low: Any, doubt: Array) -> Array:
        """The violation nearest to `excess` that suits y + low, or a multiplier within `doubt`."""
        beyond = (jnp.abs(y) - self.penalty) + jnp.sign(y) * low
        doubt += 4 * precision(y.dtype).noise * jnp.abs(beyond)
        least, most = (safe_divide(beyond + d, self.curvature) for d in (-doubt, doubt))
        v = jnp.where(self.curvature > 0, jnp.clip(excess, least, most), excess)
        return jnp.where(self.gave_way(y), jnp.maximum(v, 0), 0)

    def cost(self, violation: Array) -> Array:
        each = violation * (self.penalty + self.curvature * violation / 2)
        return jnp.sum(jnp.where(violation > 0, each, 0))


def softness_of(vectors: Mapping[str, Any], n: int, dtype: np.dtype) -> Softness | None:
    """That of the rows of A and of n hard bounds on x, from a QP's fields. They may be batched."""
    given = vectors.get("penalty"), vectors.get("quadratic_penalty")
    if given[0] is None and given[1] is None:
        return None
    w, h = jnp.broadcast_arrays(*(jnp.asarray(0 if a is None else a, dtype) for a in given))
    hard = (jnp.maximum(w, h) >= INFINITE) & (jnp.minimum(w, h) >= 0)
    bounds = [(0, 0)] * (w.ndim - 1) + [(0, n)]
    w = jnp.pad(jnp.where(hard, jnp.inf, w), bounds, constant_values=jnp.inf)
    return Softness(w, None if given[1] is None else jnp.pad(jnp.where(hard, 0, h), bounds))
