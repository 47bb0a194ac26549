"""What is accepted as input, and what is refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import jaxcon as jc
from jaxcon.qp.setup.prepared import empty_solution

pytestmark = pytest.mark.x64

GOOD = {"P": np.eye(2), "q": np.ones(2), "A": np.ones((3, 2)), "upper": np.ones(3)}


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"P": np.eye(3)}, ValueError, "P must have shape"),
        ({"P": np.ones(2)}, ValueError, "P must have shape"),
        ({"q": 1.0}, ValueError, "q must have shape"),
        ({"q": np.ones((2, 1))}, ValueError, r"q has shape \(2, 1\)"),
        ({"q": None}, TypeError, "q is required"),
        ({"A": np.ones(2)}, ValueError, "A must have shape"),
        ({"A": np.ones((2, 3))}, ValueError, "A must have shape"),
        ({"A": None}, ValueError, "need A"),
        ({"upper": None}, ValueError, "A needs lower, upper"),
        ({"upper": np.ones(2)}, ValueError, "upper must be a scalar or"),
        ({"upper": np.ones((3, 1))}, ValueError, "upper must be a scalar or"),
        ({"x_lower": np.ones(3)}, ValueError, "x_lower must be a scalar or"),
        ({"q": np.ones((4, 2)), "offset": np.ones(5)}, ValueError, r"q has \(4,\), offset has"),
        ({"P": 1j * np.eye(2)}, TypeError, "P must hold real numbers"),
        ({"q": "ab"}, TypeError, "q must hold real numbers"),
        ({"x_upper": [None, 1]}, TypeError, "x_upper must hold real numbers"),
        ({"A": [[1, 2], [3]]}, TypeError, "A must be a rectangular array"),
        ({"q": scipy.sparse.eye(2)}, TypeError, "q must be dense"),
        ({"P": scipy.sparse.eye(3)}, ValueError, "P must have shape"),
        ({"A": lambda x: x.sum()}, ValueError, "A must map a vector"),
        ({"P": aslinearoperator(np.eye(2))}, TypeError, "not a SciPy operator"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        jc.QP(**GOOD | change)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"G": np.ones((1, 2))}, "G and h"),
        ({"b": [1]}, "A and b"),
        ({"G": np.ones((1, 3)), "h": [1]}, "G must have shape"),
        ({"G": np.ones((1, 2)), "h": [1, 2]}, "h must be"),
        ({"lb": [1, 2, 3]}, "lb must be"),
    ],
)
def test_the_standard_form_uses_its_own_names(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.QP.from_standard(np.eye(2), [1, 1], **arguments)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda qp: jc.solve_qp(GOOD), TypeError, "qp must be"),
        (lambda qp: jc.solve_qp(qp, "admm"), TypeError, "method must be"),
        (lambda qp: jc.solve_qp(qp, jc.ADMM), TypeError, "method must be"),
        (lambda qp: jc.solve_qp(qp, tol=0), ValueError, "tol must be positive"),
        (lambda qp: jc.solve_qp(qp, tol=np.nan), ValueError, "tol must be positive"),
        (lambda qp: jc.solve_qp(qp, tol="tight"), TypeError, "tol must be a number"),
        (lambda qp: jc.solve_qp(qp, max_steps=-1), ValueError, "max_steps must not"),
        (lambda qp: jc.solve_qp(qp, max_steps=2.5), TypeError, "max_steps must be an integer"),
        (lambda qp: jc.solve_qp(qp, warm_start=np.ones(2)), TypeError, "warm_start must be"),
        (
            lambda qp: jc.solve_qp(qp, warm_start=empty_solution(2, 4, float)),
            ValueError,
            "warm_start.dual",
        ),
        (lambda qp: jc.ADMM(alpha=2), ValueError, "alpha must lie"),
        (lambda qp: jc.ADMM(rho="1"), TypeError, "rho must be"),
        (lambda qp: jc.ADMM(finish="no"), TypeError, "finish must be"),
        (lambda qp: jc.ADMM().init(qp.replace(offset=[1, 2])), ValueError, "one problem"),
        (lambda qp: jc.QP(qp.P, qp.q, qp.A), TypeError, "positional"),
        (lambda qp: setattr(qp, "q", 0), AttributeError, "replace"),
    ],
)
def test_bad_options_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call(jc.QP(**GOOD))


@pytest.mark.parametrize(
    ("P", "q", "bound", "dtype"),
    [
        ([[1]], [1], 10**30, np.float64),
        (np.float32([[1]]), [1], 1e300, np.float32),
        (np.float32([[1]]), np.int64([1]), np.float64(2), np.float32),
        (np.float32([[1]]), np.float64([1]), 2, np.float64),
        (np.float16([[1]]), np.ones(1, jnp.bfloat16), 2, np.float32),
    ],
)
def test_the_dtype_is_the_widest_of_the_floating_arrays(P, q, bound, dtype):
    qp = jc.QP(P, q, x_upper=bound)
    assert qp.dtype == jax.eval_shape(jc.solve_qp, qp).x.dtype == dtype


def test_the_standard_form_broadcasts_its_blocks():
    qp = jc.QP.from_standard(None, [1, 1], G=[[1, 0]], h=[[5], [6]], A=[[0, 1]], b=7)
    assert qp.batch_shape == (2,) and qp.A.shape == (2, 2)
    np.testing.assert_array_equal(qp.lower, [-np.inf, 7])
    np.testing.assert_array_equal(qp.upper, [[5, 7], [6, 7]])


def test_a_qp_can_be_built_under_vmap_from_a_list_of_tracers():
    qp = jax.vmap(lambda t: jc.QP(np.eye(2), [t, 1], x_upper=t))(jnp.arange(3.0))
    assert qp.batch_shape == (3,)
    np.testing.assert_array_equal(qp.x_upper, [[0, 0], [1, 1], [2, 2]])
