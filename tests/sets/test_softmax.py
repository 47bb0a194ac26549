"""The entropic oracle, against plain iterations in NumPy and the limit of no entropy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

from jaxcon import sets
from tests.derivatives import assert_slopes_agree, nudged, slopes_of
from tests.generators import quick

pytestmark = pytest.mark.x64

SEEDS = st.integers(0, 1000)


def by_sweeps(S, a, b):
    for _ in range(3000):
        S = special.log_softmax(S, axis=1) + np.log(a)[:, None]
        S = special.log_softmax(S, axis=0) + np.log(b)
    return np.exp(S)


def test_a_simplex_along_an_axis_with_a_mask():
    scores = np.array([[0, 1e30, -np.inf], [1, 2, -np.inf]])
    found = sets.Simplex(3.0, axis=1).softmax(scores)
    np.testing.assert_allclose(found, 3 * special.softmax(scores, axis=1))


@given(seed=SEEDS, scale=st.sampled_from([0.1, 3, 300]), total=st.floats(0.5, 11))
def test_a_capped_simplex(seed, scale, total):
    scores = scale * np.random.default_rng(seed).normal(size=12)

    def point(shift):
        return np.exp(np.minimum(scores - shift, 0))

    shift = optimize.brentq(lambda shift: point(shift).sum() - total, -1e4, 1e4, xtol=1e-14)
    np.testing.assert_allclose(sets.CappedSimplex(total).softmax(scores), point(shift), atol=1e-9)


@given(seed=SEEDS)
def test_transport(seed):
    rng = np.random.default_rng(seed)
    S, a, b = 3 * rng.normal(size=(7, 9)), *(5 * rng.dirichlet(np.full(n, 4)) for n in (7, 9))
    S[0, :2] = -np.inf
    np.testing.assert_allclose(sets.Transport(a, b).softmax(S), by_sweeps(S, a, b), atol=1e-9)


@pytest.mark.parametrize("temperature", [1e-3, 1e-6])
@given(seed=SEEDS)
def test_a_cold_birkhoff_softmax_is_an_assignment_in_float32(temperature, seed):
    cost = np.random.default_rng(seed).random((30, 30), "f4")
    X = np.asarray(sets.Birkhoff().softmax(-cost / np.float32(temperature)))
    np.testing.assert_allclose([X.sum(0), X.sum(1)], 1, atol=3e-5)
    excess = np.sum(cost * X) - cost[optimize.linear_sum_assignment(cost)].sum()
    assert -1e-4 < excess < 1e-4 + temperature * 30 * np.log(30)


def test_sums_that_cannot_be_met_give_nan():
    S = np.zeros((7, 9))
    S[:, 0] = -np.inf
    assert np.isnan(sets.Transport(np.full(7, 9.0), np.full(9, 7.0)).softmax(S)).all()


REGIONS = {
    "capped": lambda a, b: sets.CappedSimplex(a.sum(), b[0]),
    "transport": lambda a, b: sets.Transport(a / a.sum(), b / b.sum()),
}


@pytest.mark.parametrize("region", quick(["capped"], REGIONS))
def test_derivatives(region):
    rng = np.random.default_rng(0)
    data = 2 * rng.normal(size=(4, 5)), rng.uniform(1, 2, 4), rng.uniform(0.5, 1, 5)

    def point(t):
        S, a, b = nudged(data, t)
        return REGIONS[region](a, b).softmax(S)

    assert_slopes_agree(slopes_of(point))


@pytest.mark.slow
def test_a_bad_problem_leaves_its_batch_alone():
    S = np.random.default_rng(0).normal(size=(5, 5))
    found = jax.vmap(sets.Birkhoff().softmax)(jnp.stack([S, np.nan * S]))
    np.testing.assert_allclose(found[0], by_sweeps(S, np.ones(5), np.ones(5)), atol=1e-10)
    assert np.isnan(found[1]).all()


def test_a_set_without_one():
    with pytest.raises(TypeError, match="softmax"):
        sets.L2Ball().softmax(np.ones(3))
