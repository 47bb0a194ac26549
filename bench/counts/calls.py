"""The calls that are counted, in float32. Each is a function and its arguments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import jaxcon as jc
from bench.counts.ledger import Counts, compile_for
from bench.qp import solvers, workloads

Call = tuple[Any, ...]

SETS = {"simplex": jc.sets.Simplex(), "box": jc.sets.Box(0, 1e-3), "ball": jc.sets.L2Ball(0.3)}
PROJECTIONS = {
    "simplex": (jc.sets.Simplex(axis=-1), optax.projections.projection_simplex),
    "L1 ball": (jc.sets.L1Ball(axis=-1), optax.projections.projection_l1_ball),
    "L2 ball": (jc.sets.L2Ball(axis=-1), optax.projections.projection_l2_ball),
    "box": (jc.sets.Box(0, 1), lambda x: optax.projections.projection_box(x, 0, 1)),
}


def normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).standard_normal(shape, "float32")


def random_qps(size: int, n: int) -> workloads.Problem:
    """With n / 4 equalities and 3n / 2 inequalities, and nothing shared."""
    return in_float32(workloads.generate(size, n, n // 4, 3 * n // 2))


def in_float32(problem: workloads.Problem) -> workloads.Problem:
    return {key: array.astype("float32") for key, array in problem.items()}


def solve(problem: workloads.Problem) -> jc.Solution:
    return jc.solve_qp(jc.QP(**problem))


gradient = jax.grad(lambda problem: jnp.sum(solve(problem).x ** 2))


def by_qpax(problem: workloads.Problem) -> Call:
    return solvers.qpax_call(problem, "float32")


def first_order(
    method: Any, region: Any, batch: tuple[int, ...] = (), rows: int = 1000, shown: bool = False
) -> Call:
    """Least squares in 4,000 variables, as a plain function unless its structure is `shown`.

    It is hard enough to use all the steps that it is given.
    """
    A = normal(rows, 4000) * np.logspace(0, -1.5, rows, dtype="float32")[:, None] / rows**0.5

    def error(x: Any, A: Any, b: Any) -> Any:
        return jnp.sum((A @ x - b) ** 2) / 2

    def run(A: Any, b: Any, steps: Any) -> jc.Solution:
        fun, args = (jc.objectives.LeastSquares(A, b), ()) if shown else (error, (A, b))
        return jc.minimize(fun, jnp.zeros(4000), region, args, method, 1e-12, steps)

    return jax.vmap(run, (None, 0, None)) if batch else run, A, normal(*batch, rows) / 50


def linearised_admm(batch: tuple[int, ...] = (), n: int = 20_000) -> Call:
    """A band for P, and six entries in a row of A on average."""
    A = scipy.sparse.random_array((n // 2, n), density=5 / n, rng=0) + scipy.sparse.eye(n // 2, n)
    P = scipy.sparse.diags_array([-1, 2.01, -1], offsets=[-1, 0, 1], shape=(n, n))
    qp = jc.QP(P.astype("float32"), normal(n), A=A.astype("float32"), lower=-1, upper=1, x_lower=-3)

    def run(qp: jc.QP, q: Any, steps: Any) -> jc.Solution:
        return jc.solve_qp(qp.replace(q=q), jc.ADMM(linearized=True), 1e-12, steps)

    return jax.vmap(run, (None, 0, None)) if batch else run, qp, normal(*batch, n)


def one_step(target: str, call: Call, fewer: int, more: int) -> Counts:
    """What a step adds, with its share of the tests, between solves of two lengths."""
    program, data = compile_for(target, *call, np.int32(0)), call[1:]
    (short, early), (long, late) = (program.count(*data, np.int32(k)) for k in (fewer, more))
    return long.each(short, int(late.steps.max() - early.steps.max()))


def training_step(region: Any) -> Call:
    """Adam on 1,024 x 1,024 weights, within this set or, for None, alone."""
    adam = optax.adam(1e-3)
    optimizer = adam if region is None else jc.optim.projected(adam, region, "euclidean")

    def step(weights: Any, gradient: Any, state: Any) -> Any:
        updates, state = optimizer.update(gradient, state, weights)
        return optax.apply_updates(weights, updates), state

    weights = normal(1024, 1024)
    return step, weights, weights.T.copy(), optimizer.init(weights)


def doors() -> dict[str, Call]:
    """Each entry point with its default method, on a batch of 64 small problems or one larger."""
    A, b, F, wide = normal(40, 16), normal(64, 40), normal(4, 6, 6), normal(40, 1000)
    x0, simplex, F = np.zeros(16, "float32"), jc.sets.Simplex(), F + F.mT

    def error(x: Any, b: Any) -> Any:
        return jnp.sum((A @ x - b) ** 2)

    def inside(x: Any, b: Any) -> Any:
        return x @ x - 1

    each: dict[str, Callable[[Any], Any]] = {
        "minimize, a set": lambda b: jc.minimize(error, x0, simplex, (b,)),
        "minimize, Frank-Wolfe": lambda b: jc.minimize(error, x0, simplex, (b,), jc.FrankWolfe()),
        "minimize, working sets": lambda b: jc.minimize(
            jc.objectives.LeastSquares(wide, b), 0 * wide[0], jc.prox.L1()
        ),
        "minimize, an entropy": lambda b: jc.minimize(
            lambda X: jnp.sum(X * (b[:36].reshape(6, 6) + jnp.log(X))), F[0], jc.sets.Birkhoff()
        ),
        "minimize, functions": lambda b: jc.minimize(error, x0, None, (b,), ineq=inside),
        "minimize_sum": lambda b: jc.minimize_sum(jc.prox.LeastSquares(A, b), jc.prox.L1(), x0),
        "consensus": lambda b: jc.consensus(
            jc.prox.LeastSquares, x0, (A.reshape(2, 20, 16), b.reshape(2, 20)), jc.prox.L1()
        ),
        "solve_conic": lambda b: jc.solve_conic(
            None, b[:16], A, b, jc.Cones(1, 3, second_order=(4,) * 9)
        ),
        "solve_sdp": lambda b: jc.solve_sdp(b[:3], F[0], F[1:]),
        "check_kkt": lambda b: jax.tree.leaves(jc.check_kkt(error, b[:16], args=(b,), ineq=inside)),
    }
    large = {"solve_qp, n = 600": (solve, random_qps(1, 600))}
    large["solve_qp, sparse"] = (*linearised_admm(), np.int32(1000))
    batches = {name: (jax.vmap(door), b) for name, door in each.items()}
    return {"solve_qp, n = 16": (solve, random_qps(64, 16))} | large | batches
