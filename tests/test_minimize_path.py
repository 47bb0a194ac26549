import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn import linear_model

import jaxcon as jc
from tests.compiling import compilations

M, N = 100, 500
WEIGHTS = np.geomspace(60, 3, 6)


def regression(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((M, N)) * (rng.random((M, N)) < 0.3)
    return A, A[:, :8] @ rng.standard_normal(8) + 0.3 * rng.standard_normal(M)


def lasso_path(A, b):
    return linear_model.lasso_path(A, b, alphas=WEIGHTS / len(b), tol=1e-10, max_iter=10**5)[1].T


def test_a_lasso_path_and_a_second_call_with_new_data():
    def path(A, b, weights):
        fit = jc.objectives.LeastSquares(scipy.sparse.csr_array(A), b)
        return jc.minimize_path(fit, jnp.zeros(N), jc.prox.L1, weights)

    path(*regression(0), 2 * WEIGHTS)
    A, b = regression(1)
    assert np.count_nonzero(A) != np.count_nonzero(regression(0)[0])
    with compilations() as seen:
        found = path(A, b, WEIGHTS)
    assert not seen and found.x.dtype == np.float32 and found[2].ok
    np.testing.assert_allclose(found.check().x, lasso_path(A, b), atol=1e-4)

    # A value that is refused spoils no other.
    found = path(A, b, np.where(np.arange(6) == 2, -1, WEIGHTS))
    assert list(found.ok) == [True, True, False, True, True, True]
    np.testing.assert_allclose(found.x[3], lasso_path(A, b)[3], atol=1e-4)


@pytest.mark.slow
def test_folds_are_one_program():
    (A, b), kept = regression(0), np.arange(M) % 3 != np.arange(3)[:, None]

    def path(weights):
        fit = jc.objectives.LeastSquares(scipy.sparse.csr_array(A), b, weights=weights)
        return jc.minimize_path(fit, jnp.zeros(N), jc.prox.L1, WEIGHTS)

    found = jax.vmap(path)(kept).check()
    np.testing.assert_allclose(found.x, [lasso_path(A[rows], b[rows]) for rows in kept], atol=1e-4)


@pytest.mark.slow
def test_any_function_and_set_with_a_derivative_in_the_values():
    target, radii = jnp.array([3.0, 4.0]), jnp.array([1.0, 2.0, 2.0, 10.0])

    def total(radii):
        def distance(x):
            return jnp.sum((x - target) ** 2)

        found = jc.minimize_path(distance, jnp.zeros(2), jc.sets.L2Ball, radii)
        return found.x.sum(), found

    slopes, found = jax.grad(total, has_aux=True)(radii)
    np.testing.assert_allclose(found.check().x, np.outer([0.2, 0.4, 0.4, 1], target), atol=1e-5)
    np.testing.assert_allclose(slopes, [1.4, 1.4, 1.4, 0], atol=1e-4)
    assert found.steps[2] <= 1


@pytest.mark.parametrize(
    ("constraint", "values", "error", "words"),
    [
        (jc.prox.L1(1.0), [1.0], TypeError, "constraint must be a function"),
        (jc.prox.L1, 1.0, ValueError, "values must have at least one row"),
        (jc.prox.L1, [], ValueError, "values must have at least one row"),
    ],
)
def test_wrong_arguments(constraint, values, error, words):
    with pytest.raises(error, match=words):
        jc.minimize_path(jnp.sum, jnp.zeros(2), constraint, values)
