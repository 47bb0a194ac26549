"""The platform for which code is being traced, where that is known.

JAX traces a function before it knows the platform. A schedule is traced later, once it does.
"""

import jax

CPU, GPU, TPU = "cpu", "gpu", "tpu"

targeting = jax.make_user_context(CPU)


def target() -> str:
    """GPU or TPU within code that is meant only for those, and otherwise CPU."""
    return targeting.value
