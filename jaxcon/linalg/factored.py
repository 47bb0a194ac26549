"""A matrix of low rank that is kept as its factors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, export
from jax.typing import ArrayLike, DTypeLike

from jaxcon.backend.sharding import automatically
from jaxcon.core.arrays import as_real, is_concrete, widest
from jaxcon.core.options import check_count
from jaxcon.core.precision import full_precision
from jaxcon.core.record import Record
from jaxcon.kernels.factors import sampled_product


class Factored(Record):
    """The matrix `U diag(s) Vt`, which is never formed. `minimize` takes it as x0.

    In a solution it is a singular value decomposition: `s` falls, and is zero beyond the rank, as
    those columns of `U` and rows of `Vt` are.

    Args:
        U: Of shape (rows, max_rank).
        s: Of shape (max_rank,).
        Vt: Of shape (max_rank, columns).

    Examples:
        >>> import jaxcon as jc
        >>> x = jc.Factored([[1.0], [2.0]], [10.0], [[1.0, 0.5, 0.0]])
        >>> print(x.shape, x.rank, x.entries([0, 1], [1, 0]))
        (2, 3) 1 [ 5. 20.]
    """

    U: Any
    s: Any
    Vt: Any

    def __post_init__(self) -> None:
        U, s, Vt = (as_real(name, vars(self)[name]) for name in ("U", "s", "Vt"))
        vars(self).update(U=U, s=s, Vt=Vt)
        fits = U.ndim == Vt.ndim == s.ndim + 1 >= 2
        if not fits or not U.shape[:-2] + U.shape[-1:] == s.shape == Vt.shape[:-1]:
            raise ValueError(
                "Factored needs U, s and Vt of shapes (rows, k), (k,) and (k, columns); got "
                f"{U.shape}, {s.shape} and {Vt.shape}."
            )

    @classmethod
    def zeros(
        cls, shape: tuple[int, int], max_rank: int, dtype: DTypeLike | None = None
    ) -> "Factored":
        """The zero matrix, with room for this rank, or for the full rank if that is less.

        Args:
            shape: The numbers of rows and of columns.
            max_rank: A solve's time and memory grow in proportion to it.
            dtype: By default that of `jnp.zeros`.

        Returns:
            A start for `minimize`.
        """
        if not isinstance(shape, tuple | list) or len(shape) != 2:
            raise TypeError(f"shape must be (rows, columns), got {shape!r}.")
        for name, count in zip(("rows", "columns", "max_rank"), (*shape, max_rank), strict=True):
            check_count(name, count, 1)
        (m, n), k = shape, min(max_rank, *shape)
        return cls(jnp.zeros((m, k), dtype), jnp.zeros(k, dtype), jnp.zeros((k, n), dtype))

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the matrix, after any batch axes."""
        return (*self.U.shape[:-1], self.Vt.shape[-1])

    @property
    def rank(self) -> Array:
        """How many entries of `s` are not zero."""
        return jnp.count_nonzero(self.s, axis=-1)

    def entries(self, rows: ArrayLike, columns: ArrayLike) -> Array:
        """Some entries of the matrix.

        Args:
            rows: Integers, as in `X[rows, columns]`. A traced one that is out of range gives NaN.
            columns: Likewise. The two are broadcast together.

        Returns:
            An array of their shape, after any batch axes.
        """
        places = map(_checked_index, ("rows", "columns"), (rows, columns), self.shape[-2:])
        i, j = jnp.broadcast_arrays(*places)
        return automatically(_entries, self, i, j, like=None if np.ndim(self.s) > 1 else i)

    @full_precision
    def todense(self) -> Array:
        """The whole matrix, for one that is small."""
        return jnp.matmul(self.U * self.s[..., None, :], self.Vt)

    def _with_max_rank(self, k: int) -> "Factored":
        """Its first k terms, filled up with zeros."""
        more = 0, max(k - len(self.s), 0)
        U, Vt = jnp.pad(self.U[:, :k], ((0, 0), more)), jnp.pad(self.Vt[:k], (more, (0, 0)))
        return Factored(U, jnp.pad(self.s[:k], more), Vt)


def _checked_index(name: str, index: Any, count: int) -> Array:
    index = as_real(name, index)
    if index.size and not jnp.issubdtype(index.dtype, jnp.integer):
        raise TypeError(f"{name} must hold integers, got dtype {index.dtype}.")
    if is_concrete(index) and index.size and getattr(index, "is_fully_addressable", True):
        least, most = int(np.min(np.asarray(index))), int(np.max(np.asarray(index)))
        if least < -count or most >= count:
            raise IndexError(f"{name} run from {least} to {most}, but the matrix has {count}.")
    return jnp.asarray(index, jnp.int32)


@jax.jit
@full_precision
def _entries(x: Factored, rows: Array, columns: Array) -> Array:
    if x.s.ndim > 1:
        return jax.vmap(_entries, (0, None, None))(x, rows, columns)
    (m, n), dtype = x.shape, widest(jax.tree.leaves(x))
    i, j = rows + m * (rows < 0), columns + n * (columns < 0)
    L, R = x.U.astype(dtype) * x.s.astype(dtype), x.Vt.T.astype(dtype)
    found = sampled_product(i.ravel(), j.ravel(), jnp.int32(len(x.s)), L, R).reshape(i.shape)
    return jnp.where((i >= 0) & (i < m) & (j >= 0) & (j < n), found, jnp.nan)


export.register_pytree_node_serialization(
    Factored,
    serialized_name="jaxcon.Factored",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: (("U", "Vt", "s"), ()),
)
