"""Outside jit, a CPU compiles only what the data needs, and splits a batch over its cores."""

import re

import chex
import jax
import numpy as np
import pytest

import jaxcon as jc
from bench.qp import workloads
from jaxcon.backend import eager
from jaxcon.backend.tuning import FEWEST_FOR_LANES, LANES
from tests.compiling import compilations
from tests.generators import STATUS, objective, random_problem, random_problems, reference, stacked

SIZE = 2 * FEWEST_FOR_LANES + 1  # so that parts and groups of lanes overlap


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(eager, "_count_cores", lambda: 2)
    monkeypatch.setattr(eager, "FEWEST_FOR_A_CORE", 1)


def test_vmap_leading_axes_and_jit_agree():
    data = stacked(random_problems("definite", 0))
    direct = jc.solve_qp(jc.QP(**data))
    chex.assert_trees_all_equal(jax.vmap(lambda data: jc.solve_qp(jc.QP(**data)))(data), direct)
    chex.assert_trees_all_close(jax.jit(jc.solve_qp)(jc.QP(**data)).x, direct.x, atol=1e-12)


def test_the_full_method_is_compiled_only_once_a_problem_needs_it():
    def programs(qp):
        with compilations() as seen:
            status = jc.solve_qp(qp).status_name
        return len(seen), status

    easy = jc.QP(np.eye(7), np.ones(7), A=np.ones((2, 7)), lower=[1.0, 0], upper=[3.0, 2])
    other, infeasible = easy.replace(q=np.arange(7.0)), easy.replace(lower=[2.5, 0])
    assert [programs(easy), programs(other)] == [(1, "SOLVED"), (0, "SOLVED")]
    assert [programs(infeasible), programs(infeasible)] == [(1, "INFEASIBLE"), (0, "INFEASIBLE")]


@pytest.mark.parametrize("staged", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_mixed_batch_in_lanes_and_parts(two_cores, staged):
    rng = np.random.default_rng(0)
    kinds = [*STATUS, *["definite"] * 8]
    problems = [random_problem(kind, rng, 6, 8) for kind in kinds]
    problems[-1]["q"][0] = np.nan
    order = rng.integers(len(problems), size=SIZE)
    qp = jc.QP(**{key: array[order] for key, array in stacked(problems).items()})
    found = jax.device_get((jax.jit(jc.solve_qp) if staged else jc.solve_qp)(qp))

    statuses = np.array(
        [jc.Status[STATUS[kind]] for kind in kinds[:-1]] + [jc.Status.INVALID_INPUT]
    )
    np.testing.assert_array_equal(found.status, statuses[order])
    for i in np.flatnonzero(statuses == jc.Status.SOLVED):
        best = objective(problems[i], reference(problems[i])[1])
        np.testing.assert_allclose(found.objective[order == i], best, rtol=1e-7, atol=1e-9)
        assert np.ptp(found.x[order == i], axis=0).max() == 0, "its neighbours change nothing"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mpc_walk", "ik_arm", "portfolio_31"])
def test_real_batches_need_nothing_but_the_lanes(judge, two_cores, name):
    problem, x = workloads.load(name, SIZE)
    qp = jc.QP(**{key: array.astype(np.float32) for key, array in problem.items()})
    with compilations() as seen:
        found = jc.solve_qp(qp).check()
    assert len(seen) <= 2, "one program, and one to join its parts"
    assert workloads.share_right(found.x, x) == 1


def test_lanes_are_one_kernel_that_calls_no_library():
    """JAX 0.12 would slow down without a word. With shared matrices, G is formed in it too."""
    qp = jc.QP(**workloads.generate(SIZE, 3, 1, 2, shared=True))
    text = jax.jit(jc.solve_qp).lower(qp).as_text(dialect="hlo")
    assert 'xla_cpu_small_call="true"' in text and f",{LANES},1]" in text
    assert not re.search(r" (scatter|sort|custom-call)\(|\[\d+,\d+[\d,]*\]\S* dot\(", text)


def test_an_open_problem_does_not_trip_the_check_for_nan():
    with jax.debug_nans(True):
        assert jc.solve_qp(jc.QP(**stacked(random_problems("rank_deficient", 0)))).ok.all()


def test_parts_follow_a_warm_start_with_more_axes(two_cores):
    q = np.random.default_rng(0).standard_normal((5, 3))
    start = jc.Solution(np.zeros((4, 5, 3)), 0.0, np.int32(0), 0, 0.0, 0.0, 0.0)
    start = start.replace(dual=np.zeros(0), bound_dual=np.zeros(3))
    found = jc.solve_qp(jc.QP(np.eye(3), q, x_lower=0), warm_start=start)
    np.testing.assert_allclose(found.x, np.tile(np.maximum(-q, 0), (4, 1, 1)), atol=1e-12)


def test_threads_keep_the_callers_width_and_the_order_of_many_parts(two_cores, monkeypatch):
    """float64 is enabled for all tests, so here the caller turns it off for itself."""
    monkeypatch.setattr(eager, "PART_BYTES", 300)
    q = np.random.default_rng(0).standard_normal((5, 3))
    with eager.enable_x64(False):
        found = jc.solve_qp(jc.QP(np.eye(3), q, x_lower=0))
    assert found.x.dtype == np.float32
    np.testing.assert_allclose(found.x, np.maximum(-q, 0), atol=1e-6)
