"""The hand-made reductions and the factorisation, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxcon.core.linalg import cholesky_and_inverse
from jaxcon.core.reductions import at_once, best, entry, every, largest, together, typical


@jax.jit
def reduced(values, mask):
    return together(
        largest(values), every(mask), best(values, mask), entry(values, jnp.arange(40) == 3)
    )


@settings(max_examples=100)
@given(
    arrays(np.float32, 40, elements=st.floats(width=32, allow_nan=False, allow_subnormal=False)),
    arrays(bool, 40),
)
def test_reductions(values, mask):
    top, all_hold, index, third = reduced(values, mask)
    assert (top, all_hold, third) == (np.abs(values).max(), mask.all(), values[3])
    if mask.any():
        assert mask[index] and abs(values[index]) >= np.abs(values[mask]).max() * (1 - 1e-5)
    else:
        assert index == -1


@pytest.mark.parametrize("nan", [np.nan, -np.nan])
def test_largest_keeps_nan(nan):
    assert np.isnan(together(largest(jnp.array([np.inf, nan, 1])))[0])


def test_typical_is_near_the_geometric_mean():
    values = jnp.array([3e-7, 5e3, -70.0, 0.0])
    assert typical(values, values != 0) == pytest.approx((3e-7 * 5e3 * 70) ** (1 / 3), rel=0.07)
    assert typical(values, values > 1e9) == 1


def test_at_once_changes_nothing():
    tree = (jnp.float32(-1.5), jnp.array(np.nan), jnp.int32(-3), jnp.array(True), jnp.arange(3.0))
    for before, after in zip(tree, jax.jit(at_once)(tree), strict=True):
        np.testing.assert_array_equal(after, before, strict=True)


@pytest.mark.parametrize("n", [1, 7, 70])
def test_cholesky_and_inverse(n):
    root = np.random.default_rng(0).standard_normal((n, 2 * n))
    factor = jax.jit(cholesky_and_inverse)
    L, T = factor(root @ root.T)
    np.testing.assert_allclose(L, np.linalg.cholesky(root @ root.T), atol=1e-12)
    np.testing.assert_allclose(T @ L, np.eye(n), atol=1e-12)
    assert not np.isfinite(factor(-root @ root.T)[1]).all()
