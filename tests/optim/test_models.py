"""Constraints on models of Flax NNX, Flax Linen and Equinox, measured in NumPy."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from jax.tree_util import keystr

from jaxcon import optim, sets
from tests.generators import quick
from tests.optim.models import MODELS, Equinox, import_nnx, nnx_model

IMAGES = np.random.default_rng(0).standard_normal((8, 4, 4, 2), "f4")


def kind_of(path, leaf):
    name = keystr(path)
    if "bias" in name:
        return None
    return "gain" if leaf.ndim == 1 else "sparse" if "head" in name else "spectral"


def rule_for(outputs):
    regions = {
        "gain": sets.Box(0.9, 1.05),
        "sparse": sets.Sparse(2, axis=-1 - outputs, block=4),
        "spectral": sets.SpectralBall(0.5, "newton-schulz", axes=(..., outputs)),
    }
    return lambda path, leaf: regions.get(kind_of(path, leaf))


def assert_feasible(params, outputs, rounding=1e-3, least=0.4):
    kinds = set()
    for path, leaf in jax.tree.leaves_with_path(params):
        kinds.add(kind := kind_of(path, leaf))
        leaf = np.asarray(leaf, float)
        matrix = np.moveaxis(leaf, outputs, 0).reshape(leaf.shape[outputs], -1)
        if kind == "gain":
            assert leaf.min() >= 0.9 - 1e-7 and leaf.max() <= 1.05
        elif kind == "sparse":
            assert set(np.count_nonzero(matrix.reshape(-1, 4), axis=1)) == {2}
        elif kind == "spectral":
            assert least < np.linalg.norm(matrix, 2) <= 0.5 * (1 + rounding)
    assert kinds == {None, "gain", "sparse", "spectral"}


def loss(apply, params):
    images = IMAGES.astype(jax.tree.leaves(params)[0].dtype)
    return jnp.mean((jax.vmap(functools.partial(apply, params))(images) - 1) ** 2)


def by_last_axis(leaf):
    mesh = jax.make_mesh((2,), ("d",), (jax.sharding.AxisType.Auto,))
    spec = jax.P(*[None] * (leaf.ndim - 1), "d") if leaf.shape[-1] % 2 == 0 else jax.P()
    return jax.device_put(leaf, jax.NamedSharding(mesh, spec))


WAYS = ["linen tree bfloat16", "equinox rule float32", "flax_nnx rule float32"]


@pytest.mark.slow
@pytest.mark.parametrize("case", WAYS)
def test_a_sharded_model_is_feasible_at_each_step_and_after_a_checkpoint(case, tmp_path):
    name, form, dtype = case.split()
    params, apply, outputs = MODELS[name]()
    params = jax.tree.map(lambda leaf: by_last_axis(leaf.astype(dtype)), params)
    constraints = rule_for(outputs)
    constraints = constraints if form == "rule" else jax.tree.map_with_path(constraints, params)
    optimizer = optim.projected(optax.adam(0.03), constraints)
    start = jax.jit(lambda params: optim.make_feasible(params, constraints))(params)
    carry = start, optimizer.init(start)
    places = jax.tree.map(lambda a: a.sharding if a.ndim else None, carry)

    @functools.partial(jax.jit, out_shardings=places)
    def step(params, state):
        updates, state = optimizer.update(jax.grad(loss, 1)(apply, params), state, params)
        return optax.apply_updates(params, updates), state

    rounding = 1e-3 if dtype == "float32" else 1e-2
    assert_feasible(start, outputs, rounding)
    for _ in range(12):  # which may move well inside the ball
        carry = step(*carry)
        assert_feasible(carry[0], outputs, rounding, least=0)
    measure = jax.jit(functools.partial(loss, apply))
    assert measure(carry[0]) < 0.7 * measure(start)
    for new, old in zip(*map(jax.tree.leaves, (start, params)), strict=True):
        assert new.dtype == dtype and new.sharding.is_equivalent_to(old.sharding, old.ndim)

    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", carry)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "run", carry)
    jax.tree.map(np.testing.assert_array_equal, step(*restored), step(*carry))


BOX = sets.Box(-0.1, 0.1)
OF_KERNELS = {
    "path": lambda _: lambda path: BOX if path[-1].key == "kernel" else None,
    "path and leaf": lambda _: (
        lambda path, leaf: BOX if keystr(path).endswith("['kernel']") else None
    ),
    "all but": lambda _: (
        lambda path: None if keystr(path[-1:]) in ("['bias']", "['scale']") else BOX
    ),
    "state": lambda state: jax.tree.map_with_path(
        lambda path, _: BOX if "kernel" in keystr(path) else None, state
    ),
}


@pytest.mark.parametrize("form", quick(["state"], OF_KERNELS))
def test_nnx_shows_the_same_parameters_to_make_feasible_and_to_its_optimizer(form):
    nnx, model = import_nnx(), nnx_model()
    constraints = OF_KERNELS[form](nnx.state(model))
    nnx.update(model, optim.make_feasible(nnx.state(model), constraints))
    assert np.abs(model.conv.kernel[...]).max() == np.float32(0.1) and model.norm.scale[0] == 1
    optimizer = nnx.Optimizer(model, optim.projected(optax.sgd(1.0), constraints), wrt=nnx.Param)
    optimizer.update(model, jax.tree.map(jnp.ones_like, nnx.state(model)))
    np.testing.assert_allclose(model.conv.kernel[...], -0.1, rtol=1e-6)
    assert model.head.bias[0] == -1


def test_a_rule_may_name_the_value_of_an_nnx_variable():
    def rule(path):
        return BOX if path[-2].key == "kernel" else None

    found = optim.violations(import_nnx().state(nnx_model()), rule)
    assert found["head"]["kernel"][...] > 0 and found["norm"]["scale"][...] == 0


@pytest.mark.parametrize("form", ["rule", "tree"])
def test_a_whole_equinox_model_with_its_functions(form):
    def rule(path, leaf):
        return BOX if leaf.ndim == 2 else None

    model = Equinox(jax.random.key(0))
    tree = jax.tree.map_with_path(rule, eqx.filter(model, eqx.is_array))
    found = optim.make_feasible(model, rule if form == "rule" else tree)
    np.testing.assert_array_equal(found.head.weight, jnp.clip(model.head.weight, -0.1, 0.1))
    assert found.activation is jax.nn.relu and found.norm.weight[0] == 1


def test_a_rule_that_matches_nothing_warns():
    with pytest.warns(UserWarning, match=r"nothing is constrained: \['weight'\]"):
        optim.violations({"weight": np.ones(2)}, lambda path: BOX if "kernel" in path else None)


def test_a_second_argument_with_a_default_is_not_the_leaf():
    assert optim.make_feasible(np.float64(3), lambda path, top=2: sets.Box(0, top)) == 2
