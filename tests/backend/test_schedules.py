"""The passes of a schedule over a batch."""

import jax
import numpy as np
import pytest

from jaxcon.backend.batching import solve_batch
from jaxcon.backend.schedules import Task, Workload

pytestmark = pytest.mark.x64


@pytest.mark.parametrize("shared", [False, True])
def test_only_open_problems_get_further_attempts(shared):
    def solve_one(prepared, wanted, attempt, previous):
        return previous + prepared, attempt + 1 < wanted

    task = Task(
        lambda matrix, attempt: matrix * 10**attempt,
        solve_one,
        lambda: np.zeros(()),
        attempts=3,
        workload=Workload(1, 1, 2**15),
    )
    wanted = np.random.default_rng(0).integers(1, 5, 50)
    matrix = np.array(2.0) if shared else np.arange(50.0)
    found = jax.jit(lambda *data: solve_batch(task, data, (0, 0)))(matrix, wanted)
    np.testing.assert_array_equal(found, matrix * np.array([0, 1, 11, 111, 111])[wanted])
