"""A multiplier for each example or group."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxcon import optim

TARGET, CAPS = np.array([2.0, 0.0, 3.0, 5.0]), np.array([1.0, 1.0, 0.5, 4.0])


def over(x, index):
    return {"each": x[index] - jnp.asarray(CAPS)[index], "all": x.sum() - 100}


OPTIMIZER = optim.lagrangian(
    optax.sgd(0.2),
    ineq=over,
    dual_learning_rate=0.2,
    decay=0.5,
    example_args=(np.arange(3),),
    groups=4,
)


@jax.jit
def step(x, state, index):
    gradient = (x - TARGET) * jnp.isin(jnp.arange(4), index)
    updates, state = OPTIMIZER.update(gradient, state, x, args=(index,), index=index)
    return x + updates, state


def test_each_multiplier_finds_its_own_price():
    x, state = np.zeros(4), OPTIMIZER.init(np.zeros(4))
    for index in np.random.default_rng(0).integers(0, 4, (600, 3)):
        x, state = step(x, state, index)
    np.testing.assert_allclose(x, np.minimum(TARGET, CAPS), atol=1e-6)
    np.testing.assert_allclose(state.multipliers.ineq["each"], [1, 0, 2.5, 1], atol=1e-6)
    assert state.multipliers.ineq["all"] == 0


def test_absent_groups_and_padding_change_nothing():
    x, state = step(TARGET, OPTIMIZER.init(TARGET), np.array([0, 2, 3]))
    moved, new = step(x, state, np.array([2, 2, -1]))
    for field in ("multipliers", "values"):
        before, after = (getattr(s, field).ineq["each"] for s in (state, new))
        assert list(before != after) == [False, False, True, False]
    assert list(moved != x) == [False, False, True, False]


def test_a_bad_index():
    state = OPTIMIZER.init(TARGET)
    x, same = step(TARGET, state, np.array([0, 1, 4]))
    assert np.array_equal(x, TARGET) and same.steps == 0
    for index, message in [(None, "needs index="), ([0, 1, 4], "below groups=4"), ([0], "3 rows")]:
        with pytest.raises((TypeError, ValueError), match=message):
            OPTIMIZER.update(TARGET, state, TARGET, args=(np.arange(3),), index=index)
