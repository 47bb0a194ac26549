"""The kernel for cone programs and plain JAX, against each other and planted answers."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcon as jc
from bench.cones.problems import feet, planted, stacked
from bench.stress import judge
from jaxcon.kernels import library
from jaxcon.kernels.library import plain_jax
from tests.kernels.programs import build, running

pytestmark = pytest.mark.x64

N = 24
CONES = jc.Cones(1, 3, second_order=(3, 1, 5, 2), exponential=2, power=(0.05, 0.7))
KINDS = [("SOLVED", 2 * N)] * 6 + [(k, r) for k in ("INFEASIBLE", "UNBOUNDED") for r in (0, 3)]
BAD = [np.nan, np.inf, -np.inf, 0.0, 1e30, -1e30, 1e-30, 1e300, 1e-300]


def every_kind(seed):
    """A batch, and the answers of its first six problems."""
    rng = np.random.default_rng(seed)
    problems, xs = zip(*(planted(rng, CONES, N, rank, kind) for kind, rank in KINDS), strict=True)
    return stacked(problems), np.array(xs[:6])


@given(st.integers(0, 2**31))
def test_planted_answers_and_certificates(seed):
    batch, xs = every_kind(seed)
    found = jax.device_get(jc.solve_conic(*batch))
    assert list(found.status_name) == [kind for kind, _ in KINDS]
    np.testing.assert_allclose(found.x[:6], xs, atol=1e-8)
    np.testing.assert_allclose(
        found.slack[:6], (batch.b - np.einsum("kij,kj->ki", batch.A, found.x))[:6], 0, 1e-8
    )
    y, d = found.dual[6:8], found.ray[8:]
    assert np.all(np.vecdot(batch.b[6:8], y) < 0) and np.all(np.vecdot(batch.q[8:], d) < 0)
    assert np.abs(y[:, None] @ batch.A[6:8]).max() < 1e-6
    assert np.abs(d[:, None] @ batch.P[8:]).max() < 1e-6


@pytest.mark.slow
def test_plain_jax_agrees_from_cold_and_warm():
    batch, _ = every_kind(0)
    empty = jc.Solution.empty(jc.solve_conic, *batch)
    native = jax.device_get(jc.solve_conic(*batch))
    with plain_jax(True):
        cold = jc.solve_conic(*batch, warm_start=empty)
        warm = jc.solve_conic(*batch._replace(q=1.001 * batch.q), warm_start=cold)
    np.testing.assert_array_equal([cold.status, warm.status], [native.status] * 2)
    np.testing.assert_allclose(cold.x[:6], native.x[:6], atol=1e-8)
    np.testing.assert_allclose(cold.dual[:6], native.dual[:6], atol=1e-6)
    assert warm.steps[:6].sum() < cold.steps[:6].sum() / 2


@pytest.mark.slow
def test_plain_jax_has_a_second_attempt_for_features_with_a_level():
    judge._compiled.cache_clear()
    with plain_jax(True):
        assert judge.judge("exponential", "level", "float32", 12, 11, False)[:3] == (12, 12, 0)
    judge._compiled.cache_clear()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_batch_is_one_call_of_the_kernel(dtype):
    *data, cones = feet(np.random.default_rng(0), 5).cast(dtype)
    code = jax.jit(lambda *data: jc.solve_conic(*data, cones).x).lower(*data).as_text()
    assert code.count(f"@{library.TARGET}") == 1 and "while" not in code


def test_a_disc_that_only_touches_a_half_plane():
    A, b = [[-1, 0], [0, 0], [-1, 0], [0, -1]], [-1, 1, 0, 0]
    found = jc.solve_conic(None, [0, 1], A, b, jc.Cones(0, 1, second_order=(3,)))
    assert max(found.primal_residual, found.dual_residual, found.gap) < 1e-5
    np.testing.assert_allclose(found.x, [1, 0], atol=1e-4)


def test_few_steps_give_the_best_point_so_far():
    batch = feet(np.random.default_rng(0), 5)
    right = jc.solve_conic(*batch).check()
    for most in (0, 1, 3):
        found = jc.solve_conic(*batch, max_steps=most)
        assert set(found.status_name) == {"MAX_STEPS"} and np.all(found.steps == most)
    assert np.abs(found.x - right.x).max() < np.abs(right.x).max() / 2


@pytest.mark.slow
def test_under_sanitizers_bad_data_leave_the_last_problem_alone(tmp_path):
    rng, (batch, xs) = np.random.default_rng(0), every_kind(0)
    with running(build(tmp_path, "address,undefined", "-march=native", "-DJAXCON_CONES")) as calls:
        for _ in range(8):
            data = [a[::-1].copy() for a in batch[:4]]
            for a in data:
                spoilt = rng.random(a[:-1].shape) < 0.3 / a[0].size
                a[:-1] = np.where(spoilt, rng.choice(BAD, spoilt.shape), a[:-1])
            cold = jc.solve_conic(*data, CONES)
            start = cold.replace(dual=data[3], status=0 * cold.status)
            for found in jax.device_get((cold, jc.solve_conic(*data, CONES, warm_start=start))):
                assert np.isin(found.status, list(jc.Status)).all() and not np.isnan(found.x).any()
                assert not found.ok[np.isnan(data[1]).any(axis=1)].any()
                np.testing.assert_allclose(found.x[-1], xs[0], atol=1e-8)
    assert len(calls) == 16
