"""Scion against its formula in NumPy."""

import jax
import numpy as np
import optax
import pytest

from jaxcon import optim, sets

RNG = np.random.default_rng(0)
SHAPES = {"conv": (3, 2, 12), "stack": (2, 8, 2), "embed": (5, 4), "head": (4, 5), "bias": (9,)}
PARAMS, GRADS = ({k: RNG.normal(size=shape) for k, shape in SHAPES.items()} for _ in range(2))
NORMS = {
    "conv": sets.SpectralBall(3.0, axes=(..., -1)),
    "stack": sets.SpectralBall(3.0),
    "embed": sets.L2Ball(3.0, axis=-1),
    "head": sets.LinfBall(3.0),
    "bias": None,
}


def polar(G):
    U, _, Vt = np.linalg.svd(G, full_matrices=False)
    return U @ Vt


@pytest.mark.parametrize("constrained", [True, False])
def test_a_step(constrained):
    g = GRADS
    vertices = {
        "conv": -3 * (12 / 6) ** 0.5 * polar(g["conv"].reshape(6, 12)).reshape(3, 2, 12),
        "stack": -3 * (2 / 8) ** 0.5 * polar(g["stack"]),
        "embed": -3 * 2 * g["embed"] / np.linalg.norm(g["embed"], axis=1, keepdims=True),
        "head": -3 / 4 * np.sign(g["head"]),
    }
    params = optim.make_feasible(PARAMS, optim.scaled_by_shape(NORMS))
    wanted = {k: 0.1 * (s - constrained * params[k]) for k, s in vertices.items()}
    wanted["bias"] = -0.1 * g["bias"] / np.mean(g["bias"] ** 2) ** 0.5
    optimizer = optim.scion(0.1, NORMS, constrained=constrained)
    update = jax.jit(lambda g: optimizer.update(g, optimizer.init(params), params)[0])
    for scale in (1, 1e-12):
        found = update(optax.tree.scale(scale, g))
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), found, wanted)
    assert optax.tree.norm(update(optax.tree.zeros_like(g))) < 1e-12
    assert all(np.isnan(a).all() for a in update(optax.tree.scale(np.nan, g)).values())


@pytest.mark.slow
def test_the_norms_stay_bounded_while_the_loss_pulls_outwards():
    optimizer, limits = optim.scion(0.2, NORMS), optim.scaled_by_shape(NORMS)

    def step(carry, _):
        updates, state = optimizer.update(optax.tree.sub(carry[0], far), carry[1], carry[0])
        params = optax.apply_updates(carry[0], updates)
        return (params, state), (params["stack"], optim.violations(params, limits))

    far, params = optax.tree.scale(100, GRADS), optim.make_feasible(PARAMS, limits)
    _, (path, violations) = jax.lax.scan(step, (params, optimizer.init(params)), length=50)
    norms = np.linalg.matrix_norm(path, ord=2)
    assert norms.max() < 1.5 + 1e-5 and norms[-1].min() > 1.499
    assert max(v.max() for v in violations.values()) < 1e-5
