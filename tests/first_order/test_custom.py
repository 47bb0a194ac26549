"""Methods that users write."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from tests.first_order.problems import BY_LMO, CENTRE, distance, name, planted, solve
from tests.generators import quick

pytestmark = pytest.mark.x64

SIMPLEX = jc.sets.Simplex()


class HeavyBall(jc.CustomMethod):
    rate: float = 0.5

    def start(self, x):
        return x

    def update(self, at, previous):
        ahead = jax.tree.map(lambda x, g, p: x - self.rate * g + (x - p) / 4, *at[:3:2], previous)
        return at.project(ahead), at.x


class JumpTo(jc.CustomMethod):
    target: jax.Array

    def update(self, at, memory):
        return self.target, memory


class Segment(jc.CustomMethod):
    def update(self, at, memory):
        d = at.lmo(at.gradient) - at.x
        slope = at.gradient @ d
        t = -slope / (2 * (at.fun(at.x + d) - at.objective - slope))
        return at.x + jnp.clip(t, 0, 1) * d, memory


@pytest.mark.parametrize("dtype", quick(["float32"], ["float32", "float64"]))
def test_a_rule_with_memory_reaches_the_planted_minimum(dtype):
    P, q, x = planted(0)
    found = solve(P, q, SIMPLEX, HeavyBall(), dtype=dtype, history=True).check()
    np.testing.assert_allclose(found.x, x, atol=1e-3 if dtype == "float32" else 1e-7)
    assert found.x.dtype == dtype and found.history.objective[found.steps] == found.objective


def test_options_batch_and_answers_have_derivatives():
    def first(rate, radius):
        fun = lambda x: distance(x["a"], 1.0)  # noqa: E731
        ball, method = jc.sets.L2Ball(radius), HeavyBall(rate)
        return jc.minimize(fun, {"a": jnp.zeros(4)}, ball, method=method).x["a"][0]

    slopes = jax.vmap(jax.grad(first, 1), (0, None))(jnp.array([0.1, 0.3]), 1.0)
    np.testing.assert_allclose(slopes, 0.5, atol=1e-6)


@pytest.mark.parametrize(
    "region", [SIMPLEX, jc.sets.Custom(lmo=BY_LMO.lowest, violation=SIMPLEX.violation)]
)
def test_a_rule_cannot_claim_success(region):
    P, q, x = planted(0)
    free = np.linalg.solve(P, -q)  # no gradient, but outside the set
    for target, status in [
        (x, "SOLVED"),
        (free, "STALLED"),
        (CENTRE, "STALLED"),
        (x * np.nan, "STALLED"),
    ]:
        found = solve(P, q, region, JumpTo(target))
        assert name(found) == status and np.isfinite(found.x).all()


def test_a_rule_can_use_fun_and_the_lmo():
    P, q, x = planted(0, support=12)
    np.testing.assert_allclose(solve(P, q, SIMPLEX, Segment()).check().x, x, atol=1e-6)


def test_mistakes_are_named():
    class Bare(jc.CustomMethod):
        def update(self, at, memory):
            return at.x

    P, q, _ = planted(0)
    for method, region, error, message in [
        (jc.CustomMethod(), SIMPLEX, NotImplementedError, "must define update"),
        (Bare(), SIMPLEX, TypeError, r"must return \(x, memory\)"),
        (JumpTo(np.ones(3)), SIMPLEX, ValueError, "x of shape"),
        (Segment(), jc.sets.NonNegative(), TypeError, "NonNegative has no lmo"),
        (Segment(), BY_LMO, TypeError, "project or violation"),
    ]:
        with pytest.raises(error, match=message):
            solve(P, q, region, method)
