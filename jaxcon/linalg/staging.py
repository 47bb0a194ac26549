"""Products with a sparse matrix whose columns are scattered over more than a CPU's cache holds.

Each gathered entry would wait for the main memory. So a first pass copies x's entry for every
nonzero, one block of columns after the other, and reads only the cache. The rows then read that
copy as a few streams, one for each block. This is propagation blocking (S. Beamer, K. Asanovic and
D. Patterson, 2017), with a gather in place of its scatter.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.idioms import materialize_by_scatter
from jaxcon.backend.indexing import IN_RANGE
from jaxcon.backend.tuning import BLOCK_OF_COLUMNS, FEWEST_SCATTERED
from jaxcon.core.record import Record
from jaxcon.linalg.sparse import Rows, Table

_WINDOW, _SAMPLES = 256, 64


class Staged(Record):
    """In the place of `Rows`. The columns of its `rows` are positions in x[sources]."""

    rows: Rows
    sources: Any

    @property
    def size(self) -> int:
        return self.rows.size

    def ranks(self) -> "Staged":
        return self._with(rows=self.rows.ranks(), sources=1)

    def matvec(self, x: Array, each: Any) -> Array:
        return self.rows.matvec(materialize_by_scatter(x).at[self.sources].get(**IN_RANGE), each)

    def by_row(self, term: Any) -> Array:
        return unstaged(self).by_row(term)

    def entries(self) -> tuple[Array, Array, Array]:
        return unstaged(self).entries()


def unstaged(stored: Any) -> Any:
    if not isinstance(stored, Staged):
        return stored
    take = jnp.vectorize(lambda v, index: v.at[index].get(**IN_RANGE), signature="(k),(w,g)->(w,g)")
    head, tail = (Table(t.values, take(stored.sources, t.columns)) for t in stored.rows[:2])
    return stored.rows._replace(head=head, tail=tail)


def is_scattered(columns: np.ndarray, by_row: np.ndarray) -> bool:
    """Whether a short run of entries, in the order `by_row`, touches many blocks of columns."""
    starts = np.linspace(0, len(columns), _SAMPLES, dtype=int)
    runs = (columns[by_row[start : start + _WINDOW]] // BLOCK_OF_COLUMNS for start in starts)
    return sum(len(np.unique(run)) for run in runs) >= FEWEST_SCATTERED * _SAMPLES


def stages(columns: np.ndarray, by_row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sources, by block and then by row, and each entry's position among them."""
    blocks = (columns[by_row] // BLOCK_OF_COLUMNS).astype(np.uint16)  # for NumPy's radix sort
    order, positions = by_row[np.argsort(blocks, kind="stable")], np.empty(len(columns), np.int32)
    positions[order] = np.arange(len(order), dtype=np.int32)
    return columns[order].astype(np.int32, copy=False), positions
