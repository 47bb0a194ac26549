"""A batch as one CPU kernel: its idioms, its queue, and the shapes that XLA treats specially."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcon as jc
from jaxcon.backend import idioms, indexing
from jaxcon.backend.batching import solve_batch
from jaxcon.backend.kernel import LONGEST, as_one_kernel
from jaxcon.backend.schedules import Task, Workload
from tests.generators import objective, quick, random_problem, reference, stacked


def every_idiom(data):
    X, index, flag = data
    return (
        indexing.entries_at(index[0], X[0], X[1]),
        indexing.with_entry(X[0], index[0], X[1, 1], flag),
        indexing.add_at(5, index, X[:, 0]),
        idioms.inner(X, X[:2]),
        idioms.entrywise(jnp.abs, X),
        idioms.if_needed(flag, lambda: flag * X[0]),
        idioms.on_whole_registers(lambda v, X: (X @ v) @ X, X[0], X),
    )


WAYS = jax.jit(every_idiom), jax.jit(lambda data: as_one_kernel(every_idiom, data))


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.booleans())
def test_idioms_against_numpy(seed, flag):
    rng = np.random.default_rng(seed)
    X, index = rng.standard_normal((3, 5)), rng.integers(5, size=3)
    expected = (
        list(X[:2, index[0]]),
        np.where((np.arange(5) == index[0]) & flag, X[1, 1], X[0]),
        np.bincount(index, X[:, 0], 5),
        X @ X[:2].T,
        np.abs(X),
        flag * X[0],
        X.T @ X @ X[0],
    )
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
        workload=Workload(1, 1, 1, vector_operations_only=True, itemsize=8),
    )
    wanted = np.random.default_rng(0).integers(1, 5, 50)
    matrix = np.array(2.0) if shared else np.arange(50.0)
    found = jax.jit(lambda *data: solve_batch(task, data, (0, 0)))(matrix, wanted)
    np.testing.assert_array_equal(found, matrix * np.array([0, 1, 11, 111, 111])[wanted])


SHAPES = [(2, 1), (2, 0), (9, 1), (65, 70), (256, 3), (257, 3), (3, LONGEST - 7), (3, LONGEST)]


@pytest.mark.parametrize("shape", quick([(3, LONGEST - 7)], SHAPES), ids=str)
def test_awkward_shapes(shape):
    rng = np.random.default_rng(0)
    problems = [random_problem("definite", rng, *shape) for _ in range(2)]
    found = jc.solve_qp(jc.QP(**stacked(problems))).check()
    for problem, value in zip(problems, found.objective, strict=True):
        assert value == pytest.approx(objective(problem, reference(problem)[1]), rel=1e-7, abs=1e-9)


def test_a_solve_and_its_gradient_are_kernels_that_call_no_library():
    """JAX 0.12 would slow down without a word. P and A are constants, too large to be inlined."""
    qp = jc.QP(**random_problem("definite", np.random.default_rng(0), 64, 64))
    gradient = jax.jit(jax.grad(lambda q: jc.solve_qp(qp.replace(q=q)).x.sum()))
    text = gradient.lower(np.zeros((2, 64))).compile().as_text()
    assert len(re.findall(r' call\(.*inlineable="false",xla_cpu_small_call="true"', text)) == 2
    assert not re.search(r" (scatter|sort|custom-call)\(|ynn_fusion", text)
