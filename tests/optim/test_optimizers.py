import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcon as jc
from jaxcon import optim, sets

pytestmark = pytest.mark.x64

rng = np.random.default_rng(0)
PARAMS = {
    "layer": {"w": rng.standard_normal((4, 3)), "b": rng.standard_normal(3)},
    "mix": rng.random(5),
}
CONSTRAINTS = {"layer": {"w": sets.L2Ball(0.5, axis=0), "b": None}, "mix": sets.Simplex()}


def trained(optimizer, loss, params, steps, **extra):
    """The parameters after each step, and the last state."""

    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params), state, params, **extra)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    (_, state), path = jax.lax.scan(step, (params, optimizer.init(params)), length=steps)
    return path, state


def pull(params):
    return optax.tree.norm(optax.tree.sub(params, PARAMS), squared=True) / 2


def by_path(path):
    return {"w": sets.L2Ball(0.5, axis=0), "mix": sets.Simplex()}.get(path[-1].key)


DECAY = optax.linear_schedule(0.2, 0.0, 2000)
OPTIMIZERS = {
    "sgd": optim.projected(optax.sgd(0.1), CONSTRAINTS),
    "by path, in a chain": optax.chain(optax.clip(1), optim.projected(optax.sgd(DECAY), by_path)),
    "multi-steps": optax.MultiSteps(optim.projected(optax.sgd(0.1), CONSTRAINTS), 3),
    "injected inner": optim.projected(optax.inject_hyperparams(optax.sgd)(0.1), CONSTRAINTS),
    "frank-wolfe": optax.inject_hyperparams(optim.frank_wolfe)(DECAY, CONSTRAINTS, 0.5),
    "diameter": optax.MultiSteps(optim.frank_wolfe(DECAY, by_path, 0.0, "diameter"), 1),
    "gradient": optim.frank_wolfe(DECAY, CONSTRAINTS, rescale="gradient"),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_step_is_feasible_and_the_last_is_optimal(name):
    start = optim.make_feasible(optax.tree.ones_like(PARAMS), CONSTRAINTS)
    path, _ = trained(OPTIMIZERS[name], pull, start, 2000)
    assert np.linalg.norm(path["layer"]["w"], axis=1).max() <= 0.5 + 1e-14
    assert path["mix"].min() >= 0 and np.abs(path["mix"].sum(axis=1) - 1).max() < 1e-14
    last, wanted = jax.tree.map(lambda a: a[-1], path), sets.Product(CONSTRAINTS).project(PARAMS)
    chex.assert_trees_all_close(last, wanted, rtol=1e-7, atol=5e-3)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32])
@pytest.mark.parametrize("kind", ["projected", "frank_wolfe"])
def test_boxes_hold_exactly_and_dtypes_are_kept(dtype, kind):
    box = sets.Box(-0.3, 0.001)
    optimizer = (
        optim.projected(optax.adam(0.7), box)
        if kind == "projected"
        else optim.frank_wolfe(1.0, box, 0.0)
    )
    start = optim.make_feasible({"w": jnp.asarray(rng.uniform(-0.4, 0.1, 2000), dtype)}, box)
    path, state = trained(optimizer, lambda p: jnp.sum(jnp.sin(1e4 * p["w"])), start, 30)
    w = np.asarray(path["w"], np.float32)
    assert np.float32(-0.3) <= w.min() < -0.29 and 0.0009 < w.max() <= np.float32(0.001)
    assert {a.dtype for a in jax.tree.leaves((path, state)) if a.ndim} == {np.dtype(dtype)}


@pytest.mark.parametrize(
    "region", [sets.Simplex(), sets.L1Ball(), sets.L2Ball(), sets.CappedSimplex(1, 0.6)], ids=str
)
@pytest.mark.slow
def test_adam_needs_its_own_metric_to_reach_the_optimum(region):
    weights, target = np.array([1, 4, 0.5, 2]), np.array([1.5, 0.9, 1.2, 0.8])

    def loss(x):
        return weights @ (x - target) ** 2

    best, start = jc.minimize(loss, target, region).check().x, np.full(4, 0.25)
    adam = optax.adam(optax.linear_schedule(0.02, 0.001, 3000))
    plain, own = (
        trained(optim.projected(adam, region, metric), loss, start, 3000)[0]
        for metric in ("euclidean", "diagonal")
    )
    assert np.abs(own[-1] - best).max() < 1e-4 and np.abs(plain[-1] - best).max() > 0.05
    assert jax.vmap(region.violation)(own).max() < 1e-14


def test_the_step_rescalings():
    x, g = np.array([0.5, 0, 0]), np.array([0, 3, 4.0])
    d = np.array([-0.5, 0, -2])
    for rescale, gamma in (
        (None, 0.1),
        ("diameter", 0.1 / 4),
        ("gradient", 0.5 / np.linalg.norm(d)),
    ):
        optimizer = optim.frank_wolfe(0.1, sets.L1Ball(2.0), rescale=rescale)
        np.testing.assert_allclose(optimizer.update(g, optimizer.init(x), x)[0], gamma * d)
        assert not np.any(optimizer.update(0 * g, optimizer.init(x), x)[0])
        assert np.isnan(optimizer.update(np.nan * g, optimizer.init(x), x)[0]).all()


@pytest.mark.parametrize("decay", [0.0, 0.9])
def test_lagrangian_finds_the_point_and_its_multipliers(decay):
    optimizer = optim.lagrangian(
        optim.projected(optax.sgd(0.05), sets.NonNegative()),
        eq=lambda x, total: jnp.sum(x) - total,
        ineq=lambda x, total: {"tight": x[0] - 0.2, "slack": x[1:] - 5},
        dual_learning_rate=0.05,
        decay=decay,
        example_args=(0.0,),
    )
    chained = optax.chain(optax.identity(), optimizer)
    path, (_, state) = trained(
        chained,
        lambda x: jnp.sum((x - np.array([2, 1, -1])) ** 2) / 2,
        np.zeros(3),
        3000,
        args=(1.0,),
    )
    np.testing.assert_allclose(path[-1], [0.2, 0.8, 0], atol=1e-8)
    np.testing.assert_allclose(jax.tree.leaves(state.multipliers)[::2], [0.2, 1.6], atol=1e-8)
    assert not np.any(state.multipliers.ineq["slack"])


def test_violations_are_reported_for_each_leaf():
    params = {"a": {"u": np.array([2.0]), "v": np.array([0.5])}, "b": np.ones(2), "c": np.ones(2)}
    found = optim.violations(params, {"a": sets.Box(0, 1), "b": sets.Simplex(5), "c": None})
    assert found == {"a": {"u": 1, "v": 0}, "b": 3, "c": 0}


def begin(constraints, **options):
    return optim.projected(optax.sgd(0.1), constraints, **options).init(PARAMS)


INVALID = {
    r"constraints\['mixx'\] matches nothing": lambda: begin(
        {"layer": None, "mixx": sets.Simplex()}
    ),
    r"no entry for params\['layer'\]\['b'\]": lambda: begin({"layer": {"w": None}, "mix": None}),
    r"got float at \['mix'\]": lambda: begin({"layer": None, "mix": 1.0}),
    r"params\['layer'\]: axis=1": lambda: optim.make_feasible(
        PARAMS, {"layer": sets.L2Ball(axis=1), "mix": None}
    ),
    "Use optim.frank_wolfe": lambda: begin(sets.Custom(lmo=lambda g: g)),
    r"NonNegative of params\['mix'\] has none": lambda: optim.frank_wolfe(
        0.1, {"layer": None, "mix": sets.NonNegative()}
    ).init(PARAMS),
    "not convex": lambda: optim.frank_wolfe(0.1, sets.L2Sphere()).init(PARAMS),
    "one second moment": lambda: begin(CONSTRAINTS, metric="diagonal"),
    "weighted projection": lambda: begin(sets.Monotone(), metric="diagonal"),
    "needs the parameters": lambda: OPTIMIZERS["sgd"].update(PARAMS, begin(CONSTRAINTS)),
    "inner must be an optax optimizer": lambda: optim.projected(optax.adam, CONSTRAINTS),
    "momentum must be": lambda: optim.frank_wolfe(0.1, CONSTRAINTS, momentum=1),
    "needs eq, ineq or both": lambda: optim.lagrangian(optax.sgd(0.1)),
    "example_args": lambda: optim.lagrangian(optax.sgd(0.1), eq=lambda p, batch: 0).init(PARAMS),
}


@pytest.mark.parametrize("message", INVALID)
def test_errors_name_their_cause(message):
    with pytest.raises((TypeError, ValueError), match=message):
        INVALID[message]()


@pytest.mark.parametrize("mode", ["Auto", "Explicit"])
@pytest.mark.parametrize("kind", ["projected", "frank_wolfe"])
def test_sharding_is_kept(mode, kind):
    mesh = jax.make_mesh((2,), ("model",), (getattr(jax.sharding.AxisType, mode),))
    specs = {"a": jax.P(None, "model"), "b": jax.P("model"), "c": (jax.P(None, "model"), jax.P())}
    constraints = {"a": sets.Simplex(axis=1), "b": sets.Box(0, 1), "c": sets.L1Ball()}
    plain = optim.make_feasible(jax.tree.map(lambda _: rng.random((4, 6)), specs), constraints)
    params = jax.tree.map(
        lambda a, spec: jax.device_put(a, jax.NamedSharding(mesh, spec)), plain, specs
    )
    optimizer = (
        optim.projected(optax.adam(0.1), constraints)
        if kind == "projected"
        else optim.frank_wolfe(0.1, constraints, rescale="diameter")
    )

    @jax.jit
    def step(params, state):
        # No two entries tie, as an lmo may break a tie differently on a sharded array.
        gradient = jax.tree.map(lambda a: jnp.cos(a + np.arange(24).reshape(4, 6)), params)
        updates, state = optimizer.update(gradient, state, params)
        return optax.apply_updates(params, updates), state

    new, state = step(params, optimizer.init(params))
    chex.assert_trees_all_close(new, step(plain, optimizer.init(plain))[0], rtol=1e-7)
    for tree in (new, optax.tree.get(state, "mu" if kind == "projected" else "momentum")):
        for found, given in zip(*map(jax.tree.leaves, (tree, params)), strict=True):
            assert found.sharding.is_equivalent_to(given.sharding, 2)
