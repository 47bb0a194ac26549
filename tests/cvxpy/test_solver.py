"""`jc.cvxpy.Solver`, by the tests that CVXPY ships for solvers, and by closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard

import jaxcon as jc

pytestmark = pytest.mark.x64

SUITES = ["LPs", "QPs", "SOCPs", "SDPs", "ECPs", "PCPs", "MixedCPs"]
# These need integers, bounds that CVXPY leaves to a solver, or the solver SDPA.
LACKING = ("_mi_", "_bound", "lp_7")
# Each shape compiles, and these have the cones of another.
REPEATS = ("socp_0", "socp_2", "sdp_2", "expcone_1", "pcp_2")
STANDARD = {
    name: getattr(suite, name)
    for suite in (getattr(standard, f"StandardTest{name}") for name in SUITES)
    for name in vars(suite)
    if name.startswith("test") and not any(part in name for part in LACKING + REPEATS)
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STANDARD)
def test_standard(name):
    STANDARD[name](solver=jc.cvxpy.Solver())


def test_duals_statuses_and_warm_starts():
    x, limit, cost = cp.Variable(2), cp.Parameter(value=1.0), cp.Parameter(value=0.0)
    constraints = [x[0] <= limit, x[0] >= -1]
    problem = cp.Problem(cp.Maximize(cost * x[1] - cp.square(x[0] - 3)), constraints)
    solver = jc.cvxpy.Solver()
    assert problem.solve(solver=solver) == pytest.approx(-4)
    assert constraints[0].dual_value == pytest.approx(4) and problem.solver_stats.extra_stats.ok
    cold = problem.solver_stats.num_iters
    problem.solve(solver=solver, warm_start=True)
    assert problem.status == cp.OPTIMAL and problem.solver_stats.num_iters < cold

    for limit.value, cost.value, status in [(-2, 0, cp.INFEASIBLE), (1, 1, cp.UNBOUNDED)]:
        problem.solve(solver=solver, warm_start=False)
        assert problem.status == status
    with pytest.raises(TypeError, match="options are tol and max_steps; got eps"):
        problem.solve(solver=solver, eps=1e-3)


def test_what_it_lacks():
    k = cp.Variable(integer=True)
    with pytest.raises(cp.SolverError, match="integer or boolean"):
        cp.Problem(cp.Minimize(k), [k >= 0.5]).solve(solver=jc.cvxpy.Solver())


def test_a_new_but_equal_solver_keeps_the_warm_start():
    x, steps = cp.Variable(2), []
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - cp.Parameter(2, value=[3, 4]))), [x <= 1])
    for _ in range(2):
        problem.solve(solver=jc.cvxpy.Solver(), warm_start=True)
        steps.append(problem.solver_stats.num_iters)
    assert steps[1] < steps[0] and jc.cvxpy.Solver() != jc.cvxpy.Solver(dtype="float32")


@pytest.mark.slow
def test_an_infimum_that_is_not_attained_is_a_near_answer():
    score = np.repeat([0, 1, 2, 2, 4, 5, 7, 10], [18, 8, 1, 1, 1, 3, 2, 1])
    label, beta = np.repeat([0, 1], [27, 8]), cp.Variable(2)  # only two scores of 2 disagree
    z = np.c_[np.ones(35), score] @ beta
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(z)) - label @ z))
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=jc.cvxpy.Solver(), tol=1e-13)
    assert problem.status == "optimal_inaccurate"
    assert problem.value == pytest.approx(2 * np.log(2), rel=1e-5)
