"""The optimizers inside and around other parts of optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcon as jc

TARGET = np.array([10, 1, 0.1], "f4")
RATE = optax.cosine_decay_schedule(0.02, 6000)
ADAPTIVE = {
    "rmsprop": (optax.rmsprop(RATE), 1e-5),
    "adam with a large eps": (optax.adam(RATE, eps=1e-3), 1e-3),
    "adamax": (optax.adamax(RATE), 1),
    "amsgrad": (optax.amsgrad(RATE), 1),
    "adagrad": (optax.adagrad(0.1), 1),
    "clipped adam": (optax.chain(optax.clip_by_global_norm(1), optax.adam(RATE)), 1),
}


def train(optimizer, x, loss, batches):
    def step(carry, batch):
        x, state = carry
        updates, state = optimizer.update(jax.grad(loss)(x), state, x, args=(batch,))
        return (optax.apply_updates(x, updates), state), None

    return jax.lax.scan(step, (x, optimizer.init(x)), batches)[0][0]


@pytest.mark.parametrize("name", ADAPTIVE)
def test_the_diagonal_metric_is_the_optimizers_own(name):
    inner, scale = ADAPTIVE[name]
    optimizer = jc.optim.projected(inner, jc.sets.L2Ball(), "diagonal")
    x = train(optimizer, 0 * TARGET, lambda x: scale * jnp.sum((x - TARGET) ** 2), np.zeros(6000))
    np.testing.assert_allclose(x, TARGET / np.linalg.norm(TARGET), atol=1e-3)


def below_the_mean(inner):
    options = {"dual_learning_rate": 0.01, "example_args": (0.0,)}
    return jc.optim.lagrangian(inner, ineq=lambda x, b: x - b, **options)


def from_five(optimizer, batches):
    return train(optimizer, jnp.zeros(()), lambda x: (x - 5) ** 2 / 2, batches)


def test_micro_batches_all_count_or_are_refused():
    batches = np.tile([0.0, 2], 3000)
    x = from_five(below_the_mean(optax.MultiSteps(optax.sgd(0.05), 2)), batches)
    assert x == pytest.approx(1, abs=0.01)
    with pytest.raises(TypeError, match="Put it inside"):
        from_five(optax.MultiSteps(below_the_mean(optax.sgd(0.05)), 2), batches)


def test_one_nan_batch_is_skipped():
    batches = np.where(np.arange(4000) == 10, np.nan, 1)
    assert from_five(below_the_mean(optax.sgd(0.05)), batches) == pytest.approx(1, abs=0.01)


def test_what_cannot_be_steered_or_measured_is_refused():
    with pytest.raises(TypeError, match="line search"):
        below_the_mean(optax.lbfgs()).init(jnp.zeros(()))
    centred = optax.rmsprop(0.1, centered=True)
    with pytest.raises(ValueError, match="centred RMSProp"):
        jc.optim.projected(centred, jc.sets.L2Ball(), "diagonal").init(TARGET)
