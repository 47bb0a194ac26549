"""The Frank-Wolfe step: new atoms join X, and weight moves between all of them.

It is a projected step on the weights s, in the metric of the loss's curvature along each atom. So
it is at once a step towards the new atoms, a step away from the worst, which it drops, and a step
within the face (R. Freund, P. Grigas and R. Mazumder, SIAM Journal on Optimization 27, 2017).
"""

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.indexing import indices
from jaxcon.backend.lockstep import select
from jaxcon.core.precision import epsilon
from jaxcon.first_order.line_search import Search, backtrack
from jaxcon.first_order.low_rank.factorization import Atoms, Sides
from jaxcon.first_order.low_rank.problem import Fit, Norm
from jaxcon.linalg.vectors import norm_inf, or_one, safe_divide
from jaxcon.objectives.point import Point, bregman

_LONGEST = 100  # a step of the weights, against their sum, where the loss is flat


def joined(atoms: Atoms, new: Sides, count: Array) -> tuple[Atoms, Array]:
    """With the first `count` new atoms in its empty slots, if they fit; and the slots in use."""
    slots = indices(atoms.s)
    rank = jnp.minimum(atoms.rank + count, len(slots)).astype(jnp.int32)
    placing = (indices(new[0].T)[:, None] + atoms.rank == slots) & (slots < rank)
    vectors = (
        old + more @ placing.astype(old.dtype) for old, more in zip(atoms.vectors, new, strict=True)
    )
    return Atoms(tuple(vectors), atoms.s), rank


def reweighted(
    fit: Fit, norm: Norm, atoms: Atoms, rank: Array, point: Point, needed: Array
) -> tuple[Atoms, Point, Array]:
    """The new atoms and point, and about how far the objective fell."""
    (vectors, s), factorization = atoms, fit.factorization

    def along_atoms(G: Array, vectors: Sides) -> Array:
        return jnp.sum(vectors[0] * factorization.times(G, vectors[-1], rank), axis=0)

    g = along_atoms(point.g, vectors)
    d = along_atoms(fit.curvatures(point), tuple(side * side for side in vectors))
    length = jnp.sum(s) if norm.radius is None else norm.radius
    flat = jnp.where(length > 0, safe_divide(norm_inf(g), length) / _LONGEST, 0)
    d = or_one(jnp.maximum(d, jnp.where(norm_inf(d) > 0, epsilon(d) * norm_inf(d), flat)))
    upper = jnp.where(indices(s) < rank, jnp.inf, jnp.zeros_like(s))

    def trial(
        search: Search, _: tuple[Array, Point, Array]
    ) -> tuple[Search, tuple[Array, Point, Array]]:
        new = norm.nearest(s - search.t * g / d, d / search.t, upper)
        change = new - s
        there = fit.at(point.x + factorization.entries(vectors, (vectors[-1] * change,), rank))
        slope = -(change @ (d * change)) / search.t  # or less; g'change itself would cancel
        rise = jnp.where(there.is_finite, slope + bregman(point, there), jnp.nan)
        return search.after(slope, rise), (new, there, -rise)

    stays = s, point, jnp.zeros_like(point.f)
    search, moved = backtrack(trial, jnp.ones_like(point.f), stays, needed)
    s, point, fall = select(search.accepted, moved, stays)
    return Atoms(vectors, s), point, fall
