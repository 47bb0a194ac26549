"""The tableau of a working set, with its updates held back.

In the coordinates w, the rows' values are c = c0 - Gy, where G = N'N. Each row has one *basic*
variable: its value if it is inactive, and its multiplier if it is active. The tableau M says how
all basic variables fall as the other variable of one row rises. It starts as G, and a pivot on row
p is the symmetric sweep (J. Goodnight, The American Statistician 33, 1979):

    M <- M - eta eta' / M_pp,    eta = column p of M, less 1 in row p to add, or plus 1 to drop

That leaves the diagonal of each active row 2 too high, which is cheaper to allow for than to mend.
A pivot needs only one column, so the etas are kept in a file and applied many at a time.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.idioms import minus_squares
from jaxcon.backend.indexing import indices, pick, pick_by_mask, pick_row, put_rows
from jaxcon.backend.products import product
from jaxcon.core.precision import full_precision
from jaxcon.linalg.vectors import Pair
from jaxcon.qp.setup.matrices import Matrices


class Tableau(NamedTuple):
    """bases[start], less weight eta eta' for each pivot since."""

    bases: Array  # (1 or 2, k, k)
    start: Array
    etas: Array  # (room, k)
    weights: Array  # (room,) zero beyond those in use
    used: Array  # the same for all problems of a batch
    fresh: tuple[Pair, ...] = ()  # (eta, weight) of the pivots that are not yet filed

    @classmethod
    def first(cls, matrices: Matrices, at_corner: Array) -> "Tableau":
        """With no row active, or with all bounds. A batch that shares P and A shares both."""
        none = jnp.zeros((0, matrices.N.shape[1]), matrices.N.dtype)
        return cls(matrices.bases, at_corner.astype(jnp.int32), none, none[:, 0], jnp.int32(0))

    def column(self, p: Array, active: Array) -> Array:
        count, k, _ = self.bases.shape
        row = p + k * self.start if count > 1 else p
        column = pick_row(self.bases.reshape(-1, k), row)
        if len(self.etas):
            shares = self.weights * pick_by_mask(self.etas, p, axis=1)
            column -= jnp.sum(shares[:, None] * self.etas, axis=0)
        for eta, weight in self.fresh:
            column -= weight * pick(eta, p) * eta
        return jnp.where(active & (indices(column) == p), column - 2, column)

    def times(self, z: Array) -> Array:
        """Mz, for a z that is zero in the inactive rows. All pivots must be filed."""
        based = self._at_start([product(z, base) for base in self.bases])
        return based - product(self.weights * product(self.etas, z), self.etas) - 2 * z

    def swept(self, eta: Array, weight: Array) -> "Tableau":
        return self._replace(fresh=(*self.fresh, (eta, weight)))

    def with_room(self, room: int) -> "Tableau":
        """With a file that holds this many pivots."""
        more = (0, room - len(self.etas))
        etas, weights = jnp.pad(self.etas, (more, (0, 0))), jnp.pad(self.weights, more)
        return self._replace(etas=etas, weights=weights)

    def filed(self) -> "Tableau":
        new = map(jnp.stack, zip(*self.fresh, strict=True))
        pairs = zip((self.etas, self.weights), new, strict=True)
        etas, weights = (put_rows(file, self.used, rows) for file, rows in pairs)
        return Tableau(self.bases, self.start, etas, weights, self.used + len(self.fresh))

    def flushed(self) -> "Tableau":
        """With all pivots applied, to a base of its own."""
        base = minus_squares(self._at_start(list(self.bases)), self.etas, self.weights)
        for eta, weight in self.fresh:
            base -= jnp.outer(weight * eta, eta)
        return Tableau(base[None], self.start, self.etas[:0], self.weights[:0], jnp.int32(0))

    def _at_start(self, by_base: list[Array]) -> Array:
        return jnp.where(self.start > 0, by_base[1], by_base[0]) if len(by_base) > 1 else by_base[0]


@full_precision
def with_bases(matrices: Matrices) -> Matrices:
    """With G, and the tableau at a corner if one may start there."""
    corner = [] if matrices.L is None else [_at_corner(matrices)]
    return matrices._replace(bases=jnp.stack([product(matrices.N.T, matrices.N), *corner]))


def _at_corner(matrices: Matrices) -> Array:
    """G swept on all bounds, which needs no inverse: [[0, A], [A', -P]], in the rows' lengths."""
    A, m, length = matrices.A, len(matrices.A), matrices.length
    scale, index = jnp.append(1 / length[:m], length[m:]), indices(length)
    swept = jnp.block([[jnp.zeros((m, m), A.dtype), A], [A.T, -matrices.P]])
    return swept * jnp.outer(scale, scale) + 2 * ((index == index[:, None]) & (index >= m))
