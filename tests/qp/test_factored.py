"""Sparse QPs by the factorisation in plain JAX, against Clarabel, HiGHS and finite differences."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from scipy import optimize

import jaxcon as jc
from bench.sparse import problems
from bench.stress.problems import by_clarabel
from jaxcon.kernels.library import plain_jax
from tests.derivatives import assert_slopes_agree, nudged, slopes_of

pytestmark = [pytest.mark.x64, pytest.mark.slow]


@pytest.fixture(scope="module", autouse=True)
def without_kernels():
    with plain_jax(True):
        yield


def minimizer(problem):
    return by_clarabel(**problem | {name: problem[name].toarray() for name in "PA"})


def test_a_batch_of_long_horizons_in_any_units_with_failures_and_a_gradient():
    problem, rng = problems.mpc(60, (4,)), np.random.default_rng(0)
    wanted = minimizer(problem | {"q": problem["q"][0]})
    unit = 100 ** rng.uniform(-1, 1, len(wanted))
    q, b = problem["q"] * unit, np.tile(problem["upper"], (4, 1))
    q[2, 7], b[3, 100] = np.nan, 50
    P, A = (
        jc.Diagonal(problem["P"].diagonal() * unit**2),
        BCOO.from_scipy_sparse(problem["A"] * unit),
    )
    box = {side: problem[side] / unit for side in ("x_lower", "x_upper")}

    def solve(t):
        moved, values = nudged((q, np.asarray(A.data)), t)
        rows = BCOO((values, A.indices), shape=A.shape)
        return jc.solve_qp(jc.QP(P, moved, A=rows, lower=b, upper=b, **box))

    def outputs(t):
        found = solve(t)
        return jax.numpy.hstack([found.x[:2].ravel(), found.dual[0], found.status])

    slopes = slopes_of(lambda t: outputs(t) * np.r_[unit, unit, np.ones(len(b[0]) + 4)])
    found = np.asarray(slopes(0.0)[0])
    statuses = [jc.Status(int(code)).name for code in found[-4:]]
    assert statuses == ["SOLVED", "SOLVED", "INVALID_INPUT", "INFEASIBLE"]
    np.testing.assert_allclose(found[: len(wanted)], wanted, atol=1e-6)
    assert_slopes_agree(slopes, accuracy=1e-4, agreement=1e-6)


def test_the_dense_method_too_proves_that_a_state_is_out_of_reach():
    problem = problems.mpc(20)
    P, A, b = problem["P"].toarray(), problem["A"].toarray(), 50 * np.eye(160)[[20, 70, 100]]
    qp = jc.QP(**problem | {"P": P, "A": A, "lower": b, "upper": b})
    found = jc.solve_qp(qp, jc.InteriorPoint())
    assert set(found.status_name) == {"INFEASIBLE"}
    y, y_x = np.asarray(found.dual), np.asarray(found.bound_dual)
    np.testing.assert_allclose(y @ A + y_x, 0, atol=1e-7)
    assert np.all(np.sum(y * b, axis=1) + np.abs(y_x) @ problem["x_upper"] < -1)


def test_admm_in_float32_and_a_slightly_indefinite_p():
    problem = problems.mpc(50)
    links = sp.diags_array([1.0, 1], offsets=[-1, 1], shape=problem["P"].shape)
    problem["P"] = sp.coo_array(2.5 * sp.eye_array(550) + links)
    lowest = np.linalg.eigvalsh(problem["P"].toarray())[0]
    P = BCOO.from_scipy_sparse(problem["P"].astype("f4"))
    values = P.data - np.float32([[0], [lowest + 1e-3]]) * (P.indices[:, 0] == P.indices[:, 1])
    rest = {name: a.astype("f4") for name, a in problem.items() if name != "P"}

    def solve(values):
        qp = jc.QP(BCOO((values, P.indices), shape=P.shape), **rest)
        return jc.solve_qp(qp, jc.ADMM(linearized=False, finish=False))

    found = jax.vmap(solve)(values)
    assert list(found.status_name) == ["SOLVED", "NONCONVEX"] and found.steps[0] < 1000
    np.testing.assert_allclose(found.x[0], minimizer(problem), atol=2e-3)


def test_a_flux_balance_lp_in_standard_form_from_a_file(tmp_path):
    lp = problems.flux_balance(1500)
    S, bounds = lp["A"][:1000], {"lb": lp["lower"][1000:], "ub": lp["upper"][1000:]}
    loose = {"G": np.ones((1, 1500)), "h": 1e7}
    qp = jc.QP.from_standard(None, lp["q"], A=S, b=np.zeros(1000), **loose, **bounds)
    jc.io.save(tmp_path / "lp.npz", qp)
    found = jc.solve_qp(jc.io.load(tmp_path / "lp.npz")).check()
    rows = optimize.LinearConstraint(lp["A"], lp["lower"], lp["upper"])
    best = optimize.milp(lp["q"], constraints=rows, bounds=(-np.inf, np.inf)).fun
    assert best < -1 and found.objective == pytest.approx(best, rel=1e-7) and found.steps < 100
