"""Decompositions that are safe under `vmap`. Use these, and not those of `jnp.linalg`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon.backend.lapack import one_at_a_time
from jaxcon.backend.target import on_gpu

eigh = one_at_a_time(lambda S: tuple(jnp.linalg.eigh(S)))
qr = one_at_a_time(lambda X: tuple(jnp.linalg.qr(X)))
singular_values = one_at_a_time(lambda X: jnp.linalg.svd(X, compute_uv=False))
_lu = one_at_a_time(lambda K: tuple(lax.linalg.lu(K)[:2]))
_lu_solve = one_at_a_time(lambda LU, pivots, b: jax.scipy.linalg.lu_solve((LU, pivots), b))


@one_at_a_time
def svd(X: Array) -> tuple[Array, ...]:
    """The thin U, s and V'. A GPU's routine may make the longer factor square, unless X is."""

    def thin(X: Array) -> tuple[Array, ...]:
        return tuple(jnp.linalg.svd(X, full_matrices=False))

    def by_qr(X: Array) -> tuple[Array, ...]:
        if len(X) < len(X.T):
            return tuple(factor.T for factor in by_qr(X.T)[::-1])
        Q, R = jnp.linalg.qr(X)
        U, values, Vt = thin(R)
        return Q @ U, values, Vt

    return on_gpu(by_qr, thin, X) if max(X.shape) > 2 * min(X.shape) else thin(X)


class SymmetricLU(NamedTuple):
    """That of a symmetric K, which need not be definite."""

    K: Array
    factors: tuple[Array, Array]

    @classmethod
    def of(cls, K: Array) -> "SymmetricLU":
        return cls(K, _lu(K))

    def solve(self, b: Array) -> Array:
        """K^-1 b. JAX can transpose it."""
        return lax.custom_linear_solve(
            self.K.dot, b, lambda _, b: _lu_solve(*self.factors, b), symmetric=True
        )


def pseudo_inverse(A: Array, rtol: float) -> Array:
    """As `jnp.linalg.pinv`."""
    return one_at_a_time(lambda A: jnp.linalg.pinv(A, rtol=rtol))(A)
