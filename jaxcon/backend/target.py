"""The platform for which code is being traced, where that is known.

JAX traces a function before it knows the platform. A schedule or a region is traced later, once it
does. Elsewhere `on_gpu` traces both of its branches.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxcon.core.precision import for_cpu_alone

T = TypeVar("T")

CPU, GPU, TPU = "cpu", "gpu", "tpu"

targeting = jax.make_user_context(None)


def target() -> str:
    """GPU or TPU within code that is meant only for those, and otherwise CPU."""
    return targeting.value or CPU


def on_gpu(there: Callable[..., T], elsewhere: Callable[..., T], *operands: Any) -> T:
    """One of two ways to the same result. Only that one is compiled."""
    if targeting.value is not None or for_cpu_alone.value:
        return (there if target() == GPU else elsewhere)(*operands)

    def branch(name: str, function: Callable[..., T]) -> Callable[..., T]:
        def traced(*operands: Any) -> T:
            with targeting(name):
                return function(*operands)

        return traced

    gpu, other = branch(GPU, there), branch(CPU, elsewhere)
    return lax.platform_dependent(*operands, cuda=gpu, rocm=gpu, default=other)


def platform_of(device: Any) -> str:
    """Its name in a lowering, which tells NVIDIA's GPUs from others."""
    is_cuda = device.platform == GPU and "cuda" in device.client.platform_version
    return "cuda" if is_cuda else device.platform
