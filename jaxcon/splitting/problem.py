"""The problem f(x) + g(z) subject to Ax + Bz = c, and the forms that its A and B can take."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.float64 import with_narrow_matrices
from jaxcon.backend.layout import Layout
from jaxcon.core.arrays import Tree, as_real, narrowed
from jaxcon.linalg.lanczos import spectrum
from jaxcon.linalg.matrix_free import as_matrix
from jaxcon.linalg.operators import Operator, squared
from jaxcon.linalg.vectors import matvec, random_probe, vecmat
from jaxcon.objectives.point import Point
from jaxcon.prox.base import Proximal

_LANCZOS_STEPS, _MARGIN = 30, 1.05


class Multiple(Operator):
    """x times a number, and with a `count`, that many copies of it in a stack."""

    factor: Any
    count: int | None = None

    _static = ("count",)

    def __matmul__(self, x: Array) -> Array:
        x = jnp.asarray(self.factor, x.dtype) * x
        return x if self.count is None else jnp.broadcast_to(x, (self.count, len(x)))

    def __rmatmul__(self, y: Array) -> Array:
        return jnp.asarray(self.factor, y.dtype) * (y if self.count is None else y.sum(axis=0))

    def rows(self, v: Array) -> Array:
        """The product of v with the squares of the entries. The copies in a stack share it."""
        return jnp.asarray(self.factor, v.dtype) ** 2 * v

    def columns(self, W: Array) -> Array:
        """The diagonal of A'WA."""
        return self.rows(W) * (self.count or 1)

    def squared_norm(self, W: Array, D: Array, like: Array) -> Array:
        """The least number that, times D, is at least A'WA. Here D must be W."""
        return self.columns(jnp.ones((), like.dtype))

    def terms(self, x: Array) -> Array:
        """The size of the terms that cancel in each entry of the product."""
        return jnp.zeros((), x.dtype)


class Linear(Operator):
    """Any matrix. A large one stays in float32 when the problem is widened."""

    matrix: Any

    _widened = with_narrow_matrices

    def __matmul__(self, x: Array) -> Array:
        return matvec(self.matrix, x)

    def __rmatmul__(self, y: Array) -> Array:
        return vecmat(y, self.matrix)

    def rows(self, v: Array) -> Array:
        return matvec(squared(self.matrix), v)

    def columns(self, W: Array) -> Array:
        return vecmat(W, squared(self.matrix))

    def squared_norm(self, W: Array, D: Array, like: Array) -> Array:
        def product(x: Array) -> Array:
            return lax.rsqrt(D) * ((W * (self @ (lax.rsqrt(D) * x))) @ self)

        norm = spectrum(product, like, _LANCZOS_STEPS)[1]
        return _MARGIN * jnp.where(norm == 0, 1, norm)

    def terms(self, x: Array) -> Array:
        return self @ (x * random_probe(x, 0))


Coupling = Multiple | Linear


def as_coupling(name: str, value: Any, x: Tree) -> tuple[Coupling, Layout]:
    """A user's number, matrix or function, and the shape of its product with x."""
    if not (callable(value) or hasattr(value, "todense") or np.ndim(value)):
        return Multiple(narrowed(as_real(name, value), like=x)), Layout.of(x)
    matrix, image = as_matrix(name, value, x)
    return Linear(matrix), image


class Split(NamedTuple):
    f: Proximal
    g: Proximal
    A: Coupling
    B: Coupling
    c: Any


class Iterate(NamedTuple):
    x: Point  # with the value of f and a subgradient
    z: Point
    y: Array
