"""Constraint functions together with a set."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxcon as jc
from tests.generators import quick
from tests.sets.catalogue import CASES

pytestmark = pytest.mark.x64

rng = np.random.default_rng(0)
M, V = np.cov(rng.standard_normal((6, 12))), rng.standard_normal(6)
METHODS = {"multipliers": jc.AugmentedLagrangian(), "sqp": jc.SQP()}
STATED = {name: case.region for name, case in CASES.items() if case.region._offers("constraints")}


@pytest.mark.parametrize("name", STATED)
def test_a_sets_constraints_describe_it(name):
    region, x = STATED[name], 3 * np.random.default_rng(1).standard_normal(CASES[name].shape)
    fitted = region._bound_to(jnp.asarray(x))

    @jax.jit
    def violation(x):
        value, lower, upper = fitted._apply("constraints", x).T
        parts = lower - value, value - upper, fitted._apply("floor", x) - x
        parts += (x - fitted._apply("ceiling", x),)
        return jnp.max(jnp.concatenate([part.ravel() for part in parts]), initial=0)

    if name != "polyhedron":  # whose projection is slow to compile
        assert violation(region.project(x)) <= 1e-9
    if region._is_polyhedral:
        assert violation(x) == pytest.approx(region.violation(x))
    assert (violation(x) > 0) == (region.violation(x) > 0)


@pytest.mark.parametrize(
    "case", quick(["multipliers 2"], [f"{m} {k}" for m in METHODS for k in (1, 2)])
)
@pytest.mark.slow
def test_the_lowest_eigenvectors_orthogonal_to_a_vector(case):
    name, k = case.split()[0], int(case[-1])
    region = jc.sets.L2Sphere() if k == 1 else jc.sets.Orthonormal()
    s = jc.minimize(
        lambda X: jnp.trace(X.T @ M @ X),
        np.eye(6, k),
        region,
        (),
        METHODS[name],
        eq=lambda X: V @ X,
    ).check()
    Z = scipy.linalg.null_space(V[None])
    assert s.objective == pytest.approx(np.linalg.eigvalsh(Z.T @ M @ Z)[:k].sum(), abs=1e-7)
    np.testing.assert_allclose(s.x.T @ s.x, np.eye(k), atol=1e-8)
    # The gradient is far from zero, but has no part along the set.
    gradient = 2 * M @ s.x + np.outer(V, s.dual.eq)
    np.testing.assert_allclose(gradient - s.x @ (s.x.T @ gradient), 0, atol=1e-6)
    np.testing.assert_allclose(s.bound_dual, -gradient, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jc.AugmentedLagrangian(), jc.Barrier()], ids=str)
def test_a_pytree_with_a_simplex(method):
    """The entropy is highest, for a given mean, at an exponential distribution."""
    values = np.arange(5.0)
    s = jc.minimize(
        lambda x: jnp.sum(x["p"] * jnp.log(x["p"])) + (x["free"] - 3) ** 2,
        {"p": np.full(5, 0.2), "free": 0.0},
        {"p": jc.sets.Simplex(), "free": None},
        method=method,
        eq=lambda x: x["p"] @ values - 1,
    ).check()
    np.testing.assert_allclose(s.x["p"], jax.nn.softmax(-s.dual.eq * values), atol=1e-7)
    np.testing.assert_allclose([s.x["p"] @ values, s.x["free"]], [1, 3], atol=1e-7)
