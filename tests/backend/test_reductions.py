"""Fused and hand-made reductions, against NumPy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxcon as jc
from jaxcon.backend.fusion import fuse_reductions, fuse_scalars
from jaxcon.backend.indexing import entries_at
from jaxcon.backend.reductions import argmax_where, geometric_mean
from jaxcon.linalg.vectors import norm_inf


@jax.jit
@fuse_reductions
def reduced(values, mask):
    (third,) = entries_at(3, values)
    return norm_inf(values), jnp.all(mask), argmax_where(values, mask), third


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
def test_a_fused_norm_keeps_nan(nan):
    assert np.isnan(fuse_reductions(norm_inf)(jnp.array([np.inf, nan, 1])))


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


def staged(v, M):
    """Two stages, of which the first has two shapes. The last maximum is signed, and stays."""
    size, mass, valid, corner = norm_inf(v), jnp.sum(v), jnp.all(v < 3), jnp.sum(M, axis=0)
    return jnp.sum(v / size), argmax_where(v - mass, v > 0), valid, corner, jnp.max(-v * v), M


def test_independent_reductions_of_one_shape_become_one_pass():
    v, M = jnp.array([1.0, -4.0, 2.0]), jnp.arange(6.0).reshape(2, 3)
    names = [e.primitive.name for e in jax.make_jaxpr(fuse_reductions(staged))(v, M).eqns]
    assert sorted(name for name in names if "reduce" in name) == ["reduce"] * 3 + ["reduce_max"]
    expected = -0.25, 2, True, np.array([3.0, 5.0, 7.0]), -1.0, M
    for run in (fuse_reductions(staged), jax.jit(fuse_reductions(staged))):
        chex.assert_trees_all_close(run(v, M), expected)


def test_long_vectors_are_not_fused():
    program = jax.make_jaxpr(fuse_reductions(staged))(np.ones(5000), np.ones((2, 5000)))
    assert "reduce" not in [equation.primitive.name for equation in program.eqns]


def test_fusing_scalars_changes_nothing():
    tree = (jnp.float32(-1.5), jnp.array(np.nan), jnp.int32(-3), jnp.array(True), jnp.arange(3.0))
    for before, after in zip(tree, jax.jit(fuse_scalars)(tree), strict=True):
        np.testing.assert_array_equal(after, before, strict=True)
