"""A batch of cone programs as one of XLA's CPU kernels: its idioms, and its queue."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcon as jc
from jaxcon.backend import idioms
from jaxcon.backend.batching import solve_batch
from jaxcon.backend.kernel import as_one_kernel
from jaxcon.backend.schedules import Task, Workload

pytestmark = pytest.mark.x64


def every_idiom(data):
    X, index, flag = data
    return (
        idioms.weighted_gram(X, X[:, 0] + index),
        idioms.if_needed(flag, lambda: flag * X[0]),
    )


WAYS = jax.jit(every_idiom), jax.jit(lambda data: as_one_kernel(every_idiom, data))


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.booleans())
def test_idioms_against_numpy(seed, flag):
    rng = np.random.default_rng(seed)
    X, index = rng.standard_normal((3, 5)), rng.integers(5, size=3)
    expected = X.T * (X[:, 0] + index) @ X, flag * X[0]
    for way in WAYS:
        chex.assert_trees_all_close(way((X, index, flag)), expected, rtol=1e-7)


def test_an_argument_may_go_unread_or_be_a_large_constant():
    def doubled(data):
        return jax.lax.while_loop(
            lambda x: x < 100, lambda x: 2 * x + jnp.where(False, data[1], 0), data[0]
        )

    assert jax.jit(lambda *data: as_one_kernel(doubled, data))(1.0, 5.0) == 128
    table = np.arange(5000.0)
    assert jax.jit(lambda i: as_one_kernel(lambda data: data[0][data[1]], (table, i)))(7) == 7


@pytest.mark.parametrize("shared", [False, True])
def test_only_open_problems_get_further_attempts(shared):
    def solve_one(prepared, wanted, attempt, previous):
        return previous + prepared, attempt + 1 < wanted

    task = Task(
        lambda matrix, attempt: matrix * 10**attempt,
        solve_one,
        lambda: np.zeros(()),
        attempts=3,
        workload=Workload(1, 1, 1, vector_operations_only=True),
    )
    wanted = np.random.default_rng(0).integers(1, 5, 50)
    matrix = np.array(2.0) if shared else np.arange(50.0)
    found = jax.jit(lambda *data: solve_batch(task, data, (0, 0)))(matrix, wanted)
    np.testing.assert_array_equal(found, matrix * np.array([0, 1, 11, 111, 111])[wanted])


def test_a_batch_of_cone_programs_is_a_kernel_that_calls_no_library():
    """JAX 0.12 would slow down without a word."""
    cones = jc.Cones(second_order=(3,))
    solve = jax.jit(lambda q: jc.solve_conic(np.eye(3), q, -np.eye(3), np.zeros(3), cones).x)
    text = solve.lower(np.zeros((2, 3))).compile().as_text()
    assert len(re.findall(r' call\(.*inlineable="false",xla_cpu_small_call="true"', text)) == 1
    assert not re.search(r" (scatter|sort|custom-call)\(|ynn_fusion", text)
