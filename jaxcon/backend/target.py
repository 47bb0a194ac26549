"""The platform for which code is being traced, where that is known.

JAX traces a function before it knows the platform. A schedule is traced later, once it does.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxcon.backend.kernel import in_kernel

T = TypeVar("T")

CPU, GPU, TPU = "cpu", "gpu", "tpu"

targeting = jax.make_user_context(CPU)


def target() -> str:
    """GPU or TPU within code that is meant only for those, and otherwise CPU."""
    return targeting.value


def on_gpu(there: Callable[..., T], elsewhere: Callable[..., T], *operands: Any) -> T:
    """One of two ways to the same result, outside a schedule too. Only that one is compiled."""
    if target() != CPU or in_kernel():
        return (there if target() == GPU else elsewhere)(*operands)
    return lax.platform_dependent(*operands, cuda=there, rocm=there, default=elsewhere)
