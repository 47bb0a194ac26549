"""The cone of positive semidefinite matrices, with the scaling of Nesterov and Todd.

A matrix is stored as its upper triangle, column by column, with the entries off the diagonal times
sqrt(2). A frame is an orthogonal U, which takes X to U'XU. The scaling is found as by M. Todd,
K. Toh and R. Tutuncu, SIAM Journal on Optimization 8 (1998).
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.conic.kinds.base import Kind, Scaling, Split, positive_share
from jaxcon.linalg.decompositions import eigh, svd
from jaxcon.linalg.vectors import Pair

_FLOOR = 0.01  # of the largest entry, as the least that one on the diagonal counts as


class Semidefinite(Kind):
    @classmethod
    def of_side(cls, side: int) -> "Semidefinite":
        return cls(side * (side + 1) // 2)

    @property
    def degree(self) -> int:
        """Also the side of its matrices."""
        return math.isqrt(2 * self.rows)

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and column of each entry."""
        column, row = np.tril_indices(self.degree)
        return row, column

    def vector(self, X: Array) -> Array:
        return X[self.entries] * self._factors(X)

    def matrix(self, v: Array) -> Array:
        place = np.zeros((self.degree,) * 2, np.int32)
        place[self.entries] = place[self.entries[::-1]] = np.arange(self.rows)
        return (v / self._factors(v))[place]

    def centre(self) -> np.ndarray:
        return np.eye(self.degree)[self.entries]

    def rotated(self, frame: Array, v: Array) -> Array:
        return self.vector(frame.T @ self.matrix(v) @ frame)

    def restored(self, frame: Array, v: Array) -> Array:
        return self.rotated(frame.T, v)

    def split(self, v: Array) -> Split:
        values, U = _eigh(self.matrix(v))
        y = jnp.where(values[0] > 0, v, self.vector(U * jnp.maximum(values, 0) @ U.T))
        return Split(y, U, positive_share(*(values[i] for i in self.entries)))

    def scaling(self, s: Array, z: Array) -> Scaling:
        """H takes Z to WZW, for W = RR'. In the frame, W is diagonal."""
        S_root, Z_root = (U * jnp.sqrt(w) for w, U in (_eigh(self.matrix(v)) for v in (s, z)))
        _, point, Vt = svd(jnp.nan_to_num(Z_root.T @ S_root))
        U, root, axes = svd(jnp.nan_to_num(S_root @ Vt.T / jnp.sqrt(point)))
        row, column = self.entries
        return Scaling(U, jnp.square(root[row] * root[column]), (point, axes.T))

    def correction(self, scaling: Scaling, ds: Array, dz: Array, mu: Array) -> Array:
        (point, axes), (A, B) = scaling.kept, self._scaled(scaling, ds, dz)
        product = A @ B + B @ A - 2 * mu * jnp.eye(self.degree, dtype=ds.dtype)
        quotient = axes.T @ (product / (point[:, None] + point)) @ axes
        return jnp.sqrt(scaling.h) * self.vector(quotient)

    def rate(self, scaling: Scaling, ds: Array, dz: Array) -> Array:
        size = jnp.sqrt(jnp.outer(scaling.kept[0], scaling.kept[0]))
        return -jnp.minimum(*(_eigh(D / size)[0][0] for D in self._scaled(scaling, ds, dz)))

    def sizes(self, terms: Array) -> Array:
        """Each entry against the diagonal entries of its row and column."""
        row, column = self.entries
        root = jnp.sqrt(terms[row == column] + _FLOOR * jnp.max(terms))
        return root[row] * root[column]

    def _scaled(self, scaling: Scaling, ds: Array, dz: Array) -> list[Array]:
        """In the space in which S and Z are one diagonal matrix."""
        root, axes = jnp.sqrt(scaling.h), scaling.kept[1]
        return [axes @ self.matrix(d) @ axes.T for d in (ds / root, dz * root)]

    def _factors(self, like: Array) -> np.ndarray:
        return np.where(np.equal(*self.entries), 1, 2**0.5).astype(like.dtype)


def _eigh(X: Array) -> Pair:
    """LAPACK gets no NaN, but the values keep it."""
    finite = jnp.all(jnp.isfinite(X))
    values, U = eigh(jnp.where(finite, X, 0))
    return jnp.where(finite, values, jnp.nan), U
