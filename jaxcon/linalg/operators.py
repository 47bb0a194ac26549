"""Matrices that are never formed, behind the part of an array's interface that the solvers use.

`M @ x`, `y @ M`, `abs(M)`, `len(M)` and `M.diagonal()` work on an operator as on an array, and so
do the functions at the end of this file. Products are of one matrix with one vector; `vmap` makes
a batch.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.backend.indexing import indices
from jaxcon.backend.lockstep import for_range
from jaxcon.core.arrays import as_floating, is_floating, widest
from jaxcon.core.record import Record
from jaxcon.linalg.vectors import random_probe

# With this many, an entry of a million is unlikely to be underestimated by more than a factor of 5.
_PROBES = 8


class Operator(Record):
    """A linear map. Its arrays may carry leading batch axes, which `shape` includes."""

    __array_ufunc__ = None  # NumPy leaves `y @ operator` to the operator

    @property
    def shape(self) -> tuple[int, ...]:
        ranked = zip(jax.tree.leaves(self), jax.tree.leaves(self._ranks()), strict=True)
        batch = jnp.broadcast_shapes(*(a.shape[: a.ndim - rank] for a, rank in ranked))
        return batch + self._size()

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return widest(a for a in jax.tree.leaves(self) if is_floating(a))

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, x: Array) -> Array:
        raise NotImplementedError

    def __rmatmul__(self, y: Array) -> Array:
        """M'y. An operator that was made to be symmetric may give My, which is faster."""
        return self @ y

    def __abs__(self) -> "Operator":
        """For v >= 0, `abs(M) @ v` is the size of the terms in Mv, or else a lower bound on it."""
        return Entrywise(self, False)

    def diagonal(self) -> Array:
        """The diagonal of a semidefinite matrix, or an estimate of its size."""
        squares, size = self._squared(), jnp.ones(len(self), self.dtype)
        for _ in range(3):  # towards the scaling under which each row has length 1
            size = jnp.sqrt(size * (squares @ jnp.where(size > 0, 1 / size, 0)))
        return size

    def todense(self) -> Array:
        """One matrix, as an array."""
        return jax.vmap(self.__matmul__, out_axes=1)(jnp.eye(self.shape[-1], dtype=self.dtype))

    def astype(self, dtype: Any) -> Self:
        """With its floating arrays in this dtype."""
        return jax.tree.map(lambda a: a.astype(dtype) if is_floating(a) else a, self)

    def _widened(self) -> Self:
        return self.astype(np.float64)

    def _size(self) -> tuple[int, int]:
        raise NotImplementedError

    def _ranks(self) -> Self:
        """With each array replaced by its number of axes in one matrix."""
        raise NotImplementedError

    def _squared(self) -> "Operator":
        return Entrywise(self, True)

    def _pattern(self) -> "Operator | None":
        return None

    def _lone_columns(self) -> Array:
        return jnp.full(len(self), -1, jnp.int32)

    def _rmatmat(self, array: Array) -> Array:
        return jax.vmap(self.__rmatmul__, 1, 1)(array)


Matrix = Array | Operator
LinearMap = Callable[[Array], Array]


class Diagonal(Operator):
    """A diagonal matrix, for the `P` or `A` of a `QP`. It is never formed for a large problem.

    Args:
        entries: The diagonal, of shape (..., n).

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> print(jc.Diagonal([1.0, 2.0]) @ jnp.array([3.0, 4.0]))
        [3. 8.]
    """

    entries: Any

    def __post_init__(self) -> None:
        vars(self)["entries"] = _checked("Diagonal's entries", self.entries, "(..., n)", 1)

    def __matmul__(self, x: Array) -> Array:
        return self.entries * x

    def __abs__(self) -> Operator:
        return self._with(entries=jnp.abs(self.entries))

    def diagonal(self) -> Array:
        return self.entries

    def todense(self) -> Array:
        return jnp.where(indices(self.entries) == indices(self.entries)[:, None], self.entries, 0)

    def _size(self) -> tuple[int, int]:
        return self.entries.shape[-1:] * 2

    def _ranks(self) -> Self:
        return self._with(entries=1)

    def _squared(self) -> Operator:
        return self._with(entries=jnp.square(self.entries))

    def _pattern(self) -> Operator:
        return self._with(entries=pattern(self.entries))

    def _lone_columns(self) -> Array:
        return jnp.where(self.entries != 0, indices(self.entries), -1)


class LowRank(Operator):
    """`factor @ factor.T + diag(diagonal)`, such as the covariance of a factor model.

    Args:
        factor: (..., n, k).
        diagonal: (..., n), or a scalar.

    Examples:
        >>> import jaxcon as jc
        >>> print(jc.LowRank([[1.0], [2.0]], diagonal=1).todense())
        [[2. 2.]
         [2. 5.]]
    """

    factor: Any
    added: Any

    def __init__(self, factor: Any, diagonal: Any = 0) -> None:
        factor = _checked("LowRank's factor", factor, "(..., n, k)", 2)
        n, is_scalar = factor.shape[-2], np.ndim(diagonal) == 0
        added = _checked("LowRank's diagonal", diagonal, "", 0)
        added = jnp.full(n, added, factor.dtype) if is_scalar else added
        if added.shape[-1] != n:
            raise ValueError(
                f"LowRank's diagonal must be a scalar or have shape (..., {n}) as factor has shape "
                f"{factor.shape}, got {added.shape}."
            )
        vars(self).update(factor=factor, added=added)

    def __matmul__(self, x: Array) -> Array:
        return self.factor @ (x @ self.factor) + self.added * x

    def __abs__(self) -> Operator:
        return jax.tree.map(jnp.abs, self)

    def diagonal(self) -> Array:
        return jnp.einsum("ik,ik->i", self.factor, self.factor) + self.added

    def _size(self) -> tuple[int, int]:
        return self.added.shape[-1:] * 2

    def _ranks(self) -> Self:
        return self._with(factor=2, added=1)


def _checked(name: str, value: Any, shape: str, rank: int) -> Array:
    array = as_floating(name, value)
    if not isinstance(array, Array) or array.ndim < rank:
        raise ValueError(f"{name} must be an array of shape {shape}, got {np.shape(array)}.")
    return array


class Stacked(Operator):
    """The rows of one matrix above those of another."""

    above: Any
    below: Any

    @property
    def dtype(self) -> np.dtype:
        return widest([self.above, self.below])

    def __len__(self) -> int:
        return len(self.above) + len(self.below)

    def __matmul__(self, x: Array) -> Array:
        return jnp.append(self.above @ x, self.below @ x)

    def __rmatmul__(self, y: Array) -> Array:
        return y[: len(self.above)] @ self.above + y[len(self.above) :] @ self.below

    def __abs__(self) -> Operator:
        return self._each(abs)

    def astype(self, dtype: Any) -> Self:
        return self._each(lambda matrix: matrix.astype(dtype))

    def _size(self) -> tuple[int, int]:
        return self.above.shape[-2] + self.below.shape[-2], self.above.shape[-1]

    def _ranks(self) -> Self:
        return self._each(ranks)

    def _squared(self) -> Operator:
        return self._each(squared)

    def _pattern(self) -> Operator | None:
        both = self._each(pattern)
        return None if both.above is None or both.below is None else both

    def _lone_columns(self) -> Array:
        return jnp.append(lone_columns(self.above), lone_columns(self.below))

    def _each(self, function: Callable[[Any], Any]) -> Self:
        return self._with(above=function(self.above), below=function(self.below))


class Entrywise(Operator):
    """|M|, or M with its entries squared, from M's products with vectors of random signs."""

    matrix: Any
    squares: bool

    _static = ("squares",)

    def __len__(self) -> int:
        return len(self.matrix)

    def __matmul__(self, x: Array) -> Array:
        return self._product(x, transposed=False)

    def __rmatmul__(self, y: Array) -> Array:
        return self._product(y, transposed=True)

    def _product(self, v: Array, transposed: bool) -> Array:
        product = self.matrix.__rmatmul__ if transposed else self.matrix.__matmul__

        def add(seed: Array, so_far: Array) -> Array:
            if self.squares:
                return so_far + jnp.square(product(random_probe(v, seed) * jnp.sqrt(v))) / _PROBES
            return jnp.maximum(so_far, jnp.abs(product(random_probe(v, seed) / 1.5 * v)))

        return for_range(_PROBES, add, jnp.zeros_like(jax.eval_shape(product, v)))


def ranks(matrix: Matrix) -> Any:
    """The matrix with each of its arrays replaced by that array's number of axes in one problem."""
    return matrix._ranks() if isinstance(matrix, Operator) else 2


def dense(matrix: Matrix) -> Array:
    return matrix.todense() if isinstance(matrix, Operator) else matrix


def squared(matrix: Matrix) -> Matrix:
    """The matrix of the squares of the entries, or an estimate, for products with v >= 0."""
    return matrix._squared() if isinstance(matrix, Operator) else jnp.square(matrix)


def pattern(matrix: Matrix) -> Matrix | None:
    """The matrix with 1 for each nonzero, or None if it is not known where those are."""
    return matrix._pattern() if isinstance(matrix, Operator) else jnp.abs(jnp.sign(matrix))


def lone_columns(matrix: Matrix) -> Array:
    """For each row that is known to have just one nonzero, its column. For the others, -1."""
    if isinstance(matrix, Operator):
        return matrix._lone_columns()
    column = lax.argmax(jnp.abs(matrix), 1, jnp.int32)
    return jnp.where(jnp.sum(matrix != 0, axis=1, dtype=jnp.int32) == 1, column, -1)


def gram(matrix: Matrix, weights: Array) -> Array:
    """M' diag(weights) M, as an array."""
    if isinstance(matrix, Operator):
        return matrix._rmatmat(weights[:, None] * dense(matrix))
    return matrix.T @ (weights[:, None] * matrix)


def rmatvec(matrix: Matrix, y: Array) -> Array:
    """M'y for a square M, without trusting that it is symmetric."""
    return jax.vjp(lambda x: matrix @ x, jnp.zeros_like(y))[1](y)[0]
