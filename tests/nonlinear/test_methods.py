"""SQP, the augmented Lagrangian and the barrier method, on programs with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxcon as jc
from tests.generators import quick
from tests.nonlinear.problems import (
    INFEASIBLE,
    SOLVABLE,
    equalities,
    inequalities,
    names,
    objective,
    random_programs,
    rescaled,
    solve,
)

pytestmark = pytest.mark.x64

METHODS = {
    "sqp": jc.SQP(),
    "bfgs": jc.SQP(hessian="bfgs"),
    "multipliers": jc.AugmentedLagrangian(),
    "penalty": jc.AugmentedLagrangian(multipliers=False),
    "barrier": jc.Barrier(),
}
# A CPU solves float32 data in float64 too, so the variants need only one dtype.
ALL = [f"{method} float32" for method in METHODS]
ALL += [f"{method} float64" for method in ("sqp", "multipliers", "barrier")]
CASES = pytest.mark.parametrize("case", quick(["sqp float32", "multipliers float64"], ALL))
seeds = st.integers(0, 2**32)


def parsed(case):
    """The method, the dtype, and the tolerance that it has by default."""
    name, dtype = case.split()
    tol = {"float32": 1e-4, "float64": 1e-8}[dtype]
    return METHODS[name], dtype, tol ** (0.625 if name == "penalty" else 1)


def assert_right(p, solution, tol, statuses=("SOLVED",)):
    assert names(solution) <= set(statuses)
    value = jax.vmap(objective)
    x, plain = solution.x * p["unit"], p | {key: 0 * p[key] + 1 for key in p if "weight" in key}
    plain["unit"] = np.ones_like(x)
    assert np.all((p["lower"] <= solution.x) & (solution.x <= p["upper"]))
    assert np.abs(jax.vmap(equalities)(x, plain)).max() <= 30 * tol
    assert jax.vmap(inequalities)(x, plain).max() <= 30 * tol
    np.testing.assert_allclose(value(x, plain), value(p["x"], plain), 0, 100 * tol)


@CASES
@pytest.mark.parametrize("kind", SOLVABLE)
@given(seed=seeds)
def test_known_answers_in_any_units(case, kind, seed):
    method, dtype, tol = parsed(case)
    p = rescaled(random_programs(kind, seed, dtype), seed, 1e4)
    solution = solve(method, p)
    assert solution.x.dtype == solution.dual.eq.dtype == dtype
    # A zero multiplier needs mu near tol^2, where rounding can stop the barrier just short of tol.
    may_stall = (case, kind) == ("barrier float64", "degenerate")
    assert_right(p, solution, tol, ("SOLVED", "STALLED")[: 1 + may_stall])


@CASES
def test_multipliers(case):
    method, dtype, tol = parsed(case)
    p = random_programs("regular", 1, dtype)
    s = solve(method, p)
    assert s.ok.all()
    for found, key in ((s.x, "x"), (s.dual.eq, "eq"), (s.dual.ineq, "ineq")):
        assert np.median(np.abs(found - p[key]).max(axis=1)) <= 100 * tol
    assert np.array_equal(s.dual.ineq > 0, p["ineq"] > 0)

    def lagrangian(x, y, p):
        return objective(x, p) + y.eq @ equalities(x, p) + y.ineq @ inequalities(x, p)

    gradient = jax.vmap(jax.grad(lagrangian))(s.x, s.dual, p)
    np.testing.assert_allclose(gradient + s.bound_dual, 0, atol=100 * tol)
    assert np.all(s.bound_dual[:, 0] < 0) and not s.bound_dual[:, 1:].any()


@CASES
@pytest.mark.parametrize("kind", INFEASIBLE)
@given(seed=seeds)
def test_infeasible_programs(case, kind, seed):
    method, dtype, _ = parsed(case)
    p = rescaled(random_programs(kind, seed, dtype), seed, 1e4)
    solution = solve(method, p)
    proven = solution.status == jc.Status.INFEASIBLE
    may_be_slow = case.startswith("bfgs") and kind == "apart"  # as its multipliers explode
    assert not solution.ok.any() and np.sum(~proven) <= may_be_slow
    assert np.all(solution.objective[proven] == np.inf)
    y, h, g = solution.dual, *(jax.vmap(c)(solution.x, p) for c in (equalities, inequalities))
    assert np.all(y.ineq >= 0) and np.all(((y.eq * h).sum(1) + (y.ineq * g).sum(1))[proven] > 0)


@CASES
def test_a_step_backs_off_from_nan(case):
    method, dtype, tol = parsed(case)
    p = random_programs("linear", 0, dtype)
    p["x0"] = p["x"] / 2
    start = np.clip(p["x0"], p["lower"], p["upper"])
    room = 0.6 if method == jc.Barrier() else 0.3  # its central path must be in the domain too
    p["domain"] = np.abs(np.hstack([p["x"], start])).max(axis=1) + room
    assert_right(p, solve(method, p), tol)


@CASES
def test_bad_values_stay_in_their_own_problem(case):
    method, dtype, _ = parsed(case)
    p = random_programs("regular", 0, dtype)
    clean = solve(method, p)
    p["h"][0, 1], p["A"][1, 0, 0], p["x0"][2, 0], p["lower"][3, 1] = np.nan, np.nan, np.nan, 1e9
    p["upper"][3, 1], p["h"][4, 1] = 0, np.inf  # the last is a constraint that is absent
    solution = solve(method, p)
    assert np.all(solution.status[:4] == jc.Status.INVALID_INPUT) and solution.ok[4:].all()
    assert np.isfinite(solution.x).all() and np.isnan(solution.objective[:4]).all()
    np.testing.assert_array_equal(solution.x[5:], clean.x[5:])


@CASES
def test_the_step_limit(case):
    method, dtype, _ = parsed(case)
    for steps in (0, 1):
        solution = solve(method, random_programs("regular", 0, dtype), steps)
        assert names(solution) == {"MAX_STEPS"} and np.all(solution.steps == steps)


@CASES
@pytest.mark.parametrize("distance", [1e3, 1e5, 1e7])
def test_a_far_start_does_not_loosen_the_tests(case, distance):
    method, dtype, tol = parsed(case)
    p = random_programs("regular", 0, dtype)
    p["x0"], p["upper"] = distance * np.abs(p["x0"]), p["upper"] + np.inf
    solution = solve(method, p)
    assert names(solution) == {"SOLVED"}
    assert_right(p, solution, tol)


def test_the_barrier_stays_inside_and_bounds_its_error():
    p, entered = random_programs("regular", 2), []
    best = jax.vmap(objective)(p["x"], p)
    for steps in (1, 2, 3, 5, 8, 12, 500):
        s = solve(jc.Barrier(), p, steps)
        slacks = np.hstack([-jax.vmap(inequalities)(s.x, p), s.x - p["lower"], p["upper"] - s.x])
        assert np.all((slacks.min(axis=1) > 0) | (s.gap == np.inf))
        entered.append(np.isfinite(s.gap).astype(int))
    assert np.diff(entered, axis=0).min() >= 0  # phase one never comes back
    assert np.all(s.gap < 1e-5)
    assert np.all((best < s.objective) & (s.objective <= best + s.gap))


@pytest.mark.parametrize("name", ["sqp", "bfgs", "multipliers", "barrier"])
@pytest.mark.slow
def test_textbook_answers(name):
    """The first starts where its constraint has no slope, and the second is NaN for x[0] < 0."""
    method = METHODS[name]
    circle = jc.minimize(jnp.sum, np.zeros(2), eq=lambda x: x @ x - 2, method=method).check()
    np.testing.assert_allclose([*circle.x, circle.dual.eq], [-1, -1, 0.5], atol=1e-7)

    def lens(x):
        return {"below": x[0] ** 2 - x[1], "above": x[1] - jnp.sqrt(x[0])}

    s = jc.minimize(lambda x: -x[0] * x[1], [0.5, 0.5], ineq=lens, method=method).check()
    found = [*s.x, s.dual.ineq["below"], s.dual.ineq["above"]]
    np.testing.assert_allclose(found, [1, 1, 1, 2], atol=1e-6)


@pytest.mark.slow
def test_sqp_without_constraints_is_newtons_method():
    def fun(x):
        return jnp.sum(jnp.exp(x) - 2 * x) + x[0] * x[1] / 4

    x = np.array([1.0, 0.5])
    solution = jc.minimize(fun, x, method=jc.SQP(), max_steps=10, history="x").check()
    for found in solution.history.x[:4]:
        np.testing.assert_allclose(found, x, rtol=1e-12)
        x = x - np.linalg.solve(jax.hessian(fun)(x), jax.grad(fun)(x))


@pytest.mark.slow
def test_gauss_newton_and_warm_starts():
    t = np.linspace(0, 2, 30)
    data = 2 * np.exp(-1.5 * t) + 0.05 * np.cos(40 * t)

    def residuals(p):
        return p["size"] * jnp.exp(-p["rate"] * t) - data

    def solve(start):
        x0, method = {"size": 1.0, "rate": 0.1}, jc.SQP(hessian="gauss-newton")
        return jc.minimize(residuals, x0, method=method, eq=area, warm_start=start).check()

    def area(p):
        return p["size"] / p["rate"] - 1.2

    best = optimize.least_squares(
        lambda r: residuals({"size": 1.2 * r[0], "rate": r[0]}), 1, xtol=1e-14, ftol=1e-14
    )
    cold = solve(None)
    np.testing.assert_allclose([cold.x["rate"], cold.objective], [best.x[0], best.cost], 1e-6)
    assert solve(cold).steps <= 2 < cold.steps


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sqp", "multipliers", "barrier"])
def test_an_unbounded_objective_is_not_solved(name):
    s = jc.minimize(
        lambda x: -x[0], np.ones(2), ineq=lambda x: x[1] ** 2 - x[0], method=METHODS[name]
    )
    assert names(s) <= {"DIVERGED", "STALLED", "MAX_STEPS"} and s.objective < -1e6


@pytest.mark.slow
def test_many_variables_need_no_matrix():
    target = np.random.default_rng(0).standard_normal(30_000).astype("f4")
    s = jc.minimize(
        lambda x: jnp.sum((x - target) ** 2), 0 * target, eq=jnp.mean, ineq=lambda x: x * x - 1
    ).check()
    shift = optimize.brentq(lambda t: np.clip(target.astype(float) - t, -1, 1).mean(), -1, 1)
    np.testing.assert_allclose(s.x, np.clip(target - shift, -1, 1), atol=1e-3)
