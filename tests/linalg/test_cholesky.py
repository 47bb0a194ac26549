"""The factorisation, against NumPy."""

import jax
import numpy as np
import pytest

from jaxcon.linalg.cholesky import cholesky_and_inverse

pytestmark = pytest.mark.x64


@pytest.mark.parametrize("n", [1, 7, 70])
def test_cholesky_and_inverse(n):
    root = np.random.default_rng(0).standard_normal((n, 2 * n))
    factor = jax.jit(cholesky_and_inverse)
    L, T = factor(root @ root.T)
    np.testing.assert_allclose(L, np.linalg.cholesky(root @ root.T), atol=1e-12)
    np.testing.assert_allclose(T @ L, np.eye(n), atol=1e-12)
    assert not np.isfinite(factor(-root @ root.T)[1]).all()
