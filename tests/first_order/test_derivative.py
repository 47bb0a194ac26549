"""Derivatives of minimize, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from jaxcon import sets
from tests.derivatives import assert_slopes_agree, nudged, slopes_of
from tests.first_order.problems import BY_LMO, distance
from tests.sets.catalogue import CASES

pytestmark = pytest.mark.x64

# A set enters only through its projection's derivative, which has its own tests. So a quick run
# takes only one, and no run takes a set that is solved as another one is.
ALIKE = {"convex hull", "birkhoff", "linf ball", "half box", "hyperplane", "decreasing"}
ALIKE |= {"open knapsack", "l1 sphere", "group ball", "psd cone", "k-sparse polytope"}
ALIKE |= {"orthant", "simplex by sorting", "capped simplex", "halfspace", "sparse", "spectral ball"}
PAIRS = [
    pytest.param(name, None, marks=[pytest.mark.slow] * (name != "knapsack"))
    for name in CASES
    if name not in ALIKE
]
PAIRS += [pytest.param("simplex", jc.FrankWolfe(), marks=pytest.mark.slow)]
PAIRS += [
    pytest.param("l1 ball", method, marks=pytest.mark.slow)
    for method in (jc.FrankWolfe("pairwise"), jc.ProjectedGradient(accelerated=True))
]


def slopes_through(name, method):
    case, rng = CASES[name], np.random.default_rng(0)
    A = rng.standard_normal((20, np.prod(case.shape)))
    b, x0 = 3 * rng.standard_normal(20), rng.standard_normal(case.shape)

    def outputs(t):
        closed_over = nudged(A, t)

        def fun(x, b):
            residual = closed_over @ x.ravel() - b
            return jnp.sum(residual**2) + jnp.sum(jnp.cosh(x)), residual[:2]

        region = nudged(case.region, t, alike=name in ("affine set", "transport"))
        found = jc.minimize(fun, x0, region, (nudged(b, t),), method, 1e-13, has_aux=True)
        return jnp.hstack([found.x.ravel(), found.objective / 100, found.aux])

    return slopes_of(outputs)


@pytest.mark.parametrize(("name", "method"), PAIRS, ids=str)
def test_args_closures_and_parameters(name, method):
    assert np.any(assert_slopes_agree(slopes_through(name, method), h=1e-5))


@pytest.mark.slow
def test_a_hessian_against_the_closed_form():
    def solved(target):
        found = jc.minimize(distance, jnp.zeros(3), sets.L2Ball(), (target,))
        return jnp.sum(found.x**3) + found.objective

    def closed(target):
        x = target / jnp.linalg.norm(target)
        return jnp.sum(x**3) + distance(x, target)

    target = np.array([1, 2, -2.0])
    np.testing.assert_allclose(jax.hessian(solved)(target), jax.hessian(closed)(target), atol=1e-8)


@pytest.mark.slow
def test_failed_problems_add_nothing_to_a_shared_gradient():
    def loss(shift, targets, radii):
        def one(target, radius):
            found = jc.minimize(
                lambda x: distance(x, target * shift), jnp.zeros(2, "f4"), sets.L1Ball(radius)
            )
            return jnp.sum(found.x) + found.objective

        return jnp.sum(jax.vmap(one)(targets, radii))

    data = np.float32(1), np.float32([[1, 2], [np.nan, 2], [1, 2]]), np.float32([9, 9, -1])
    dshift, dtargets, dradii = jax.jit(jax.grad(loss, (0, 1, 2)))(*data)
    assert float(dshift) == pytest.approx(3, rel=1e-4) and not np.any(dradii)
    np.testing.assert_allclose(dtargets[::2], [[1, 1], [0, 0]], atol=1e-4)


@pytest.mark.slow
def test_a_minimum_that_is_not_unique_has_a_finite_derivative():
    def first(b):
        return jc.minimize(lambda x: (jnp.sum(x) - b) ** 2, jnp.zeros(3), sets.Box(0, 1)).x[0]

    assert abs(jax.grad(first)(1.0)) < 10


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps():
    def solved(target):
        return jc.minimize(distance, target, sets.Simplex(), (target,), max_steps=10**6).x[0]

    compiled = jax.jit(jax.grad(solved)).lower(np.ones(1000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 8 * 1000


def test_an_lmo_alone_is_refused_clearly():
    with pytest.raises(TypeError, match="needs a projection"):
        jax.grad(lambda b: jc.minimize(distance, jnp.ones(2) / 2, BY_LMO, (b,)).x[0])(1.0)


def test_an_entry_between_equal_bounds_follows_them_without_a_multiplier():
    def solved(target, fixed):
        box = sets.Box(jnp.array([fixed, -9]), jnp.array([fixed, 9]))
        return jc.minimize(distance, jnp.zeros(2), box, (target,)).x

    by_target, by_bounds = jax.jacfwd(solved, (0, 1))(jnp.array([1.0, 2.0]), 1.0)
    np.testing.assert_allclose(by_target, [[0, 0], [0, 1]], atol=1e-9)
    np.testing.assert_allclose(by_bounds, [1, 0], atol=1e-9)
