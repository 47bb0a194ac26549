"""Derivatives under constraint functions, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests.derivatives import assert_slopes_agree, nudged, slopes_of
from tests.nonlinear.problems import random_programs, rescaled, solve_one

pytestmark = pytest.mark.x64

METHODS = {"multipliers": jc.AugmentedLagrangian(), "sqp": jc.SQP(), "barrier": jc.Barrier()}


@pytest.mark.parametrize("name", ["multipliers", "sqp"])  # the barrier has the same derivative
@pytest.mark.slow
def test_all_results_in_all_data(name):
    def answer(t, p):
        s = solve_one(METHODS[name], nudged(p, t), tol=1e-12)
        rows = s.dual.eq * p["eq_weight"], s.dual.ineq * p["ineq_weight"], s.bound_dual / p["unit"]
        return jnp.append(s.x * p["unit"], jnp.hstack([*rows, s.objective]) / p["weight"])

    slopes = slopes_of(answer)
    for kind in ("regular", "linear"):
        programs = rescaled(random_programs(kind, 1), 0, 1e3)
        for i in range(3):
            assert_slopes_agree(
                slopes, {k: a[i] for k, a in programs.items()}, h=1e-5, accuracy=1e-4
            )


@pytest.mark.slow
@pytest.mark.parametrize("method", [jc.SQP(), jc.AugmentedLagrangian()], ids=["sqp", "multipliers"])
def test_float32_with_repeated_rows_a_sphere_and_failures(method):
    """The highest point of the unit sphere with x[0] = a has x[1] = sqrt(1 - a^2)."""

    def height(a):
        def rows(x):
            return jnp.stack([x[0] - a, 2 * (x[0] - a)])

        x0 = np.array([0, 0.6, 0.8], "f4")
        return jc.minimize(lambda x: -x[1], x0, jc.sets.L2Sphere(), method=method, eq=rows).x[1]

    slopes = jax.vmap(jax.grad(height))(np.array([0.6, 2, np.nan], "f4"))
    assert slopes[0] == pytest.approx(-0.75, abs=1e-3) and slopes[2] == 0
    assert np.isfinite(slopes[1])


@pytest.mark.slow
def test_second_derivatives():
    def least(r):
        return jc.minimize(jnp.sum, np.array([1, 0.5]), eq=lambda x: x @ x - r).objective

    assert jax.hessian(least)(2.0) == pytest.approx(0.125)  # of -sqrt(2 r)


@pytest.mark.slow
def test_bisection_at_a_kink():
    """max(a / x, x) is least at x = sqrt(a)."""

    def answer(a):
        method = jc.Bisection(sublevel=lambda x, t: jnp.stack([a - t * x, x - t]))
        s = jc.minimize(lambda x: jnp.maximum(a / x, x), 1.0, jc.sets.Box(0.1, 9), method=method)
        return jnp.stack([s.x, s.objective])

    np.testing.assert_allclose(jax.jacrev(answer)(4.0), 0.25, rtol=1e-5)
