"""The bounds on x, with every plain row of C that has one entry counted as such a bound."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.indexing import indices
from jaxcon.linalg.operators import lone_columns
from jaxcon.linalg.vectors import matvec
from jaxcon.qp.setup.prepared import Prepared


class Bounds(NamedTuple):
    lower: Array  # (n,)
    upper: Array  # (n,)
    rows: Array  # (2, n) the row of C that each comes from, or k if none
    per_unit: Array  # (k,) 1 / the entry of a row that is a bound, and 0 for the other rows

    def multipliers(self, y: Array, bound_dual: Array) -> Array:
        """Those of C: y for the rows of A that are no bounds, and those of the bounds on x."""
        row = jnp.where(bound_dual > 0, self.rows[1], self.rows[0])
        on_rows = jnp.zeros_like(self.per_unit).at[row].set(bound_dual, mode="drop") * self.per_unit
        return on_rows.at[: len(y)].add(y)


def bounds_of(problem: Prepared) -> Bounds:
    """The tightest bounds. Rows that contradict each other stay rows, for a proof to name them."""
    matrices, n, k = problem.matrices, len(problem.q), len(problem.lower)
    m, ones = len(matrices.A), jnp.ones_like(problem.q)
    column, entry = lone_columns(matrices.A), matvec(matrices.A, ones)
    if matrices.has_bounds:
        column, entry = jnp.append(column, indices(ones)), jnp.append(entry, ones)
    column = jnp.where((column < 0) | ~problem.is_plain, n, column)
    ends = problem.lower / entry, problem.upper / entry
    # Both sides as upper bounds: on -x, and on x.
    sides = jnp.stack([-jnp.minimum(*ends), jnp.maximum(*ends)])

    def tightest(column: Array) -> Array:
        return jnp.full((2, n), jnp.inf, ones.dtype).at[:, column].min(sides, mode="drop")

    clash = (tightest(column).sum(axis=0) < 0).at[column].get(mode="clip")
    column = jnp.where(clash & (indices(column) < m), n, column)
    limits = tightest(column)
    is_tightest = (sides == limits.at[:, column].get(mode="clip")) & (sides < jnp.inf)
    rows = jnp.full((2, n), k, jnp.int32)
    rows = rows.at[:, column].min(jnp.where(is_tightest, indices(column), k), mode="drop")
    return Bounds(-limits[0], limits[1], rows, jnp.where(column < n, 1 / entry, 0))
