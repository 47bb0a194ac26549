"""`stored/states.npz` has `named(run)` of each optimizer after 3 and 4 steps of commit 70fc1b5."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxcon import optim, sets

START = {"w": np.eye(3, 2, dtype="f4") / 2, "b": np.ones(2, "f4")}
CONSTRAINTS = {"w": sets.L2Ball(0.6, axis=0), "b": None}
OPTIMIZERS = {
    "projected": optim.projected(optax.adam(0.1), CONSTRAINTS),
    "frank_wolfe": optim.frank_wolfe(lambda k: 1 / (k + 2), CONSTRAINTS),
    "lagrangian": optim.lagrangian(
        optim.frank_wolfe(0.1, CONSTRAINTS),
        eq=lambda p: p["b"].sum(),
        ineq=lambda p: {"rows": p["w"].sum(axis=1)},
        decay=0.5,
    ),
}


def stepped(optimizer, params, state):
    updates, state = optimizer.update(jax.tree.map(jnp.cos, params), state, params)
    return optax.apply_updates(params, updates), state


def named(prefix, run):
    return {prefix + jax.tree_util.keystr(at): a for at, a in jax.tree.leaves_with_path(run)}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_released_state_restores_whole_and_takes_the_same_step(name):
    stored = dict(np.load(Path(__file__).with_name("stored") / "states.npz"))
    fresh = START, OPTIMIZERS[name].init(START)
    wanted = named(f"{name} 3", fresh)
    assert {key: (a.shape, a.dtype) for key, a in wanted.items()} == {
        key: (a.shape, a.dtype) for key, a in stored.items() if key.startswith(f"{name} 3")
    }
    run = jax.tree.unflatten(jax.tree.structure(fresh), [stored[key] for key in wanted])
    for key, found in named(
        f"{name} 4", jax.jit(stepped, static_argnums=0)(OPTIMIZERS[name], *run)
    ).items():
        np.testing.assert_allclose(found, stored[key], atol=1e-6)
