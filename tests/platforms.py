"""Running an accelerator's path on the CPU."""

import contextlib
import types
from unittest import mock

import jax

from jaxcon.backend import platforms, target

SCHEDULES = {"gpu": platforms.for_gpu, "tpu": platforms.for_tpu}


@contextlib.contextmanager
def path_of(platform):
    """Within it the CPU takes this platform's schedule, and its side of each choice."""
    side = "cuda" if platform == "gpu" else "default"
    lax = types.SimpleNamespace(
        platform_dependent=lambda *operands, **sides: sides[side](*operands)
    )
    schedules = mock.patch.dict(platforms.SCHEDULES, cpu=SCHEDULES[platform])
    with schedules, mock.patch.object(target, "lax", lax):
        jax.clear_caches()
        try:
            yield
        finally:
            jax.clear_caches()
