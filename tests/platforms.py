"""Taking one platform's path on the CPU."""

import contextlib
import types
from unittest import mock

import jax
import numpy as np

from jaxcon import Status
from jaxcon.backend import platforms, regions, target
from jaxcon.kernels.library import plain_jax

SCHEDULES = {"gpu": platforms.for_gpu, "tpu": platforms.for_tpu}


def only_side(side):
    """A context in which `on_gpu` traces just this side: "cuda" or "default"."""

    def choose(*operands, **sides):
        return sides[side](*operands)

    return mock.patch.object(target, "lax", types.SimpleNamespace(platform_dependent=choose))


@contextlib.contextmanager
def afresh(*patches):
    """Within these patches, with nothing that was traced outside them."""
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(patch)
        stack.callback(jax.clear_caches)
        jax.clear_caches()
        yield


def path_of(platform):
    """A context in which the CPU takes this platform's plain JAX, and its side of each choice."""
    schedule = mock.patch.dict(platforms.SCHEDULES, cpu=SCHEDULES[platform])
    kind = mock.patch.dict(regions.KINDS, cpu=platform)
    return afresh(
        schedule, kind, plain_jax(True), only_side("cuda" if platform == "gpu" else "default")
    )


def passed(solution):
    """SOLVED. With no float64, a point that passes the test on fragile data is STALLED instead."""
    if regions.KINDS["cpu"] != "tpu":
        return solution.ok
    worst = np.max([solution.primal_residual, solution.dual_residual, solution.gap], axis=0)
    return solution.ok | ((solution.status == Status.STALLED) & (worst <= 1e-4))
