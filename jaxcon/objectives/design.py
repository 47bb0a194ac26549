"""The matrix of a linear model with an intercept, or with several outputs."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon.backend.float64 import with_narrow_matrices
from jaxcon.linalg.operators import Operator, ranks
from jaxcon.linalg.vectors import matvec, vecmat


class Design(Operator):
    """x -> AW + b, flat. x is flat too, with the intercept b as a row before those of W."""

    A: Any
    outputs: int
    has_intercept: bool

    _static = ("outputs", "has_intercept")
    _widened = with_narrow_matrices

    def __matmul__(self, x: Array) -> Array:
        rows = x.reshape(-1, self.outputs)
        image = _by_column(lambda w: matvec(self.A, w), rows[int(self.has_intercept) :])
        return (image + rows[0] if self.has_intercept else image).ravel()

    def __rmatmul__(self, y: Array) -> Array:
        Y = y.reshape(-1, self.outputs)
        rows = _by_column(lambda y: vecmat(y, self.A), Y)
        return jnp.append(jnp.sum(Y, axis=0), rows) if self.has_intercept else rows.ravel()

    def _size(self) -> tuple[int, int]:
        m, n = self.A.shape[-2:]
        return m * self.outputs, (n + self.has_intercept) * self.outputs

    def _ranks(self) -> Self:
        return self._with(A=ranks(self.A))


def _by_column(product: Any, columns: Array) -> Array:
    if columns.shape[1] == 1:
        return product(columns[:, 0])[:, None]
    return jax.vmap(product, 1, 1)(columns)
