"""A CVXPY layer's value and gradient on a batch, against cvxpylayers with its default solver."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxcon as jc
from bench.timing import best_times, describe

Layer = tuple[cp.Problem, dict[cp.Parameter, np.ndarray], cp.Variable]


def polytope(rng: np.random.Generator, size: int) -> Layer:
    """A QP: each sample's target is projected on a polytope that is learnt."""
    x, target, G, h = cp.Variable(10), cp.Parameter(10), cp.Parameter((15, 10)), cp.Parameter(15)
    values = rng.normal(size=(size, 10)), rng.normal(size=(15, 10)), rng.uniform(0.5, 1.5, 15)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [G @ x <= h])
    return problem, dict(zip((target, G, h), values, strict=True)), x


def norm_fit(rng: np.random.Generator, size: int) -> Layer:
    """A second-order cone program: a fit by the norm, with a matrix for each sample."""
    x, A, b = cp.Variable(8), cp.Parameter((16, 8)), cp.Parameter(16)
    problem = cp.Problem(cp.Minimize(cp.norm(A @ x - b)), [x >= 0])
    return problem, {A: rng.normal(size=(size, 16, 8)), b: rng.normal(size=(size, 16))}, x


def capped_softmax(rng: np.random.Generator, size: int) -> Layer:
    """Exponential cones: a softmax in which no share exceeds its cap."""
    x, scores, cap = cp.Variable(8), cp.Parameter(8), cp.Parameter(8)
    gain = cp.Maximize(scores @ x + cp.sum(cp.entr(x)))
    values = {scores: rng.normal(size=(size, 8)), cap: rng.uniform(0.2, 0.4, 8)}
    return cp.Problem(gain, [cp.sum(x) == 1, x <= cap]), values, x


LAYERS: dict[str, Callable[..., Layer]] = {
    f.__name__: f for f in (polytope, norm_fit, capped_softmax)
}


def race(name: str, size: int) -> None:
    from cvxpylayers.jax import CvxpyLayer

    rng = np.random.default_rng(0)
    problem, values, x = LAYERS[name](rng, size)
    weights, given = rng.normal(size=(size, x.size)), [jnp.asarray(v) for v in values.values()]
    ours, theirs = (make(problem, list(values), [x]) for make in (jc.cvxpy.layer, CvxpyLayer))

    def with_gradient(layer: Callable[..., Any]) -> Callable[..., Any]:
        return jax.value_and_grad(lambda v: jnp.sum(layer(*v) * weights.astype(v[0].dtype)))

    mine = jax.jit(with_gradient(lambda *v: ours(*v)[0][0]))
    peer, single = with_gradient(lambda *v: theirs(*v)[0]), [v.astype("f4") for v in given]
    start = time.perf_counter()
    exact = jax.block_until_ready(mine(given))[1]
    first = time.perf_counter() - start
    runs = {
        "float32": lambda: jax.block_until_ready(mine(single)),
        "float64": lambda: jax.block_until_ready(mine(given)),
        "peer": lambda: jax.block_until_ready(peer(given)),
    }
    errors = [
        max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(found, exact, strict=True))
        for found in (runs["float32"]()[1], runs["peer"]()[1])
    ]
    in_32, in_64, other = best_times(runs).values()
    times = f"{in_32 * 1e3:>9.1f}{other / in_32:>9.1f}x{other / in_64:>9.1f}x{first:>11.1f}"
    print(f"  {name:<16}{times}{errors[0]:>12.0e}{errors[1]:>12.0e}")


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench layers", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(LAYERS), default=list(LAYERS))
    parser.add_argument("--size", type=int, default=256)
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    print(describe())
    print("The last two columns are the gradients' distances from that of jaxcon in float64.")
    print(f"{'ms':>27}   float32   float64  compile s     float32 cvxpylayers")
    for name in options.only:
        race(name, options.size)
