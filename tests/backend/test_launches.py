"""What a GPU does in place of loops and branches, run on the CPU."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcon as jc
from jaxcon.backend.launches import repeated, while_in_blocks
from jaxcon.backend.lockstep import knowing_batch, select
from jaxcon.backend.target import targeting
from jaxcon.core.memory import device_of
from jaxcon.linalg.decompositions import svd
from jaxcon.linalg.vectors import norm2
from jaxcon.sets.simplex_projection import onto_simplex

pytestmark = pytest.mark.x64


def as_on_gpu(function):
    def traced(*arguments):
        with targeting("gpu"):
            return function(*arguments)

    return jax.jit(traced)


def test_a_block_of_steps_carries_every_type_and_stops_each_problem_on_time():
    def step(state):
        return state[0] + 1, ~state[1], 2 * state[2], state[3] + state[2][0], state[4] + 1

    start = jnp.int32(0), True, jnp.ones(2), jnp.zeros(20), jnp.bfloat16(0)
    count = np.array([0, 3, 9])

    def both(count):
        def masked(needed, state):
            return select(needed, step(state), state)

        found = while_in_blocks(lambda state: state[0] < count, masked, start, 4)
        return found, repeated(lambda k, total: total + k * (k < count), jnp.int32(0), count, 4)

    found, totals = as_on_gpu(jax.vmap(both))(count)
    assert totals.tolist() == [0, 3, 36]
    wanted = count, count % 2 == 0, 2.0**count, 2.0**count - 1, count
    for array, values in zip(found, wanted, strict=True):
        np.testing.assert_array_equal(np.asarray(array, float).reshape(3, -1)[:, -1], values)


def test_a_function_learns_the_size_of_its_batch():
    told = knowing_batch(lambda size, x: x + size)
    assert told(0.0) == 1 and np.all(jax.vmap(jax.vmap(told))(jnp.zeros((2, 3))) == 6)


PROJECT = as_on_gpu(onto_simplex)


@pytest.mark.parametrize("n", [1, 700, 20_000])
@given(seed=st.integers(0, 2**31), offset=st.sampled_from([0, 1e4]), ties=st.booleans())
def test_the_search_for_a_simplex_against_float64(n, seed, offset, ties):
    rng = np.random.default_rng(seed)
    v = rng.integers(0, 3, n) if ties else rng.standard_normal(n)
    v = np.float32(offset + v * 10 ** rng.uniform(-5, 2))
    descending = np.sort(v.astype(float) - v.max())[::-1]
    tau = np.max((np.cumsum(descending) - 1) / np.arange(1, n + 1))
    x = np.asarray(PROJECT(v, np.float32(1)), float)
    np.testing.assert_allclose(x, np.maximum(v.astype(float) - v.max() - tau, 0), atol=2e-7)
    assert x.sum() == pytest.approx(1, abs=2e-6)
    v[0] = np.nan
    assert np.isnan(PROJECT(v, np.float32(1))).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_norm_without_a_branch_at_every_size(dtype):
    info = np.finfo(dtype)
    sizes = 2.0 ** np.arange(info.minexp, info.maxexp - 3)
    found = as_on_gpu(jax.vmap(norm2))(np.outer(sizes, [3, 0, -4]).astype(dtype))
    np.testing.assert_allclose(found, 5 * sizes, rtol=2 * info.eps)


@pytest.mark.parametrize("shape", [(30, 4), (4, 30)])
def test_a_thin_svd_by_qr(shape):
    X = np.random.default_rng(0).standard_normal(shape)
    U, values, Vt = as_on_gpu(svd)(X)
    np.testing.assert_allclose(values, np.linalg.svd(X)[1])
    np.testing.assert_allclose((U * values) @ Vt, X, atol=1e-13)


def test_shared_matrices_count_once_in_the_memory_of_a_batch(monkeypatch):
    gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2e9})
    monkeypatch.setattr("jaxcon.qp.solve.device_of", lambda data: gpu)
    monkeypatch.setattr("jaxcon.qp.native.is_on", lambda device: False)

    def solve(*batch):
        shapes = {"P": (100, 100), "q": (8192, 100), "A": (*batch, 1000, 100), "upper": (1000,)}
        data = {key: jax.ShapeDtypeStruct(shape, np.float32) for key, shape in shapes.items()}
        return jax.eval_shape(lambda data: jc.solve_qp(jc.QP(**data)), data)

    assert solve().x.shape == (8192, 100)
    with pytest.raises(MemoryError, match="8,192 QPs"):
        solve(8192)


def test_a_batch_on_the_cpu_need_not_fit_the_gpu(monkeypatch):
    cpu, gpu = (
        jax.devices()[0],
        types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 1}),
    )
    monkeypatch.setattr("jax.local_devices", lambda backend=None: [gpu])
    monkeypatch.setattr("jaxcon.qp.native.is_on", lambda device: False)

    def solve(q):
        return jc.solve_qp(jc.QP(np.eye(64, dtype=np.float32), q, x_lower=0)).x

    q = jax.ShapeDtypeStruct((600_000, 64), np.float32)
    with pytest.raises(MemoryError):
        jax.eval_shape(solve, q)
    with jax.default_device(cpu):
        assert jax.eval_shape(solve, q).shape == q.shape
    assert device_of([np.ones(2), jax.device_put(1.0, cpu)]) == cpu
