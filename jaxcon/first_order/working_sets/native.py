"""Minimizing a round's model by the CPU's kernel, on a working set of any size."""

import jax.numpy as jnp
from jax import Array

from jaxcon.first_order.working_sets.model import Columns, Found, Goal, Model
from jaxcon.kernels import descent
from jaxcon.kernels.descent import Sizes, Storage
from jaxcon.linalg.compressed import Compressed

# The work for an entry of a dense matrix, and for one of x, against that for a sparse entry.
_DENSE_ENTRY, _VARIABLE = 0.1, 10


def suits_kernel(columns: Columns) -> bool:
    A = columns.matrix
    return isinstance(A, Array) or (
        isinstance(A, Compressed) and A.by_columns and not columns.is_gram
    )


def by_kernel(model: Model, goal: Goal) -> Found:
    (A, outputs, has_intercept, is_gram), h, x, g, entries, priority = model
    if isinstance(A, Compressed):
        storage, arrays, work = Storage.SPARSE, (A.values, A.indices, A.starts), A.values.size
    else:
        storage = Storage.GRAM if is_gram else Storage.DENSE
        arrays, work = (A, None, None), _DENSE_ENTRY * A.shape[0] * A.shape[1]
    sizes = Sizes(
        storage, len(A), A.shape[1], outputs, has_intercept, h is not None and h.ndim == 3
    )
    slack = jnp.nan if entries.slack is None else entries.slack
    work = outputs * work + _VARIABLE * len(x)
    numbers = slack, goal.newcomers, goal.share, work, goal.passes, goal.most_steps
    return Found(*descent.run(sizes, (*arrays, h, x, g, *entries[:6], priority), numbers))
