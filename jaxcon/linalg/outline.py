"""Where a matrix's entries are, as far as the host knows while a solve is traced."""

import dataclasses
import hashlib
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.linalg.operators import Diagonal, Matrix, Stacked

LEAST_SPARSE = 40  # columns, below which no sparse factorisation pays
MOST_ENTRIES = 1_500_000  # beyond these, a factorisation is not looked for


@dataclasses.dataclass(frozen=True)
class Outline:
    """It is part of a pytree's structure, so it is compared by a digest."""

    digest: bytes
    rows: np.ndarray = dataclasses.field(compare=False, repr=False)
    columns: np.ndarray = dataclasses.field(compare=False, repr=False)
    stored: np.ndarray = dataclasses.field(compare=False, repr=False)  # where in `_stored` each is

    @classmethod
    def of(cls, *lists: Any) -> "Outline":
        table = np.array(lists, np.int32)
        return cls(hashlib.sha256(table.tobytes()).digest(), *table)


def outline_of(matrix: Matrix) -> Outline | None:
    """None if it is not known, or is too long."""
    (m, n), size = matrix.shape[-2:], matrix.shape[-2] * matrix.shape[-1]
    if isinstance(matrix, Array):
        every = np.arange(size if size <= MOST_ENTRIES else 0)
        return Outline.of(*np.divmod(every, n), every) if size <= MOST_ENTRIES else None
    if isinstance(matrix, Diagonal):
        return Outline.of(*[np.arange(m)] * 3)
    if not isinstance(matrix, Stacked):
        return getattr(matrix, "outline", None)
    above, below = outline_of(matrix.above), outline_of(matrix.below)
    if above is None or below is None:
        return None
    rows = np.append(above.rows, below.rows + matrix.above.shape[-2])
    return Outline.of(rows, np.append(above.columns, below.columns), np.arange(len(rows)))


def values_of(matrix: Any) -> Array:
    """Those of one matrix, in the order of its outline."""
    if isinstance(matrix, Stacked):
        return jnp.append(values_of(matrix.above), values_of(matrix.below))
    if isinstance(matrix, Array | Diagonal):
        return matrix.ravel() if isinstance(matrix, Array) else matrix.entries
    return matrix._stored()[matrix.outline.stored]
