"""The exact projections on a ball, a simplex or a plane within a box."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcon import sets
from tests.derivatives import assert_slopes_agree, slopes_of

pytestmark = pytest.mark.x64

PARTS = {
    "l1": sets.L1Ball,
    "l2": sets.L2Ball,
    "simplex": sets.Simplex,
    "capped": lambda size: sets.CappedSimplex(size, 0.9),
    "plane": lambda size: sets.Hyperplane(np.linspace(-1, 2, 8), size),
}


def within(name, v, low, high, size, exact=True):
    part = PARTS[name](size)
    part = part if exact else sets.Custom(part.project)  # which leaves it to Dykstra's algorithm
    return sets.Intersection(sets.Box(low, high), part).project(v)


@functools.cache
def compiled(name, exact):
    return jax.jit(jax.vmap(functools.partial(within, name, exact=exact)))


def draw(seed):
    """Boxes around a point of every set, some of them away from zero or unbounded."""
    rng = np.random.default_rng(seed)
    below, above = np.where(rng.random((2, 20, 8)) < 0.2, np.inf, rng.uniform(0.2, 1, (2, 20, 8)))
    v = rng.standard_normal((20, 8)) * 10 ** rng.uniform(-1.5, 0.7, (20, 1))
    return v, 0.25 - below, 0.25 + above, np.full(20, 1.5)


@pytest.mark.parametrize("name", PARTS)
@given(seed=st.integers(0, 2**32))
def test_against_dykstra(name, seed):
    exact, slow = (compiled(name, exact)(*draw(seed)) for exact in (True, False))
    np.testing.assert_allclose(exact, slow, atol=1e-9, equal_nan=False)


@pytest.mark.parametrize("name", ["l1", "l2", "simplex"])
def test_an_empty_one_gives_nan(name):
    v, low, high, size = draw(0)
    assert np.isnan(compiled(name, True)(v, 0 * v + 1, 0 * v + 2, size)).all()
    assert np.isnan(compiled(name, True)(v, np.minimum(high, 1), np.maximum(low, -1), size)).all()


@pytest.mark.parametrize("name", ["l1", "l2"])
@pytest.mark.slow
def test_derivatives(name):
    def moved(t):
        return compiled(name, True)(*(a + t * (i + 1) / 3 for i, a in enumerate(draw(1))))

    assert np.any(assert_slopes_agree(slopes_of(moved)))
