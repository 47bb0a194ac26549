"""The call of the kernel for one round on a working set, whose source is in descent/."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.backend.sharding import varying_like
from jaxcon.kernels.library import DESCENT


class Storage(enum.IntEnum):
    DENSE, SPARSE, GRAM = range(3)


class Sizes(NamedTuple):
    storage: Storage
    samples: int
    features: int
    outputs: int
    has_intercept: bool
    couples: bool  # whether the curvature has a matrix for each sample


def run(sizes: Sizes, arrays: Sequence[Any], numbers: Sequence[Any]) -> Sequence[Array]:
    """The new point, the curvatures, the steps, whether they were thorough, and the spread.

    The arguments are in the order of descent/xla.cc. An array that is absent is None.
    """
    vector = jax.ShapeDtypeStruct(((sizes.features + sizes.has_intercept) * sizes.outputs,), float)
    types = [vector, vector, *(jax.ShapeDtypeStruct((), kind) for kind in (np.int32, bool, float))]
    given = [*(jnp.zeros(0) if a is None else a for a in arrays), jnp.array(numbers, float)]
    call = jax.ffi.ffi_call(DESCENT, types, vmap_method="expand_dims")
    return varying_like(call(*given, sizes=np.array(sizes, np.int32)), given)
