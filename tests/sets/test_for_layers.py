"""Sparsity, matrices along any axes, and spectral sets by products, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcon as jc
from jaxcon import sets
from tests.derivatives import assert_slopes_agree, nudged, slopes_of

pytestmark = pytest.mark.x64

SEEDS, PRODUCTS = st.integers(0, 1000), "newton-schulz"


def mapped(X, function):
    U, values, Vt = np.linalg.svd(np.asarray(X, float), full_matrices=False)
    return U * function(values)[..., None, :] @ Vt


@pytest.mark.parametrize(("k", "block"), [(2, 4), (3, 20), (7, None)])
@given(seed=SEEDS)
def test_sparse_keeps_the_largest_and_the_first_among_ties(k, block, seed):
    X = np.random.default_rng(seed).integers(-4, 5, (42, 3)).astype(float)
    wanted = np.zeros_like(X)
    for first in range(0, 42, block or 42):
        kept = first + np.argsort(-np.abs(X[first : first + (block or 42)]), 0, stable=True)[:k]
        np.put_along_axis(wanted, kept, np.take_along_axis(X, kept, 0), 0)
    region = sets.Sparse(k, axis=0, block=block)
    np.testing.assert_array_equal(region.project(X), wanted)
    assert region.violation(wanted) == 0 and region.violation(X) == np.abs(X - wanted).max()


def test_sparse_hides_no_nan():
    assert np.isnan(sets.Sparse(1).project([9, np.nan, np.nan, 1])).sum() == 2


def test_any_axes_are_rows_and_columns_and_the_rest_a_stack():
    W = np.random.default_rng(0).normal(size=(2, 3, 3, 5))
    whole = mapped(W.reshape(18, 5), lambda s: np.minimum(s, 1)).reshape(W.shape)
    np.testing.assert_allclose(sets.SpectralBall(axes=(..., -1)).project(W), whole, atol=1e-12)
    layers = W.transpose(0, 3, 1, 2)  # two wide kernels, with their outputs first
    wanted = mapped(layers.reshape(2, 5, 9), np.ones_like).reshape(layers.shape)
    region = sets.Orthonormal(axes=(1, (2, 3)))
    np.testing.assert_allclose(region.project(layers), wanted, atol=1e-12)
    assert region.violation(wanted) < 1e-12 < 1 < region.violation(layers)


@given(seed=SEEDS, decades=st.integers(0, 7), cut=st.floats(-0.3, 4), scale=st.integers(-20, 20))
def test_products_cap_any_spectrum_in_float32(seed, decades, cut, scale):
    X = np.random.default_rng(seed).normal(size=(24, 40))
    X = np.float32(mapped(X, lambda s: 10.0**scale * np.logspace(0, -decades, 24)))
    radius = np.float32(10 ** (scale - cut))
    found = np.float64(sets.SpectralBall(radius, PRODUCTS).project(X))
    wanted = mapped(X, lambda s: np.minimum(s, radius))
    assert np.linalg.norm(found - wanted) < 1e-3 * np.linalg.norm(wanted)
    assert np.linalg.norm(found, 2) <= 1.001 * radius
    vertex = np.float64(sets.SpectralBall(1.0, PRODUCTS).lmo(X))
    assert np.linalg.norm(vertex, 2) < 1 + 1e-5
    assert -np.vdot(vertex, X) > 0.999 * np.linalg.norm(np.float64(X), "nuc")


def test_products_at_the_edges():
    X = np.random.default_rng(0).normal(size=(24, 40)).astype("f4")
    ball = lambda radius: sets.SpectralBall(np.float32(radius), PRODUCTS)  # noqa: E731
    assert np.array_equal(ball(np.inf).project(X), X) and not np.any(ball(0).project(X))
    assert not np.any(ball(1).project(0 * X)) and not np.any(ball(1).lmo(0 * X))
    too_wide = np.float32(mapped(X, lambda s: np.logspace(0, -9, 24)))
    assert np.isnan(ball(1e-8).project(too_wide)).all()
    for given_matrix in (X, 0 * X, np.ones_like(X)):
        Q = np.float64(sets.Orthonormal(PRODUCTS).project(given_matrix))
        np.testing.assert_allclose(Q @ Q.T, np.eye(24), atol=1e-4)
        np.testing.assert_allclose(
            np.vdot(Q, given_matrix), np.linalg.norm(given_matrix, "nuc"), 1e-4
        )


@pytest.mark.slow
def test_products_in_bfloat16_hold_no_decomposition():
    X = jnp.asarray(np.random.default_rng(0).normal(size=(80, 70)), "bfloat16")
    project = jax.jit(sets.SpectralBall(5.0, PRODUCTS).project).lower(X)
    found, wanted = project.compile()(X), mapped(X, lambda s: np.minimum(s, 5))
    assert found.dtype == X.dtype and "custom_call" not in project.as_text()
    assert np.linalg.norm(np.asarray(found, float) - wanted) < 3e-3 * np.linalg.norm(wanted)


@pytest.mark.slow
def test_products_have_a_derivative_and_minimize_takes_the_svd():
    X = np.random.default_rng(0).normal(size=(6, 4))

    def nearest(t):
        Y, radius = nudged((X, 2.0), t)
        return sets.SpectralBall(radius, PRODUCTS).project(Y)

    assert_slopes_agree(slopes_of(nearest), h=1e-4, accuracy=1e-4)
    found = jc.minimize(lambda Y: jnp.sum((Y - X) ** 2), 0 * X, sets.SpectralBall(2.0, PRODUCTS))
    np.testing.assert_allclose(found.x, mapped(X, lambda s: np.minimum(s, 2)), atol=1e-12)
