"""Fused and hand-made reductions, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxcon as jc
from jaxcon.backend.indexing import entries_at
from jaxcon.backend.reductions import argmax_where, geometric_mean
from jaxcon.linalg.vectors import norm_inf, norms_inf

pytestmark = pytest.mark.x64


@jax.jit
def reduced(values, mask):
    (third,) = entries_at(3, values)
    return *norms_inf(values, jnp.where(mask, values, 0)), argmax_where(values, mask), third


@settings(max_examples=100)
@given(
    arrays(np.float32, 40, elements=st.floats(width=32, allow_nan=False, allow_subnormal=False)),
    arrays(bool, 40),
)
def test_reductions(values, mask):
    top, masked, index, third = reduced(values, mask)
    assert (top, third) == (np.abs(values).max(), values[3])
    assert masked == np.abs(values[mask]).max(initial=0)
    if mask.any():
        assert mask[index] and abs(values[index]) >= np.abs(values[mask]).max() * (1 - 1e-5)
    else:
        assert index == -1


@pytest.mark.parametrize("nan", [np.nan, -np.nan])
def test_a_fused_norm_keeps_nan(nan):
    with_nan, without = norms_inf(jnp.array([np.inf, nan, 1]), jnp.array([1.0, -2, 0]))
    assert np.isnan(with_nan) and without == 2


@pytest.mark.parametrize("shape", [(5000,), (2**18,), (1000, 10)], ids=str)
def test_a_norm_keeps_nan_and_its_slope_at_any_size(shape):
    norm = jax.vmap(norm_inf) if len(shape) == 2 else norm_inf
    v = jnp.ones(shape, "float32").at[..., 3].set(-2)
    assert np.all(norm(v) == 2) and np.all(jax.jvp(norm, (v,), (v * v,))[1] == -4)
    assert np.all(np.isnan(norm(v.at[..., 7].set(np.nan))))
    assert np.isnan(jc.sets.Box(-9, 9).violation(v.at[..., 7].set(np.nan)))


def test_the_rough_geometric_mean():
    values = jnp.array([3e-7, 5e3, -70.0, 0.0])
    assert geometric_mean(values, values != 0) == pytest.approx(
        (3e-7 * 5e3 * 70) ** (1 / 3), rel=0.07
    )
    assert geometric_mean(values, values > 1e9) == 1
