"""Leading axes, vmap, chunks and the whole-batch path all give the same answers."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from jaxcon.backend import batching, platforms
from jaxcon.backend.schedules import Task, Workload
from tests.compiling import compilations
from tests.generators import BATCH, STATUS, M, N, random_problems, solve, stacked

pytestmark = pytest.mark.x64


def test_vmap_equals_leading_axes_and_new_values_do_not_compile():
    first, second = (stacked(random_problems("definite", seed)) for seed in (0, 1))
    solve_one = chex.assert_max_traces(lambda data: jc.solve_qp(jc.QP(**data)), n=1)
    outer = jax.jit(jax.vmap(solve_one))
    whole = jax.jit(lambda data: jc.solve_qp(jc.QP(**data)))
    with compilations() as seen:
        outer(first), whole(first)
    assert seen
    with compilations() as seen:
        mapped, direct = outer(second), whole(second)
    assert not seen
    chex.assert_trees_all_equal(mapped, direct)


@pytest.mark.slow
def test_a_grid_in_chunks_with_nested_vmap():
    problems = random_problems("definite", 0)[:7]
    data = stacked(problems)
    shifts = np.random.default_rng(0).standard_normal((N, BATCH))

    def at(shift, data):
        return jc.solve_qp(jc.QP(**data | {"x_upper": data["x_upper"] + shift**2}))

    grid = jax.jit(jax.vmap(jax.vmap(at, (None, 0)), (1, None)))(shifts, data)
    chex.assert_tree_shape_prefix(grid, (BATCH, 7))
    chex.assert_shape(grid.x, (BATCH, 7, N))
    assert grid.ok.all()
    for j, p in enumerate(problems):
        column = solve([p | {"x_upper": p["x_upper"] + shift**2} for shift in shifts.T])
        np.testing.assert_allclose(grid.x[:, j], [s.x for s in column], atol=1e-10)


@pytest.mark.slow
def test_the_whole_batch_path_gives_the_same_answers(monkeypatch):
    problems = [p for kind in STATUS for p in random_problems(kind, 0)]
    qp = jc.QP(**stacked(problems))
    chunked = jc.solve_qp(qp)
    monkeypatch.setitem(platforms.SCHEDULES, "cpu", platforms.all_at_once)
    jax.clear_caches()
    whole = jc.solve_qp(qp)
    jax.clear_caches()
    np.testing.assert_array_equal(whole.status, chunked.status)
    np.testing.assert_allclose(whole.objective, chunked.objective, atol=1e-10)
    np.testing.assert_allclose(whole.x[:BATCH], chunked.x[:BATCH], atol=1e-10)


@pytest.mark.parametrize("through_vmap", [False, True])
def test_shared_data_is_prepared_once_and_only_open_problems_are_retried(through_vmap):
    calls = {"prepare": [], "solve": []}

    def prepare(matrix, attempt):
        jax.debug.callback(calls["prepare"].append, matrix)
        return 2 * matrix

    def solve_one(prepared, value, attempt, previous):
        jax.debug.callback(lambda *a: calls["solve"].append([float(v) for v in a]), attempt, value)
        return previous + prepared * value, value % 100 == 7

    task = Task(prepare, solve_one, lambda: np.zeros(()), 2, Workload(1, 1, 2**16))
    values = jnp.arange(300.0)
    run = jax.jit(lambda v: batching.solve_batch(task, (jnp.array(1.0), v), (0, 0)))
    result = jax.vmap(run)(values) if through_vmap else run(values)
    jax.effects_barrier()
    np.testing.assert_array_equal(result, np.where(values % 100 == 7, 4, 2) * values)
    assert len(calls["prepare"]) == 2
    assert {value for attempt, value in calls["solve"] if attempt == 1} == {7, 107, 207}


@pytest.mark.slow
def test_working_memory_does_not_grow_with_the_batch():
    size = 100_000
    shapes = {"P": (N, N), "q": (N,), "A": (M, N), "upper": (M,)}
    data = {key: jax.ShapeDtypeStruct((size, *s), np.float32) for key, s in shapes.items()}
    memory = jax.jit(lambda d: jc.solve_qp(jc.QP(**d))).lower(data).compile().memory_analysis()
    assert memory.temp_size_in_bytes < memory.argument_size_in_bytes / 10
