"""The calls of the kernels for batches of QPs, whose sources are in qp/, sparse_qp/ and cones/."""

import enum
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcon.kernels.library import SPARSE_QP, TARGET

# In the order of qp/batch.h.
INPUTS = ["P", "diagonal", "q", "A", "lower", "upper", "x_lower", "x_upper", "offset", "penalty"]
INPUTS += ["quadratic_penalty", "tol", "max_steps", "x", "dual", "bound_dual", "status", "factor"]
INPUTS += ["active", "targets", "terms_of_bounds", "admm", "cones"]
OUTPUTS = ["x", "dual", "bound_dual", "ray", "objective", "status", "cause", "steps"]
OUTPUTS += ["primal_residual", "dual_residual", "gap", "violation"]  # and then the working set

# Beyond these, the libraries' blocked products win, and a thread's copy of the data is large.
_MOST_VARIABLES, _MOST_ENTRIES = 1024, 2**23


class Job(enum.IntEnum):
    SOLVE, PREPARE, DIFFERENTIATE = range(3)


def takes_dense(n: int, m: int, has_slacks: bool) -> bool:
    """Whether that kernel takes this size. A quadratic weight adds a variable for each row."""
    variables = n + m * has_slacks
    return variables <= _MOST_VARIABLES and variables * m <= _MOST_ENTRIES


def factor_words(n: int) -> int:
    """The 32-bit words of a prepared problem's factor, as in qp/factor.h."""
    return 2 * (2 + n + 2 * n**2)


def run(
    job: Job,
    n: int,
    m: int,
    shape: tuple[int, ...],
    data: Mapping[str, Any],
    like: Sequence[Any],
    pattern: np.ndarray | None = None,
) -> Sequence[Array]:
    """Results for a batch of this shape, where one problem's are `like` these.

    Each array in `data` starts with the batch's axes, which have length 1 where it is shared. With
    a `pattern`, P and A are the values of sparse matrices.
    """
    names = [name for name in INPUTS if data.get(name) is not None]
    given = sum(1 << i for i, name in enumerate(INPUTS) if name in names)
    types = [jax.ShapeDtypeStruct(shape + a.shape, a.dtype) for a in like]
    sizes = np.array([job, n, m, len(shape), given], np.int32)
    target, first = (TARGET, ()) if pattern is None else (SPARSE_QP, (pattern,))
    return jax.ffi.ffi_call(target, types)(*first, *(data[name] for name in names), sizes=sizes)
