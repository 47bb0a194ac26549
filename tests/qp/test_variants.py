"""The primal active-set method, direct solves, and the short-step rule."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcon as jc
from tests.generators import STATUS, M, N, name, padded, quick, random_problems, solve, violation
from tests.qp.test_properties import ACCURACY, assert_optimal, assert_proves_its_status

pytestmark = pytest.mark.x64

PRIMAL, SHORT = jc.ActiveSet(primal=True), jc.InteriorPoint(short_step=True)
FREE = {"x_lower": np.full(N, -np.inf), "x_upper": np.full(N, np.inf)}
DTYPES = pytest.mark.parametrize("dtype", quick([np.float64], ACCURACY))


def assert_right(problems, solutions, status, dtype):
    for problem, solution in zip(problems, solutions, strict=True):
        assert name(solution) == status
        assert_proves_its_status(problem, solution, ACCURACY[dtype])
        if solution.ok:
            assert_optimal(problem, solution.x, ACCURACY[dtype])


@DTYPES
@pytest.mark.parametrize("kind", STATUS)
@given(seed=st.integers(0, 2**32))
@pytest.mark.slow
def test_the_primal_method(dtype, kind, seed):
    problems = random_problems(kind, seed)
    assert_right(problems, solve(problems, dtype, method=PRIMAL), STATUS[kind], dtype)


@pytest.mark.parametrize("kind", ["definite", "linear"])
def test_the_primal_method_stays_feasible_and_descends(kind):
    problems = random_problems(kind, 0)
    if kind == "definite":  # clipping to bounds can make a point of phase one feasible by chance
        problems = [p | FREE for p in problems]
    runs = [solve(problems, method=PRIMAL, max_steps=steps) for steps in range(1, 60)]
    walked = 0
    for problem, *path in zip(problems, *runs, strict=True):
        feasible = [violation(problem, s.x) <= 1e-9 for s in path]
        assert feasible == sorted(feasible)
        falls = -np.diff([s.objective for s in path[feasible.index(True) :]])
        assert falls.min() >= -1e-9
        walked += np.sum(falls > 1e-6)
    assert walked >= 3 * len(problems)


def test_the_primal_method_does_not_cycle():
    """E. Beale's LP, on which the simplex method with Dantzig's rule never ends."""
    A = [[0.25, -8, -1, 9], [0.5, -12, -0.5, 3], [0, 0, 1, 0]]
    lp = {"P": 0, "q": [-0.75, 20, -0.5, 6], "A": A, "upper": [0, 0, 1], "x_lower": 0}
    (solution,) = solve([padded(lp)], method=PRIMAL)
    assert solution.ok and solution.objective == pytest.approx(-1.25)


@pytest.mark.slow
def test_the_primal_method_resumes_a_warm_start():
    qp = jc.QP(**random_problems("definite", 0)[0])
    cold = jc.solve_qp(qp, PRIMAL).check()
    warm = jc.solve_qp(qp, PRIMAL, warm_start=cold).check()
    assert warm.steps <= 2 < cold.steps
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-10)


def with_only_equalities(kind, seed):
    rng = np.random.default_rng(seed)
    for p in random_problems("linear" if kind == "unbounded" else kind, seed):
        A = p["A"] * (np.arange(M) < (M if kind == "dependent" else 4))[:, None]
        b = A @ rng.standard_normal(N) + (kind == "infeasible") * np.eye(M)[0]
        q = p["P"] @ rng.standard_normal(N) + rng.standard_normal(M) @ A
        q += (kind == "unbounded") * rng.standard_normal(N)
        yield p | {"A": A, "q": q, "lower": b, "upper": b} | FREE


@DTYPES
@pytest.mark.parametrize("kind", STATUS)
def test_a_direct_solve(dtype, kind):
    problems = list(with_only_equalities(kind, 0))
    assert_right(problems, solve(problems, dtype, method=jc.Direct()), STATUS[kind], dtype)


def test_a_direct_solve_refuses_inequalities():
    solutions = solve(random_problems("definite", 0), method=jc.Direct())
    assert set(map(name, solutions)) == {"INVALID_INPUT"}


@pytest.mark.parametrize("form", quick(["schur"], ["schur", "null-space"]))
@pytest.mark.parametrize("m", quick([3], [0, 3]))
def test_each_form_solves_the_kkt_system_in_one_step(form, m):
    rng = np.random.default_rng(0)
    P, q, A = np.cov(rng.standard_normal((6, 20))), rng.standard_normal(6), rng.random((m, 6))
    qp = jc.QP(P, q, A=A, lower=1, upper=1) if m else jc.QP(P, q)
    method = jc.Direct(form)
    solution = method.step(method.init(qp)).solution
    exact = np.linalg.solve(np.block([[P, A.T], [A, np.zeros((m, m))]]), np.r_[-q, np.ones(m)])
    np.testing.assert_allclose(np.r_[solution.x, solution.dual], exact, atol=1e-11)


@pytest.mark.slow
def test_a_short_step_lowers_mu_by_its_factor():
    """An LP in standard form, from a point on its central path."""
    rng = np.random.default_rng(0)
    A, x, y = rng.standard_normal((3, 10)), rng.uniform(1, 5, 10), rng.standard_normal(3)
    lp = jc.QP(None, 20 / x - y @ A, A=A, lower=A @ x, upper=A @ x, x_lower=0)
    start = jc.Solution(x, 0, jc.Status.MAX_STEPS, 0, 0, 0, 0, dual=y, bound_dual=-20 / x)
    state = SHORT.init(lp, warm_start=start)
    assert state.mu == pytest.approx(20)
    assert SHORT.step(state).mu == pytest.approx(17.470, abs=5e-4)
    while not SHORT.done(state):
        state = SHORT.step(state)
    assert state.solution.ok and state.solution.steps > 50


@pytest.mark.slow
@pytest.mark.parametrize("kind", [k for k in STATUS if k != "degenerate"])
def test_the_short_step_rule_from_a_cold_start(kind):
    problems = random_problems(kind, 0)
    assert_right(problems, solve(problems, method=SHORT), STATUS[kind], np.float64)
