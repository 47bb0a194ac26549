"""What `projected` and the others do with no options, and optax's contracts."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcon as jc
from jaxcon import optim, sets
from tests.generators import quick

STEPS = 20_000
RATE = optax.cosine_decay_schedule(0.03, STEPS)
TARGET = np.float32([[2.0, 1.0, -0.3], [0.6, 0.5, 0.1], [-0.2, 1.5, 0.4]])
INNER = {
    "momentum": optax.sgd(RATE, 0.9),
    "adam": optax.adam(RATE),
    "adamw": optax.adamw(RATE),
    "rmsprop": optax.rmsprop(RATE),
    "centred rmsprop": optax.rmsprop(RATE, centered=True),
    "adagrad": optax.adagrad(0.3),
    "adabelief": optax.adabelief(RATE),
    "lion": optax.lion(RATE),
    "sign": optax.sign_sgd(RATE),
    "muon": optax.contrib.muon(RATE),
}
REGIONS = {
    "simplex": sets.Simplex(),
    "ball": sets.L2Ball(axis=0),
    "box": sets.Box(0, 0.55),
    "groups": sets.GroupBall(1.5),
    "spectral": sets.SpectralBall(),
}
CASES = [f"{inner}, {region}" for inner in INNER for region in REGIONS]


def last(optimizer, gradient, start, steps=STEPS):
    def step(carry, key):
        updates, state = optimizer.update(gradient(carry[0], key), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    keys = jax.random.split(jax.random.key(0), steps)
    return jax.lax.scan(step, (start, optimizer.init(start)), keys)[0][0]


@pytest.mark.parametrize("case", quick(["adam, simplex", "adam, spectral", "sign, ball"], CASES))
def test_it_settles_at_the_nearest_point(case):
    name, kind = case.split(", ")
    region = REGIONS[kind]
    optimizer = optim.projected(INNER[name], region)
    found = last(optimizer, lambda x, _: x - TARGET, region.project(0 * TARGET))
    np.testing.assert_allclose(found, region.project(TARGET), atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["simplex", "groups"])
def test_noisy_gradients_leave_no_bias(kind):
    def gradient(x, key):
        return x - TARGET + jax.random.normal(key, x.shape, x.dtype)

    region, rate = REGIONS[kind], optax.exponential_decay(0.01, 30_000, 3e-3)
    found = last(optim.projected(optax.adam(rate), region), gradient, 0 * TARGET, 30_000)
    np.testing.assert_allclose(found, region.project(TARGET), atol=0.03)


@pytest.mark.parametrize(
    ("inner", "region"),
    [(INNER["momentum"], sets.GroupBall()), (INNER["adam"], sets.L2Sphere())],
    ids=["sgd", "nonconvex"],
)
def test_sgd_and_nonconvex_sets_get_the_plain_projection(inner, region):
    default, plain = (
        last(optim.projected(inner, region, metric), lambda x, _: x - TARGET, TARGET.T, 5)
        for metric in (None, "euclidean")
    )
    np.testing.assert_array_equal(default, plain)


def test_lbfgs_is_refused_by_name():
    with pytest.raises(TypeError, match="L-BFGS"):
        optim.projected(optax.lbfgs(), sets.NonNegative()).init(TARGET)


def test_a_term_in_the_place_of_a_set_is_named():
    with pytest.raises(TypeError, match=r"L1 at \['w'\].*term"):
        optim.projected(optax.sgd(0.1), {"w": jc.prox.L1(0.1)}).init({"w": TARGET})


@pytest.mark.parametrize("make", quick([optim.frank_wolfe], [optim.frank_wolfe, optim.scion]))
def test_bfloat16_stays_in_its_ball(make):
    target = np.random.default_rng(0).normal(size=(48, 48)).astype("f4") / 50

    def gradient(w, key):
        return (w - target - jax.random.normal(key, w.shape) / 20).astype(w.dtype)

    found = last(make(1e-3, sets.GroupBall()), gradient, jnp.zeros((48, 48), jnp.bfloat16), 3000)
    assert 0.9 < np.linalg.norm(np.asarray(found, float), axis=1).sum() < 1.01


PARAMS, BALLS = {"w": TARGET, "b": TARGET[0]}, {"w": sets.L2Ball(axis=0), "b": None}


@pytest.mark.parametrize(
    ("optimizer", "copies"),
    [
        (optim.projected(optax.adam(0.1), BALLS), 2),
        (optim.projected(optax.adam(0.1), BALLS, "diagonal"), 2),
        (optim.frank_wolfe(0.1, BALLS), 1),
        (optim.scion(0.1, BALLS), 1),
        (optim.lagrangian(optax.adam(0.1), ineq=lambda p: p["w"].sum(0)), 2),
    ],
)
def test_init_takes_a_placeholder_and_shapes(optimizer, copies):
    state = optimizer.init(PARAMS)
    marked = jax.tree.leaves(optax.tree_map_params(optimizer, lambda _: "p", state))
    assert sum(isinstance(leaf, str) for leaf in marked) == 2 * copies
    chex.assert_trees_all_equal(optimizer.init(jax.eval_shape(lambda: PARAMS)), state)
