"""SOLVED must not depend on scale, offset or start, and must never be wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import jaxcon as jc
from jaxcon import sets
from jaxcon.core.precision import precision
from tests.first_order.problems import BY_LMO, CENTRE, N, distance, hessian, name, planted, solve
from tests.generators import quick

pytestmark = pytest.mark.x64

METHODS = pytest.mark.parametrize(
    "method", [jc.ProjectedGradient(), jc.FrankWolfe()], ids=["pg", "fw"]
)
DTYPES = pytest.mark.parametrize("dtype", quick([np.float32], [np.float32, np.float64]))
ACCURACY = {np.float32: 3e-3, np.float64: 1e-6}
seeds = st.integers(0, 2**32)


@METHODS
@DTYPES
@settings(max_examples=40)
@given(seed=seeds, support=st.integers(1, N), offset=st.sampled_from([0, 1e6]))
def test_rescaling_changes_neither_answer_nor_status(method, dtype, seed, support, offset):
    P, q, x = planted(seed, support=support)
    gain, unit = 10 ** np.random.default_rng(seed).uniform(-8, 8, 2)
    scaled = gain / unit**2 * P, gain / unit * q, sets.Simplex(float(unit))
    found = solve(*scaled, method, unit * CENTRE, dtype, gain * offset)
    assert name(found) == "SOLVED"
    np.testing.assert_allclose(found.x / unit, x, atol=ACCURACY[dtype] * x.max())


@METHODS
@DTYPES
@settings(max_examples=20)
@given(seed=seeds, spread=st.sampled_from([1, 2, 4, 6]))
def test_stiff_variables_hide_no_error_in_the_others(method, dtype, seed, spread):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(0, spread, N)
    P, x = hessian(rng, 10) * np.outer(units, units), rng.uniform(-1, 1, N) / units
    found = solve(P, -P @ x, sets.Box(-2.0, 2.0), method, np.zeros(N), dtype, max_steps=3000)
    error = np.asarray(found.x, float) - x
    if method == jc.ProjectedGradient():
        assert found.ok and np.abs(error * units).max() <= ACCURACY[dtype]
    else:  # it has no metric, so it is slow, but its gap must say how far it is
        assert name(found) in ("SOLVED", "MAX_STEPS", "STALLED")
        assert error @ P @ error / 2 <= found.gap < np.inf
        assert found.ok == (found.dual_residual <= precision(dtype).tol)
        assert not found.ok or error @ P @ error <= ACCURACY[dtype] * x @ P @ x


@METHODS
@DTYPES
def test_a_large_gradient_at_a_bound_hides_no_error(method, dtype):
    P, x = hessian(np.random.default_rng(0), 10), np.linspace(0, 0.9, N)
    q = 1e6 * (x == 0) - P @ x
    found = solve(P, q, sets.Box(0.0, 1.0), method, np.full(N, 0.5), dtype)
    assert found.ok
    np.testing.assert_allclose(found.x, x, atol=ACCURACY[dtype])


@METHODS
@DTYPES
@pytest.mark.parametrize("x0", [np.linspace(-1, 1, N), np.zeros(N)], ids=["away", "there"])
def test_a_minimum_at_the_origin(method, dtype, x0):
    found = solve(planted(0)[0], np.zeros(N), sets.Box(-2.0, 2.0), method, x0, dtype)
    assert found.ok and np.abs(found.x).max() <= ACCURACY[dtype]


def entropy(x, c):
    return x @ jnp.log(x) + c @ x


@METHODS
@DTYPES
@pytest.mark.parametrize("spread", [2, 10, 40])
@pytest.mark.slow
def test_a_gradient_that_is_infinite_on_the_boundary(method, dtype, spread):
    c = np.linspace(0, spread, N)
    found = jc.minimize(entropy, dtype(CENTRE), sets.Simplex(), (dtype(c),), method)
    assert found.x.min() > 0
    if (method, spread) == (jc.ProjectedGradient(), 40):  # Euclidean steps cannot resolve 1e-18
        assert name(found) == "STALLED"
    else:
        np.testing.assert_allclose(found.check().x, special.softmax(-c), atol=ACCURACY[dtype])


@DTYPES
def test_a_far_start_does_not_loosen_the_test(dtype):
    def steep(x):
        return jnp.sum(jnp.exp(x) - 2 * x)

    found = jc.minimize(steep, np.linspace(1, 60, N, dtype=dtype), sets.NonNegative())
    assert found.ok
    np.testing.assert_allclose(found.x, np.log(2), rtol=ACCURACY[dtype])


@METHODS
def test_a_tolerance_beyond_float64_stalls_at_a_good_point(method):
    P, q, x = planted(0)
    found = solve(P, q + 0.3, sets.Simplex(1.0), method, dtype=np.float32, tol=1e-25)
    is_fixed_point = found.dual_residual == 0  # to the last bit
    assert name(found) == ("SOLVED" if is_fixed_point else "STALLED") and found.steps < 1000
    np.testing.assert_allclose(found.x, x, atol=1e-5)


@METHODS
@pytest.mark.slow
def test_bad_values_get_a_status_and_leave_their_neighbours_alone(method):
    def nearest(target, radius):
        return jc.minimize(distance, jnp.zeros(3), sets.L1Ball(radius), (target,), method)

    targets = np.array([[1, 2, 3], [np.nan, 2, 3], [1, 2, 3], [1, 2, 3], [0, 0, 0.0]])
    found = jax.jit(jax.vmap(nearest))(targets, np.array([2, 2, -1, 0, 1.0]))
    wanted = ["SOLVED", "INVALID_INPUT", "INVALID_INPUT", "SOLVED", "SOLVED"]
    assert [jc.Status(s).name for s in found.status] == wanted
    np.testing.assert_allclose(found.x, [[0, 0.5, 1.5]] + [[0, 0, 0]] * 4, atol=1e-7)
    np.testing.assert_array_equal(np.isnan(found.objective), ~found.ok)


@METHODS
@pytest.mark.slow
def test_a_minimum_hidden_behind_nan_is_not_solved(method):
    def walled(x):
        return jnp.where(x[0] < 0.5, distance(x, 1.0), jnp.nan)

    found = jc.minimize(walled, np.zeros(2), sets.Box(0.0, 1.0), method=method)
    assert name(found) == "STALLED" and np.isfinite(found.objective) and 0.49 < found.x[0] < 0.5


def test_an_unbounded_objective_diverges():
    found = solve(np.zeros((N, N)), -np.ones(N), sets.NonNegative(), dtype=np.float32)
    assert name(found) == "DIVERGED" and np.isfinite(found.x).all()


@pytest.mark.parametrize("variant", quick(["away"], ["away", "vanilla"]))
@pytest.mark.parametrize("start", ["origin", "target"])
@pytest.mark.slow
def test_an_infeasible_start_is_not_trusted_where_only_an_lmo_is_known(variant, start):
    target = np.linspace(0.01, 0.05, N)  # inside the hull of the simplex and either start
    x0 = target if start == "target" else np.zeros(N)
    found = solve(np.eye(N), -target, BY_LMO, jc.FrankWolfe(variant), x0)
    assert found.ok
    np.testing.assert_allclose(found.x, target + (1 - target.sum()) / N, atol=1e-6)
    unfinished = found.replace(x=jnp.asarray(x0), status=jnp.int32(jc.Status.MAX_STEPS))
    resumed = solve(np.eye(N), -target, BY_LMO, jc.FrankWolfe(variant), x0, warm_start=unfinished)
    np.testing.assert_allclose(resumed.x, found.x, atol=1e-6)


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("method", [None, jc.ADMM(), jc.SQP()], ids=["default", "ADMM", "SQP"])
def test_one_entry_that_falls_for_ever_is_not_solved(method):
    def tilted(x, slope):
        return x[1] ** 2 / 2 - x[1] - slope * x[0]

    for slope in (1.0, 1e30):
        found = jc.minimize(tilted, np.zeros(2), jc.sets.NonNegative(), (slope,), method)
        assert found.status_name == "DIVERGED"


def test_a_saddle_beside_a_stiff_direction_is_not_solved():
    along, across = np.array([1, 1, 1, 1.0]), np.array([1, -1, 1, -1.0])
    P = 2**20 * np.outer(along, along) - np.outer(across, across)
    saddle = jc.objectives.Quadratic(np.float32(P), np.float32(-(2**20) * along))
    x0 = np.float32([0.26, 0.24, 0.26, 0.24])
    found = jc.minimize(saddle, x0, sets.NonNegative())
    assert name(found) == "SOLVED"
    np.testing.assert_allclose(found.x, [0.5, 0, 0.5, 0], atol=1e-4)
