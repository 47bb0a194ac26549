"""Scaling the rows and columns of each semidefinite matrix alike, which keeps it in its cone."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.lockstep import for_range
from jaxcon.conic.kinds.semidefinite import Semidefinite
from jaxcon.conic.product import Product
from jaxcon.linalg.vectors import reciprocal, safe_divide

_SWEEPS = 40


def row_factors(cones: Product, A: Array, b: Array) -> Array:
    """A factor for each row, with which the matrices of [A b] have entries of like sizes."""
    sizes, factors = jnp.abs(jnp.column_stack([A, b])), jnp.ones_like(b)
    for kind, index in cones.groups:
        if isinstance(kind, Semidefinite):
            found = jax.vmap(lambda sizes, kind=kind: _balanced(kind, sizes))(sizes[index])
            factors = factors.at[index].set(found)
    return jnp.where(jnp.isfinite(factors) & (factors > 0), factors, 1)


def _balanced(kind: Semidefinite, sizes: Array) -> Array:
    """d[i] d[j] for each entry, where each column of `sizes` counts as if it were normalised.

    Each row aims at the share that it would have if all nonzeros were equal. Unlike equal shares,
    that can be met whatever the pattern, so d does not drift.
    """
    row, column = kind.entries

    def shares(sizes: Array, factors: Array) -> Array:
        return kind.matrix(factors * (sizes @ reciprocal(factors @ sizes))).sum(axis=1)

    def sweep(_: Array, d: Array) -> Array:
        found = shares(sizes, d[row] * d[column])
        return d * jnp.sqrt(jnp.where(found > 0, safe_divide(wanted, found), 1))

    wanted = shares(jnp.sign(sizes), jnp.ones_like(sizes[:, 0]))
    d = for_range(_SWEEPS, sweep, jnp.ones_like(wanted))
    return d[row] * d[column]
