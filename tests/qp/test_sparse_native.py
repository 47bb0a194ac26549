"""Sparse QPs by the kernel, against their construction, Clarabel, HiGHS and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from scipy import optimize

import jaxcon as jc
from bench.sparse import mpc, problems
from bench.stress.doors import as_sparse_qp
from bench.stress.problems import by_clarabel
from tests.derivatives import assert_slopes_agree, nudged, slopes_of
from tests.generators import STATUS, M, N, name, random_problems, rescaled, stacked
from tests.qp.test_properties import ACCURACY, assert_optimal, assert_proves_its_status

pytestmark = pytest.mark.x64
DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])
seeds = st.integers(0, 2**32)


@jax.jit
def solve_padded(data, method=None):
    return jax.vmap(lambda own: as_sparse_qp(own, method=method))(data)


def is_by_kernel(function, *args):
    return "jaxcon_sparse_qp" in jax.jit(function).lower(*args).as_text()


def minimizer(problem):
    return by_clarabel(**problem | {key: problem[key].toarray() for key in "PA"})


@DTYPES
@pytest.mark.parametrize("kind", STATUS)
@pytest.mark.parametrize("method", [None, jc.ADMM()], ids=["default", "admm"])
@given(seed=seeds)
def test_status_answer_and_proof(dtype, kind, method, seed):
    given = random_problems(kind, seed)
    found = jax.device_get(solve_padded(stacked(given, dtype), method))
    for i, problem in enumerate(given):
        assert name(found[i]) == STATUS[kind] and found.x.dtype == dtype
        assert_proves_its_status(problem, found[i], ACCURACY[dtype])
        if found[i].ok:
            assert_optimal(problem, found[i].x, ACCURACY[dtype])


@pytest.mark.parametrize("kind", STATUS)
@given(seed=seeds)
def test_units_do_not_matter(kind, seed):
    given, rng = random_problems(kind, seed), np.random.default_rng(seed)
    scales = [[10 ** rng.uniform(-4, 4, shape) for shape in ((), M, N)] for _ in given]
    scaled = stacked([rescaled(p, *s) for p, s in zip(given, scales, strict=True)])
    found = jax.device_get(solve_padded(scaled))
    for i, problem in enumerate(given):
        assert name(found[i]) == STATUS[kind]
        if found[i].ok:
            assert_optimal(problem, found[i].x * scales[i][2], ACCURACY[np.float64])


@DTYPES
@settings(max_examples=20)
@given(seed=seeds)
def test_bad_data_leave_the_last_problem_alone(dtype, seed):
    rng = np.random.default_rng(seed)
    data = stacked(random_problems(rng.choice(list(STATUS)), seed), dtype)
    right, bad = solve_padded(data), [np.nan, np.inf, -np.inf, 0, 1e30, -1e30, 1e-30]
    for a in data.values():
        spoilt = rng.random(a[:-1].shape) < 0.3 / a[0].size
        a[:-1] = np.where(spoilt, rng.choice(bad, spoilt.shape), a[:-1])
    found = jax.device_get(solve_padded(data))
    assert np.isin(found.status, list(jc.Status)).all() and not np.isnan(found.x).any()
    assert not found.ok[np.isnan(data["q"]).any(axis=1)].any()
    np.testing.assert_array_equal(found.x[-1], right.x[-1])


def test_the_default_goes_by_the_cost_of_the_factor():
    assert is_by_kernel(solve_padded, stacked(random_problems("definite", 0)))
    assert is_by_kernel(jc.solve_qp, jc.QP(**problems.mpc(20)))
    full = sp.csr_array(np.eye(60) + 1)
    assert not is_by_kernel(jc.solve_qp, jc.QP(full, np.ones(60), x_lower=0))


@settings(max_examples=10)
@given(seed=seeds, n=st.integers(40, 300), hubs=st.integers(0, 3), block=st.integers(0, 40))
def test_any_pattern_with_repeated_entries_full_rows_and_a_full_block(seed, n, hubs, block):
    rng, m = np.random.default_rng(seed), n // 2
    F = sp.vstack([sp.random_array((n, n), density=1 / n, rng=rng), sp.eye_array(n)]).tolil()
    F[0, :block] = 1
    A = (sp.random_array((m, n), density=2 / n, rng=rng) + sp.eye_array(m, n)).tolil()
    A[:hubs], A[:, :hubs] = rng.standard_normal((hubs, n)), rng.standard_normal((m, hubs))
    P, A, q, b = F.T @ F, A.tocoo(), rng.standard_normal(n), rng.standard_normal(m)
    twice = BCOO((np.tile(A.data / 2, 2), np.tile(np.transpose(A.coords), (2, 1))), shape=(m, n))
    found = jc.solve_qp(jc.QP(P, q, A=twice, lower=b, upper=b), jc.InteriorPoint()).check()
    right = np.linalg.solve(sp.block_array([[P, A.T], [A, None]]).toarray(), np.append(-q, b))
    np.testing.assert_allclose(np.append(found.x, found.dual), right, rtol=1e-7, atol=1e-8)


@DTYPES
def test_a_closed_loop_takes_few_steps_from_its_shifted_solution(dtype):
    plant = mpc.Plant(4, 30)
    qp = plant.qp(plant.starts[0], dtype)
    cold = found = jc.solve_qp(qp).check()
    for gust in plant.gusts[:5]:
        b = plant.right_side(np.asarray(found.x[plant.next_state]) + gust).astype(dtype)
        x, bound_dual = mpc.shifted(found.x, 6), mpc.shifted(found.bound_dual, 6)
        start = found.replace(x=x, dual=mpc.shifted(found.dual, 4), bound_dual=bound_dual)
        found = jc.solve_qp(jc.prepare_qp(qp).replace(lower=b, upper=b), warm_start=start).check()
        box = {"x_lower": -plant.limits, "x_upper": plant.limits, "lower": b, "upper": b}
        right = minimizer({"P": plant.P, "q": 0 * plant.limits, "A": plant.A, **box})
        np.testing.assert_allclose(found.x, right, atol=1e-5)
        assert found.steps < cold.steps / 2


def test_a_useless_warm_start_and_too_few_steps():
    qp = jc.QP(**problems.mpc(20))
    right = jc.solve_qp(qp).check()
    for factor in (np.nan, -1e30):
        start = right.replace(x=factor * right.x, bound_dual=factor * right.bound_dual)
        np.testing.assert_allclose(jc.solve_qp(qp, warm_start=start).check().x, right.x, atol=1e-8)
    found = jc.solve_qp(qp, max_steps=2)
    assert found.status_name == "MAX_STEPS" and found.steps == 2


def test_admm_cut_short_gives_its_iterate_and_resumes_it():
    problem = problems.mpc(20)
    qp, right, found, errors = jc.QP(**problem), minimizer(problem), None, []
    assert is_by_kernel(jc.solve_qp, qp, jc.ADMM())
    for _ in range(3):
        found = jc.solve_qp(qp, jc.ADMM(), max_steps=5, warm_start=found)
        assert found.status_name == "MAX_STEPS" and found.steps == 5
        errors.append(np.linalg.norm(found.x - right))
    assert np.linalg.norm(right) > errors[0] > errors[1] > errors[2]
    found = jc.solve_qp(qp, jc.ADMM(), warm_start=found).check()
    np.testing.assert_allclose(found.x, right, atol=1e-6)
    assert jc.solve_qp(qp, jc.ADMM(), warm_start=found).steps == 2


def test_derivatives_in_all_the_data():
    problem = problems.mpc(12, (2,))
    data = problem | {key: BCOO.from_scipy_sparse(problem[key]) for key in "PA"}

    def outputs(t):
        moved = nudged({k: a.data if k in "PA" else a for k, a in data.items()}, t)
        matrices = {k: BCOO((moved[k], data[k].indices), shape=data[k].shape) for k in "PA"}
        found = jc.solve_qp(jc.QP(**moved | matrices))
        return jnp.hstack([found.x, found.dual, found.bound_dual, found.objective[:, None]])

    assert is_by_kernel(outputs, 0.0)
    assert_slopes_agree(slopes_of(outputs))


@given(seed=seeds)
def test_flows_with_gains_are_unbounded_when_highs_says_so(seed):
    m, n, layout, rng = 150, 600, np.random.default_rng(0), np.random.default_rng(seed)
    tail = np.r_[0:m, layout.integers(0, m, n - m)]
    head = (tail + np.r_[np.ones(m, int), layout.integers(1, m, n - m)]) % m
    entries = np.r_[-np.ones(n), 10 ** rng.uniform(-2, 2, n)]
    A = sp.csc_array((entries, (np.r_[tail, head], np.r_[0:n, 0:n])), (m, n))
    b, cost = A @ rng.uniform(0, 50, n), rng.uniform(-1.5, 5, n)
    for share in (0.5, 1):
        most = np.where(rng.random(n) < share, 100.0, np.inf)
        peer = optimize.linprog(cost, A_eq=A, b_eq=b, bounds=np.c_[np.zeros(n), most])
        found = jc.solve_qp(jc.QP(None, cost, A=A, lower=b, upper=b, x_lower=0, x_upper=most))
        assert found.status_name == {0: "SOLVED", 3: "UNBOUNDED"}[peer.status]
        assert found.objective == pytest.approx(peer.fun if peer.success else -np.inf, rel=1e-7)


def test_the_zeros_of_known_dense_matrices_are_seen():
    problem = problems.mpc(30)
    dense = problem | {key: problem[key].toarray() for key in "PA"}
    qp, right = jc.QP(**dense), minimizer(problem)
    for solve in (qp.replace, lambda q: jc.QP(**dense | {"q": q})):
        assert is_by_kernel(lambda q, solve=solve: jc.solve_qp(solve(q=q)), qp.q)
    assert not is_by_kernel(jc.solve_qp, qp)
    found = jc.solve_qp(qp).check()
    assert found.steps < 30  # the active-set method takes one for each of 240 equalities
    np.testing.assert_allclose(found.x, right, atol=1e-6)


def test_what_float32_has_made_degenerate_is_left_to_the_active_set_method():
    for kind, seed in {"degenerate": 2, "dependent": 25, "linear": 11}.items():
        assert solve_padded(stacked(random_problems(kind, seed), np.float32)).ok.all()
