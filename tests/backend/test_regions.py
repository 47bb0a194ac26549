"""Float64 inside a float32 program, against NumPy's float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

from jaxcon.backend.accumulation import accumulated
from jaxcon.backend.closure import trace
from jaxcon.backend.float64 import in_two_parts, joined, rounded, widened
from jaxcon.backend.regions import in_float64, per_platform
from jaxcon.backend.versions import enable_x64

X = np.float32([0.5, 1.25, 2.0])
LEVEL = 1e7  # float32 keeps nothing of x beside it


@pytest.fixture(autouse=True)
def without_x64():
    with enable_x64(False):
        yield


def cancelled(x):
    """x^2 / 2"""

    def wide(x):
        x = widened(x)
        return rounded((x + LEVEL) ** 2 / 2 - LEVEL * x - LEVEL**2 / 2)

    return in_float64(wide, x)


def total(x):
    return per_platform(lambda _, x: cancelled(x).sum(), x)


TRANSFORMED = {
    "plain": (cancelled, X**2 / 2),
    "jit of vmap": (jax.jit(jax.vmap(cancelled)), X**2 / 2),
    "vmap of jit": (jax.vmap(jax.jit(cancelled)), X**2 / 2),
    "scan": (lambda x: jax.lax.map(cancelled, x), X**2 / 2),
    "grad": (jax.jit(jax.grad(total)), X),
    "jacfwd": (jax.jacfwd(total), X),
    "hessian": (jax.hessian(total), np.eye(3)),
    "vmap of grad": (jax.vmap(jax.grad(total)), X),
}


@pytest.mark.parametrize("name", TRANSFORMED)
def test_a_region_keeps_float64_under_any_transformation(name):
    function, wanted = TRANSFORMED[name]
    found = function(X)
    assert found.dtype == np.float32 and not jax.config.jax_enable_x64
    np.testing.assert_allclose(found, wanted, atol=2e-2)


def test_each_platform_gets_its_own_program():
    @jax.jit
    def function(x):
        return per_platform(lambda on, x: cancelled(x) if on.has_float64 else x * x / 2, x)

    for platform, has_float64 in {"cpu": True, "cuda": True, "tpu": False}.items():
        code = export.export(function, platforms=[platform])(X).mlir_module()
        assert ("f64" in code) == has_float64


def test_two_parts_hold_48_bits():
    parts = jax.jit(lambda x: in_float64(lambda x: in_two_parts(widened(x) / 3), x))(X)
    np.testing.assert_allclose(np.add(*parts, dtype=float), X.astype(float) / 3, rtol=2.0**-46)
    left = in_float64(lambda parts, x: rounded(3 * joined(*parts) - widened(x)), parts, X)
    assert np.abs(left).max() < 1e-13


@jax.custom_vjp
def with_vjp(x):
    return jnp.sin(x)


with_vjp.defvjp(lambda x: (jnp.sin(x), jnp.cos(x)), lambda slope, c: (c * slope,))
DATA = np.float32([[3, 1, 0], [1, 3, 1], [0, 1, 3]]) / np.float32(7)
M = DATA.astype(float)
NOISE = np.float64(jax.random.bits(jax.random.key(0), (3,), "uint32") >> 9)
FUNCTIONS = {
    "a cast": (lambda x: jnp.sin(x.astype(jnp.float32)), np.sin),
    "a loop": (
        lambda x: jax.lax.scan(lambda s, a: (s + a * a, s), jnp.float32(0), x)[0],
        lambda x: x @ x,
    ),
    "a branch": (lambda x: jax.lax.cond(x[0] > 0, jnp.exp, jnp.sin, x), np.exp),
    "custom_jvp": (lambda x: jnp.logaddexp(x, 1), lambda x: np.logaddexp(x, 1)),
    "custom_vjp": (with_vjp, np.sin),
    "a checkpoint": (jax.checkpoint(jnp.tanh), np.tanh),
    "data alone": (lambda x: jnp.matmul(DATA, DATA) @ x, lambda x: M @ M @ x),
    "a solve": (lambda x: jnp.linalg.solve(DATA, x), lambda x: np.linalg.solve(M, x)),
    "a scatter": (lambda x: x.at[np.array([0, 0])].add(x[1:] / 3), lambda x: x + x[1:].sum() / 9),
    "an FFT": (lambda x: jnp.abs(jnp.fft.rfft(x)), lambda x: np.abs(np.fft.rfft(x))),
    "random numbers": (
        lambda x: x * jax.random.uniform(jax.random.key(0), (3,)),
        lambda x: x * NOISE / 2**23,
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_traced_in_float32_runs_in_float64(name):
    (ours, theirs), x = FUNCTIONS[name], X.astype(float)
    closure = trace(lambda x: jnp.sum(ours(x)), X)[0]
    assert closure.can_widen
    parts = in_float64(lambda f, x: in_two_parts(jax.value_and_grad(f)(widened(x))), closure, X)
    value, slope = (np.add(*pair, dtype=float) for pair in zip(*parts, strict=True))
    np.testing.assert_allclose(value, np.sum(theirs(x)), rtol=1e-13)
    changes = [np.sum(theirs(x + h) - theirs(x - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(slope, changes, rtol=2e-9)


@pytest.mark.parametrize(
    "function",
    [lambda x: jax.pure_callback(np.sin, x, x), lambda x: x.astype(jnp.bfloat16)],
    ids=["callback", "bfloat16"],
)
def test_some_functions_have_no_float64(function):
    assert not trace(function, X)[0].can_widen


@pytest.mark.parametrize("axis", [0, 1])
def test_products_accumulate_in_float64(axis):
    rng = np.random.default_rng(0)
    A = np.float32(rng.normal(size=(301, 1000)))
    V, W = rng.normal(size=(2, A.shape[axis])), rng.normal(size=(2, A.shape[1 - axis]))
    with enable_x64(True):
        product = jax.jit(jax.vmap(lambda A, v: accumulated(A, v, axis), (None, 0)))
        found, pull = jax.vjp(product, jnp.asarray(A), V)
        to_matrix, to_vectors = pull(W)
    wide = np.moveaxis(A.astype(float), axis, 0)
    np.testing.assert_allclose(found, V @ wide, atol=1e-12)
    np.testing.assert_allclose(to_vectors, W @ wide.T, atol=1e-12)
    np.testing.assert_allclose(np.moveaxis(to_matrix, axis, 0), V.T @ W, atol=1e-5)


def test_a_large_matrix_in_a_function_is_not_copied():
    def slope(A, x):
        closure = trace(lambda x: jnp.sum((A @ x) ** 2) + jnp.sum(A.T @ A[:, 0]), x)[0]
        return in_float64(lambda f, x: rounded(jax.grad(f)(widened(x))), closure, x)

    A, x = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((2000, 2000), (2000,)))
    assert jax.jit(slope).lower(A, x).compile().memory_analysis().temp_size_in_bytes < A.size
