"""Soft rows, against the form with slack variables, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import jaxcon as jc
from tests.derivatives import assert_slopes_agree, nudged, slopes_of
from tests.generators import BATCH, N, padded, quick, solve, stacked
from tests.qp import soft

pytestmark = pytest.mark.x64

LINEAR, BOTH = ("penalty",), ("penalty", "quadratic_penalty")
METHODS = {
    "ActiveSet": None,
    "InteriorPoint": jc.InteriorPoint(),
    "ADMM": jc.ADMM(),
    "linearized": jc.ADMM(linearized=True),
}


def problems_of(seed, weights, exponents=(-2, 2), kinds=soft.KINDS):
    rng = np.random.default_rng(seed)
    return [soft.softened(kinds[i % len(kinds)], rng, weights, exponents) for i in range(BATCH)]


def conflict(penalty, quadratic_penalty=None):
    """x0 + x1 >= 1 and 3 (x0 + x1) <= -3. The second wins, and only q sets x0 - x1."""
    rows = {"A": [[1, 1], [3, 3]], "lower": [1, -np.inf], "upper": [np.inf, -3]}
    problem = padded({"P": np.eye(2), "q": [0.3, -0.4], **rows})
    weights = {"penalty": penalty, "quadratic_penalty": quadratic_penalty}
    return problem | {k: np.full(soft.M, w) for k, w in weights.items() if w is not None}


@pytest.mark.parametrize("method", quick(["ActiveSet"], METHODS))
@given(st.integers(0, 2**31))
def test_agrees_with_the_slack_form(method, seed):
    problems = problems_of(seed, BOTH)
    for problem, found in zip(problems, solve(problems, method=METHODS[method]), strict=True):
        assert found.ok
        theirs, ours = (soft.objective(problem, x) for x in (soft.by_clarabel(problem), found.x))
        assert ours <= theirs + 1e-6 * (
            1 + abs(theirs)
        )  # on degenerate problems, Clarabel is above
        assert found.objective == pytest.approx(ours, rel=1e-6, abs=1e-6)
        Ax = problem["A"] @ found.x
        missed = np.abs(Ax - np.clip(Ax, problem["lower"], problem["upper"]))
        np.testing.assert_allclose(found.violation, missed, atol=1e-4)
        assert np.all(found.violation[np.abs(found.dual) < soft.weights_of(problem)[1]] == 0)


FLOAT32 = [("ActiveSet", LINEAR), ("ActiveSet", BOTH), ("InteriorPoint", LINEAR)]


@pytest.mark.parametrize("case", quick(FLOAT32[:1], FLOAT32), ids=str)
def test_float32_takes_any_weight(case):
    method, weights = case
    for exponents in [(-2, -2), (1, 1), (4, 4), (8, 8), (-2, 8)]:
        problems = problems_of(0, weights, exponents, kinds=["definite"])
        problems = [{k: a.astype("f4").astype(float) for k, a in p.items()} for p in problems]
        exact = solve([{"quadratic_penalty": np.zeros(soft.M)} | p for p in problems])
        for found, wanted in zip(solve(problems, "f4", method=METHODS[method]), exact, strict=True):
            assert found.ok and wanted.ok
            np.testing.assert_allclose(found.x, wanted.x, atol=1e-3 * (1 + abs(wanted.x).max()))

    extra = [0.0] * (len(weights) - 1)
    problems = [conflict(w, *extra) for w in (1, 1e3, 1e6, 1e8)]
    for found in solve(problems, "f4", method=METHODS[method]):
        assert found.ok
        np.testing.assert_allclose(found.x[:2], [-0.85, -0.15], atol=1e-4)
        np.testing.assert_allclose(found.violation[:2], [2, 0], rtol=1e-5)


def test_statuses():
    hard, stiff = conflict(np.inf, 1.0), conflict(1.0, 1e20)
    falling = conflict(0.25, 0.0) | {"P": np.diag(np.arange(N) > 1) * 1.0}
    falling["q"] = np.append([0.5, 0.5], np.zeros(N - 2))
    held = [falling | {name: np.ones(soft.M)} for name in BOTH]
    cases = [hard, stiff, falling, *held, conflict(-1.0, 0.0), conflict(1.0, np.nan)]
    found = solve([*cases, conflict(0.0, 0.0)])
    names = "INFEASIBLE INFEASIBLE UNBOUNDED SOLVED SOLVED INVALID_INPUT INVALID_INPUT SOLVED"
    assert [solution.status_name for solution in found] == names.split()
    np.testing.assert_allclose(found[-1].violation[:2], [0.9, 3.3])
    with pytest.raises(jc.SolveError, match="penalty or quadratic_penalty is negative"):
        found[5].check()


def test_wrong_weights_raise():
    with pytest.raises(ValueError, match="so they need A"):
        jc.QP(np.eye(2), [1, 1], x_lower=0, penalty=1)
    with pytest.raises(ValueError, match="quadratic_penalty must be a scalar or have shape"):
        jc.QP(np.eye(2), [1, 1], A=[[1, 1]], lower=0, quadratic_penalty=[1, 1])


@pytest.mark.slow
def test_a_warm_start_knows_the_rows_that_gave_way():
    qp = jc.QP(**stacked(problems_of(1, BOTH, kinds=["definite"])))
    cold = jc.solve_qp(qp)
    warm = jc.solve_qp(qp, warm_start=cold).check()
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-9)
    assert np.all(warm.steps == 1) and cold.steps.min() > 1


OPTIONS = {"exact": {}, "by products": {"method": jc.ADMM(linearized=True), "tol": 1e-12}}


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.slow
def test_derivatives_match_finite_differences(options):
    def outputs(t, data):
        equal = data["lower"] == data["upper"]
        data = nudged(data, t)
        data["upper"] = jnp.where(equal, data["lower"], data["upper"])
        data["x_upper"] = jnp.maximum(data["x_upper"], data["x_lower"])
        data["P"] = (data["P"] + data["P"].mT) / 2
        found = jc.solve_qp(jc.QP(**data), **OPTIONS[options])
        return jnp.hstack([found.x, found.dual, found.violation, found.objective[:, None]])

    data = stacked(problems_of(2, BOTH, (-1, 1), kinds=["definite"])[:8])
    data["x_upper"] += 0.1
    assert_slopes_agree(slopes_of(outputs), data)


@pytest.mark.slow
def test_smoothing_is_that_of_the_slack_form():
    def x(q, penalty, h, soft_rows):
        A, upper = np.array([[1.0, 1], [-1, -2]]), np.array([-0.5, -0.2])
        if soft_rows:
            qp = jc.QP(np.eye(2), q, A=A, upper=upper, penalty=penalty, quadratic_penalty=h)
        else:
            P, lower = jnp.diag(jnp.append(jnp.ones(2), h)), [-np.inf, -np.inf, 0, 0]
            rows = {"A": np.hstack([A, -np.eye(2)]), "upper": upper, "x_lower": lower}
            qp = jc.QP(P, jnp.append(q, penalty), **rows)
        return jc.solve_qp(qp, smoothing=0.1).x[:2]

    given = jnp.array([0.3, -0.4]), jnp.array([0.5, 30.0]), jnp.array([2.0, 0.0])
    found, wanted = (jax.jacrev(x, (0, 1, 2))(*given, form) for form in (True, False))
    np.testing.assert_allclose(found, wanted, atol=1e-7)


@pytest.mark.slow
def test_an_infeasible_layer_trains_from_its_first_step():
    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((64, 4)).astype("f4")
    A = rng.standard_normal((12, 4)).astype("f4")
    params = {"W": jnp.zeros((4, 4), "f4"), "A": jnp.asarray(A), "upper": -jnp.ones(12, "f4") / 4}
    assert scipy.optimize.linprog(np.zeros(4), A, params["upper"], bounds=(None, None)).status == 2

    @jax.jit
    @jax.value_and_grad
    def loss(params):
        rows = {"A": params["A"], "upper": params["upper"], "penalty": 0.2}
        found = jc.solve_qp(jc.QP(np.eye(4, dtype="f4"), inputs @ params["W"], **rows))
        return jnp.mean((found.x - jnp.tanh(inputs) / 2) ** 2) / found.ok.all()

    optimizer, losses = optax.adam(0.05), []
    state = optimizer.init(params)
    for _ in range(60):
        value, gradient = loss(params)
        updates, state = optimizer.update(gradient, state)
        params, losses = optax.apply_updates(params, updates), [*losses, value]
    assert losses[1] < losses[0] and losses[-1] < losses[0] / 10
