"""The linear minimization oracle: the top eigenvector of the `Spectral` matrix M.

Near the answer, all of X's own atoms are equally steep, and such a cluster of eigenvalues would
take the Lanczos method very long. So it runs on the complement of their vectors V. In the basis of
V and that complement,

    M = [A  E']     and its top eigenvalue is at most that of    [|A|  |E|]
        [E  D ]                                                  [|E|  |D|]
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.first_order.low_rank.factorization import Atoms, Spectral, unit_columns
from jaxcon.linalg.decompositions import eigh
from jaxcon.linalg.lanczos import LEAST_SIZE, top_eigenpairs
from jaxcon.linalg.vectors import normalize, random_probe

_ROUGH = 1.5  # how far the gap may be overstated while it is above tol
_CLOSE = 1.1  # the same for a gap that is just at tol
_MOST_RESTARTS = 50


class Candidates(NamedTuple):
    V: Array  # (columns, a few) the vectors v of new atoms, the steepest first
    slopes: Array  # -<G, atom> for each
    bound: Array  # on the slope of any atom


def steepest_atoms(
    M: Spectral,
    atoms: Atoms,
    last: Array,
    error: Callable[[Array], Array],
    margin: float,
    seed: Array,
) -> Candidates:
    """From the `last` vectors. `error(slope)` is the gap over what is allowed, for that top slope.

    The gap passes only if it would with an eigenvalue that is `margin` residuals higher.
    """
    V, n = atoms.vectors[-1], len(last)
    MV = M.apply(V, atoms.rank)
    A = V.T @ MV
    E = MV - V @ A
    a, e_squared = eigh(A)[0][-1], jnp.maximum(eigh(E.T @ E)[0][-1], 0)

    def bound(d: Array) -> Array:
        return M.slope((a + d) / 2 + jnp.sqrt((a - d) ** 2 / 4 + e_squared))

    def is_accurate(d: Array, residual: Array) -> Array:
        least, likely, most = (error(bound(d + k * residual)) for k in (0, 1, margin))
        return (most <= jnp.maximum(1, _CLOSE * least)) | ((least > 1) & (likely <= _ROUGH * least))

    def padded(v: Array) -> Array:
        return jnp.pad(v, (0, max(LEAST_SIZE - n, 0)))

    def outside(v: Array) -> Array:
        return v - V @ (v @ V)

    def D(v: Array) -> Array:
        return padded(outside(M.apply(outside(v[:n])[:, None], jnp.int32(1))[:, 0]))

    # The last vectors may have no part in an eigenvector that has since risen to the top.
    start = normalize(jnp.sum(last, axis=1))[1] + normalize(random_probe(last[:, 0], seed))[1] / 2
    values, vectors, residual = top_eigenpairs(D, padded(start), is_accurate, _MOST_RESTARTS)
    likely = bound(values[0] + residual)
    most = jnp.where(error(likely) <= 1, bound(values[0] + margin * residual), likely)
    return Candidates(unit_columns(vectors[:, :n].T), M.slope(values), most)
