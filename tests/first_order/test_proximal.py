"""Proximal gradient, against closed forms, scikit-learn and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from sklearn import datasets, linear_model

import jaxcon as jc
from jaxcon import prox, sets
from tests.derivatives import assert_slopes_agree, nudged, slopes_of
from tests.first_order.problems import name
from tests.generators import quick

pytestmark = pytest.mark.x64


def squares(x, A, b):
    return jnp.sum((A @ ravel_pytree(x)[0] - b) ** 2) / 2


def soft(v, weight):
    return jnp.sign(v) * jnp.maximum(jnp.abs(v) - weight, 0)


def soft_rows(V, weight):
    lengths = np.linalg.norm(V, axis=1, keepdims=True)
    return V / lengths * soft(lengths, weight)


def soft_spectrum(V, weight):
    U, values, Vt = np.linalg.svd(V, full_matrices=False)
    return U * soft(values, weight) @ Vt


def own_l1(weight):
    return prox.Custom(lambda v, t: soft(v, t * weight), lambda x: weight * jnp.abs(x).sum())


TERMS = {  # each, and its proximal map
    "L1": (prox.L1, soft),
    "elastic net": (lambda w: prox.ElasticNet(w, 2 * w), lambda V, w: soft(V, w) / (1 + 2 * w)),
    "groups": (prox.GroupL1, soft_rows),
    "nuclear": (prox.NuclearNorm, soft_spectrum),
    "custom": (own_l1, soft),
}


@pytest.mark.parametrize("term", quick(["elastic net"], TERMS))
@given(seed=st.integers(0, 1000), weight=st.floats(0, 3))
def test_the_proximal_map_in_turned_coordinates(term, seed, weight):
    rng, (make, closed_form) = np.random.default_rng(seed), TERMS[term]
    Q, V = np.linalg.qr(rng.standard_normal((20, 12)))[0], rng.standard_normal((4, 3))
    found = jc.minimize(squares, np.ones((4, 3)), make(jnp.float64(weight)), (Q, Q @ V.ravel()))
    assert name(found) == "SOLVED"
    np.testing.assert_allclose(found.x, closed_form(V, weight), atol=1e-7)


RULES = {"spectral": None, "FISTA": jc.ProjectedGradient(accelerated=True)}


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
def test_raw_features_in_float32(rule):
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    theirs = linear_model.Lasso(5.0, tol=1e-12, max_iter=10**5).fit(X, y)
    A, x0 = np.column_stack([np.ones(len(X)), X]), (np.float32(0), np.zeros(10, "f4"))
    data = np.float32(A), np.float32(y)
    found = jc.minimize(squares, x0, (None, prox.L1(5.0 * len(X))), data, RULES[rule])
    assert name(found) == "SOLVED" and list(found.x[1] == 0) == list(theirs.coef_ == 0)
    np.testing.assert_allclose(found.x[1], theirs.coef_, atol=2e-3)
    value = squares(found.x, A, y) + 5 * len(X) * np.abs(found.x[1]).sum()
    np.testing.assert_allclose(found.objective, value, rtol=1e-5)


A, B = np.random.default_rng(0).standard_normal((20, 12)), np.random.default_rng(1).normal(size=20)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["elastic net", "groups", "nuclear", "custom"])
def test_derivatives_in_a_tree_with_sets(term):
    def answer(t):
        *data, weight, top = nudged((A, B, 1.5, 0.02), t)
        x0, parts = (np.zeros((3, 3)), np.zeros(2), 0.0), (TERMS[term][0](weight), sets.Box(0, top))
        found = jc.minimize(squares, x0, (*parts, None), tuple(data), tol=1e-11)
        return ravel_pytree((found.x, found.objective))[0]

    assert_slopes_agree(slopes_of(answer))


@pytest.mark.slow
def test_a_bad_weight_spoils_only_its_own_problem():
    solve = jax.vmap(lambda weight: jc.minimize(squares, np.zeros(12), prox.L1(weight), (A, B)))
    found = solve(jnp.array([1.0, -1.0, jnp.nan]))
    assert list(found.status) == [jc.Status.SOLVED] + [jc.Status.INVALID_INPUT] * 2


@pytest.mark.slow
def test_a_scipy_matrix_in_args():
    for seed in range(2):
        S = scipy.sparse.random_array((20, 12), density=0.5, rng=seed)
        found = jc.minimize(squares, np.zeros(12), prox.L1(0.2), (S.tocsr(), B))
        theirs = linear_model.Lasso(0.01, fit_intercept=False, tol=1e-12).fit(S.toarray(), B)
        np.testing.assert_allclose(found.x, theirs.coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        (prox.L1(), {"method": jc.FrankWolfe()}, "Only ProjectedGradient takes a term"),
        (prox.L1(), {"eq": lambda x, *_: x[0]}, "without eq or ineq"),
        (prox.Custom(soft), {}, "needs a term's value"),
        (prox.L1(np.ones(5)), {}, "weight must be a number, or fit x"),
    ],
)
def test_errors(term, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.minimize(squares, np.zeros(12), term, (A, B), **options)
