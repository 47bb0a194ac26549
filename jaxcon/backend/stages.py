"""How much work an accelerator does between two tests, and before it updates a tableau.

A pivot reads the whole eta file, and applying those reads and writes k rows. So a problem
with its own matrices applies them after about sqrt(2k) pivots. Problems that share a tableau never
copy it while their pivots are few, and move to a longer file whenever one is full.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.backend.target import GPU, target
from jaxcon.backend.tuning import (
    LONGEST_UNROLLED,
    SHARED_BLOCK,
    SHARED_FILES,
    SHORTEST_GPU_BLOCK,
    UNTESTED_STEPS,
)


class Stage(NamedTuple):
    room: int  # the most pivots: all that the file holds, or those of one round if it `flushes`
    block: int  # the pivots between two tests, for each of which a GPU waits
    flushes: bool  # whether each block ends by applying its updates
    unrolled: bool  # then a pivot has no counter or copy to launch, and reads only earlier updates


def stages_of_pivots(n: int, k: int, shared: bool) -> list[Stage]:
    """For n variables and k rows. The last one flushes."""
    block, on_gpu = max(round((2 * k) ** 0.5), 4), target() == GPU
    if on_gpu and not shared:
        block = min(block, LONGEST_UNROLLED)
    last = Stage(32 + 3 * n, block, flushes=True, unrolled=on_gpu and not shared)
    files = [room for room in SHARED_FILES[target()] if shared and room <= k]
    first = [Stage(room, SHARED_BLOCK, False, on_gpu) for room in files]
    return [*first, last]


def steps_between_tests(usual: Array) -> Array:
    """For linearised ADMM. On a GPU a test has as many launches as 50 steps.

    The last step of a block is taken with the test, and the others fill whole groups.
    """
    if target() != GPU:
        return usual
    return jnp.maximum(usual - usual % UNTESTED_STEPS, SHORTEST_GPU_BLOCK) + 1
