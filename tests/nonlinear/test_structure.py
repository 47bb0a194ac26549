"""The methods for problems with structure, each against an independent solver."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxcon as jc
from jaxcon.backend.maxima import with_indexed_maxima
from tests.nonlinear.problems import names

pytestmark = pytest.mark.x64

ACCURACY = {"float32": 1e-3, "float64": 1e-6}
BOX = jc.sets.Box(-1, 1)
SLACK = [0.5, 0.5, 0.5, -50]  # so the last problem of each batch is infeasible


def batch(dtype):
    """Rows Ax <= b that a point of the box meets, and data B, d for an objective."""
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((4, 5, 8)), rng.uniform(-0.5, 0.5, (4, 8, 1))
    b = (A @ x)[..., 0] + np.array(SLACK)[:, None]
    data = A, b, rng.standard_normal((4, 20, 8)), 3 * rng.standard_normal((4, 20))
    return tuple(a.astype(dtype) for a in data)


def rows(x, A, b, B, d):
    return A @ x - b


def solver(fun, method, ineq=rows, tol=None):
    def solve(data, steps=None):
        x0 = jnp.zeros(8, data[0].dtype)
        return jc.minimize(fun, x0, BOX, data, method, ineq=ineq, tol=tol, max_steps=steps)

    return jax.jit(jax.vmap(solve, (0, None)))


def feasible_ones(data):
    return [[a[i].astype(float) for a in data] for i in range(3)]


def by_slsqp(fun, A, b, *rest):
    args, within = (A, b, *rest), optimize.LinearConstraint(A, ub=b)
    options = {"bounds": [(-1, 1)] * 8, "constraints": within, "tol": 1e-13}
    return optimize.minimize(fun, np.zeros(8), args, "SLSQP", "3-point", **options)


def squares(x, A, b, B, d):
    return ((B @ x - d) ** 2).sum() + (x**4).sum()


@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.slow
def test_rosen(dtype):
    data, solve = batch(dtype), solver(squares, jc.Rosen())
    s = solve(data, 10_000)
    assert s.ok[:3].all() and s.status[3] == jc.Status.INFEASIBLE
    best = [by_slsqp(squares, *one).x for one in feasible_ones(data)]
    np.testing.assert_allclose(s.x[:3], best, atol=ACCURACY[dtype])
    early = [solve(data, steps) for steps in range(6)]
    assert np.all(np.diff([s.objective[:3] for s in early], axis=0) <= 0)
    assert max(jax.vmap(rows)(s.x, *data)[:3].max() for s in early) <= ACCURACY[dtype] / 100


@pytest.mark.slow
def test_rosen_refuses_a_curved_constraint():
    solve = solver(squares, jc.Rosen(), lambda x, *_: x @ x - 1)
    assert names(solve(batch("float64"), 10)) == {"INVALID_INPUT"}


@pytest.mark.parametrize("case", ["float64 10", "float32 30"])
@pytest.mark.slow
def test_bundle(case):
    def deviations(x, A, b, B, d):
        return jnp.abs(B @ x - d).sum()

    dtype, size = case.split()
    data, solve = batch(dtype), solver(deviations, jc.Bundle(size=int(size)))
    s = solve(data, 10_000)
    assert s.ok[:3].all() and s.status[3] == jc.Status.INFEASIBLE
    for i, (A, b, B, d) in enumerate(feasible_ones(data)):
        G = np.block([[B, -np.eye(20)], [-B, -np.eye(20)], [A, np.zeros((5, 20))]])
        cost, bounds = np.r_[np.zeros(8), np.ones(20)], [(-1, 1)] * 8 + [(0, None)] * 20
        best = optimize.linprog(cost, G, np.r_[d, -d, b], bounds=bounds).fun
        assert s.objective[i] == pytest.approx(best, rel=ACCURACY[dtype])


@pytest.mark.slow
def test_bundle_at_the_origin_with_aux():
    def solve(offset):
        def fun(x):
            return jnp.abs(x).sum() + jnp.abs(x[0] - x[1] / 3) + offset, 2 * x

        return jc.minimize(fun, np.array([0.7, -0.4, 0.1]), method=jc.Bundle(), has_aux=True)

    s = jax.vmap(solve)(np.array([0.0, 1.0])).check()
    np.testing.assert_allclose(s.x, 0, atol=1e-12)
    np.testing.assert_array_equal(s.aux, 2 * s.x)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ACCURACY)
def test_bundle_on_curved_pieces(dtype):
    """CB2 of C. Charalambous and J. Bandler, and its negative, which is not convex."""

    def solve(sign):
        def fun(x):
            pieces = x[0] ** 2 + x[1] ** 4, jnp.sum((2 - x) ** 2), 2 * jnp.exp(x[1] - x[0])
            return sign * jnp.max(jnp.stack(pieces))

        return jc.minimize(fun, np.array([1, -0.1], dtype), jc.sets.Box(-9, 9), method=jc.Bundle())

    s = jax.vmap(solve)(np.array([1, -1], dtype))
    assert s.ok[0] and s.status[1] == jc.Status.NONCONVEX
    assert s.objective[0] == pytest.approx(1.9522245, rel=3 * ACCURACY[dtype])


@pytest.mark.parametrize("case", ["polyak float64", "diminishing float32"])
@pytest.mark.slow
def test_dual_ascent_on_lps(case):
    rule, dtype = case.split()
    data = batch(dtype)
    solve = solver(lambda x, A, b, B, d: B[0] @ x, jc.DualAscent(step_size=rule))
    best = [optimize.linprog(B[0], A, b, bounds=(-1, 1)).fun for A, b, B, _ in feasible_ones(data)]
    bounds = np.array([solve(data, steps).lower_bound[:3] for steps in (1, 2, 5, 20, 100)])
    assert np.all(np.diff(bounds, axis=0) >= 0) and np.all(bounds <= np.add(best, 1e-5))
    s = solve(data, 10_000)
    assert s.ok[:3].all() and not s.ok[3]
    np.testing.assert_allclose([s.objective[:3], s.lower_bound[:3]], [best, best], rtol=5e-3)


@pytest.mark.parametrize("closed_form", [False, True])
@pytest.mark.slow
def test_dual_decomposition(closed_form):
    """Fifty users share a budget. Water-filling gives the answer."""
    gains = np.random.default_rng(0).uniform(0.2, 3, (50, 2))

    def argmin(y, gain):
        return jnp.clip(1 / y.ineq - 1 / gain, 0, 2)

    s = jc.minimize(
        lambda x, gain: -jnp.log1p(gain * x).sum(),
        np.zeros((50, 2)),
        jc.sets.Box(0, 2),
        (gains,),
        jc.DualAscent(blocks=True, argmin=argmin if closed_form else None),
        ineq=lambda x, gain: x.sum() - 1,
    ).check()
    level = optimize.brentq(lambda level: np.clip(level - 1 / gains, 0, 2).sum() - 50, 0, 9)
    x = np.clip(level - 1 / gains, 0, 2)
    np.testing.assert_allclose(s.x, x, atol=0.02)
    assert s.dual.ineq == pytest.approx(1 / level, rel=0.02)
    assert s.objective - 0.1 <= s.lower_bound <= -np.log1p(gains * x).sum() + 1e-9


def ratios(x, A, b, B, d):
    """Numerators, and positive denominators."""
    return B[:3] @ x + d[:3], B[3:6] @ x / 20 + 1


@pytest.mark.parametrize("case", ["float32 SQP", "float64 AugmentedLagrangian"])
@pytest.mark.slow
def test_bisection_on_the_largest_of_three_ratios(case):
    def sublevel(x, t, *data):
        p, q = ratios(x, *data)
        return p - t * q

    def out_of_reach(t, A, b, B, d):
        G = np.block([[B[:3] - t * B[3:6] / 20, -np.ones((3, 1))], [A, np.zeros((5, 1))]])
        bounds = [(-1, 1)] * 8 + [(None, None)]
        return optimize.linprog(np.eye(9)[8], G, np.r_[t - d[:3], b], bounds=bounds).fun

    dtype, inner = case.split()
    data, method = batch(dtype), jc.Bisection(sublevel=sublevel, inner=getattr(jc, inner)())
    tol = ACCURACY[dtype] / 50  # it is relative to the objective's terms, which reach 15
    s = solver(lambda *given: jnp.max(jnp.divide(*ratios(*given))), method, tol=tol)(data, 200)
    assert s.ok[:3].all() and s.status[3] == jc.Status.INFEASIBLE
    best = [optimize.brentq(out_of_reach, -50, 50, tuple(one)) for one in feasible_ones(data)]
    found = [s.objective[:3], s.lower_bound[:3]]
    np.testing.assert_allclose(found, [best, best], atol=ACCURACY[dtype])


def test_maxima_are_differentiated_by_their_index():
    """At a tie JAX takes the mean of the slopes, and this takes the first."""

    def fun(x, shift):
        inner = jax.jit(lambda a: jnp.min(a, axis=(0, 2)))(x.reshape(2, 3, 2))
        return jnp.max(x) + inner @ shift + jnp.any(x > 0) + jnp.max(x[:0], initial=1), inner

    x, shift = np.random.default_rng(0).standard_normal(12), np.arange(1.0, 4)
    both = [jax.value_and_grad(f, has_aux=True) for f in (fun, with_indexed_maxima(fun))]
    chex.assert_trees_all_close(*(f(x, shift) for f in both))
    np.testing.assert_array_equal(jax.grad(with_indexed_maxima(jnp.max))(np.ones(3)), [1, 0, 0])
