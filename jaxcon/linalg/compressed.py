"""A sparse matrix as compressed rows or columns, which the CPU's kernels read."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.indexing import IN_RANGE
from jaxcon.kernels.products import compressed_product, row_of_each
from jaxcon.linalg.sparse import Sparse

_FEW_ENTRIES = 2**20


class Compressed(Sparse):
    """The `values` and `indices` end with zeros that belong to no row. Entries may repeat."""

    values: Any
    indices: Any
    starts: Any
    width: int  # of a row, or if it is stored by columns, the length of one
    by_columns: bool

    _static = (*Sparse._static, "width", "by_columns")

    @classmethod
    def of(cls, values: Any, indices: Any, starts: Any, width: int, by_columns: bool) -> Self:
        """From arrays that hold just the entries."""
        spare = _capacity(len(indices)) - len(indices)

        def padded(array: Any) -> Array:
            pad = np.pad if isinstance(array, np.ndarray) else jnp.pad
            longer = pad(array, [(0, 0)] * (array.ndim - 1) + [(0, spare)])
            return jax.block_until_ready(jnp.asarray(longer))  # which frees it before the next

        indices, starts = (a.astype(np.int32, copy=False) for a in (indices, starts))
        return cls(padded(values), padded(indices), jnp.asarray(starts), width, by_columns)

    def _size(self) -> tuple[int, int]:
        count = self.starts.shape[-1] - 1
        return (self.width, count) if self.by_columns else (count, self.width)

    def _ranks(self) -> Self:
        return self._with(values=1, indices=1, starts=1)

    def _product(self, v: Array, transposed: bool, each: Any) -> Array:
        arrays, transposed = (self.values, self.indices, self.starts), transposed != self.by_columns
        options = {"width": self.width, "transposed": transposed, "map": each}
        if v.ndim == 1:
            return compressed_product(*arrays, jnp.asarray(v), **options)
        return compressed_product(*arrays, jnp.asarray(v).T, **options).T

    def _entries(self) -> tuple[Array, Array, Array]:
        owners = jnp.minimum(row_of_each(self.starts, self.indices), len(self.starts) - 2)
        rows, columns = (self.indices, owners) if self.by_columns else (owners, self.indices)
        return self.values, rows, columns

    def _by_row(self, term: Any) -> Array:
        terms = term(*(entries := self._entries()))
        return jnp.zeros(len(self), terms.dtype).at[entries[1]].add(terms, **IN_RANGE)


def _capacity(count: int) -> int:
    """One of a few sizes, so that matrices with about as many entries share their compiled code."""
    if count >= 2**31 - 2**28:
        raise ValueError(f"A sparse matrix may have up to 1.8e9 entries, got {count:,}.")
    power = 2 ** max(count - 1, 255).bit_length()
    step = power if count <= _FEW_ENTRIES else power // 8
    return max(-(-count // step), 1) * step
