"""Penalties in training, against the answers on all the data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import Lasso

from jaxcon import optim, prox, sets
from tests.generators import quick
from tests.optim.models import MODELS

METRICS = pytest.mark.parametrize("metric", [None, "adam"])


def trained(optimizer, params, loss, batches):
    def step(carry, batch):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params, batch), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), batches)[0][0]


@functools.partial(jax.jit, static_argnums=(0, 1))
def lasso_on_minibatches(metric, memory, A, b, weight, batches):
    def loss(params, rows):
        return jnp.mean((A[rows] @ params["w"] + params["b"] - b[rows]) ** 2) / 2

    penalties = {"w": prox.L1(weight), "b": None}
    optimizer = optim.proximal(3e-3, penalties, metric, memory=memory)
    return trained(optimizer, {"w": jnp.full(A.shape[1], 0.1), "b": jnp.zeros(())}, loss, batches)


@METRICS
@pytest.mark.parametrize("seed", range(4))
def test_minibatches_find_the_support_of_the_lasso(metric, seed):
    rng = np.random.default_rng(seed)
    A = (rng.normal(size=(2000, 100)) + 0.4 * rng.normal(size=(2000, 1))) * rng.uniform(0.5, 2, 100)
    b = A[:, :8] @ (rng.uniform(0.5, 2, 8) * (-1) ** np.arange(8)) + 1 + rng.normal(size=2000)
    full, batches = Lasso(0.2, tol=1e-10).fit(A, b), rng.integers(2000, size=(8000, 32))
    found = lasso_on_minibatches(metric, 10_000, A, b, 0.2, batches)
    np.testing.assert_array_equal(found["w"] != 0, full.coef_ != 0)
    np.testing.assert_allclose(found["w"], full.coef_, atol=0.06)
    if not seed and not metric:  # the plain proximal step does not
        assert np.count_nonzero(lasso_on_minibatches(metric, 0, A, b, 0.2, batches)["w"]) > 12


def shrunk_rows(Y):
    return Y * np.maximum(1 - 1.5 / np.linalg.norm(Y, axis=1, keepdims=True), 0)


def shrunk_spectrum(Y):
    U, s, Vt = np.linalg.svd(Y, full_matrices=False)
    return U * np.maximum(s - 1.5, 0) @ Vt


NEAREST = {
    "group": (prox.GroupL1(1.5), shrunk_rows),
    "nuclear": (prox.NuclearNorm(1.5), shrunk_spectrum),
    "elastic net": (prox.ElasticNet(0.5, 2.0), lambda Y: (Y - Y.clip(-0.5, 0.5)) / 3),
    "ball": (sets.L2Ball(), lambda Y: Y / np.linalg.norm(Y)),
}


@METRICS
@pytest.mark.parametrize("name", quick(["group", "nuclear"], NEAREST))
def test_it_settles_at_the_penalised_minimum(metric, name):
    term, nearest = NEAREST[name]
    Y = np.float32([[3, 0.2, -1], [0.3, -0.4, 0.1], [0.1, 2, 1], [1, 0.3, 0.2]])
    optimizer = optim.proximal(optax.warmup_cosine_decay_schedule(0, 0.05, 10, 4000), term, metric)
    X = trained(optimizer, jnp.ones_like(Y), lambda X, _: jnp.sum((X - Y) ** 2) / 2, np.zeros(4000))
    np.testing.assert_allclose(X, nearest(Y), atol=1e-3)
    np.testing.assert_array_equal(X == 0, nearest(Y) == 0)
    assert np.linalg.matrix_rank(X, 1e-5) == np.linalg.matrix_rank(nearest(Y), 1e-5)


def test_with_no_penalty_it_is_adam():
    def loss(x, target):
        return jnp.sum(jnp.cosh(x - target))

    batches = np.random.default_rng(0).normal(size=(50, 3))
    ours = trained(optim.proximal(0.1, None, "adam"), jnp.ones(3), loss, batches)
    np.testing.assert_allclose(
        ours, trained(optax.adam(0.1), jnp.ones(3), loss, batches), atol=1e-4
    )


@pytest.mark.parametrize("term", [prox.L1(1e-3), prox.GroupL1(1e-3), prox.NuclearNorm(1e-3)])
def test_adam_does_not_wipe_out_a_layer_that_has_no_gradient_yet(term):
    W = jnp.array([[1.0, -2], [0.5, 3]])
    moved = trained(optim.proximal(0.01, term, "adam"), W, lambda W, _: 0.0, np.zeros(3))
    assert 0.01 < np.abs(moved - W).max() < 0.1


@pytest.mark.parametrize("name", quick(["linen"], MODELS))
def test_a_rule_prunes_a_model_in_bfloat16(name):
    params = optax.tree.cast(MODELS[name]().params, jnp.bfloat16)
    rule = lambda path, leaf: prox.L1(1.0) if leaf.ndim > 1 else None  # noqa: E731
    optimizer = optim.proximal(0.05, rule, "adam")
    found = trained(optimizer, params, lambda *_: 0.0, np.zeros(40))
    for before, after in zip(*map(jax.tree.leaves, (params, found)), strict=True):
        assert after.dtype == jnp.bfloat16
        np.testing.assert_array_equal(after, before * (before.ndim < 2))


def test_it_works_with_the_rest_of_optax():
    params, terms = {"w": jnp.ones((2, 3)), "b": jnp.ones(3)}, {"w": prox.L1(20.0), "b": None}
    inner = optax.inject_hyperparams(optim.proximal)(learning_rate=0.1, penalties=terms)
    optimizer = optax.chain(optax.clip(1.0), inner)
    found = trained(optimizer, params, lambda p, _: 5 * p["b"].sum(), np.zeros(2))
    assert not found["w"].any() and np.allclose(found["b"], 0.8)
    plain = optim.proximal(0.1, terms, "adam")
    assert plain.init(jax.eval_shape(lambda: params)).subgradient["w"].shape == (2, 3)
    state = optax.tree_map_params(plain, lambda a: a + 1, plain.init(params))
    assert state.steps == 0 and state.second_moment["b"][0] == 1


def test_errors_name_their_cause():
    with pytest.raises(ValueError, match="metric must be one of"):
        optim.proximal(0.1, prox.L1(), "rmsprop")
    with pytest.raises(TypeError, match=r"optim\.proximal"):
        optim.projected(optax.sgd(0.1), prox.L1()).init(jnp.ones(2))
