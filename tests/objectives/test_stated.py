"""The objectives with structure are plain functions too, and check their data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxcon as jc
from jaxcon.objectives import LeastSquares, LinearModel, Quadratic

RNG = np.random.default_rng(0)
A, B, X = RNG.normal(size=(7, 5)) * (RNG.random((7, 5)) < 0.6), RNG.normal(size=7), RNG.random(5)
FORMS = {
    "dense": np.asarray,
    "SciPy": scipy.sparse.csc_array,
    "BCOO": BCOO.fromdense,
    "function": lambda A: lambda x: A @ x,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.x64
def test_values_and_gradients(form):
    residual, as_given = A @ X - B, FORMS[form]
    for fun, constant in [
        (LeastSquares(as_given(A), B), 0),
        (LinearModel(lambda image: jnp.sum((image - B) ** 2) / 2, as_given(A)), 0),
        (Quadratic(as_given(A.T @ A), -B @ A), B @ B / 2),
    ]:
        value, gradient = jax.jit(jax.value_and_grad(fun))(X)
        np.testing.assert_allclose(value + constant, residual @ residual / 2)
        np.testing.assert_allclose(gradient, residual @ A)


def test_a_matrix_multiplies_each_column_of_x():
    W = RNG.normal(size=(5, 3))
    np.testing.assert_allclose(LinearModel(lambda Z, i: Z[i, 2], A)(W, 4), A[4] @ W[:, 2])


def test_least_squares_is_the_term_of_admm():
    assert LeastSquares is jc.prox.LeastSquares


@pytest.mark.parametrize(
    ("fun", "args", "message"),
    [
        (LeastSquares(A, B[:6]), (), "gives 7 numbers, but b has 6"),
        (LeastSquares(A.T, X), (), "LeastSquares' A"),
        (LeastSquares(A, B), (1.0,), "takes no args"),
        (Quadratic(A), (), "must be square"),
        (Quadratic(A.T @ A, B), (), "q has 7 entries, but x has 5"),
        (LinearModel(jnp.sin, A), (), "must return a real scalar"),
    ],
)
def test_errors(fun, args, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.minimize(fun, X, jc.sets.Simplex(), args)


@pytest.mark.slow
def test_a_matrix_that_is_not_symmetric():
    found = jc.minimize(Quadratic(np.triu(A.T @ A)), X, jc.sets.Simplex())
    with pytest.raises(jc.SolveError, match=r"INVALID_INPUT.*symmetric"):
        found.check()
