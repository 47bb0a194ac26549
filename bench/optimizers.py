"""What a constraint adds to an Adam update of ten million parameters."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from bench.timing import best_times, describe, timed
from jaxcon import optim, sets

LAYERS, SHAPE = 10, (1000, 1000)
ROW = "{:<18} {:>6} {:>12} {:>10} {:>6} {:>14} {:>6} {:>10}"
theirs = optax.projections

# Each set, which every matrix has to lie in, and optax's projection of one matrix onto it.
SETS = {
    "box": (sets.Box(-0.01, 0.01), lambda w: theirs.projection_box(w, -0.01, 0.01)),
    "L2 ball": (sets.L2Ball(), theirs.projection_l2_ball),
    "L2 ball, rows": (sets.L2Ball(axis=1), jax.vmap(theirs.projection_l2_ball)),
    "L2 ball, columns": (sets.L2Ball(axis=0), jax.vmap(theirs.projection_l2_ball, 1, 1)),
    "simplex": (sets.Simplex(), theirs.projection_simplex),
    "simplex, rows": (sets.Simplex(axis=1), jax.vmap(theirs.projection_simplex)),
    "simplex, columns": (sets.Simplex(axis=0), jax.vmap(theirs.projection_simplex, 1, 1)),
    "L1 ball": (sets.L1Ball(), theirs.projection_l1_ball),
    "L1 ball, rows": (sets.L1Ball(axis=1), jax.vmap(theirs.projection_l1_ball)),
}


def stepper(optimizer: Any, start: Any, grads: Any, project: Any = None) -> Callable[[], Any]:
    """One update with its buffers donated, as in a training loop."""

    @functools.partial(jax.jit, donate_argnums=0)
    def step(carry: Any, grads: Any) -> Any:
        updates, state = optimizer.update(grads, carry[1], carry[0])
        params = optax.apply_updates(carry[0], updates)
        return params if project is None else project(params), state

    carry = jax.tree.map(jnp.copy, (start, optimizer.init(start)))

    def run() -> None:
        nonlocal carry
        carry = jax.block_until_ready(step(carry, grads))

    return run


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench optimizers", description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=list(SETS), default=list(SETS))
    names = parser.parse_args(arguments).sets
    print(describe())
    header = "Adam", "then optax", "projected", "ratio", "make_feasible", "ratio", "compile s"
    print(ROW.format("set, in ms", *header))
    rng, adam = np.random.default_rng(0), optax.adam(1e-3)
    params, grads = (
        [jnp.asarray(rng.standard_normal(SHAPE, "f4") / 30) for _ in range(LAYERS)]
        for _ in range(2)
    )
    for name in names:
        region, project = SETS[name]
        start = optim.make_feasible(params, [region] * LAYERS)
        runs = {
            "adam": stepper(adam, start, grads),
            "jaxcon": stepper(optim.projected(adam, [region] * LAYERS, "euclidean"), start, grads),
            "after": stepper(
                adam,
                start,
                grads,
                functools.partial(optim.make_feasible, constraints=[region] * LAYERS),
            ),
            "optax": stepper(adam, start, grads, functools.partial(jax.tree.map, project)),
        }
        first = {k: timed(run)[0] for k, run in runs.items()}
        best = best_times(runs, rounds=3 if first["optax"] > 2 else 20)
        row = ROW.format(
            name,
            f"{best['adam'] * 1e3:.0f}",
            f"{best['optax'] * 1e3:,.0f}",
            f"{best['jaxcon'] * 1e3:.0f}",
            f"{best['optax'] / best['jaxcon']:.2f}",
            f"{best['after'] * 1e3:.0f}",
            f"{best['optax'] / best['after']:.2f}",
            f"{first['jaxcon'] - best['jaxcon']:.1f}",
        )
        print(row, flush=True)
