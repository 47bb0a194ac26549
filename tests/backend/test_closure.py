"""A second call with new data must not run the first call's data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from jaxcon.backend.closure import trace


def plain(x, target):
    return x - target


def inner_jit(x, target):
    return jax.jit(lambda x: x - target)(x)


def jit_in_jit(x, target):
    return jax.jit(lambda x: inner_jit(x, target))(x)


def jit_in_scan(x, target):
    return jax.lax.scan(lambda x, _: (inner_jit(x, target / 1), None), x, length=1)[0]


def closed_jit_in_branch(x, target):
    return jax.lax.cond(x[0] < 5, lambda x: inner_jit(x, target), lambda x: x, x)


def checkpointed(x, target):
    return jax.checkpoint(lambda x: inner_jit(x, target))(x)


def custom_jvp(x, target):
    residual = jax.custom_jvp(lambda x: x - target)
    residual.defjvp(lambda primals, tangents: (residual(*primals), tangents[0]))
    return residual(x)


def custom_vjp(x, target):
    residual = jax.custom_vjp(lambda x: x - target)
    residual.defvjp(lambda x: (x - target, None), lambda _, g: (g,))
    return residual(x)


def relu(x, target):
    return jax.nn.relu(x - target) - jax.nn.relu(target - x)


AS_ARGUMENTS = [plain, inner_jit, jit_in_jit, relu]
ALL = [*AS_ARGUMENTS, jit_in_scan, closed_jit_in_branch, checkpointed, custom_jvp, custom_vjp]


def key_of(function, target):
    return jax.tree.structure(trace(function, jnp.zeros(2), (np.full(2, target),))[0])


@jax.jit
def value_and_slope(closure, x):
    return jax.value_and_grad(lambda x: jnp.sum(closure(x) ** 2) / 2)(x)


@pytest.mark.parametrize("function", ALL)
@pytest.mark.x64
def test_new_data_gives_new_values_and_gradients(function):
    for target in (0.25, 0.75, 0.75 + 1e-12):
        closure, _ = trace(function, jnp.zeros(2), (np.full(2, target),))
        value, slope = value_and_slope(closure, jnp.zeros(2))
        np.testing.assert_allclose([value, *slope], [target**2, -target, -target], rtol=1e-14)


@pytest.mark.parametrize("function", ALL)
def test_code_is_reused_where_it_can_be(function):
    assert key_of(function, 0.25) == key_of(function, 0.25)
    if function in AS_ARGUMENTS:
        assert key_of(function, 0.25) == key_of(function, 0.75)


def test_data_that_only_a_backward_rule_reads():
    def scaled_gradient(x, gain):
        same = jax.custom_vjp(lambda x: x)
        same.defvjp(lambda x: (x, None), lambda _, g: (gain * g,))
        return same(x)

    for gain in (2.0, 3.0):
        closure, _ = trace(scaled_gradient, jnp.zeros(2), (np.full(2, gain),))
        np.testing.assert_array_equal(value_and_slope(closure, jnp.ones(2))[1], gain)


def test_a_key_in_an_inner_jit():
    def noise(x, seed):
        key = keys[seed]
        return jax.checkpoint(jax.jit(lambda x: x - jax.random.normal(key, (2,))))(x)

    keys = [jax.random.key(0), jax.random.key(1)]
    for seed, key in enumerate(keys):
        slope = value_and_slope(trace(noise, jnp.zeros(2), (seed,))[0], jnp.zeros(2))[1]
        np.testing.assert_allclose(slope, -jax.random.normal(key, (2,)))


@pytest.mark.parametrize("residual", [inner_jit, custom_vjp])
@pytest.mark.slow
@pytest.mark.x64
def test_minimize_with_new_args(residual):
    def fun(x, target):
        return jnp.sum(residual(x, target) ** 2)

    for target in (0.1, 0.9):
        found = jc.minimize(fun, np.zeros(2), jc.sets.Box(0, 1), (np.full(2, target),))
        np.testing.assert_allclose(found.check().x, target)


@pytest.mark.slow
def test_a_matrix_as_a_function():
    def P(x):
        return products[-1](x)

    products = []
    for scale in (1.0, 4.0):
        products.append(jax.jit(lambda x, d=jnp.full(2, scale): d * x))  # noqa: B008
        np.testing.assert_allclose(jc.solve_qp(jc.QP(P, [-1.0, -1.0])).check().x, 1 / scale)
