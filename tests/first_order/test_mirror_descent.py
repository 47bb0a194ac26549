"""Mirror descent, which is the default for an entropy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from jax.scipy.special import entr, xlogy
from scipy.special import softmax

import jaxcon as jc
from jaxcon import sets
from tests.derivatives import assert_slopes_agree, nudged, slopes_of
from tests.first_order.problems import N, name, planted, solve
from tests.generators import quick
from tests.sets.test_softmax import by_sweeps

pytestmark = pytest.mark.x64

ENTROPIES = {
    "xlogy": lambda x: xlogy(x, x),
    "log": lambda x: x * jnp.log(x),
    "entr": lambda x: -entr(x),
    "guarded": lambda x: x * jnp.log(x + 1e-12),
}


def free_energy(x, cost, temperature, entropy="xlogy"):
    return jnp.sum(cost * x + temperature * ENTROPIES[entropy](x))


@pytest.mark.parametrize("entropy", quick(["xlogy"], ENTROPIES))
@given(seed=st.integers(0, 1000), temperature=st.sampled_from([10.0, 0.1, 1e-3]))
def test_the_default_finds_the_gibbs_distribution_from_a_vertex(entropy, seed, temperature):
    cost, x0 = np.random.default_rng(seed).normal(size=50).astype("f4"), np.eye(50, dtype="f4")[0]
    found = jc.minimize(free_energy, x0, sets.Simplex(), (cost, np.float32(temperature), entropy))
    most_steps = 50 if entropy == "guarded" else 20  # below the guard, a step is no longer exact
    assert name(found) == "SOLVED" and found.steps < most_steps
    np.testing.assert_allclose(found.x, softmax(-cost / temperature), atol=1e-4)


@pytest.mark.slow
def test_entropic_transport():
    rng = np.random.default_rng(0)
    cost, a, b = rng.random((20, 30)), rng.dirichlet(np.ones(20)), rng.dirichlet(np.ones(30))
    found = jc.minimize(free_energy, np.outer(a, b), sets.Transport(a, b), (cost, 0.02))
    assert name(found) == "SOLVED"
    np.testing.assert_allclose(found.x, by_sweeps(-cost / 0.02, a, b), atol=1e-8)


OWN = sets.Custom(softmax=jax.nn.softmax)


@pytest.mark.slow
@pytest.mark.parametrize("region", [sets.Simplex(), OWN], ids=["simplex", "custom"])
@given(seed=st.integers(0, 1000), condition=st.sampled_from([10, 1000]))
@example(seed=139, condition=10)  # a long step all but empties an entry that has to return
@example(seed=331, condition=1000)  # long steps can cycle between faces
def test_a_minimum_on_a_face(region, seed, condition):
    P, q, x = planted(seed, condition)
    found = solve(P, q, region, jc.MirrorDescent())
    assert (
        name(found) == "SOLVED" and found.objective - (x @ P @ x / 2 + q @ x) <= found.gap + 1e-14
    )
    np.testing.assert_allclose(found.x, x, atol=1e-6)


REGIONS = {
    "simplex": lambda size: sets.Simplex(size),
    "capped": lambda size: sets.CappedSimplex(size, 0.15),
    "transport": lambda size: sets.Transport(size * jnp.arange(1, 4) / 6, jnp.full(4, size / 4)),
}


@pytest.mark.slow
@pytest.mark.parametrize(("region", "entropy"), [*((r, True) for r in REGIONS), ("simplex", False)])
def test_derivatives(region, entropy):
    def answer(t):
        P, q, temperature, size = nudged((*planted(0)[:2], 0.1, 1.0), t)

        def fun(X):
            x = X.ravel()
            return x @ P @ x / 2 + (free_energy(x, q, temperature) if entropy else q @ x)

        x0, method = jnp.ones((3, N // 3)), jc.MirrorDescent()
        return jc.minimize(fun, x0, REGIONS[region](size), (), method, 1e-12).x

    assert_slopes_agree(slopes_of(answer), h=1e-4)


def test_a_set_without_a_softmax():
    with pytest.raises(TypeError, match="MirrorDescent needs a softmax, and this L2Ball has none"):
        jc.minimize(jnp.sum, np.ones(3), sets.L2Ball(), method=jc.MirrorDescent())
