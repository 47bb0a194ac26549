"""Sharded solves give the same answers, and send no more than they must."""

import math
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import P

import jaxcon as jc
from bench.sparse import problems
from bench.stress.problems import by_clarabel
from jaxcon import prox, sets
from jaxcon.backend.reductions import max_abs
from tests.generators import quick, random_problems, stacked

pytestmark = pytest.mark.x64

RNG = np.random.default_rng(0)
X, Y, W = RNG.normal(size=(64, 6)), RNG.normal(size=64), RNG.normal(size=(30, 40))
COLLECTIVE = r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)\S*\("


def mesh_in(mode):
    return jax.make_mesh((2,), ("d",), (getattr(jax.sharding.AxisType, mode),))


def sharded(function, mode, arrays, specs):
    """The result, and the most numbers in one message between the devices."""
    place = lambda spec, tree: jax.device_put(tree, jax.NamedSharding(mesh_in(mode), spec))  # noqa: E731
    arrays = list(map(place, specs, arrays))
    compiled = jax.jit(function).lower(*arrays).compile()
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(re.findall(COLLECTIVE, compiled.as_text())))
    sizes = [math.prod(map(int, re.findall(r"\d+", shape))) for shape in shapes]
    return compiled(*arrays), max(sizes, default=0)


def solve(data):
    return jc.solve_qp(jc.QP(**data))


WAYS = {
    "Auto leading axes": solve,
    "Auto vmap": jax.vmap(solve),
    "Explicit leading axes": solve,
    "Explicit vmap": jax.vmap(solve),
    "Auto shard_map": jax.shard_map(solve, mesh=mesh_in("Auto"), in_specs=P("d"), out_specs=P("d")),
}


@pytest.mark.parametrize("way", quick(["Auto leading axes"], WAYS))
def test_a_batch_of_qps_needs_no_communication(way):
    data = stacked(random_problems("definite", 0)[:12] + random_problems("infeasible", 0)[:12])
    found, sent = sharded(WAYS[way], way.split()[0], [data], [P("d")])
    assert sent == 0 and found.x.addressable_shards[0].data.shape == (12, 10)
    np.testing.assert_array_equal(found.status, solve(data).status)
    np.testing.assert_allclose(found.x, solve(data).x, atol=1e-10)


@pytest.mark.slow
def test_one_small_qp_may_be_cut_along_its_variables():
    data = {"P": X.T @ X, "q": Y[:6], "A": W[:4, :6], "upper": -np.ones(4)}
    found, _ = sharded(solve, "Auto", [data], [P("d")])
    wanted = by_clarabel(**data, lower=np.full(4, -np.inf), x_lower=-np.inf, x_upper=np.inf)
    np.testing.assert_allclose(found.check().x, wanted, atol=1e-7)


def test_a_nan_on_one_device_is_not_lost():
    for vector in ([np.nan, 1.0], [1.0, np.nan]):
        assert np.isnan(sharded(max_abs, "Auto", [np.repeat(vector, 8)], [P("d")])[0])


@pytest.mark.slow
def test_a_sparse_qp_is_shared_out_and_has_a_gradient():
    problem, split = problems.random_qp(200), jax.NamedSharding(mesh_in("Explicit"), P("d"))
    qp = jc.QP(**problem | {"q": jax.device_put(problem["q"], split)})

    def loss(t, qp):
        found = jc.solve_qp(qp.replace(q=qp.q + t), jc.ADMM(linearized=True), tol=1e-10)
        return jnp.sum(found.x**2), found

    run = jax.jit(jax.value_and_grad(loss, has_aux=True))
    ((_, found), slope), above, below = (run(t, qp) for t in (0.0, 1e-5, -1e-5))
    assert problems.kkt_error(problem, np.asarray(found.check().x), np.asarray(found.dual)) < 1e-9
    np.testing.assert_allclose(slope, (above[0][0] - below[0][0]) / 2e-5, rtol=1e-4)
    assert run(np.nan, qp)[0][1].status_name == "INVALID_INPUT"


def squares(w, X, y):
    return jnp.sum((X @ w - y) ** 2)


def distance(x, target):
    return sum(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(jnp.cosh(a - b)), x, target)))


def fit(method):
    return lambda X, y: jc.minimize(squares, jnp.zeros(6), sets.L1Ball(0.2), (X, y), method).x


def on_blocks(A, y):
    return jc.minimize(jc.objectives.LeastSquares(A, y), jnp.zeros(A.shape[1]), sets.L1Ball(0.5)).x


def plan(cost, _):
    def free_energy(X):
        return jnp.sum(X * (cost + jnp.log(X)))

    polytope = sets.Transport(np.full(30, 4.0), np.full(40, 3.0))
    return jc.minimize(free_energy, 0 * cost + 0.1, polytope).x


def approach(method):
    def run(W, y):
        start = 0 * W, 0 * y, 0.0
        return jc.minimize(distance, start, sets.L1Ball(), ((W, y, 3.0),), method).x[0]

    return run


def agree(f):
    def run(X, y):
        return jc.consensus(f, jnp.zeros(6), (X.reshape(4, 16, 6), y.reshape(4, 16)), prox.L1()).x

    return run


def update(W, y):
    optimizer = jc.optim.projected(optax.sgd(1.0), sets.L1Ball())
    return optimizer.update((W**2, y), optimizer.init((W, y)), (W, y))[0][0]


def many(X, y):
    each = jax.vmap(lambda y: jc.minimize(distance, 0 * y, sets.Simplex(), (y,)).x)
    mesh = jax.typeof(X).sharding.mesh
    if mesh.empty:
        return each(X)
    return jax.shard_map(each, mesh=mesh, in_specs=P("d"), out_specs=P("d"), check_vma=False)(X)


ROWS, COLUMNS = (X, P("d")), (W, P(None, "d"))
WIDE = RNG.normal(size=(64, 500)), P("d")
CASES = {  # the function, its first argument, and the most numbers that a message may hold
    "Auto projected gradient, data": (fit(None), ROWS, 6),
    "Explicit Frank-Wolfe, data": (fit(jc.FrankWolfe()), ROWS, 6),
    "Explicit projected gradient, x": (approach(None), COLUMNS, 4),
    "Auto Frank-Wolfe, x": (approach(jc.FrankWolfe()), (W, P("d")), 4),
    "Auto working sets, data": (on_blocks, WIDE, 128 * 128),
    "Explicit working sets, data": (on_blocks, WIDE, 128 * 128),
    "Auto mirror descent, x": (plan, (W, P("d")), 44),
    "Auto consensus": (agree(squares), ROWS, 6),
    "Explicit consensus": (agree(prox.LeastSquares), ROWS, 6),
    "Explicit optimizer": (update, COLUMNS, 4),
    "Auto batch of minimize": (many, ROWS, 0),
}


@pytest.mark.parametrize("case", quick(["Auto consensus", "Explicit optimizer"], CASES))
@pytest.mark.slow
def test_only_sums_travel(case):
    function, (first, spec), most = CASES[case]
    found, sent = sharded(function, case.split()[0], [first, Y], [spec, P("d")])
    assert sent <= most and bool(sent) == bool(most)
    assert found.sharding.is_fully_replicated == (found.ndim == 1)
    np.testing.assert_allclose(found, jax.jit(function)(first, Y), atol=1e-7)


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command, root = (
        [sys.executable, "-m", "tests.two_processes", address],
        Path(__file__).parents[1],
    )
    processes = [subprocess.Popen([*command, index], cwd=root) for index in "01"]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
