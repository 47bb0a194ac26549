"""The calls of the kernel for batches of dense QPs, whose source is in qp/."""

import enum
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcon.kernels.library import TARGET

# With each one's number of axes in a problem, in the order of qp/batch.h.
INPUTS = {"P": 2, "diagonal": 1, "q": 1, "A": 2, "lower": 1, "upper": 1, "x_lower": 1, "x_upper": 1}
INPUTS |= {"offset": 0, "penalty": 1, "quadratic_penalty": 1, "tol": 0, "max_steps": 0}
INPUTS |= {"x": 1, "dual": 1, "bound_dual": 1, "status": 0, "factor": 1, "active": 1, "targets": 1}
OUTPUTS = "x", "dual", "bound_dual", "ray", "objective", "status", "steps"
OUTPUTS += "primal_residual", "dual_residual", "gap", "violation"  # type: ignore[assignment]

# Beyond these, the libraries' blocked products win, and a thread's copy of the data is large.
_MOST_VARIABLES, _MOST_ENTRIES = 1024, 2**23


class Job(enum.IntEnum):
    SOLVE, PREPARE, DIFFERENTIATE = range(3)


def takes(n: int, m: int, has_slacks: bool) -> bool:
    """Whether the kernel is for this size. A quadratic weight adds a variable for each row."""
    variables = n + m * has_slacks
    return variables <= _MOST_VARIABLES and variables * m <= _MOST_ENTRIES


def factor_words(n: int, m: int, has_slacks: bool) -> int:
    """The 32-bit words of a prepared problem's factor, as in qp/factor.h."""
    variables = n + m * has_slacks
    return 2 * (2 + variables + 2 * variables**2)


def run(
    job: Job, n: int, m: int, shape: tuple[int, ...], data: Mapping[str, Any], like: Sequence[Any]
) -> Sequence[Array]:
    """Results for a batch of this shape, where one problem's are `like` these.

    Each array in `data` starts with the batch's axes, which have length 1 where it is shared.
    """
    names = [name for name in INPUTS if data.get(name) is not None]
    given = sum(1 << i for i, name in enumerate(INPUTS) if name in names)
    types = [jax.ShapeDtypeStruct(shape + a.shape, a.dtype) for a in like]
    sizes = np.array([job, n, m, len(shape), given], np.int32)
    return jax.ffi.ffi_call(TARGET, types)(*(data[name] for name in names), sizes=sizes)
