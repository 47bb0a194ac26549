"""Power cones, against their definition, planted answers and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcon as jc
from bench.cones.problems import planted, stacked
from jaxcon.conic.kinds.power import Power
from jaxcon.conic.product import Product
from tests.derivatives import assert_slopes_agree, nudged, slopes_of

pytestmark = pytest.mark.x64

CONES = jc.Cones(zero=1, nonnegative=2, power=(0.02, 0.3, 0.5, 0.9))
EXPONENTS = np.linspace(0.005, 0.995, 199)
project = jax.jit(Product(jc.Cones(power=EXPONENTS)).project_dual)


@given(st.integers(0, 2**31))
def test_projections_are_moreaus(seed):
    rng, a = np.random.default_rng(seed), EXPONENTS
    v = rng.standard_normal((199, 3)) * 10.0 ** rng.integers(-3, 3, (199, 3))
    v *= rng.random((199, 3)) < 0.9
    y = np.asarray(project(v.ravel())).reshape(199, 3)
    size = np.abs(v).max(axis=1, keepdims=True) + 1e-300
    s, y = (y - v) / size, y / size
    np.testing.assert_allclose(np.sum(s * y, axis=1), 0, atol=1e-12)
    for first, second, third in (s.T, y.T / [a, 1 - a, 1 + 0 * a]):
        assert np.all(np.abs(third) <= (first + 1e-10) ** a * (second + 1e-10) ** (1 - a) + 1e-10)


def test_the_slope_of_the_projection():
    v, direction = np.random.default_rng(0).standard_normal((2, 3 * 199))
    assert_slopes_agree(slopes_of(lambda t: project(v + t * direction)), h=1e-7)


@given(st.floats(0.01, 0.99), st.floats(-0.999, 0.999), st.floats(-5, 5))
def test_the_barriers_derivatives(a, share, log):
    def barrier(s):
        mean = s[0] ** a * s[1] ** (1 - a)
        return -jnp.log(mean**2 - s[2] ** 2) - (1 - a) * jnp.log(s[0]) - a * jnp.log(s[1])

    cone, s = Power(3, jnp.array(a)), jnp.array([np.exp(log), 1, share * np.exp(a * log)])
    z = -jax.grad(barrier)(s)
    np.testing.assert_allclose(cone.shadow(s), z, rtol=1e-9, atol=1e-14)
    np.testing.assert_allclose(cone.shadow_of_dual(z), s, rtol=1e-8, atol=1e-14)
    np.testing.assert_allclose(jax.hessian(barrier)(s) @ cone.solve(s, z + 1), z + 1, rtol=1e-6)


@pytest.mark.slow
def test_planted_optima_certificates_and_derivatives():
    rng = np.random.default_rng(0)
    problems, xs = zip(*(planted(rng, CONES, 16, 32) for _ in range(32)), strict=True)
    failing = [planted(rng, CONES, 16, 0, kind)[0] for kind in ("INFEASIBLE", "UNBOUNDED")]
    *data, _ = stacked([*problems, *failing])

    def outputs(t):
        P, *rest = (a.at[32:].set(b[32:]) for a, b in zip(nudged(data, t), data, strict=True))
        found = jc.solve_conic((P + P.mT) / 2, *rest, CONES)
        return jnp.append(found.x[:32], found.status)

    slopes = slopes_of(outputs)
    x, status = np.split(slopes(0.0)[0], [16 * 32])
    assert [jc.Status(int(s)).name for s in status] == ["SOLVED"] * 32 + ["INFEASIBLE", "UNBOUNDED"]
    np.testing.assert_allclose(x, np.ravel(xs), atol=1e-6)
    assert_slopes_agree(slopes, accuracy=1e-4, agreement=1e-6)


@pytest.mark.parametrize("power", [0.5, (0.0,), (0.3, 1.0), (np.nan,)])
def test_what_is_no_list_of_exponents(power):
    with pytest.raises((TypeError, ValueError), match="exponent"):
        jc.Cones(power=power)
