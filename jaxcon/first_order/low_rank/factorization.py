"""X = LR', or for a semidefinite X, LL', as seen through the observed entries.

`Sides` holds the factors, (L, R) or (L,), each with a column for each of `max_rank` slots. A
gradient G is a vector with a value for each observed entry. `rank` is how many of the first slots
are in use; the others hold zeros.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.indexing import indices
from jaxcon.core.record import Record
from jaxcon.kernels.factors import factor_product, sampled_product
from jaxcon.linalg.decompositions import qr, svd
from jaxcon.linalg.factored import Factored
from jaxcon.linalg.vectors import norm_inf, or_one

Sides = tuple[Array, ...]


class Atoms(NamedTuple):
    """X as the sum of s u v' over unit vectors, or of s v v'."""

    vectors: Sides
    s: Array  # (max_rank,)

    @property
    def rank(self) -> Array:
        return jnp.max(jnp.where(self.s > 0, indices(self.s) + 1, 0)).astype(jnp.int32)

    def factors(self) -> Sides:
        return tuple(side * jnp.sqrt(self.s) for side in self.vectors)

    def as_factored(self) -> Factored:
        return Factored(self.vectors[0], self.s, self.vectors[-1].T)


class Spectral(NamedTuple):
    """A semidefinite M, whose top eigenvector is the v of the atom that is steepest down G."""

    apply: Callable[[Array, Array], Array]  # to the columns of a matrix of this rank
    slope: Callable[[Array], Array]  # -<G, atom>, from that eigenvalue
    mean_slope: Array  # over all atoms


class Factorization(Record):
    rows: Array
    columns: Array
    shape: tuple[int, int]

    _static = ("shape",)

    def entries(self, left: Sides, right: Sides, rank: Array) -> Array:
        """Those of the first's L times the second's R'."""
        return sampled_product(self.rows, self.columns, rank, left[0], right[-1])

    def gradient(self, G: Array, factors: Sides, rank: Array) -> Sides:
        """That of <G, X> in the factors."""
        raise NotImplementedError

    def spectral(self, G: Array) -> Spectral:
        raise NotImplementedError

    def steepest_with(self, G: Array, V: Array) -> Sides:
        """The atoms that are steepest down G, among those with these vectors v."""
        raise NotImplementedError

    def factors_of(self, x: Factored) -> Sides:
        raise NotImplementedError

    def decomposed(self, factors: Sides) -> Atoms:
        """The same X with orthogonal atoms, the heaviest first. No empty slot is filled."""
        used = jnp.all(jnp.stack([jnp.any(side != 0, axis=0) for side in factors]), axis=0)
        bases, cores = zip(*(qr(side * used) for side in factors), strict=True)
        rotations, s = self._rotations(cores)
        s = jnp.where(indices(s) < jnp.sum(used), s, 0)
        return Atoms(tuple(Q @ (W * (s > 0)) for Q, W in zip(bases, rotations, strict=True)), s)

    def _rotations(self, cores: Sides) -> tuple[Sides, Array]:
        raise NotImplementedError

    def times(self, G: Array, R: Array, rank: Array) -> Array:
        return factor_product(self.rows, self.columns, rank, G, R, m=self.shape[0])

    def _transpose_times(self, G: Array, L: Array, rank: Array) -> Array:
        return factor_product(self.columns, self.rows, rank, G, L, m=self.shape[1])


class Rectangular(Factorization):
    def gradient(self, G: Array, factors: Sides, rank: Array) -> Sides:
        L, R = factors
        return self.times(G, R, rank), self._transpose_times(G, L, rank)

    def spectral(self, G: Array) -> Spectral:
        """G'G."""
        size = norm_inf(G)
        G = G / or_one(size)
        return Spectral(
            lambda V, rank: self._transpose_times(G, self.times(G, V, rank), rank),
            lambda eigenvalue: size * jnp.sqrt(jnp.maximum(eigenvalue, 0)),
            jnp.zeros_like(size),
        )

    def steepest_with(self, G: Array, V: Array) -> Sides:
        U = self.times(G / or_one(norm_inf(G)), V, jnp.int32(V.shape[1]))
        return -unit_columns(U), V

    def factors_of(self, x: Factored) -> Sides:
        return x.U * x.s, x.Vt.T

    def _rotations(self, cores: Sides) -> tuple[Sides, Array]:
        U, s, Vt = svd(cores[0] @ cores[1].T)
        return (U, Vt.T), s


class Semidefinite(Factorization):
    def gradient(self, G: Array, factors: Sides, rank: Array) -> Sides:
        return (self.times(G, factors[0], rank) + self._transpose_times(G, factors[0], rank),)

    def spectral(self, G: Array) -> Spectral:
        """I - (G + G') / size, where Gershgorin's theorem gives the size."""
        (m, _), one = self.shape, jnp.int32(1)
        size = norm_inf(self.gradient(jnp.abs(G), (jnp.ones((m, 1), G.dtype),), one)[0])
        trace = jnp.sum(jnp.where((self.rows == self.columns) & (self.rows < m), G, 0))
        G = G / or_one(size)
        return Spectral(
            lambda V, rank: V - self.gradient(G, (V,), rank)[0],
            lambda eigenvalue: size * (eigenvalue - 1) / 2,
            -trace / m,
        )

    def steepest_with(self, G: Array, V: Array) -> Sides:
        return (V,)

    def factors_of(self, x: Factored) -> Sides:
        return (x.U * jnp.sqrt(jnp.abs(x.s)),)

    def _rotations(self, cores: Sides) -> tuple[Sides, Array]:
        U, roots, _ = svd(cores[0])
        return (U,), roots * roots


def unit_columns(A: Array) -> Array:
    return A / or_one(jnp.linalg.norm(A, axis=0))
