"""Known answers, bad values, limits and warm starts."""

import json

import chex
import numpy as np
import pytest

import jaxcon as jc
from tests.generators import BATCH, M, N, name, padded, random_problems, solve, stacked
from tests.platforms import passed

pytestmark = pytest.mark.x64

METHODS = pytest.mark.parametrize("method", [None, jc.ADMM(), jc.InteriorPoint()], ids=str)
LINEARIZED = jc.ADMM(linearized=True)
DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])
INF = np.inf


def batch_of(kind, seed=0):
    return jc.QP(**stacked(random_problems(kind, seed)))


@METHODS
@DTYPES
def test_public_cases(judge, method, dtype):
    cases = json.loads((judge.HERE / "cases.json").read_text())
    solutions = solve([padded(case["problem"]) for case in cases], dtype, method=method)
    for case, solution in zip(cases, solutions, strict=True):
        assert ("SOLVED" if passed(solution) else name(solution)) == case["status"], case["name"]
        if "x" in case:
            accuracy = 1e-5 if dtype == np.float32 else 1e-10
            x = solution.x[: len(case["x"])]
            np.testing.assert_allclose(x, case["x"], accuracy, accuracy, err_msg=case["name"])


IDENTITY = [[1, 0], [0, 1]]
HARD_CASES = {
    "optimum at the origin": (
        {"P": [[2, 1], [1, 3]], "q": [0.4, 1], "A": [[1, 3], [1, 0.1]], "lower": 0},
        [0, 0],
    ),
    "optimal value of zero": (
        {"P": [[1, -1], [-1, 1]], "q": [0, 0], "A": [[0.3, 0.7]], "lower": 1, "upper": 1},
        [1, 1],
    ),
    "nearly linear": (
        {"P": 1e-10 * np.eye(2), "q": [-1, -1], "A": [[1, 2], [3, 1]], "upper": [4, 6]},
        [1.6, 1.2],
    ),
    "tiny regulariser": (
        {"P": np.diag([1, 1e-12]), "q": [-2, -1], "A": [[1, 1], [-1, 1]], "upper": [2, 1]},
        [1, 1],
    ),
    "unrelated huge variable": (
        {"P": IDENTITY, "q": [-1e7, -2], "A": [[0, 1]], "upper": 1},
        [1e7, 1],
    ),
    "far bound": ({"P": np.diag([1, 0]), "q": [-1, -1e-3], "x_upper": 1e9}, [1, 1e9]),
    "1e20 is infinite": ({"P": np.diag([1, 0]), "q": [0, -1], "x_upper": 1e20}, "UNBOUNDED"),
    "zero row off by rounding": (
        {"P": [[1]], "q": [-1], "A": [[0], [1]], "upper": [-3e-17, 0.5]},
        [0.5],
    ),
    "zero row that fails": (
        {"P": [[1]], "q": [-1], "A": [[0], [1]], "upper": [-1e-3, 0.5]},
        "INFEASIBLE",
    ),
    "clashing equalities": (
        {"P": IDENTITY, "q": [0, 0], "A": [[1, 1], [2, 2]], "lower": [1, 3], "upper": [1, 3]},
        "INFEASIBLE",
    ),
    "infeasible beside a ray": (
        {"P": np.zeros((2, 2)), "q": [-1, -1], "A": [[1, -1], [-1, 1]], "upper": [0, -0.01]},
        "INFEASIBLE",
    ),
    "saddle": (
        {"P": [[0, 1e-3], [1e-3, 0]], "q": [0, 0], "x_lower": -1, "x_upper": 1},
        "NONCONVEX",
    ),
    # E. M. L. Beale's LP, on which the textbook simplex method cycles.
    "cycling": (
        {
            "P": np.zeros((4, 4)),
            "q": [-0.75, 150, -0.02, 6],
            "A": [[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]],
            "upper": [0, 0, 1],
            "x_lower": 0,
        },
        [0.04, 0, 1, 0],
    ),
}


@METHODS
@DTYPES
@pytest.mark.parametrize("case", HARD_CASES)
def test_hard_cases(method, dtype, case):
    problem, expected = HARD_CASES[case]
    (solution,) = solve([padded(problem)], dtype, method=method)
    if isinstance(expected, str):
        assert name(solution) == expected
    else:
        assert passed(solution)
        np.testing.assert_allclose(solution.x[: len(expected)], expected, rtol=1e-5, atol=1e-6)


def changed(problem, key, index, value):
    array = problem[key].copy()
    array[index] = value
    return problem | {key: array}


@pytest.mark.parametrize("method", [*METHODS.args[1], LINEARIZED], ids=str)
@DTYPES
def test_bad_values_get_a_status_and_leave_their_neighbours_alone(method, dtype):
    problems = random_problems("definite", 0)
    good = problems[0]
    eigenvalues, vectors = np.linalg.eigh(good["P"])
    eigenvalues[0] = -0.01
    invalid = [changed(good, key, (0,) * good[key].ndim, np.nan) for key in good]
    invalid += [changed(good, key, (0,) * good[key].ndim, INF) for key in ("P", "q", "A", "lower")]
    invalid += [
        changed(changed(good, "lower", 0, 1), "upper", 0, 0),
        changed(changed(good, "x_lower", 0, 1), "x_upper", 0, 0),
        changed(good, "P", (0, 1), good["P"][0, 1] + 0.1),
        good | {"P": np.triu(good["P"])},
    ]
    nonconvex = [good | {"P": -good["P"]}, good | {"P": vectors * eigenvalues @ vectors.T}]
    bad = len(invalid + nonconvex)

    clean = solve(problems, dtype, method=method)
    mixed = solve(invalid + nonconvex + problems[bad:], dtype, method=method)
    expected = ["INVALID_INPUT"] * len(invalid) + ["NONCONVEX"] * 2 + ["SOLVED"] * (BATCH - bad)
    assert [name(s) for s in mixed] == expected
    assert all(np.isfinite(s.x).all() and np.isnan(s.objective) for s in mixed[:bad])
    chex.assert_trees_all_equal(mixed[bad:], clean[bad:])


@DTYPES
def test_asymmetry_and_indefiniteness_at_rounding_level_are_accepted(dtype):
    eps, rng = np.finfo(dtype).eps, np.random.default_rng(0)
    problems = random_problems("rank_deficient", 0)
    for p in problems:
        p["P"] = p["P"] * (1 + eps * rng.standard_normal((N, N))) - eps * np.diag(np.diag(p["P"]))
    problems[0] = padded({"P": np.diag([1, -eps]), "q": [1, 1], "x_lower": 0})
    assert all(s.ok for s in solve(problems, dtype))


def test_equalities_alone_cost_one_step():
    rng = np.random.default_rng(0)
    P, q = random_problems("definite", 0)[0]["P"], rng.standard_normal(N)
    A, b = rng.standard_normal((4, N)), rng.standard_normal(4)
    problem = padded({"P": P, "q": q, "A": A, "lower": b, "upper": b})
    exact = np.linalg.solve(np.block([[P, A.T], [A, np.zeros((4, 4))]]), np.append(-q, b))
    (solution,) = solve([problem])
    assert solution.ok and solution.steps == 1
    np.testing.assert_allclose(np.append(solution.x, solution.dual[:4]), exact, atol=1e-12)


@pytest.mark.parametrize("method", [*METHODS.args[1], LINEARIZED], ids=str)
def test_max_steps_is_kept_and_reported(method):
    qp = batch_of("linear")
    for limit in (0, 3):
        solution = jc.solve_qp(qp, method, max_steps=limit)
        assert np.all(solution.status == jc.Status.MAX_STEPS)
        assert np.all(solution.steps == limit)
        assert np.all((qp.x_lower <= solution.x) & (solution.x <= qp.x_upper))


def test_a_tolerance_beyond_the_dtype_stalls_at_a_good_point():
    problems = random_problems("definite", 0)
    for tight, exact in zip(solve(problems, np.float32, tol=1e-12), solve(problems), strict=True):
        assert name(tight) == "STALLED"
        np.testing.assert_allclose(tight.x, exact.x, atol=1e-4)


@pytest.mark.parametrize("method", METHODS.args[1], ids=str)
@pytest.mark.slow
def test_warm_starts(method):
    qp = batch_of("definite")
    cold = jc.solve_qp(qp, method)
    again = jc.solve_qp(qp, method, warm_start=cold)
    assert again.ok.all() and again.steps.max() <= 2
    np.testing.assert_allclose(again.x, cold.x, atol=1e-10)

    nearby = qp.replace(q=qp.q + 1e-3)
    warm, fresh = jc.solve_qp(nearby, method, warm_start=cold), jc.solve_qp(nearby, method)
    assert warm.ok.all() and warm.steps.sum() < 0.7 * fresh.steps.sum()
    np.testing.assert_allclose(warm.x, fresh.x, atol=1e-10)

    unrelated = jc.solve_qp(qp, method, warm_start=jc.solve_qp(batch_of("linear", 1), method))
    assert unrelated.ok.all()
    np.testing.assert_allclose(unrelated.x, cold.x, atol=1e-10)

    for failed in (jc.solve_qp(batch_of("infeasible"), method), cold.replace(x=cold.x * np.nan)):
        unharmed = jc.solve_qp(qp, method, warm_start=failed)
        np.testing.assert_array_equal(unharmed.steps, cold.steps)
        np.testing.assert_allclose(unharmed.x, cold.x, atol=1e-12)


@pytest.mark.slow
def test_no_rows_an_offset_and_python_integers():
    solution = jc.solve_qp(
        jc.QP([[2, 0], [0, 4]], [-2, -8], A=np.zeros((0, 2)), upper=[], offset=10)
    )
    assert solution.ok and solution.dual.shape == (0,)
    np.testing.assert_allclose(solution.x, [1, 2])
    assert solution.objective == pytest.approx(1)


@pytest.mark.slow
def test_an_lp_in_standard_form_orders_its_duals_as_documented():
    qp = jc.QP.from_standard(None, [-1, -2], G=[[0, 1]], h=[0.75], A=[[1, 1]], b=[1], lb=0)
    solution = jc.solve_qp(qp)
    np.testing.assert_allclose(solution.x, [0.25, 0.75])
    np.testing.assert_allclose(solution.dual, [1, 1])


@pytest.mark.slow
@pytest.mark.x64
def test_a_float32_hessian_is_judged_at_its_own_precision():
    data = stacked(random_problems("rank_deficient", 0))
    solution = jc.solve_qp(jc.QP(**data | {"P": data["P"].astype(np.float32)}))
    assert solution.x.dtype == np.float64
    assert solution.ok.all()


def test_an_empty_batch():
    solution = jc.solve_qp(jc.QP(np.eye(N), np.zeros((0, N)), A=np.ones((M, N)), upper=1))
    chex.assert_shape([solution.check().x, solution.dual], [(0, N), (0, M)])


@pytest.mark.parametrize("method", [jc.ActiveSet(), jc.InteriorPoint(), LINEARIZED], ids=str)
@pytest.mark.slow
def test_a_loop_of_ones_own(method):
    problem = random_problems("rank_deficient", 0)[0]
    state = method.init(jc.QP(**problem), tol=1e-11)
    while not method.done(state):
        state = method.step(state)
    assert state.solution.ok
    assert state.solution.objective == pytest.approx(solve([problem])[0].objective, rel=1e-10)
    chex.assert_trees_all_equal(method.step(state).solution, state.solution)
