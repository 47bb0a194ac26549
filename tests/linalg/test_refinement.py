import jax
import numpy as np
import pytest

from jaxcon.linalg.refinement import solve_semidefinite, solve_symmetric

pytestmark = pytest.mark.x64


@pytest.mark.parametrize("solver", [solve_semidefinite, solve_symmetric])
@pytest.mark.parametrize("n", [20, 150], ids=["direct", "krylov"])
def test_a_solve_is_right_or_nan(solver, n):
    rng = np.random.default_rng(0)
    Q, softest = np.linalg.qr(rng.standard_normal((n, n)))[0], np.geomspace(1e-1, 3e-7, 12)
    softest = np.append(softest, np.full(20, 3e-7))  # whether one slips through goes by rounding
    spectra = np.where(np.arange(n) < 3, softest[:, None], np.geomspace(0.1, 1, n))
    A = np.stack([Q * values @ Q.T for values in spectra]).astype("f4")
    b = rng.standard_normal((len(A), n)).astype("f4")
    x = jax.jit(jax.vmap(lambda A, b: solver(lambda v: A @ v, b, True)))(A, b)
    true = np.linalg.solve(A.astype(float), b[..., None])[..., 0]
    errors = np.linalg.norm(x - true, axis=1) / np.linalg.norm(true, axis=1)
    assert np.all(errors[softest > 1e-4] < 1e-2) and np.isnan(errors[-1])
    assert not np.any(errors > 1e-2)


@pytest.mark.parametrize("null", ["zero rows", "turned"])
def test_a_part_of_b_in_the_null_space_is_left_out(null):
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.standard_normal((150, 150)))[0] if null == "turned" else np.eye(150)
    values, b = np.pad(np.geomspace(1e-3, 1, 20), (0, 130)), rng.standard_normal(150)
    x = solve_semidefinite(lambda v: Q @ (values * (v @ Q)), jax.numpy.asarray(b), True)
    np.testing.assert_allclose(x, np.linalg.pinv(Q * values @ Q.T, 1e-9) @ b, atol=1e-5)
