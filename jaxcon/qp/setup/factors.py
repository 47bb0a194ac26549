"""The one linear system of the interior-point method, ADMM and the sparse derivative:

    (P + rho + C'WC) dx = -r - C'y

for a weight W on each row and rho on each variable. y must be zero where W is. Every factor of it
is a pytree whose `solve(matrices, r, y)` gives dx and C dx.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.lockstep import while_any
from jaxcon.backend.reductions import geometric_mean
from jaxcon.core.precision import epsilon
from jaxcon.linalg.cholesky import cholesky_and_inverse, factor_definite, solve_definite
from jaxcon.linalg.decompositions import SymmetricLU
from jaxcon.linalg.operators import dense, gram
from jaxcon.linalg.vectors import Pair, diagonal, matvec, reciprocal, with_diagonal
from jaxcon.qp.setup.matrices import Matrices
from jaxcon.qp.setup.sparse_kkt import SparseFactor

_FACTORISATIONS, _RAISE = 4, 100


class Factor(Protocol):
    def solve(self, matrices: Matrices, r: Array, y: Any) -> Pair: ...


def factor_of(matrices: Matrices, W: Array, rho: Array, is_reused: bool = False) -> Factor:
    """Sparse if the matrices have a plan. One that `is_reused` may cost more, to solve faster."""
    if matrices.plan is not None:
        return SparseFactor.of(matrices, W, rho)
    return (Inverse if is_reused else Cholesky).of(matrices, W, rho)


class Cholesky(NamedTuple):
    factor: Array

    @classmethod
    def of(cls, matrices: Matrices, W: Array, rho: Array) -> "Cholesky":
        """The diagonal is raised as little as rounding allows."""
        K, own = _normal_matrix(matrices, W)

        def attempt(carry: Pair) -> Pair:
            raised = (own + rho) * (1 + 4 * epsilon(K) * _RAISE ** carry[0].astype(K.dtype))
            factor = factor_definite(with_diagonal(K, raised))
            return carry[0] + failed((carry[0], factor)), factor

        def failed(carry: Pair) -> Array:
            return ~jnp.all(jnp.isfinite(diagonal(carry[1]))) & (carry[0] < _FACTORISATIONS)

        return cls(while_any(failed, attempt, (jnp.int32(0), jnp.full_like(K, jnp.nan)))[1])

    def solve(self, matrices: Matrices, r: Array, y: Array) -> Pair:
        dx = -solve_definite(self.factor, r + matrices.Ct_dot(y))
        return dx, matrices.C_dot(dx)


class Inverse(NamedTuple):
    """The inverse of Cholesky's factor, with which a solve is two products. y may be None."""

    T: Array

    @classmethod
    def of(cls, matrices: Matrices, W: Array, rho: Array) -> "Inverse":
        """The diagonal is raised by as much as the factorisation could need."""
        K, own = _normal_matrix(matrices, W)
        raised = (matrices.shift + 4 * len(K) * epsilon(K)) * own
        return cls(cholesky_and_inverse(with_diagonal(K, own + (raised + rho)))[1])

    def solve(self, matrices: Matrices, r: Array, y: Array | None) -> Pair:
        dx = matvec(self.T, -r if y is None else -r - matrices.Ct_dot(y)) @ self.T
        return dx, matrices.C_dot(dx)


class Augmented(NamedTuple):
    """LU in x and y together, which is slower but does not square the condition number."""

    lu: SymmetricLU
    D: Array  # (n,) the scales of the variables, and
    E: Array  # (k,) of the rows
    W: Array

    @classmethod
    def of(cls, matrices: Matrices, W: Array, rho: Array) -> "Augmented":
        P, C = matrices.P + jnp.diag(rho), dense(matrices.A)
        C = jnp.vstack([C, jnp.eye(len(P), dtype=W.dtype)]) if matrices.has_bounds else C
        D = lax.rsqrt(diagonal(P) + jnp.minimum(W, geometric_mean(W, W > 0)) @ C**2)
        softness = 1 / (1 + W * (C**2 @ D**2))
        E = jnp.sqrt(W * softness)
        N = E[:, None] * C * D
        K = jnp.block([[D[:, None] * P * D, N.T], [N, -jnp.diag(softness)]])
        return cls(SymmetricLU.of(K), D, E, W)

    def solve(self, matrices: Matrices, r: Array, y: Array) -> Pair:
        lu, D, E, W = self
        dx, u = jnp.split(-lu.solve(jnp.append(D * r, E * y * reciprocal(W))), [len(D)])
        return D * dx, jnp.where(W > 0, (E * u - y) * reciprocal(W), matrices.C_dot(D * dx))


def _normal_matrix(matrices: Matrices, W: Array) -> Pair:
    """P + A'WA, and its diagonal with the weights of any bounds."""
    m = len(matrices.A)
    K = dense(matrices.P) + gram(matrices.A, W[:m])
    return K, diagonal(K) + W[m:] if matrices.has_bounds else diagonal(K)
